"""The rotation of the components that concentrates each of them in few blocks.

Block b has a positive definite H x H matrix S_b, whose diagonal says how much of the block lies
along each of H components. The rotation R minimises the sum of weight_b log (R'S_b R)_hh over
blocks and components. That is Flury and Gautschi's criterion of common principal components. It is
minimised by Jacobi sweeps: a plane rotation of two components changes no other component's terms.
"""

from functools import cache

import numpy as np

from rcpca._linalg import Array, Indices

# A rotation by 90 degrees only swaps two components, so this 6-degree grid covers all angles.
_ANGLE_GRID = np.arange(-7, 8) * np.pi / 30

# There are fewer starts if their rotated matrices would have more cells than this in all.
_MAX_STARTS = 16
_CELL_BUDGET = 20_000

# Every start gets coarse sweeps, and the best is refined. Tolerances are on the largest angle.
_MAX_COARSE_SWEEPS = 50
_COARSE_TOL = 1e-4
_MAX_SWEEPS = 200
_ANGLE_TOL = 1e-10


def fit_rotation(matrices: Array) -> Array:
    """Return the best rotation from several starts, for equally weighted S_b: blocks x H x H."""
    n_blocks, ncomp, _ = matrices.shape
    weights = np.ones(n_blocks)
    n_starts = int(np.clip(_CELL_BUDGET // matrices.size, 1, _MAX_STARTS))
    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(n_starts, ncomp, ncomp)))[0]
    rotations[0] = np.eye(ncomp)
    rotations = _run_sweeps(matrices, weights, rotations, _MAX_COARSE_SWEEPS, _COARSE_TOL)
    diagonals = np.einsum("sbhh->sbh", _rotate(matrices, rotations))
    best = np.log(diagonals).sum(axis=(1, 2)).argmin()
    return np.asarray(_run_sweeps(matrices, weights, rotations[[best]], _MAX_SWEEPS, _ANGLE_TOL)[0])


def compute_sweep_rotation(matrices: Array, weights: Array) -> Array:
    """Return the rotation after one Jacobi sweep from the identity, for S_b: blocks x H x H."""
    identity = np.eye(matrices.shape[1])
    return np.asarray(_run_sweeps(matrices, weights, identity[None], max_sweeps=1, tol=0)[0])


def _rotate(matrices: Array, rotations: Array) -> Array:
    """Return R'S_b R for each rotation and each block: starts x blocks x H x H."""
    return rotations.swapaxes(1, 2)[:, None] @ matrices @ rotations[:, None]


def _run_sweeps(
    matrices: Array, weights: Array, rotations: Array, max_sweeps: int, tol: float
) -> Array:
    """Improve each of a stack of rotations by sweeps over all pairs of components."""
    ncomp = matrices.shape[1]
    for _ in range(max_sweeps):
        max_angle = 0.0
        for i, j in _schedule_pairs(ncomp):
            s = _rotate(matrices, rotations)
            angles = _find_angles(s[..., i, i], s[..., j, j], s[..., i, j], weights)
            givens = np.tile(np.eye(ncomp), (len(rotations), 1, 1))
            givens[:, i, i] = givens[:, j, j] = np.cos(angles)
            givens[:, j, i] = np.sin(angles)
            givens[:, i, j] = -np.sin(angles)
            rotations = rotations @ givens
            max_angle = max(max_angle, np.abs(angles).max())
        if max_angle <= tol:
            break
    return rotations


def _find_angles(s_ii: Array, s_jj: Array, s_ij: Array, weights: Array) -> Array:
    """Return the angles, starts x pairs, from 2 x 2 matrices given as starts x blocks x pairs.

    After a rotation by t the two diagonal entries have the product mean^2 - deviation^2, where
    deviation = half_difference cos 2t + s_ij sin 2t. The best t on a grid is improved by one
    majorisation step: the logarithm lies below its tangent there, and the tangent has its minimum
    in closed form.
    """
    mean = (s_ii + s_jj) / 2
    half_difference = (s_ii - s_jj) / 2

    def compute_diagonal_products(angles: Array) -> Array:
        deviation = half_difference * np.cos(2 * angles) + s_ij * np.sin(2 * angles)
        return np.asarray(np.maximum(mean**2 - deviation**2, 1e-15 * mean**2))

    grid_criteria = weights @ np.log(compute_diagonal_products(_ANGLE_GRID[:, None, None, None]))
    grid_angles = _ANGLE_GRID[grid_criteria.argmin(axis=0)]
    slopes = weights[:, None] / compute_diagonal_products(grid_angles[:, None])
    sine = np.sum(slopes * 2 * half_difference * s_ij, axis=1)
    cosine = np.sum(slopes * (half_difference**2 - s_ij**2), axis=1)
    return np.asarray(np.arctan2(sine, cosine) / 4)


@cache
def _schedule_pairs(ncomp: int) -> list[tuple[Indices, Indices]]:
    """Return all pairs (i, j) of components, in rounds of disjoint pairs to rotate together."""
    i, j = np.triu_indices(ncomp, 1)
    rounds = (i + j) % ncomp
    return [(i[rounds == k], j[rounds == k]) for k in np.unique(rounds)]
