"""The statistics that only a summary displays."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import rcpca
from rcpca.model.summary_statistics import compute_canonical_correlations
from rcpca.result import get_record
from tests.helpers import assert_mentions


@pytest.fixture
def blocks():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(60, 3))
    b = a @ rng.normal(size=(3, 4)) + 2 * rng.normal(size=(60, 4))
    return {"a": a * [1, 2, 3], "b": b}


def cancor(a, b):
    q_a, q_b = (np.linalg.qr(x - x.mean(axis=0))[0] for x in (a, b))
    return np.linalg.svd(q_a.T @ q_b, compute_uv=False)


def get_correlations(result):
    return compute_canonical_correlations(get_record(result))


@pytest.mark.parametrize(
    ("spec", "n_stored"),
    [
        ("super ~ . | method=cca", 1),
        ("super ~ . | method=cca, ncomp=3", 3),
        ("super ~ . | method=gcca, ncomp=4", 3),
        ("super ~ . | method=sumcor, ncomp=2", 1),
        ("super ~ 3*B(a) + B(b) | tau_super=0, ncomp=3, deflation=super", 3),
        ("super ~ B(.) | m=4, tau_super=0, ncomp=3, deflation=own", 3),
        ("super ~ B(.) | tau_super=0, ncomp=2, deflation=global", 1),
        ("super ~ B(.) | tau_super=0, ncomp=2, deflation=loading", 1),
        ("super ~ B(.) | tau_super=1, scale=true", 0),
        ("a ~~ b | method=cca, ncomp=3", 3),
        ("B(a) ~ B(b) | ncomp=3", 3),
    ],
)
def test_canonical_correlations(blocks, spec, n_stored, tmp_path):
    expected = cancor(blocks["a"], blocks["b"])
    result = rcpca.fit(spec, blocks)
    np.testing.assert_allclose(get_correlations(result), expected)
    assert_mentions(result.summary(), " ".join(f"{value:.3f}" for value in expected))

    with_data = rcpca.load(rcpca.save(result, tmp_path / "a.rcpca", data=True))
    np.testing.assert_allclose(get_correlations(with_data), expected)
    without_data = rcpca.load(rcpca.save(result, tmp_path / "b.rcpca"))
    np.testing.assert_allclose(get_correlations(without_data), expected[:n_stored], atol=1e-7)
    if 0 < n_stored < 3:
        assert_mentions(without_data.summary(), f"the first {n_stored} of 3")
    is_noted = "need not be their canonical variates" in " ".join(result.summary().notes)
    assert is_noted == (n_stored < min(result.model.options.ncomp, 3))


def test_canonical_correlations_of_weighted_rows_and_collinear_columns(blocks, tmp_path):
    counts = np.arange(60) % 3 + 1
    expected = cancor(*(np.repeat(x, counts, axis=0) for x in blocks.values()))
    collinear = np.column_stack([blocks["a"], blocks["a"].sum(axis=1)])
    data = {"a": collinear, "b": blocks["b"], "w": pd.Series(counts)}
    result = rcpca.fit("super ~ a + b | method=cca, row_weights=w", data)
    loaded = rcpca.load(rcpca.save(result, tmp_path / "a.rcpca", data=True))
    for fit in (result, loaded):
        np.testing.assert_allclose(get_correlations(fit), expected)


def test_canonical_correlations_of_a_sparse_matrix(blocks):
    result = rcpca.fit("a ~~ b | method=cca", blocks | {"a": sparse.csr_array(blocks["a"])})
    np.testing.assert_allclose(get_correlations(result), cancor(*blocks.values()))


@pytest.mark.parametrize("spec", ["super ~ B(rest) + A(visual)", "super ~ . | method=gcca"])
def test_other_models_have_no_canonical_correlations(wine, spec):
    assert "Canonical correlations" not in str(rcpca.fit(spec, wine).summary())
