"""rcpca.multigroup, against RGCCA's values and against its definition in dense matrices."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

import rcpca
from rcpca.spec import support
from tests.laws import FEATURES

SPECIES = ["setosa", "versicolor", "virginica"]
SPEC = ". ~~ . | scale=true, ncomp=2"


@pytest.fixture
def iris():
    data = load_iris(as_frame=True)
    return data.data.set_axis(list("abcd"), axis=1).assign(species=data.target_names[data.target])


def assert_same(found, expected):
    for group, table in expected.loadings.items():
        assert_allclose(found.loadings[group], table, atol=1e-7)


# Setosa's weights from the multigroup branch of the R package RGCCA.
RGCCA = {
    "m=2, tau=1": "0.563867 0.524447 0.454046 0.448164 0.306088 -0.151252 0.548187 -0.763495",
    "m=2, tau=0.3": "0.405631 0.373593 0.388617 0.357466 0.484477 -0.314209 0.582559 -0.854697",
    "m=1, tau=0": "0.363483 0.338262 0.375527 0.331565 0.785531 -0.514729 0.506299 -0.909454",
}


@pytest.mark.parametrize("options", RGCCA)
def test_the_weights_are_those_of_rgcca(iris, options):
    weights = rcpca.multigroup(f"{SPEC}, {options}", iris, by="species").weights["setosa"]
    expected = np.array(RGCCA[options].split(), float).reshape(2, 4).T
    assert_allclose(weights * np.sign(weights.iloc[0]), expected, atol=1e-6)


@pytest.mark.parametrize("width", [4, 30])
@pytest.mark.parametrize(
    ("spec", "taus", "m", "links"),
    [
        (". ~~ . | tau=0.3", [0.3] * 3, 2, [(0, 1, 1), (0, 2, 1), (1, 2, 1)]),
        ("A(p) ~~ 2*B(q); q ~~ r | m=1, signed=true", [1, 0, 1], 1, [(0, 1, 2), (1, 2, 1)]),
        ("super ~ . | m=4, tau_super=0.5", [1, 1, 1, 0.5], 4, [(g, 3, 1) for g in range(3)]),
        ("super ~ B(.) | tau_super=0", [0] * 4, 2, [(g, 3, 1) for g in range(3)]),
    ],
)
def test_every_table_follows_the_definition(spec, taus, m, links, width):
    rng = np.random.default_rng(0)
    by = rng.permutation(np.repeat(list("pqr"), [8, 13, 20]))
    x = rng.normal(size=(41, width)) @ rng.normal(size=(width, width)) + 9 * (by == "q")[:, None]
    found = rcpca.multigroup(spec, x, by, ncomp=3)
    names, left = list(found.weights), x.copy()
    for g in "pqr":
        left[by == g] -= left[by == g].mean(axis=0)
    totals = [np.sum(left[by == g] ** 2) for g in "pqr"]
    for h in found.criterion.index:
        rs = [np.cov(left[by == g].T, ddof=0) for g in "pqr"]
        rs.append(np.mean(rs, axis=0))
        ws = [found.weights[g][h].to_numpy() for g in names]
        ls = [r @ w for r, w in zip(rs, ws, strict=False)]
        assert found.criterion[h] == pytest.approx(
            sum(c * (ls[g] @ ls[k]) ** m for g, k, c in links)
        )
        units = [each / np.linalg.norm(each) for each in ls]
        assert_allclose(found.cosines[h], [units[g] @ units[k] for g, k, _ in links])
        for g, name in enumerate(names):
            metric = taus[g] * np.eye(width) + (1 - taus[g]) * rs[g]
            others = [(a + b - g, c) for a, b, c in links if g in (a, b)]
            z = sum(c * (ls[g] @ ls[k]) ** (m - 1) * ls[k] for k, c in others)
            best = np.linalg.pinv(metric, 1e-11) @ rs[g] @ z
            assert_allclose(ws[g], best / np.sqrt(best @ metric @ best), atol=1e-7)
            assert_allclose(found.loadings[name][h], ls[g], atol=1e-9)
            rows = np.flatnonzero((by == name) | (name == "super"))
            assert list(found.scores[name].index) == list(rows)
            assert_allclose(found.scores[name][h], left[rows] @ ws[g], atol=1e-9)
        for g, w, total in zip("pqr", ws, totals, strict=False):
            y = left[by == g] @ w
            taken = np.outer(y, y @ left[by == g]) / (y @ y)
            assert found.explained_variance.loc[g, h] == pytest.approx(np.sum(taken**2) / total)
            left[by == g] -= taken
    assert found.stationary_residuals.to_numpy().max() < 1e-8


def test_two_groups_have_the_singular_vectors_of_their_product(iris):
    found = rcpca.multigroup(". ~~ . - setosa | scale=true", iris, "species")
    one, other = (iris[iris.species == g].corr(numeric_only=True).to_numpy() for g in SPECIES[1:])
    left, values, _ = np.linalg.svd(one @ other)
    assert found.criterion["comp1"] == pytest.approx(values[0] ** 2)
    assert_allclose(found.weights["versicolor"]["comp1"], np.abs(left[:, 0]), atol=1e-8)


def test_order_origins_and_units_within_a_group_change_nothing(iris):
    moved, rng = iris.copy(), np.random.default_rng(0)
    for g in SPECIES:
        rows = moved.species == g, list("abcd")
        moved.loc[rows] = (moved.loc[rows] + 1e3 * rng.random(4)) * 10.0 ** rng.integers(-6, 7, 4)
    found = rcpca.multigroup(SPEC, moved.sample(frac=1, random_state=0), "species")
    assert_same(found, rcpca.multigroup(SPEC, iris, "species"))


@pytest.mark.parametrize("unit", [1e-45, 1e45])
def test_a_common_unit_changes_no_weight(iris, unit):
    x = iris.drop(columns="species")
    found, expected = (rcpca.multigroup(". ~~ .", x * u, iris.species) for u in (unit, 1))
    assert_allclose(found.weights["setosa"], expected.weights["setosa"], atol=1e-8)


def test_block_scale_gives_each_group_a_total_variance_of_one(iris):
    x = iris.drop(columns="species")
    totals = x.groupby(iris.species).transform("var", ddof=0).sum(axis=1)
    found = rcpca.multigroup(". ~~ . | block_scale=inertia", iris, "species")
    assert_same(found, rcpca.multigroup(". ~~ .", x.div(totals**0.5, axis=0), iris.species))


# These only steer the search, or act on gaps and classes, of which iris has none.
WITHOUT_EFFECT = {"algorithm=paper", "starts=2", "na=drop", "priors=equal", "deflation=block"}


def test_every_option_acts_or_is_refused_by_name(iris):
    plain = rcpca.multigroup("super ~ . | m=3", iris, "species").criterion.sum()
    ignored, refusals = set(), []
    for value in (each for values in FEATURES.values() for each in values if each.mode is None):
        options = {"m": "3", **dict(option.split("=") for option in value.options)}
        spec = "super ~ . | " + ", ".join(f"{name}={text}" for name, text in options.items())
        try:
            if np.isclose(rcpca.multigroup(spec, iris, "species").criterion.sum(), plain, 1e-7, 0):
                ignored.add(str(value))
        except rcpca.SpecError as error:
            refusals.append(str(error))
    assert ignored <= WITHOUT_EFFECT
    assert all(any(each.remedy in text for each in support.REFUSED) for text in refusals)


def test_the_groups_may_come_in_any_form(iris):
    expected, x, before = rcpca.multigroup(SPEC, iris, "species"), iris[list("abcd")], iris.copy()
    for table, by in [
        (iris, iris.species),
        (iris, iris[["species"]]),
        (x, iris.species[::-1]),
        (x.to_numpy(), list(iris.species)),
        (scipy.sparse.csr_array(x), iris.species.to_numpy()),
        ({"flowers": x, "species": iris.species[::-1]}, "species"),
    ]:
        assert_same(rcpca.multigroup(SPEC, table, by), expected)
    pd.testing.assert_frame_equal(iris, before)
    cut = rcpca.multigroup(SPEC, x, x.a > 5.8)
    assert list(cut.weights) == [False, True]
    assert list(cut.weights[True].index) == list("abcd")


def test_rows_with_gaps_are_refused_or_dropped(iris):
    expected = rcpca.multigroup(SPEC, iris.drop([3, 70]), "species")
    iris.loc[3, "a"], iris.loc[70, "species"] = np.nan, None
    with pytest.raises(rcpca.DataError, match=r"row 3 and 70.*na=drop"):
        rcpca.multigroup(SPEC, iris, "species")
    for table, by in [(iris, "species"), (iris[list("abcd")], list(iris.species))]:
        with pytest.warns(rcpca.DataWarning, match="left out 2 rows"):
            assert_same(rcpca.multigroup(SPEC, table, by, na="drop"), expected)


@pytest.mark.parametrize(
    ("spec", "change", "words"),
    [
        (SPEC, lambda t: t[:102], "'virginica' has 2 rows, and needs at least 3"),
        (". ~~ . | ncomp=3", lambda t: t[:103], "'virginica', with 3 rows.*Use ncomp=2 or"),
        (". ~~ . | ncomp=5", lambda t: t, "at most 4 components"),
        (SPEC, lambda t: t.assign(b=t.b.where(t.index > 49, 0.1)), "'b' is constant in.*'setosa'"),
        (SPEC, lambda t: t[:50], "by has 1 group"),
        (SPEC, lambda t: t.replace("setosa", "super"), "'super' cannot name a group"),
        (SPEC, lambda t: t[["species"]], "no column but 'species'"),
        (SPEC, lambda t: t.rename(columns={"species": "Species"}), "did you mean 'Species'"),
        (SPEC, lambda t: {"one": t, "two": t}, "takes one table"),
        ("setossa ~~ .", lambda t: t, "unknown group 'setossa'; did you mean 'setosa'"),
    ],
)
def test_bad_input_is_named(iris, spec, change, words):
    with pytest.raises(rcpca.RcpcaError, match=words):
        rcpca.multigroup(spec, change(iris), "species")


def test_a_group_that_is_left_out_may_be_too_small(iris):
    assert list(rcpca.multigroup(". ~~ . - virginica", iris[:101], "species").scores) == SPECIES[:2]


def test_too_few_steps_are_reported(iris):
    with pytest.warns(rcpca.ConvergenceWarning, match="comp1 did not converge"):
        found = rcpca.multigroup(". ~~ . | tau=0, max_iter=2", iris, "species")
    assert "NOT CONVERGED" in str(found)


def test_the_summary_the_plot_and_the_reports_show_the_loadings(iris, tmp_path):
    name = "=<b>$x$"
    found = rcpca.multigroup("super ~ . | scale=true", iris.replace("setosa", name), "species")
    loadings = found.loadings[name]["comp1"]
    assert all(f"{value:.3f}" in str(found.summary()) for value in loadings)

    ax = rcpca.plot.multigroup(found, top=3)
    shown = [label.get_text() for label in ax.get_yticklabels()]
    assert len(shown) == 3
    assert_allclose(ax.collections[1].get_offsets()[:, 0], loadings[shown])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(found.loadings)

    page = rcpca.export(found, tmp_path / "groups.html").read_text(encoding="utf-8")
    assert page.count("<img") == 1
    assert name not in page
    assert "=&lt;b&gt;$x$" in page
    sheet = openpyxl.load_workbook(rcpca.export(found, tmp_path / "groups.xlsx"))["loadings"]
    assert [cell.value for cell in sheet[2]] == [name, "a", pytest.approx(loadings["a"])]
    assert sheet["A2"].data_type == "s"
    assert "Cosines" in rcpca.export(found, tmp_path / "groups.md").read_text(encoding="utf-8")
