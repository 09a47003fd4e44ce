"""The estimates of tau, against scikit-learn and against sums over all pairs of variables."""

import numpy as np
import pytest
from sklearn.covariance import ledoit_wolf

import rcpca
from tests import paper
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate, spec_for

shapes = pytest.mark.parametrize(("n", "sizes"), [(40, (4, 6)), (12, (50, 3))])


def iter_matrices(data):
    blocks = paper.preprocess(data.values())
    return zip([*data, "super"], [*blocks, np.hstack(blocks)], strict=True)


@shapes
def test_ledoit_wolf_makes_m_proportional_to_scikit_learns_estimate(n, sizes):
    data = {b: 7 * x for b, x in simulate(n, sizes).items()}
    tau = rcpca.fit("super ~ . | tau=ledoit_wolf, tau_super=ledoit_wolf", data).tau
    for name, x in iter_matrices(data):
        assert paper.angle(paper.metric(x, tau[name]), ledoit_wolf(x)[0]) < 1e-12


@shapes
def test_auto_against_the_sums_over_all_pairs(n, sizes):
    data = simulate(n, sizes)
    tau = rcpca.fit("super ~ . | tau=auto, tau_super=auto, ncomp=2", data).tau
    for name, x in iter_matrices(data):
        z = x / x.std(axis=0, ddof=1)
        variances = n**2 / (n - 1) ** 3 * (z[:, :, None] * z[:, None, :]).var(axis=0)
        is_off_diagonal = ~np.eye(x.shape[1], dtype=bool)
        expected = variances[is_off_diagonal].sum() / np.sum(np.corrcoef(x.T)[is_off_diagonal] ** 2)
        assert tau[name] == pytest.approx(min(expected, 1))


def test_estimates_mix_with_numbers_and_are_the_constants_used():
    data = simulate(sizes=(1, 4, 5, 3))
    result = rcpca.fit(spec_for(data, ["auto", "ledoit_wolf", 0.25, "auto"]), data, ncomp=2)
    assert result.tau[["X1", "X3", "super"]].tolist() == [1, 0.25, 1]
    assert_same_scores(result, rcpca.fit(spec_for(data, result.tau.iloc[:-1]), data, ncomp=2))
    assert_mentions(result.summary(), "tau=ledoit_wolf", "tau=auto")


def test_ledoit_wolf_refuses_units_in_which_tau_rounds_to_one():
    assert "scale=true" in refusal({b: x * 1e10 for b, x in simulate().items()}, tau="ledoit_wolf")
