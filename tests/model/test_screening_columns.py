"""Warnings of bookkeeping columns, and of columns of the wrong type."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions, table
from tests.model.screening_helpers import (
    CLASSES,
    SHUFFLED,
    N,
    assert_remedy_works,
    get_fit_warnings,
)


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        (range(1000, 1060, 2), "wavelengths"),
        ([f"X{w:.1f}" for w in np.linspace(4000, 400, 500)], "wavelengths"),
        ([f"{w} nm" for w in range(400, 430)], "wavelengths"),
        ([f"k__Bacteria;g__{chr(65 + j)}" for j in range(25)] + ["Unassigned;__"], "taxa"),
        ([f"OTU_{j}" for j in range(30)], "taxa"),
    ],
)
def test_named_columns_among_wavelengths_or_taxa(names, kind):
    x = table(N, len(names)).set_axis(names, axis=1).assign(sex=CLASSES)
    x.insert(0, "body mass", table(N, 1, "m")["m0"])
    assert_remedy_works("super ~ A(x)", {"x": x}, "'body mass' and 'sex' are named unlike", kind)


def test_numbered_columns_are_wavelengths_only_if_they_are_smooth():
    x = table(N, 30)
    assert get_fit_warnings("super ~ x", {"x": x.assign(water=table(N, 1, "w")["w0"])}) == []
    spectra = (0.02 * x + table(N, 1, "level").to_numpy()).assign(water=x["v0"])
    assert_remedy_works("super ~ A(x)", {"x": spectra}, "'water' is named unlike")


@pytest.mark.parametrize(
    ("values", "counts"),
    [
        (np.arange(N) + 101, True),
        (-np.arange(N), True),
        (np.arange(N) // 2, True),
        (np.arange(N) % 20, True),
        (np.delete(np.arange(N + 3), [4, 9, 30]), True),
        (SHUFFLED, True),
        (np.arange(N) // 10, False),
        (np.sort(np.random.default_rng(0).integers(20, 32, N)), False),
    ],
)
@pytest.mark.parametrize("others", [table(N, 12), (20 + 5 * table(N, 60)).round()])
def test_a_column_that_counts_the_rows(values, counts, others):
    data = {"x": others.assign(run=values)}
    if counts:
        assert_remedy_works("super ~ A(x)", data, "'run' counts the rows")
    else:
        assert get_fit_warnings("super ~ x", data) == []


def test_ranks_and_a_block_of_time_are_not_counters():
    ranks = table(N, 12).rank()
    assert (
        get_fit_warnings("super ~ .", {"ranks": ranks, "day": pd.Series(range(N), ranks.index)})
        == []
    )


@pytest.mark.parametrize(
    ("kernel", "value", "enters"),
    [
        ("braycurtis", 50, True),
        ("braycurtis", 0, False),
        ("correlation", 0, True),
        ("rbf", 50, False),
    ],
)
def test_a_constant_column_in_a_kernel(kernel, value, enters):
    data = {"x": table(N, 5).abs().assign(depth=value), "z": table(N, 3, "z")}
    spec = f"super ~ K(x, kernel={kernel}) + z"
    with pytest.warns(rcpca.DataWarning, match="'depth' in block 'x'") as caught:
        scores = rcpca.fit(spec, data).scores["x"]
    without = rcpca.fit(spec, data | {"x": data["x"].drop(columns="depth")}).scores["x"]
    assert np.allclose(scores, without) != enters
    assert ("still enter" in str(caught[0].message)) == enters
    if enters:
        assert_remedy_works(spec, data)


def test_laboratory_flags_among_numeric_columns():
    x = table(N, 20).assign(QC_flag=CLASSES[SHUFFLED], wellbeing=CLASSES)
    assert_remedy_works("super ~ (X = *)", x, "'QC_flag' is named unlike")


@pytest.mark.parametrize("spec", ["{} ~ X", "super ~ X | adjust={}"])
def test_integer_codes_that_are_treated_as_numeric_get_a_note(spec):
    data = {"X": table(N, 4), "site": pd.Series(np.tile([1, 2, 3, 4], N // 4))}
    data["X"].index = data["site"].index
    assert_mentions(rcpca.fit(spec.format("site"), data).summary(), "write factor(site)")
    assert "integer values" not in str(rcpca.fit(spec.format("factor(site)"), data).summary())
    data["site"] *= 10
    assert "integer values" not in str(rcpca.fit(spec.format("site"), data).summary())
