"""A model survives a round trip through its text."""

import pytest

import rcpca
from tests.helpers import assert_mentions


@pytest.mark.parametrize(
    "spec",
    [
        "super ~ K(., kernel=braycurtis, rank=9, tau=0.5) | groups=`a b`, row_weights=w",
        "Y ~ K(X, gamma=0.25, scale=true) + (Z, block_scale=inertia) | adjust=age + sex",
    ],
)
def test_kernels_and_covariates_survive_a_round_trip_through_text(spec):
    model = rcpca.parse(spec)
    assert rcpca.parse(str(model)) == model
    assert_mentions(model, *spec.partition("| ")[2].split(", "))
