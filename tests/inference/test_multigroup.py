"""rcpca.multigroup, against RGCCA's values and against its definition in dense matrices."""

import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

import rcpca
from rcpca.report.summary import get_document
from rcpca.spec import support
from tests.helpers import simulate
from tests.laws import FEATURES

SPECIES = ["setosa", "versicolor", "virginica"]
SPEC = ". ~~ . | scale=true, ncomp=2"


@pytest.fixture
def iris():
    data = load_iris(as_frame=True)
    return data.data.set_axis(list("abcd"), axis=1).assign(species=data.target_names[data.target])


def assert_same_loadings(actual, expected):
    for group, table in expected.loadings.items():
        assert_allclose(actual.loadings[group], table, atol=1e-7)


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


@pytest.mark.parametrize("n_columns", [4, 30])
@pytest.mark.parametrize(
    ("spec", "taus", "m", "links"),
    [
        (". ~~ . | tau=0.3", [0.3] * 3, 2, [(0, 1, 1), (0, 2, 1), (1, 2, 1)]),
        ("A(p) ~~ 2*B(q); q ~~ r | m=1, signed=true", [1, 0, 1], 1, [(0, 1, 2), (1, 2, 1)]),
        ("super ~ . | m=4, tau_super=0.5", [1, 1, 1, 0.5], 4, [(g, 3, 1) for g in range(3)]),
        ("super ~ B(.) | tau_super=0", [0] * 4, 2, [(g, 3, 1) for g in range(3)]),
    ],
)
def test_every_table_follows_the_definition(spec, taus, m, links, n_columns):
    rng = np.random.default_rng(0)
    by = rng.permutation(np.repeat(list("pqr"), [8, 13, 20]))
    x = (
        rng.normal(size=(41, n_columns)) @ rng.normal(size=(n_columns, n_columns))
        + 9 * (by == "q")[:, None]
    )
    actual = rcpca.multigroup(spec, x, by, ncomp=3)
    names = list(actual.weights)
    deflated = x.copy()
    for g in "pqr":
        deflated[by == g] -= deflated[by == g].mean(axis=0)
    totals = [np.sum(deflated[by == g] ** 2) for g in "pqr"]
    for h in actual.criterion.index:
        rs = [np.cov(deflated[by == g].T, ddof=0) for g in "pqr"]
        rs.append(np.mean(rs, axis=0))
        ws = [actual.weights[g][h].to_numpy() for g in names]
        ls = [r @ w for r, w in zip(rs, ws, strict=False)]
        assert actual.criterion[h] == pytest.approx(
            sum(c * (ls[g] @ ls[k]) ** m for g, k, c in links)
        )
        units = [loading / np.linalg.norm(loading) for loading in ls]
        assert_allclose(actual.cosines[h], [units[g] @ units[k] for g, k, _ in links])
        for g, name in enumerate(names):
            metric = taus[g] * np.eye(n_columns) + (1 - taus[g]) * rs[g]
            others = [(a + b - g, c) for a, b, c in links if g in (a, b)]
            z = sum(c * (ls[g] @ ls[k]) ** (m - 1) * ls[k] for k, c in others)
            update = np.linalg.pinv(metric, 1e-11) @ rs[g] @ z
            assert_allclose(ws[g], update / np.sqrt(update @ metric @ update), atol=1e-7)
            assert_allclose(actual.loadings[name][h], ls[g], atol=1e-9)
            rows = np.flatnonzero((by == name) | (name == "super"))
            assert list(actual.scores[name].index) == list(rows)
            assert_allclose(actual.scores[name][h], deflated[rows] @ ws[g], atol=1e-9)
        for g, w, total in zip("pqr", ws, totals, strict=False):
            y = deflated[by == g] @ w
            explained = np.outer(y, y @ deflated[by == g]) / (y @ y)
            assert actual.explained_variance.loc[g, h] == pytest.approx(
                np.sum(explained**2) / total
            )
            deflated[by == g] -= explained
    assert actual.stationary_residuals.to_numpy().max() < 1e-8


def test_two_groups_have_the_singular_vectors_of_their_product(iris):
    actual = rcpca.multigroup(". ~~ . - setosa | scale=true", iris, "species")
    one, other = (iris[iris.species == g].corr(numeric_only=True).to_numpy() for g in SPECIES[1:])
    u, values, _ = np.linalg.svd(one @ other)
    assert actual.criterion["comp1"] == pytest.approx(values[0] ** 2)
    assert_allclose(actual.weights["versicolor"]["comp1"], np.abs(u[:, 0]), atol=1e-8)


def test_order_origins_and_units_within_a_group_change_nothing(iris):
    rescaled = iris.copy()
    rng = np.random.default_rng(0)
    for g in SPECIES:
        rows = rescaled.species == g, list("abcd")
        rescaled.loc[rows] = (rescaled.loc[rows] + 1e3 * rng.random(4)) * 10.0 ** rng.integers(
            -6, 7, 4
        )
    actual = rcpca.multigroup(SPEC, rescaled.sample(frac=1, random_state=0), "species")
    assert_same_loadings(actual, rcpca.multigroup(SPEC, iris, "species"))


@pytest.mark.parametrize("unit", [1e-45, 1e45])
def test_a_common_unit_changes_no_weight(iris, unit):
    x = iris.drop(columns="species")
    actual, expected = (rcpca.multigroup(". ~~ .", x * u, iris.species) for u in (unit, 1))
    assert_allclose(actual.weights["setosa"], expected.weights["setosa"], atol=1e-8)


def test_block_scale_gives_each_group_a_total_variance_of_one(iris):
    x = iris.drop(columns="species")
    totals = x.groupby(iris.species).transform("var", ddof=0).sum(axis=1)
    actual = rcpca.multigroup(". ~~ . | block_scale=inertia", iris, "species")
    assert_same_loadings(
        actual, rcpca.multigroup(". ~~ .", x.div(totals**0.5, axis=0), iris.species)
    )


# These only steer the search, or act on missing values and classes, of which iris has none.
WITHOUT_EFFECT = {"algorithm=paper", "starts=2", "na=drop", "priors=equal", "deflation=block"}


def test_every_option_acts_or_is_refused_by_name(iris):
    baseline = rcpca.multigroup("super ~ . | m=3", iris, "species").criterion.sum()
    ignored = set()
    refusals = []
    features = itertools.chain.from_iterable(FEATURES.values())
    for value in (feature for feature in features if feature.mode is None):
        options = {"m": "3", **dict(option.split("=") for option in value.options)}
        spec = "super ~ . | " + ", ".join(f"{name}={text}" for name, text in options.items())
        try:
            if np.isclose(
                rcpca.multigroup(spec, iris, "species").criterion.sum(), baseline, 1e-7, 0
            ):
                ignored.add(str(value))
        except rcpca.SpecError as error:
            refusals.append(str(error))
    assert ignored <= WITHOUT_EFFECT
    for message in refusals:
        assert any(refusal.remedy in message for refusal in support.REFUSED)


def test_the_groups_may_come_in_any_form(iris):
    expected = rcpca.multigroup(SPEC, iris, "species")
    x = iris[list("abcd")]
    before = iris.copy()
    for table, by in [
        (iris, iris.species),
        (iris, iris[["species"]]),
        (x, iris.species[::-1]),
        (x.to_numpy(), list(iris.species)),
        (scipy.sparse.csr_array(x), iris.species.to_numpy()),
        ({"flowers": x, "species": iris.species[::-1]}, "species"),
    ]:
        assert_same_loadings(rcpca.multigroup(SPEC, table, by), expected)
    pd.testing.assert_frame_equal(iris, before)
    binned = rcpca.multigroup(SPEC, x, x.a > 5.8)
    assert list(binned.weights) == [False, True]
    assert list(binned.weights[True].index) == list("abcd")


def test_rows_with_missing_values_are_refused_or_dropped(iris):
    expected = rcpca.multigroup(SPEC, iris.drop([3, 70]), "species")
    iris.loc[3, "a"] = np.nan
    iris.loc[70, "species"] = None
    with pytest.raises(rcpca.DataError, match=r"row 3 and 70.*na=drop"):
        rcpca.multigroup(SPEC, iris, "species")
    for table, by in [(iris, "species"), (iris[list("abcd")], list(iris.species))]:
        with pytest.warns(rcpca.DataWarning, match="excluded 2 rows"):
            assert_same_loadings(rcpca.multigroup(SPEC, table, by, na="drop"), expected)


@pytest.mark.parametrize(
    ("spec", "change", "message"),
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
def test_bad_input_is_named(iris, spec, change, message):
    with pytest.raises(rcpca.RcpcaError, match=message):
        rcpca.multigroup(spec, change(iris), "species")


def test_a_group_that_is_excluded_may_be_too_small(iris):
    assert list(rcpca.multigroup(". ~~ . - virginica", iris[:101], "species").scores) == SPECIES[:2]


def test_non_convergence_is_reported(iris):
    with pytest.warns(rcpca.ConvergenceWarning, match="comp1 did not converge"):
        actual = rcpca.multigroup(". ~~ . | tau=0, max_iter=2", iris, "species")
    assert "NOT CONVERGED" in str(actual)


def test_the_summary_the_plot_and_the_reports_show_the_loadings(iris, tmp_path):
    name = "=<b>$x$"
    actual = rcpca.multigroup("super ~ . | scale=true", iris.replace("setosa", name), "species")
    loadings = actual.loadings[name]["comp1"]
    assert all(f"{value:.3f}" in str(actual.summary()) for value in loadings)

    ax = rcpca.plot.multigroup(actual, top=3)
    shown = [label.get_text() for label in ax.get_yticklabels()]
    assert len(shown) == 3
    assert_allclose(ax.collections[1].get_offsets()[:, 0], loadings[shown])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(actual.loadings)

    page = rcpca.export(actual, tmp_path / "groups.html").read_text(encoding="utf-8")
    assert page.count("<svg") == 1
    assert name not in page
    assert "=&lt;b&gt;$x$" in page
    sheet = openpyxl.load_workbook(rcpca.export(actual, tmp_path / "groups.xlsx"))["loadings"]
    assert [cell.value for cell in sheet[2]] == [name, "a", pytest.approx(loadings["a"])]
    assert sheet["A2"].data_type == "s"
    assert "Cosines" in rcpca.export(actual, tmp_path / "groups.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("doses", [(0.5, 50.0, 500.0), (500.0, 0.5, 50.0), (100, 200, 300)])
def test_the_summary_has_every_group_of_a_numeric_label(doses):
    analysis = rcpca.multigroup(". ~~ .", simulate()["X1"], list(doses) * 10)
    table = get_document(analysis.summary()).tables[1]
    assert sorted(float(row[0]) for row in table.rows) == sorted(doses)
