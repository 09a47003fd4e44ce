"""Cutting planes that close in on the maximum of Psi for m > 2.

For a unit v, the point q = (|Q_b v|^2)_b obeys c'q <= lambda_max(sum_b c_b Q_b'Q_b) for every
c >= 0. Psi = sum_b q_b^(m/2) is convex in q, so over any set of those half-spaces it is largest at
a vertex. Cutting off the worst vertices, along the gradient of Psi, lowers that bound.
"""

from collections.abc import Callable

import numpy as np

from rcpca._linalg import Array, norm
from rcpca.engine.solvers.star.operator import Star

# The budget counts work, not seconds, so that the answer is the same on every machine.
MOST_BLOCKS = 12
_MOST_CUTS = 3000
_MOST_VERTICES = 200_000  # up to 7 blocks; each further block makes them dearer, and divides this


def tighten(
    star: Star, m: float, gap: float, peaks: Array, offer: Callable[[Array], float]
) -> float:
    """Return a bound on Psi^(1/m): within `gap` of the best Psi known, unless the budget ends.

    `peaks` holds each block's largest |Q_b v|^2. Each cut's eigenvector goes to `offer`, which
    may climb from it, and returns the best Psi^(1/m) so far.
    """
    from scipy.spatial import HalfspaceIntersection, QhullError  # slow to import

    count = len(peaks)
    if not 2 <= count <= MOST_BLOCKS:
        return np.inf
    # Qhull works on x = q / peaks, which lies in the unit cube whatever the blocks' units.
    peaks = np.maximum(peaks, peaks.max() * 1e-300)
    cube = np.eye(count)
    halfspaces = [*np.c_[-cube, np.zeros(count)], *np.c_[cube, -np.ones(count)]]
    inside = np.full(count, 0.5 / count)
    bound, best = np.inf, 0.0
    most_vertices = _MOST_VERTICES / 2.5 ** max(count - 7, 0)
    normals = [peaks / norm(peaks)]
    while True:
        for normal in normals:
            value, v, _ = star.top(normal / peaks)
            halfspaces.append(np.append(normal, -value))
            best = offer(v)
        try:
            vertices = HalfspaceIntersection(np.array(halfspaces), inside).intersections
        except QhullError:
            return bound
        q = vertices.clip(0) * peaks
        largest = q.max(axis=1, keepdims=True).clip(1e-300)
        roots = np.sqrt(largest[:, 0]) * np.sum((q / largest) ** (m / 2), axis=1) ** (1 / m)
        bound = min(bound, float(roots.max()))
        # Half the gap leaves room for the rounding of later steps.
        above = np.flatnonzero(roots > best * (1 + gap / 2) ** (1 / m))
        spent = len(halfspaces) > _MOST_CUTS or len(vertices) > most_vertices
        if spent or not len(above):
            return bound
        worst = above[np.argsort(-roots[above])[:2000]]
        gradients = (q[worst] / largest[worst]) ** (m / 2 - 1) * (peaks / peaks.max())
        normals = _varied(gradients, max(count, len(halfspaces) // 3))


def _varied(gradients: Array, number: int) -> list[Array]:
    """Pick the first direction, then each time the one least like those picked.

    Neighbouring vertices fall to the same cut, and each round pays for all the vertices anew.
    """
    gradients = gradients / gradients.max(axis=1, keepdims=True)
    directions = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    picked = [directions[0]]
    likeness = directions @ picked[0]
    while len(picked) < number and likeness.min() < 1 - 1e-14:
        picked.append(directions[likeness.argmin()])
        likeness = np.maximum(likeness, directions @ picked[-1])
    return picked
