"""The rotation that puts each component in few blocks.

Block b has a positive definite matrix S_b, whose diagonal says how much of it lies along each
component. The rotation R minimises the sum of weight_b log (R'S_b R)_hh over blocks and components.
That is Flury and Gautschi's criterion of common principal components. It is lowered by turning two
components at a time, which changes no other's terms.
"""

from functools import cache

import numpy as np

from rcpca._linalg import Array, Positions

# A quarter turn only swaps two components, so these are all the angles, a few degrees apart.
_ANGLES = np.arange(-7, 8) * np.pi / 30

# There are fewer starts where they would hold more than `_WORK` numbers together.
_STARTS, _WORK = 16, 20_000
_MOST_SWEEPS = 200
_TOLERANCE = 1e-10  # on the largest angle of a sweep


def best_turn(shares: Array) -> Array:
    """Return the best rotation of blocks x H x H from several starts, with blocks counted alike."""
    size, weights = shares.shape[1], np.ones(len(shares))
    starts = int(np.clip(_WORK // shares.size, 1, _STARTS))
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(starts, size, size)))[0]
    turns[0] = np.eye(size)
    turns = _descend(shares, weights, turns, 50, 1e-4)
    diagonals = np.einsum("sbhh->sbh", _turned(shares, turns))
    best = np.log(diagonals).sum(axis=(1, 2)).argmin()
    return np.asarray(_descend(shares, weights, turns[[best]], _MOST_SWEEPS, _TOLERANCE)[0])


def better_turn(shares: Array, weights: Array) -> Array:
    """Return the rotation that one sweep over all pairs of components gives."""
    return np.asarray(_descend(shares, weights, np.eye(shares.shape[1])[None], 1, 0)[0])


def _turned(shares: Array, turns: Array) -> Array:
    return turns.swapaxes(1, 2)[:, None] @ shares @ turns[:, None]


def _descend(shares: Array, weights: Array, turns: Array, sweeps: int, tolerance: float) -> Array:
    """Improve each of a stack of rotations."""
    size = shares.shape[1]
    for _ in range(sweeps):
        largest = 0.0
        for i, j in _rounds(size):
            now = _turned(shares, turns)
            angles = _angles(now[..., i, i], now[..., j, j], now[..., i, j], weights)
            step = np.tile(np.eye(size), (len(turns), 1, 1))
            step[:, i, i] = step[:, j, j] = np.cos(angles)
            step[:, j, i], step[:, i, j] = np.sin(angles), -np.sin(angles)
            turns, largest = turns @ step, max(largest, np.abs(angles).max())
        if largest <= tolerance:
            break
    return turns


def _angles(first: Array, second: Array, between: Array, weights: Array) -> Array:
    """Return starts x pairs, from each pair's 2 x 2 matrices as starts x blocks x pairs.

    After a turn by t the two diagonal cells have the product middle^2 - along^2, where along is
    half cos 2t + between sin 2t. The best t of a grid is improved by one more step: the logarithm
    lies below its tangent there, and the tangent has its minimum in closed form.
    """
    middle, half = (first + second) / 2, (first - second) / 2

    def products(angles: Array) -> Array:
        along = half * np.cos(2 * angles) + between * np.sin(2 * angles)
        return np.asarray(np.maximum(middle**2 - along**2, 1e-15 * middle**2))

    on_grid = weights @ np.log(products(_ANGLES[:, None, None, None]))
    slopes = weights[:, None] / products(_ANGLES[on_grid.argmin(axis=0)][:, None])
    sine = np.sum(slopes * 2 * half * between, axis=1)
    cosine = np.sum(slopes * (half**2 - between**2), axis=1)
    return np.asarray(np.arctan2(sine, cosine) / 4)


@cache
def _rounds(size: int) -> list[tuple[Positions, Positions]]:
    """Return all pairs of components, in rounds within which no two pairs have one in common."""
    i, j = np.triu_indices(size, 1)
    rounds = (i + j) % size
    return [(i[rounds == k], j[rounds == k]) for k in np.unique(rounds)]
