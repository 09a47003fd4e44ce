import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import rcpca
from tests.helpers import table


def with_a_wild_row(n):
    blocks = {name: table(n, 4, name) for name in "ab"}
    for block in blocks.values():
        block.loc["s7"] = 3 * np.sqrt(n)
    return blocks


@pytest.mark.parametrize("n", [10, 20, 2000])
@pytest.mark.parametrize(
    "spec", ["super ~ .", "super ~ . | method=hpca", "a ~ b", "a ~~ b", "super ~ S(a, keep=2) + b"]
)
def test_a_row_with_most_of_a_component_is_named(n, spec):
    with pytest.warns(rcpca.DataWarning, match="Row 's7' holds") as caught:
        result = rcpca.fit(spec, with_a_wild_row(n))
    scores = result.scores["super"]["comp1"]
    assert f"{scores['s7'] ** 2 / (scores**2).sum():.0%}" in str(caught[0].message)
    assert str(caught[0].message) in result.summary().notes


@pytest.mark.parametrize("kind", [da.from_array, scipy.sparse.csr_matrix])
def test_also_in_data_that_is_not_in_memory(kind):
    blocks = [kind(block.to_numpy()) for block in with_a_wild_row(2000).values()]
    with pytest.warns(rcpca.DataWarning, match="Row 7 holds"):
        rcpca.fit("super ~ .", blocks)


@pytest.mark.parametrize("n", [4, 6, 10])
@pytest.mark.slow
def test_few_normal_rows_seldom_raise_it(n):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for seed in range(200):
            rcpca.fit("super ~ .", [table(n, 3, name, seed) for name in "ab"])
    assert len(seen) <= 8
