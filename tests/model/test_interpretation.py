"""The aids to interpretation, against FactoMineR (tests/fixtures/factominer.R) and PLS."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.cross_decomposition import PLSRegression

import rcpca
from rcpca.result import get_record
from tests.helpers import DEFLATIONS, assert_mentions, simulate

R = json.loads((Path(__file__).parents[1] / "fixtures" / "factominer.json").read_text())
SPECS = {
    "scaled": "super ~ rest + taste | method=mfa",
    "weighted": "super ~ rest + taste | method=mfa, row_weights=w",
    "scaled_and_centred": "super ~ rest + A(taste, scale=false) | method=mfa",
    "centred_and_levels": "super ~ A(taste, scale=false) + origin | method=mfa",
    "weighted_levels": "super ~ A(taste, scale=false) + origin | method=mfa, row_weights=w",
}


def fitted(name, wine):
    """The fit, and the signs that turn its components into FactoMineR's."""
    weights = pd.Series((np.arange(1, 22) % 4 + 1) / 2, wine["rest"].index)
    data = {**wine, "origin": wine.metadata[["Label", "Soil"]], "w": weights}
    result = rcpca.fit(SPECS[name], data, ncomp=3)
    return result, np.sign((result.scores["super"].to_numpy() * R["fits"][name]["coord"]).sum(0))


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", SPECS)
def test_the_rows(name, wine):
    (result, signs) = fitted(name, wine)
    theirs = R["fits"][name]
    assert_close(result.scores["super"] * signs, theirs["coord"])
    assert_close(100 * result.row_contributions, theirs["contrib"])
    assert_close(result.row_cos2, theirs["cos2"])
    row_by_row = np.stack(list(result.partial_scores.values()), axis=1).reshape(-1, 3)
    assert_close(row_by_row * signs, theirs["coord.partiel"])


@pytest.mark.parametrize("name", SPECS)
def test_the_blocks(name, wine):
    (result, signs) = fitted(name, wine)
    theirs = R["fits"][name]
    ours = result.partial_axes.to_numpy() * signs
    signs = np.sign((ours * theirs["partial.axes"]).sum(axis=1, keepdims=True))
    assert_close(ours * signs, theirs["partial.axes"])
    points = np.vstack([each.get_offsets() for each in rcpca.plot.blocks(result).collections])
    assert_close(points, np.array(theirs["group.coord"])[:, :2])


@pytest.mark.parametrize("name", R["supplementary"])
def test_supplementary_variables(name, wine):
    (result, signs) = fitted(name, wine)
    theirs = R["supplementary"][name]
    described = rcpca.describe(result, wine["visual"].join(wine.metadata[["Label", "Soil"]]))
    assert_close(described.numbers["correlation"].to_numpy().reshape(-1, 3) * signs, theirs["cor"])
    assert_close(described.levels["mean"].to_numpy().reshape(-1, 3) * signs, theirs["coord"])


def test_their_p_values(wine):
    result, _ = fitted("scaled", wine)
    described = rcpca.describe(result, wine["visual"].join(wine.metadata[["Label", "Soil"]]))
    numbers, categories = (
        table.xs("comp1", level="component") for table in (described.numbers, described.categories)
    )
    np.testing.assert_allclose(numbers["p_value"], np.array(R["condes"]["quanti"])[:, 1], rtol=1e-6)
    ours = categories[["correlation_ratio", "p_value"]]
    np.testing.assert_allclose(ours, R["condes"]["quali"], rtol=1e-6)
    assert_mentions(described, "Visual.intensity", "Soil", "not adjusted")


def test_supplementary_rows_go_by_label_and_missing_values_are_left_out(wine):
    result, _ = fitted("scaled", wine)
    values = wine["visual"]["Nuance"].copy()
    values.iloc[:3] = np.nan
    found = rcpca.describe(result, values[::-1]).numbers.loc["Nuance", "comp1"]
    assert found["rows"] == 18
    assert found["correlation"] == pytest.approx(values.corr(result.scores["super"]["comp1"]))


@pytest.mark.parametrize("deflation", DEFLATIONS)
def test_the_consensus_is_the_mean_of_the_partial_scores(deflation):
    result = rcpca.fit("super ~ . | m=4, tau=0.5, ncomp=2", simulate(), deflation=deflation)
    assert_close(np.mean(list(result.partial_scores.values()), axis=0), result.scores["super"])
    assert_close(result.row_contributions.sum(), 1)
    assert result.row_cos2.sum(axis=1).between(0, 1).all()


@pytest.mark.parametrize("responses", [1, 3])
def test_vip_equals_that_of_pls(responses):
    data = simulate(40, (responses, 5, 8))
    x = pd.concat({name: data[name] for name in ("X2", "X3")}, axis=1)
    pls = PLSRegression(3, tol=1e-20, max_iter=5000).fit(x.to_numpy(), data["X1"])
    explained = np.sum(pls.y_loadings_**2, axis=0) * np.sum(pls.x_scores_**2, axis=0)
    expected = np.sqrt(13 * pls.x_weights_**2 @ explained / explained.sum())
    vip = rcpca.fit("X1 ~ . | ncomp=3, scale=true", data).vip
    np.testing.assert_allclose(vip, expected, rtol=1e-6)
    assert list(vip.index) == list(x.columns)
    sparse = rcpca.fit("X1 ~ S(., keep=2) | deflation=block", data).vip
    assert (np.count_nonzero(sparse), np.mean(sparse**2)) == (4, pytest.approx(1))
    with pytest.raises(rcpca.SpecError, match="only a fit with a response"):
        _ = rcpca.fit("super ~ .", data).vip


@pytest.mark.parametrize("deflation", ["global", "block"])
def test_vip_uses_the_response_alone_where_predictors_are_linked(deflation, tmp_path):
    data = simulate(40, (3, 5, 4))
    data["w"] = pd.Series(np.arange(40) % 3, data["X1"].index)
    spec = f"X1 ~ B(X2) + X3; X2 ~~ X3 | ncomp=2, deflation={deflation}, row_weights=w"
    result = rcpca.fit(spec, data)
    rows = np.arange(40).repeat(data["w"])
    x = data["X2"].to_numpy()[rows]
    x = x - x.mean(axis=0)
    importance = np.zeros(5)
    for h, explained in result.explained_variance.loc["X1"].items():
        squares = np.corrcoef(result.scores["X1"][h].to_numpy()[rows], x.T)[0, 1:] ** 2
        super_squares = result.weights["super"][h] ** 2
        coefficient = super_squares["X2"].sum() / (result.weights["X2"][h] ** 2).sum()
        proportion = coefficient / (coefficient + super_squares["X3"].sum())
        importance += explained * proportion * squares / squares.sum()
        y = result.scores["super" if deflation == "global" else "X2"][h].to_numpy()[rows]
        x = x - np.outer(y, y @ x) / (y @ y)
    expected = np.sqrt(9 * importance / result.explained_variance.loc["X1"].sum())
    np.testing.assert_allclose(result.vip["X2"], expected, rtol=1e-5)
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data=False))
    np.testing.assert_allclose(loaded.vip, result.vip)
    for has_data in (True, False):  # as if an earlier release had saved it
        loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data=has_data))
        del get_record(loaded).cache["response_covariances"]
        assert np.allclose(loaded.vip, result.vip) == has_data
        assert np.mean(loaded.vip**2) == pytest.approx(1)


@pytest.mark.parametrize("deflation", ["global", "block"])
@pytest.mark.parametrize("tau", [0, 0.4])
def test_vip_below_tau_1_uses_correlations_with_the_response(tau, deflation, tmp_path):
    data = simulate(40, (3, 5, 4))
    data["X2"] *= [1, 10, 0.1, 3, 1]
    result = rcpca.fit(f"X1 ~ R(X2, tau={tau}) + X3 | ncomp=3, deflation={deflation}", data)
    blocks = {name: (data[name] - data[name].mean()).to_numpy() for name in ("X2", "X3")}
    importance = np.zeros(9)
    for h, explained in result.explained_variance.loc["X1"].items():
        response = result.scores["X1"][h].to_numpy()
        directions = [
            np.corrcoef(response, blocks["X2"].T)[0, 1:],
            blocks["X3"].T @ response,
        ]
        parts = []
        for name, direction in zip(blocks, directions, strict=True):
            covariance = result.scores[name][h] @ response
            parts.append(covariance * direction / np.linalg.norm(direction))
            y = result.scores["super" if deflation == "global" else name][h].to_numpy()
            blocks[name] = blocks[name] - np.outer(y, y @ blocks[name]) / (y @ y)
        squares = np.concatenate(parts) ** 2
        importance += explained * squares / squares.sum()
    np.testing.assert_allclose(result.vip, np.sqrt(importance / importance.mean()), rtol=1e-5)
    rcpca.save(result, tmp_path / "fit.rcpca", data=False)
    np.testing.assert_allclose(rcpca.load(tmp_path / "fit.rcpca").vip, result.vip)


def test_vip_in_mode_b_ignores_units_and_collinear_noise():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 4))
    x[:, 3] = x[:, 2] + 1e-3 * x[:, 3]
    y = x[:, 0] + 0.3 * rng.normal(size=60)
    vip = rcpca.fit("y ~ B(x)", {"x": x, "y": y}).vip
    assert vip.argmax() == 0
    np.testing.assert_allclose(rcpca.fit("y ~ B(x)", {"x": x * [1, 1e-4, 9, 1], "y": y}).vip, vip)


@pytest.mark.parametrize("name", SPECS)
def test_the_eigenvalues_of_mfa_are_the_sums_of_the_group_coordinates(name, wine):
    result, _ = fitted(name, wine)
    assert_close(result.eigenvalues, np.sum(R["fits"][name]["group.coord"], axis=0))


def test_the_eigenvalues_of_carroll_are_those_of_the_sum_of_the_projectors():
    data = simulate()
    bases = [np.linalg.qr(block - block.mean())[0] for block in data.values()]
    expected = np.linalg.eigvalsh(sum(basis @ basis.T for basis in bases))[::-1]
    result = rcpca.fit("super ~ . | method=gcca, ncomp=3", data)
    assert_close(result.eigenvalues, expected[:3])


def test_the_eigenvalues_of_mcoa_are_the_first_of_each_deflated_table():
    data = simulate()
    blocks = [(block - block.mean()).to_numpy() for block in data.values()]
    blocks = [block / np.linalg.norm(block) for block in blocks]
    expected = []
    for _ in range(3):
        left, values, _ = np.linalg.svd(np.hstack(blocks))
        expected.append(values[0] ** 2)
        for block in blocks:
            axis = block.T @ left[:, 0]
            block -= np.outer(block @ axis, axis) / (axis @ axis)
    result = rcpca.fit("super ~ . | method=mcoa, scale=false, ncomp=3", data)
    assert_close(result.eigenvalues, expected)


@pytest.mark.parametrize(
    "spec",
    [
        *(f"super ~ . | m=3, tau_super=0.4, deflation={name}" for name in DEFLATIONS),
        "super ~ K(X1) + X2 + X3 | m=1",
        "super ~ S(X1, keep=2) + B(X2) + X3 | m=4",
        "super ~ . | scheme=centroid",
    ],
)
def test_eigenvalues_follow_their_definition(spec):
    result = rcpca.fit(spec, simulate(), ncomp=2)
    *blocks, y = (table.to_numpy() for table in result.scores.values())
    expected = sum((block * y).mean(axis=0) ** 2 for block in blocks) / y.var(axis=0)
    assert_close(result.eigenvalues, expected)


@pytest.mark.parametrize("spec", ["X1 ~ .", ". ~~ ."])
def test_only_a_superblock_has_eigenvalues(spec):
    with pytest.raises(rcpca.SpecError, match="only a fit with a superblock"):
        _ = rcpca.fit(spec, simulate()).eigenvalues
