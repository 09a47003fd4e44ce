"""With many blocks, the permutation test takes short cuts that must change no number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import rcpca
from rcpca.engine import Refitter
from rcpca.inference.permutation_test import others, statistics, variables
from tests.helpers import simulate


def random_blocks(rows, widths):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=rows)
    return [factor + rng.normal(size=(width, rows)) for width in widths]


def with_repeated_eigenvalues():
    """The third eigenvalue is there five times, and Lanczos sees it once."""
    values = np.concatenate([[9, 8, 7, 7, 7, 7, 7], np.linspace(6, 1, 193)])
    return np.split(np.diag(np.sqrt(values)), 50)


@pytest.mark.parametrize(
    "blocks",
    [
        random_blocks(300, [10] * 20),
        random_blocks(160, [10] * 20),
        random_blocks(200, [150, 120, 3]),
        random_blocks(30, [1, 2, 3]),
        random_blocks(200, [4]) * 50,
        with_repeated_eigenvalues(),
    ],
)
def test_the_components_without_each_block_are_those_of_an_svd(blocks):
    for b, found in enumerate(others.leading_without_each(blocks, 10)):
        _, values, right = np.linalg.svd(np.vstack(blocks[:b] + blocks[b + 1 :]), False)
        expected = values[:10, None] * right[:10]
        assert_allclose(found.T @ found, expected.T @ expected, atol=1e-8 * values[0] ** 2)


def test_no_block_has_a_large_decomposition_or_a_refit_of_its_own(monkeypatch):
    result, orders = rcpca.fit("super ~ . | ncomp=2", simulate(200, [5] * 40)), []
    eigh = np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a: orders.append(len(a)) or eigh(a))
    monkeypatch.delattr(Refitter, "consensus_of")
    rcpca.permutation_test(result, 3)
    assert sum(order > 150 for order in orders) == 2


@pytest.mark.parametrize("resample", ["flip", "shuffle"])
@pytest.mark.parametrize(
    ("options", "unit"),
    [({}, 1), ({}, 1e8), ({"tau_super": 0, "deflation": "super"}, 1), ({"groups": "z"}, 1)],
)
def test_the_short_cuts_give_what_the_long_ways_do(monkeypatch, resample, options, unit):
    data = simulate(40, [12] * 14)
    data["X3"] *= unit
    if "groups" in options:
        data["z"] = np.arange(40) % 2
    result = rcpca.fit("super ~ . | ncomp=2", data, **options)
    short = rcpca.permutation_test(result, 5, resample=resample)
    monkeypatch.setattr(variables, "_FEW_BLOCKS", 100)
    monkeypatch.setattr(statistics, "_NARROW", 0)
    long = rcpca.permutation_test(result, 5, resample=resample)
    assert_frame_equal(short.null, long.null, rtol=1e-7)
    assert_frame_equal(short.variables, long.variables, atol=1e-5)
