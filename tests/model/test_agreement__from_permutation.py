"""The RV coefficients between the blocks and the consensus."""

import numpy as np
import pytest

import rcpca
from tests import paper
from tests.helpers import simulate


@pytest.mark.parametrize("sizes", [(3, 4), (50, 4)])
def test_rv_coefficients(sizes):
    data = simulate(20, sizes)
    result = rcpca.fit("super ~ . | ncomp=2, scale=true, tau=0.3", data)
    matrices = [*paper.preprocess(data.values(), scale=True), result.scores["super"].to_numpy()]
    kernels = np.array([(x @ x.T).ravel() / np.linalg.norm(x @ x.T) for x in matrices])
    np.testing.assert_allclose(result.rv, kernels @ kernels.T)
    assert list(result.rv.columns) == ["X1", "X2", "super"]
