"""Selecting the blocks and columns that a spec names."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import (
    allow_copies,
    assert_mentions,
    assert_same_scores,
    marked,
    refusal,
    simulate,
    table,
)


@pytest.fixture
def flat():
    names = ["gini", "farm", "rent", "gene_1", "gene_7", "gene_10", "b-foo", "2nd dose", "a[1]"]
    return simulate(sizes=[9])["X1"].set_axis(names, axis=1)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ("rent + gini", ["rent", "gini"]),
        ("gini:rent", ["gini", "farm", "rent"]),
        ("gene_* - gene_7", ["gene_1", "gene_10"]),
        ("*_1 + gene_1 + `a[`*", ["gene_1", "a[1]"]),
        ("`b-foo`:`2nd dose`", ["b-foo", "2nd dose"]),
        ("* - gini:gene_10 + farm", ["b-foo", "2nd dose", "a[1]", "farm"]),
    ],
)
def test_columns_of_a_defined_block(flat, columns, expected):
    result = rcpca.fit(f"super ~ A(block = {columns})", flat)
    assert list(result.weights["block"].index) == expected
    assert_same_scores(result, rcpca.fit("super ~ .", {"block": flat[expected]}))


def test_the_dot_takes_the_other_blocks_in_the_order_of_the_data(wine):
    model = rcpca.fit("super ~ B(shaken) + . - visual | tau=0.5", wine).model
    assert str(model) == "super ~ B(shaken) + R(rest, tau=0.5) + R(taste, tau=0.5)"


def test_a_block_can_be_defined_from_another(wine):
    result = rcpca.fit("super ~ A(aroma = Aroma.intensity:Aroma.quality) + visual", wine)
    assert list(result.weights["aroma"].index) == list(wine["shaken"].columns[-3:])
    assert_same_scores(result.transform(wine), result)


@pytest.mark.parametrize(
    ("spec", "fault", "advice"),
    [
        ("super ~ A(x = gini + fram)", "fram", "did you mean 'farm'?"),
        ("super ~ A(x = gnee_*)", "gnee_*", "did you mean 'gene_"),
        ("super ~ A(x = gini + b-foo)", "b", "`b-foo`"),
        ("super ~ A(x = 2nd dose)", "dose", "`2nd dose`"),
        ("super ~ A(x = rent:gini)", "rent:gini", "write gini:rent"),
        ("super ~ A(x = gini - farm)", "farm", "cannot be taken out"),
        ("super ~ A(x = gini - gini)", "A(x = gini - gini)", "no column left"),
        ("super ~ A(agri)", "A(agri)", "A(agri = gini:"),
        ("super ~ .", ".", "flat table"),
    ],
)
def test_unknown_columns(flat, spec, fault, advice):
    message = refusal(flat, spec, rcpca.SpecError)
    assert_mentions(message, advice)
    assert marked(message) == fault


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("A(Rest)", "did you mean 'rest'?"),
        (". - rset", "did you mean 'rest'?"),
        ("A(b-foo)", "`b-foo`"),
        ("rest + b-foo", "`b-foo`"),
        ("A(bfoo)", "`b-foo`, in backticks"),
        (". - rest - `b-foo`", "no block is left"),
    ],
)
def test_unknown_blocks(wine, terms, advice):
    data = {"rest": wine["rest"], "b-foo": wine["visual"]}
    assert_mentions(refusal(data, f"super ~ {terms}", rcpca.SpecError), advice)


def test_a_wavelength_is_suggested_only_if_it_is_the_same_number():
    spectra = simulate(sizes=[4])["X1"].set_axis([905.0, 950.0, 955.0, 990.0], axis=1)
    assert "did you mean '950.0'?" in refusal(spectra, "super ~ A(x = 950:990)", rcpca.SpecError)
    assert "did you mean" not in refusal(spectra, "super ~ A(x = 951.0)", rcpca.SpecError)


def test_a_block_called_super_must_be_excluded(wine):
    data = {"rest": wine["rest"], "super": wine["visual"]}
    assert "Rename it" in refusal(data, error=rcpca.SpecError)
    assert rcpca.fit("super ~ . - super", data).model.blocks == ("rest",)


def test_blocks_and_columns_outside_the_spec_are_not_read(wine, flat):
    assert rcpca.fit("super ~ rest", {**wine, "junk": object()}).model.blocks == ("rest",)
    flat["when"] = pd.Timestamp("2020-01-01")
    assert rcpca.fit("super ~ A(x = gini:rent)", flat).model.blocks == ("x",)


@allow_copies
def test_notes_on_a_shared_column_and_an_unused_tau(flat):
    result = rcpca.fit("super ~ A(a = gini:rent) + A(b = rent:gene_7) | tau=0.5", flat)
    assert_mentions(result.summary(), "has the column 'rent'", "tau applies to no block")


def test_a_term_looks_first_in_the_block_of_its_own_name():
    data = {b: x.set_axis(list("abc"), axis=1) for b, x in simulate(sizes=(3, 3)).items()}
    result = rcpca.fit("super ~ A(X2 = c + a) + X1", data)
    assert_same_scores(result, rcpca.fit("super ~ .", [data["X2"][["c", "a"]], data["X1"]]))
    with pytest.raises(rcpca.DataError, match="lacks the column 'c'"):
        result.transform({"X2": data["X2"].to_numpy()[:, :2], "X1": data["X1"]})


PRODUCTS = [f"p{i}" for i in (5, 0, 3, 1, 4, 2)]
ATTRIBUTES = ["sweet", "sour", "bitter"]
CUBE = np.random.default_rng(0).normal(size=(4, 6, 2, 3)).round(2)
KEYS = pd.MultiIndex.from_product(
    [list("DBCA"), PRODUCTS, [1, 2]], names=["judge", "product", "rep"]
)
PANEL = pd.DataFrame(CUBE.reshape(48, 3), KEYS, ATTRIBUTES).reset_index()
VIEWS = pd.concat({"rna": table(8, 5, "g"), "fat": table(8, 2, "f")}, axis=1)
MELTED = pd.DataFrame(
    [(s, view, f, VIEWS.loc[s, (view, f)]) for s in VIEWS.index for view, f in VIEWS],
    columns=["sample", "view", "feature", "value"],
)


@pytest.mark.parametrize(
    ("long", "message"),
    [
        (PANEL, "rows='product', blocks='judge'"),
        (PANEL.rename(columns={"judge": "Juge", "product": "Vin"}), "rows='Vin', blocks='Juge'"),
        (MELTED, "rows='sample', blocks='view', variables='feature'"),
    ],
)
def test_a_long_table_that_is_fitted_as_it_is_gets_a_hint(long, message):
    with pytest.warns(rcpca.DataWarning, match=message):
        rcpca.fit("super ~ .", {"all": long})


def test_the_hint_also_comes_with_a_flat_table_and_a_groupby():
    with pytest.raises(rcpca.SpecError, match="from_long"):
        rcpca.fit("super ~ .", PANEL)
    with pytest.warns(rcpca.DataWarning, match="from_long"):
        rcpca.fit("super ~ A(a = sweet) + A(b = sour:bitter)", PANEL)
    with pytest.raises(rcpca.DataError, match="from_long"):
        rcpca.fit("super ~ .", PANEL.groupby("judge"))


def test_a_factorial_experiment_gets_no_hint(nutrimouse):
    flat = pd.concat([nutrimouse.metadata, nutrimouse["lipid"]], axis=1)
    for spec, data in (("super ~ .", {"all": flat}), ("super ~ A(d = diet) + A(f = C*)", flat)):
        assert "from_long" not in str(rcpca.fit(spec, data).summary())
