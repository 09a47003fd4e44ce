"""Large data takes other routes through the reduction, which must give the same results."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.engine import InMemoryStore, compute_gram_factor
from rcpca.engine.implicit import ImplicitMatrix, to_array
from rcpca.result import get_record
from tests import paper

# Each has enough cells, rows and columns for three components to cost less than a Gram product.
SHAPES = {"tall": (900, (200, 120)), "square": (500, (400, 200)), "wide": (180, (1200, 300))}


def make_blocks(n, sizes, kind="plain"):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n, 5))
    blocks = {}
    for b, size in enumerate(sizes):
        x = factors @ rng.normal(size=(5, size))
        x += rng.normal(size=x.shape) * (1e-6 if kind == "collinear" else 1)
        if kind == "large means":
            x += 1e6
        if kind == "mixed units":
            x *= 10 ** rng.uniform(-4, 4, size)
        blocks[f"X{b}"] = x
    return blocks, factors[:, 0] + factors[:, 1] / 2 + rng.normal(size=n) / 2


def make_classes(number):
    return pd.Series(pd.qcut(number, 4, list("abcd")))


def pls_scores(x, y, ncomp):
    """The standardised scores of PLS, with explicit deflation."""
    scores = []
    for _ in range(ncomp):
        t = x @ np.linalg.svd(x.T @ y, full_matrices=False)[0][:, 0]
        scores.append(t / t.std())
        x = paper.residual_on(x, t)
    return np.transpose(scores)


def forbid(method):
    return mock.patch.object(InMemoryStore, method, side_effect=AssertionError(method))


@pytest.mark.parametrize("kind", ["plain", "collinear", "large means", "mixed units"])
@pytest.mark.parametrize("response", ["number", "classes"])
@pytest.mark.parametrize("shape", SHAPES)
def test_large_predictors_give_pls_without_a_gram_matrix(shape, response, kind):
    blocks, number = make_blocks(*SHAPES[shape], kind)
    y = number if response == "number" else make_classes(number)
    with forbid("compute_gram"):
        result = rcpca.fit("A(y) ~ . | ncomp=3", {"y": y, **blocks})

    y = number[:, None] if response == "number" else pd.get_dummies(y)
    y, *xs = paper.preprocess([y, *blocks.values()])
    x = np.hstack(xs)
    expected = pls_scores(x, y, 3)
    scores = result.scores["super"].to_numpy()
    expected *= np.sign(np.sum(expected * scores, axis=0))
    np.testing.assert_allclose(scores, expected, atol=1e-8)
    slopes = result.coefficients.to_numpy()
    np.testing.assert_allclose(x @ slopes, expected @ (expected.T @ y) / len(x), atol=1e-8)
    covariances = x.T @ expected / len(x)
    loadings = result.loadings["super"].loc[list(blocks)]
    np.testing.assert_allclose(loadings, covariances / x.std(axis=0)[:, None], atol=1e-8)
    explained = np.sum(covariances**2, axis=0) / x.var(axis=0).sum()
    np.testing.assert_allclose(result.explained_variance.loc["super"], explained, atol=1e-8)


@pytest.mark.parametrize(
    "spec",
    [
        "y ~ S(., keep=5)",
        "y ~ . | block_scale=inertia, m=4",
        "y ~ . | deflation=block",
        "y ~ . | groups=site",
        "y ~ . | row_weights=w",
        "y ~ X0 + X1 + B(levels)",
    ],
)
@pytest.mark.parametrize("shape", SHAPES)
def test_skipping_the_compression_changes_no_table(shape, spec, monkeypatch):
    blocks, number = make_blocks(*SHAPES[shape])
    positions = np.arange(len(number))
    others = {
        "site": pd.Series(positions % 3).astype(str),
        "row_weights=w": pd.Series(1.0 + positions % 3),
        "levels": make_classes(blocks["X0"][:, 0] + np.sin(positions)),
    }
    data = {"y": make_classes(number), **blocks}
    data |= {key.rpartition("=")[2]: table for key, table in others.items() if key in spec}

    monkeypatch.setattr("rcpca.engine.reduction.GRAM_COLUMNS_PER_PASS", np.inf)
    compressed = rcpca.fit(spec, data, ncomp=3, scale=True)
    monkeypatch.setattr("rcpca.engine.reduction.GRAM_COLUMNS_PER_PASS", 0)
    with forbid("compute_gram"):
        skipped = rcpca.fit(spec, data, ncomp=3, scale=True)

    for name in ("explained_variance", "undeflated_correlations", "rv", "rv_adjusted"):
        np.testing.assert_allclose(getattr(skipped, name), getattr(compressed, name), atol=1e-8)
    for name in ("scores", "weights", "loadings"):
        for block, table in getattr(compressed, name).items():
            np.testing.assert_allclose(getattr(skipped, name)[block], table, atol=1e-8)


def test_a_fit_that_skipped_the_compression_can_be_pickled():
    blocks, y = make_blocks(*SHAPES["tall"])
    result = rcpca.fit("y ~ .", {"y": y, **blocks})
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).rv, result.rv)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_rank_of_uncompressed_predictors_limits_the_components(shape):
    n, sizes = SHAPES[shape]
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n, 2))
    data = {
        "y": factors[:, 0] + rng.normal(size=n),
        "X": factors @ rng.normal(size=(2, sum(sizes))),
    }
    with forbid("compute_gram"), pytest.raises(rcpca.DataError, match="at most 2 components"):
        rcpca.fit("y ~ X | ncomp=3", data)


def test_a_response_is_used_up_by_one_component_of_uncorrelated_predictors():
    rng = np.random.default_rng(0)
    x = np.linalg.qr(paper.preprocess([rng.normal(size=(900, 320))])[0])[0]
    with forbid("compute_gram"), pytest.warns(rcpca.DataWarning, match="used up after 1 component"):
        rcpca.fit("y ~ X | ncomp=3", {"y": rng.normal(size=900), "X": x})


def test_an_implicit_matrix_keeps_the_squares_of_nearly_exhausted_columns():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(50, 3)))[0]
    x = basis * [1, 1e-3, 1e-6] @ rng.normal(size=(3, 4)) + 1e-10 * rng.normal(size=(50, 4))
    squares = np.sum(x**2, axis=0)
    matrix = ImplicitMatrix(x, np.ones(4), np.empty((50, 0)), np.empty((4, 0)), squares, squares)
    for t in basis.T:
        matrix = matrix.subtract_outer(t, matrix.T @ t)
        x = paper.residual_on(x, t)
        np.testing.assert_allclose(matrix.squares, np.sum(x**2, axis=0), rtol=1e-3)
        np.testing.assert_allclose(to_array(matrix), x, atol=1e-15)


@pytest.mark.parametrize("kind", ["classes", "rare level", "log-ratios", "total", "nearly a total"])
def test_a_few_dependent_columns_need_no_qr_of_all(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(7000, 40)) + 8 * rng.normal(size=(7000, 1))
    if kind in ("classes", "rare level"):
        codes = rng.integers(0, 4 if kind == "classes" else 3, len(x))
        codes[0] = 3
        x[:, :4] = np.eye(4)[codes]
    elif kind == "log-ratios":
        x[:, 10:] -= x[:, 10:].mean(axis=1, keepdims=True)
    else:
        x[:, 5] = x[:, :5].sum(axis=1) + (kind != "total") * 1e-8 * rng.normal(size=len(x))
    x -= x.mean(axis=0)
    units = 10 ** rng.uniform(-5, 5, 40) / np.linalg.norm(x, axis=0)
    with forbid("compute_qr_factor"):
        factor = compute_gram_factor(InMemoryStore(x * units))

    norms = np.linalg.norm(x * units, axis=0)
    factor = factor / norms
    x = x * units / norms
    np.testing.assert_allclose(factor.T @ factor, x.T @ x, atol=1e-13)
    # The smallest singular value is far below what the Gram matrix resolves.
    expected = np.linalg.svd(x, compute_uv=False)
    np.testing.assert_allclose(np.linalg.svd(factor, compute_uv=False), expected, 1e-9, 3e-15)


def test_mode_b_finds_the_ranks_of_tall_categorical_blocks_without_a_qr():
    blocks, number = make_blocks(7000, (40,))
    levels = pd.DataFrame({j: make_classes(blocks["X0"][:, j] + number) for j in range(2)})
    data = {"y": make_classes(number), "levels": levels, **blocks}
    with forbid("compute_qr_factor"):
        result = rcpca.fit("B(y) ~ B(levels) + B(X0)", data)
    y, *xs = paper.preprocess([pd.get_dummies(data["y"]), pd.get_dummies(levels), blocks["X0"]])
    bases = [
        np.linalg.svd(x, full_matrices=False)[0][:, :rank]
        for x, rank in zip([y, *xs], (3, 6, 40), strict=True)
    ]
    largest = np.linalg.norm(np.hstack(bases[1:]).T @ bases[0], 2) ** 2
    assert get_record(result, "a test").solution.ranks == [3, 6, 40]
    assert result.criterion.item() == pytest.approx(largest, rel=1e-10)
