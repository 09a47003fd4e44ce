"""The proved maximum where every link is with a response of low rank, whatever the predictors.

The response's component is Y v, for a unit vector v with as many entries d as Y has dimensions.
Predictor b's best covariance with it, h_b(v), is the largest w'C_b v over its allowed weights. So
the rows are needed only for C_b = P_b'Y, and the problem is to maximise, over directions v,

    f(v) = (sum_b weight_b h_b(v)^m)^(1/m).

Like each h_b, f is convex, even, and grows in proportion to v. Let F be its maximum, at v*. Its
tangent there is F v*'v, and a convex function lies above its tangent. So if a direction v is within
an angle r of v*, then

    F <= f(v) / cos r.

We cover the directions with cells, and evaluate f at their centres. A cell whose f(v) / cos r is
below the best value so far cannot hold v*, and is dropped. The others are cut into smaller ones.
"""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from rcpca._linalg import DENSE_ORDER, Array, norm
from rcpca.engine.blocks import Answer
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.rules import criterion_roots

# For each rank that is served, the parts into which a cell's side is cut.
_PARTS = {1: 1, 2: 11, 3: 3}

# Cells are cut until their radius is below this. The bound is then within 1e-10 of f, and the
# direction as exact as a refit needs it.
_FINEST = 1e-5

# More cells than this stay in doubt only where f is all but flat. There the bound is left as it is.
_MOST_CELLS = 2000

# So many covariances are held at a time, which a cache can.
_MOST_COVARIANCES = 100_000


class Peak(NamedTuple):
    """The best direction that was found.

    Attributes
    ----------
    response : the response's weights and component there.
    radius : of the last cells.
    bound : on Psi^(1/m).
    tied : whether another direction is as good.
    """

    response: Answer
    radius: float
    bound: float
    tied: bool


def highest_peak(deflated: DeflatedBlocks) -> Peak | None:
    """Return the maximum; None for a model of another kind, or if nothing covaries."""
    settings = deflated.settings
    if not settings.design.is_star_of_response or deflated.hub_position in settings.sparse_blocks:
        return None
    response = deflated.blocks[deflated.hub_position].ellipsoid
    if response.p.shape[1] > DENSE_ORDER or (d := response.axes.shape[1]) not in _PARTS:
        return None
    f = _Criterion(deflated)
    if not f.unit:
        return None
    # Up to sign and length, every direction lies on one of d faces of a cube. A cell is a square on
    # such a face, which reaches `half` a side from its centre.
    centres, faces, half, best = np.eye(d), np.arange(d), 1.0, 0.0
    steps = _steps(d)
    while True:
        centres = (centres[:, None] + half * steps[faces]).reshape(-1, d)
        faces, half = faces.repeat(steps.shape[1]), half / _PARTS[d]
        squares, radius = np.add.reduce(centres * centres, axis=1), half * math.sqrt(d - 1)
        at_centres = f(centres)
        values = at_centres / np.sqrt(squares)
        bounds = at_centres / np.sqrt(squares - radius**2)  # sin r is at most radius / length
        best = max(best, values.max())
        in_doubt = bounds >= best * (1 - 1e-14)  # less its rounding
        if radius <= _FINEST or np.count_nonzero(in_doubt) > _MOST_CELLS:
            break
        centres, faces = centres[in_doubt], faces[in_doubt]
    directions = centres / np.sqrt(squares)[:, None]
    v = directions[values.argmax()]
    tied = radius <= _FINEST and np.abs(directions[in_doubt] @ v).min() < 1 - 1e-6
    return Peak(response.at(response.axes @ v), radius, float(bounds.max()) * f.unit, bool(tied))


class _Criterion:
    """The function f, over a `unit` that keeps its squares in range. That is 0 if f is."""

    def __init__(self, deflated: DeflatedBlocks) -> None:
        self.m = deflated.settings.rule.m
        predictors, weights = deflated.settings.design.neighbours[deflated.hub_position]
        self.blocks = [deflated.blocks[b] for b in predictors]
        cross, factors = deflated.with_the_response(), weights ** (1 / self.m)
        self.unit = max(norm(c) * factor for c, factor in zip(cross, factors, strict=True))
        factors /= self.unit or 1.0
        self.cross = [c * factor for c, factor in zip(cross, factors, strict=True)]
        self.at_a_time = max(_MOST_COVARIANCES // deflated.stacked.shape[1], 1)

    def __call__(self, v: Array) -> Array:
        if len(v) > self.at_a_time:
            return np.concatenate([self(half) for half in np.array_split(v, 2)])
        pairs = zip(self.blocks, self.cross, strict=True)
        return criterion_roots(np.array([b.best_covariances(v @ c) for b, c in pairs]), self.m)


@cache
def _steps(d: int) -> Array:
    """Return the way from a cell's centre to each of its parts', over `half`: faces x parts x d."""
    along_a_side = (2 * np.arange(_PARTS[d]) + 1) / _PARTS[d] - 1
    on_a_face = np.array(list(product(along_a_side, repeat=d - 1)))
    return np.array([np.insert(on_a_face, face, 0, axis=1) for face in range(d)])
