"""Multiblock PLS of a number predicts as PLS of the blocks side by side, which ikpls computes."""

import numpy as np
import pytest

from tests.benchmarks.response import Problem, prediction_difference

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("ncomp", [1, 3, 8])
@pytest.mark.parametrize(
    ("n", "widths"), [(3000, [10, 20]), (1200, [700, 500]), (40, [300, 20, 5])], ids=str
)
def test_predictions_of_a_number_equal_those_of_ikpls(n, widths, ncomp):
    pytest.importorskip("ikpls")
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n, 4))
    blocks = {
        f"X{b}": factors @ rng.normal(size=(4, width)) + rng.normal(5, 1, size=(n, width))
        for b, width in enumerate(widths)
    }
    y = factors[:, 0] + rng.normal(size=n)
    problem = Problem({"y": y, **blocks}, np.hstack(list(blocks.values())), y)
    assert prediction_difference(problem, ncomp) < 1e-8
