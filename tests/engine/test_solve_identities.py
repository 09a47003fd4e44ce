"""Results against the identities that the paper proves."""

import numpy as np
import pytest

import rcpca
from tests import paper
from tests.helpers import column, simulate, spec_for

SHAPES = {"tall": (60, (4, 3, 5)), "nearly square": (16, (4, 3, 5)), "wide": (12, (30, 3, 8))}


def block_scores(result):
    return np.column_stack([column(result.scores[b]) for b in result.model.blocks])


@pytest.mark.parametrize(("n", "n_columns"), [(40, 5), (10, 30)])
def test_one_block_is_pca(n, n_columns):
    data = simulate(n, [n_columns])
    left, values, right = np.linalg.svd(paper.preprocess(data.values())[0], full_matrices=False)
    result = rcpca.fit("super ~ X1 | ncomp=3", data)
    np.testing.assert_allclose(abs(result.scores["super"]), abs(left * values)[:, :3], atol=1e-10)
    np.testing.assert_allclose(abs(result.weights["X1"]), abs(right[:3].T), atol=1e-10)
    proportions = values[:3] ** 2 / np.sum(values**2)
    np.testing.assert_allclose(result.explained_variance.loc["super"], proportions)


def test_two_mode_b_blocks_give_the_canonical_correlations():
    data = simulate(sizes=(4, 3))
    one, other = (np.linalg.qr(x)[0] for x in paper.preprocess(data.values()))
    canonical = np.linalg.svd(one.T @ other, compute_uv=False)
    first = rcpca.fit("super ~ B(X1) + B(X2) | tau_super=0", data)
    assert np.corrcoef(block_scores(first).T)[0, 1] == pytest.approx(canonical[0])
    scores = rcpca.fit("super ~ . | method=cca, ncomp=3", data).scores
    np.testing.assert_allclose(scores["X1"].corrwith(scores["X2"]), canonical)


@pytest.mark.parametrize("m", [1, 2, 4])
def test_equation_24(m):
    data = simulate()
    result = rcpca.fit("super ~ A(.) | tau_super=0.5", data, m=m)
    x = np.hstack(paper.preprocess(data.values()))
    ys = block_scores(result)
    y = column(result.scores["super"])
    np.testing.assert_allclose(ys @ ys.T @ y, x @ x.T @ y)


def test_equation_27():
    result = rcpca.fit("super ~ A(X1) + B(X2) + R(X3, tau=0.4) | m=1, tau_super=0", simulate())
    total = block_scores(result).sum(axis=1)
    assert paper.distance(column(result.scores["super"]), total / total.std()) < 1e-10


def test_equation_29():
    result = rcpca.fit("super ~ B(.) | m=1, tau_super=0", simulate())
    expected = np.sqrt(np.corrcoef(block_scores(result).T).sum())
    assert result.criterion["comp1"] == pytest.approx(expected, rel=1e-10)


def test_equation_31():
    result = rcpca.fit("super ~ A(X1) + B(X2) + R(X3, tau=0.4) | tau_super=0", simulate())
    first_component = np.linalg.svd(block_scores(result))[0][:, 0]
    assert paper.angle(column(result.scores["super"]), first_component) < 1e-10


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("tau_super", [0, 0.3, 1])
@pytest.mark.parametrize("m", [1, 2, 3.5])
def test_every_attribute_against_its_definition(shape, tau_super, m):
    data = simulate(*SHAPES[shape])
    taus = (0.4, 0, 1)
    result = rcpca.fit(spec_for(data, taus), data, m=m, tau_super=tau_super, scale=True)
    blocks = paper.preprocess(data.values(), scale=True)
    y = column(result.scores["super"])
    matrices = dict(zip([*data, "super"], [*blocks, np.hstack(blocks)], strict=True))
    for (name, x), tau in zip(matrices.items(), [*taus, tau_super], strict=True):
        w = column(result.weights[name])
        score = column(result.scores[name])
        assert w @ paper.metric(x, tau) @ w == pytest.approx(1, rel=1e-10)
        np.testing.assert_allclose(x @ w, score, atol=1e-10)
        np.testing.assert_allclose(column(result.loadings[name]), np.corrcoef(score, x.T)[0, 1:])
        explained = 1 - np.sum(paper.residual_on(x, y) ** 2) / np.sum(x**2)
        assert result.explained_variance.loc[name, "comp1"] == pytest.approx(explained)
        assert result.tau[name] == tau
        if name != "super":
            assert paper.distance(score, paper.right_side_19(x, tau, y)) < 1e-9
            by_block = 1 - np.sum(paper.residual_on(x, score) ** 2) / np.sum(x**2)
            assert result.block_explained_variance.loc[name, "comp1"] == pytest.approx(by_block)
    right = paper.right_side_17(blocks, matrices["super"], taus, tau_super, m, y)
    assert paper.distance(y, right) < 1e-9
    covariances = block_scores(result).T @ y / len(y)
    np.testing.assert_allclose(column(result.covariances), covariances)
    correlations = np.corrcoef(y, block_scores(result).T)[0, 1:]
    np.testing.assert_allclose(column(result.correlations), correlations)
    np.testing.assert_allclose(column(result.contributions), covariances**m / sum(covariances**m))
    assert result.criterion["comp1"] == pytest.approx(sum(covariances**m))
    assert result.history["comp1"][-1] == result.criterion["comp1"]
    loadings = column(result.loadings["super"])
    assert loadings[np.abs(loadings).argmax()] > 0


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("tau_super", [0, 0.3])
def test_the_residual_is_that_of_the_returned_solution(shape, tau_super):
    data = simulate(*SHAPES[shape])
    taus = (0.4, 0, 1)
    with pytest.warns(rcpca.ConvergenceWarning, match="max_iter=2"):
        result = rcpca.fit(spec_for(data, taus), data, m=1, tau_super=tau_super, max_iter=2)
    blocks = paper.preprocess(data.values())
    y = column(result.scores["super"])
    expected = paper.distance(
        y, paper.right_side_17(blocks, np.hstack(blocks), taus, tau_super, 1, y)
    )
    assert expected > 1e-8
    assert result.stationary_residuals.loc["super", "comp1"] == pytest.approx(expected, rel=1e-5)
    assert result.convergence.loc["comp1"].tolist()[:2] == [False, 2]


def test_mode_b_superblock_weights_are_the_stacked_block_weights():
    result = rcpca.fit("super ~ . | m=3, tau_super=0, ncomp=2", simulate(*SHAPES["wide"]))
    for h, name in enumerate(result.criterion.index):
        stacked = [column(result.weights[b], h) * c**2 for b, c in result.covariances[name].items()]
        assert paper.angle(column(result.weights["super"], h), np.concatenate(stacked)) < 1e-9
