"""Algorithm 1, against the recurrence (12) in plain NumPy."""

from itertools import pairwise

import numpy as np
import pytest

import rcpca
from tests import paper
from tests.helpers import assert_mentions, column, simulate, spec_for


@pytest.mark.parametrize("m", [1, 1.5, 4])
@pytest.mark.parametrize("tau_super", [0, 0.5, 1])
def test_algorithm_1_step_for_step_and_proposition_1(m, tau_super):
    data = simulate(strength=0.3)
    taus = (1, 0, 0.4)
    blocks = paper.preprocess(data.values())
    qs, _ = paper.q_matrices(blocks, taus, tau_super)
    spec = f"{spec_for(data, taus)} | algorithm=paper, m={m}, tau_super={tau_super}"
    path = [paper.start(qs)]
    for steps in range(1, 6):
        with pytest.warns(rcpca.ConvergenceWarning):
            result = rcpca.fit(spec, data, max_iter=steps)
        metric = paper.metric(np.hstack(blocks), tau_super)
        v = paper.root(metric) @ column(result.weights["super"])
        assert paper.angle(v, paper.step(qs, path[-1], m)) < 1e-10
        path.append(v * np.sign(v @ path[-1]))
    history = rcpca.fit(spec, data).history["comp1"]
    np.testing.assert_allclose(history[:6], [paper.psi(qs, v, m) for v in path])
    assert np.all(np.diff(history) >= -1e-14 * history[0])  # (a)
    for (v, w), gain in zip(pairwise(path), np.diff(history), strict=False):
        assert np.sum((w - v) ** 2) <= 2 * gain / (m * history[0])  # (d)


def test_under_a_scheme_the_summary_and_the_table_agree_on_the_optimum(wine):
    result = rcpca.fit("super ~ . | scheme=centroid", wine)
    assert result.convergence.loc["comp1", "optimum"] == "best found"
    assert_mentions(result.summary(), "best found 1")
