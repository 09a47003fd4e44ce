"""Warnings about blocks of counts: unassigned reads, shallow libraries and gene identifiers."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_mentions
from tests.model.screening_helpers import assert_remedy_works, get_fit_warnings

ENSEMBL = [f"ENSG{100 + 7 * j:011d}.{j % 9 + 1}" for j in range(300)]


def simulate_libraries(depths, names=ENSEMBL):
    rng = np.random.default_rng(0)
    rates = rng.lognormal(5, 1.5, len(names)) * rng.lognormal(0, 0.1, (len(depths), len(names)))
    rates[::2, :40] *= rng.lognormal(0, 0.8, min(len(names), 40))  # the effect of a treatment
    return pd.DataFrame(rng.poisson(np.array(depths)[:, None] * rates), columns=names)


@pytest.mark.parametrize("position", [0, 150, 300])
@pytest.mark.parametrize(
    "names",
    [
        ["__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned"],
        ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"],
        ["no_feature", "ambiguous"],
        ["X__alignment_not_unique"],
    ],
)
def test_counts_of_unassigned_reads_are_named_once(names, position):
    counts = simulate_libraries(np.ones(12))
    for name in names:
        counts.insert(position, name, np.random.default_rng(1).poisson(5000, 12))
    spec = "super ~ log2(cpm(rna), offset=1)"
    assert_remedy_works(spec, {"rna": counts}, *names, "assigned to no gene")


def test_the_word_ambiguous_alone_is_a_variable():
    counts = simulate_libraries(np.ones(12), ["clear", "vague", "ambiguous"])
    assert get_fit_warnings("super ~ clr(x)", {"x": counts}) == []


@pytest.mark.parametrize("options", ["scale=true", "scale=false", "method=mfa"])
@pytest.mark.parametrize(("n_rows", "depth"), [(6, 0.2), (12, 0.2), (12, 5), (250, 20)])
def test_an_outlying_library_is_explained_by_its_depth(n_rows, depth, options):
    depths = np.ones(n_rows)
    depths[3] = depth
    counts = simulate_libraries(depths)
    messages = get_fit_warnings(f"super ~ rna | {options}", {"rna": counts})
    totals = counts.sum(axis=1)
    assert_mentions(messages[-1], "Row 3 accounts", f"{totals[3] / totals.median():.2g} times")
    assert all("sequencing depth" in message for message in messages)
    if n_rows == 12:
        for remedy in re.search(r"write (.*) or (log2.*?)\. ", messages[-1]).groups():
            assert get_fit_warnings(f"super ~ {remedy} | scale=false", {"rna": counts}) == []


def test_a_library_that_is_too_shallow_to_normalise():
    counts = simulate_libraries([0.002, *np.ones(11)])
    (message,) = get_fit_warnings("super ~ log2(cpm(rna), offset=1)", {"rna": counts})
    assert_mentions(message, "Row 0 accounts", "low sequencing depth")


def test_an_outlier_of_ordinary_depth_is_not_explained_by_it():
    counts = simulate_libraries(np.ones(12))
    counts.iloc[3] = counts.iloc[3].to_numpy()[::-1]
    assert "depth" not in " ".join(get_fit_warnings("super ~ log(rna, offset=1)", {"rna": counts}))


def test_depth_is_screened_in_the_rows_that_remain_after_the_transforms():
    counts = simulate_libraries(np.geomspace(0.4, 2.5, 20)).astype(float)
    counts.iloc[5, 5] = np.nan
    (message,) = get_fit_warnings("super ~ prevalent(rna) | na=drop", {"rna": counts})
    assert_mentions(message, "follows the row totals")


@pytest.mark.parametrize(
    "names",
    [
        ENSEMBL,
        [f"gene{j}" for j in range(100, 200)],
        [f"{j}_at" for j in range(1000, 1100)],
        [str(j) for j in np.random.default_rng(0).geometric(0.1, 100).cumsum()],
    ],
)
def test_gene_identifiers_are_not_called_wavelengths(names):
    counts = simulate_libraries(np.ones(12), [*names, "age"])
    (message,) = get_fit_warnings("super ~ clr(rna, offset=1)", {"rna": counts})
    assert_mentions(message, "'age' is named", f"look like '{names[0]}'")
