"""rcpca.describe of a rotation."""

import numpy as np

import rcpca
from tests.helpers import assert_mentions


def test_a_rotation_is_described_by_its_rotated_components(wine):
    rotation = rcpca.rotate(rcpca.fit("super ~ . | method=mfa, ncomp=3", wine))
    described = rcpca.describe(rotation, wine.metadata["Typical"])
    expected = rotation.scores.corrwith(wine.metadata["Typical"])
    np.testing.assert_allclose(described.numbers["correlation"], expected)
    assert_mentions(described, "rotated")
