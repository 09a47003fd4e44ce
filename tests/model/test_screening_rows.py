"""Warnings of outliers and of unequal sequencing depth."""

import re
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import rcpca
from tests.helpers import assert_mentions, simulate, table
from tests.model.screening_helpers import CLASSES, SHUFFLED, N, get_fit_warnings


def simulate_counts(depths):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(3, 1, 50) + 0.5 * rng.normal(size=(N, 50)))
    return pd.DataFrame(rng.poisson(depths[:, None] * rates))


def make_blocks_with_outlier(n):
    blocks = {name: table(n, 4, name) for name in "ab"}
    for block in blocks.values():
        block.loc["s7"] = 3 * np.sqrt(n)
    return blocks


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize(
    ("transform", "unit"), [(lambda x: 20 + x, 10), (lambda x: 40 + x, 0.01), (np.exp, 1000)]
)
def test_a_few_rows_in_another_unit_or_blank(k, transform, unit):
    data = {name: transform(x) for name, x in simulate(50, (10, 10), strength=0.5).items()}
    assert get_fit_warnings("super ~ . | method=mfa", data) == []
    for x in data.values():
        x.iloc[:k] *= unit
    with pytest.warns(rcpca.DataWarning) as caught:
        squares = rcpca.fit("super ~ . | method=mfa", data).scores["super"]["comp1"] ** 2
    rows = "'r0' and 'r1'" if k == 2 else "'r0', 'r1' and 'r2'"
    assert_mentions(
        caught[0].message, f"Rows {rows} account for {squares[:k].sum() / squares.sum():.0%}"
    )
    assert (
        get_fit_warnings("super ~ . | method=mfa", {name: x[k:] for name, x in data.items()}) == []
    )


def test_rows_of_a_rare_class_or_of_zero_weight_are_not_outliers():
    x, is_rare = table(N, 5), np.arange(N) < 3
    x[is_rare] += 20
    kind = pd.Series(np.where(is_rare, "rare", "usual"), x.index)
    assert len(get_fit_warnings("super ~ x", {"x": x})) == 1
    assert get_fit_warnings("kind ~ x", {"x": x, "kind": kind}) == []
    assert (
        get_fit_warnings("super ~ x | row_weights=w", {"x": x, "w": 1.0 * (kind == "usual")}) == []
    )


def test_a_skewed_tail_is_a_note_and_an_erroneous_value_a_warning():
    x = np.exp(table(30, 300))
    x.loc["s4", "v7"] = 150
    notes = rcpca.fit("super ~ x", {"x": x}).summary().notes
    assert_mentions(" ".join(notes), "Row 's4' accounts for", "skewed")
    x.loc["s4", "v7"] = 99999
    assert_mentions(
        *get_fit_warnings("super ~ x", {"x": x}), "Row 's4' accounts for", "an erroneous value"
    )


def test_a_few_outliers_in_sparse_blocks():
    x = 10 + table(200, 6).to_numpy()
    x[:2] *= 10
    assert_mentions(
        *get_fit_warnings("super ~ .", [scipy.sparse.csr_array(x)]), "Rows 0 and 1 account for"
    )


@pytest.mark.parametrize("term", ["rna", "log(rna, offset=1)", "K(rna, kernel=braycurtis)"])
def test_counts_whose_first_component_is_sequencing_depth(term):
    data = {"rna": simulate_counts(np.geomspace(0.4, 2.5, N)[SHUFFLED])}
    (message,) = get_fit_warnings(f"super ~ {term}", data)
    assert_mentions(message, "'rna' looks like counts", "row totals")
    for remedy in re.search(r"write (.*) or (.*)\.$", message).groups():
        assert get_fit_warnings(f"super ~ {remedy}", data) == []


def test_totals_that_are_not_sequencing_depth_give_no_warning():
    rng, depths = np.random.default_rng(1), np.geomspace(0.4, 2.5, N)[SHUFFLED]
    one_large = simulate_counts(np.ones(N)).assign(large=rng.integers(1000, 9000, N))
    assert get_fit_warnings("super ~ X", {"X": one_large}) == []
    ratings = np.rint(50 + 15 * rng.normal(size=(N, 1)) + 8 * rng.normal(size=(N, 20)))
    assert get_fit_warnings("super ~ X", {"X": ratings.clip(0, 100)}) == []
    in_runs = {"X": simulate_counts(np.where(CLASSES == "north", 1, 4)), "run": pd.Series(CLASSES)}
    assert len(get_fit_warnings("super ~ X", in_runs)) == 1
    assert get_fit_warnings("super ~ X | groups=run", in_runs) == []
    assert get_fit_warnings("super ~ K(X, kernel=cosine)", {"X": simulate_counts(depths)}) == []


@pytest.mark.parametrize("n", [10, 20, 2000])
@pytest.mark.parametrize(
    "spec", ["super ~ .", "super ~ . | method=hpca", "a ~ b", "a ~~ b", "super ~ S(a, keep=2) + b"]
)
def test_an_outlier_that_dominates_a_component_is_reported(n, spec):
    with pytest.warns(rcpca.DataWarning, match="Row 's7' accounts for") as caught:
        result = rcpca.fit(spec, make_blocks_with_outlier(n))
    scores = result.scores["super"]["comp1"]
    assert f"{scores['s7'] ** 2 / (scores**2).sum():.0%}" in str(caught[0].message)
    assert str(caught[0].message) in result.summary().notes


@pytest.mark.parametrize("kind", [da.from_array, scipy.sparse.csr_matrix])
def test_an_outlier_in_streamed_blocks(kind):
    blocks = [kind(block.to_numpy()) for block in make_blocks_with_outlier(2000).values()]
    with pytest.warns(rcpca.DataWarning, match="Row 7 accounts for"):
        rcpca.fit("super ~ .", blocks)


@pytest.mark.parametrize("n", [4, 6, 10])
@pytest.mark.slow
def test_few_normal_rows_seldom_give_an_outlier_warning(n):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(200):
            rcpca.fit("super ~ .", [table(n, 3, name, seed) for name in "ab"])
    assert len(caught) <= 8
