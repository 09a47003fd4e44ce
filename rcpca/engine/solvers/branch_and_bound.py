"""Branch and bound for the global maximum, when every link is with a response of low rank.

The predictors may be of any kind, sparse ones included. The response's component is Y v, for a unit
vector v with as many entries d as Y has dimensions. Predictor b's largest covariance with it,
h_b(v), is the maximum of w'C_b v over its feasible weights. So the rows are needed only for
C_b = P_b'Y, and the problem is to maximise, over directions v,

    f(v) = (sum_b weight_b h_b(v)^m)^(1/m).

Like each h_b, f is convex, even, and positively homogeneous. Let F be its maximum, at v*. Its
tangent there is F v*'v, and a convex function lies above its tangent. So if a direction v is within
an angle r of v*, then

    F <= f(v) / cos r.

We cover the directions with cells, and evaluate f at their centres. A cell whose f(v) / cos r is
below the best value so far cannot contain v*, and is pruned. The others are subdivided.
"""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from rcpca._linalg import MAX_DENSE_ORDER, Array, norm
from rcpca.engine.blocks import BlockUpdate
from rcpca.engine.deflation import DeflatedBlocks
from rcpca.engine.rules import compute_criterion_roots
from rcpca.engine.settings import MAX_BRANCHING_RANK

# For each supported rank of the response, the number of parts into which a cell's side is divided.
_N_SUBDIVISIONS = {1: 1, 2: 11, 3: 3}

# Cells are subdivided until their radius is below this. The bound is then within 1e-10 of f, and
# the direction is as accurate as a refit needs.
_MIN_RADIUS = 1e-5

# More cells than this survive pruning only where f is nearly flat. The bound is then left as it is.
_MAX_CELLS = 2000

# The number of covariances that are computed in one batch, so that they fit in a CPU cache.
_MAX_COVARIANCES = 100_000


class BestDirection(NamedTuple):
    """The outcome of branch and bound.

    Attributes
    ----------
    response : the response's weights and component in the best direction.
    radius : the radius of the last cells.
    bound : an upper bound on Psi^(1/m).
    tied : whether another direction is as good.
    """

    response: BlockUpdate
    radius: float
    bound: float
    tied: bool


def find_best_direction(deflated: DeflatedBlocks) -> BestDirection | None:
    """Return the global maximum; None if the method does not apply, or if nothing covaries."""
    settings = deflated.settings
    if not settings.design.is_response_star or deflated.hub_position in settings.sparse_blocks:
        return None
    response = deflated.blocks[deflated.hub_position].ellipsoid
    if response.p.shape[1] > MAX_DENSE_ORDER:
        return None
    d = response.row_basis.shape[1]
    if not 0 < d <= MAX_BRANCHING_RANK:
        return None
    f = _DirectionCriterion(deflated)
    if not f.scale:
        return None

    # Up to sign and length, every direction lies on one of d faces of a cube. A cell is a square on
    # such a face, and extends `half_side` from its centre.
    centres = np.eye(d)
    faces = np.arange(d)
    half_side = 1.0
    best_value = 0.0
    offsets = _make_subcell_offsets(d)
    while True:
        centres = (centres[:, None] + half_side * offsets[faces]).reshape(-1, d)
        faces = faces.repeat(offsets.shape[1])
        half_side /= _N_SUBDIVISIONS[d]
        radius = half_side * math.sqrt(d - 1)
        squared_norms = np.add.reduce(centres * centres, axis=1)
        unnormalized = f(centres)
        values = unnormalized / np.sqrt(squared_norms)
        bounds = unnormalized / np.sqrt(squared_norms - radius**2)  # as sin r <= radius / norm
        best_value = max(best_value, values.max())
        is_candidate = bounds >= best_value * (1 - 1e-14)  # allowing for rounding error
        if radius <= _MIN_RADIUS or np.count_nonzero(is_candidate) > _MAX_CELLS:
            break
        centres = centres[is_candidate]
        faces = faces[is_candidate]

    directions = centres / np.sqrt(squared_norms)[:, None]
    v = directions[values.argmax()]
    tied = radius <= _MIN_RADIUS and np.abs(directions[is_candidate] @ v).min() < 1 - 1e-6
    return BestDirection(
        response=response.make_update(response.row_basis @ v),
        radius=radius,
        bound=float(bounds.max()) * f.scale,
        tied=bool(tied),
    )


class _DirectionCriterion:
    """The function f, divided by a `scale` that keeps its squares in range, and is 0 if f is."""

    def __init__(self, deflated: DeflatedBlocks) -> None:
        self.m = deflated.settings.rule.m
        predictors, link_weights = deflated.settings.design.neighbours[deflated.hub_position]
        self.blocks = [deflated.blocks[b] for b in predictors]
        covariances = deflated.compute_response_covariances()
        factors = link_weights ** (1 / self.m)
        self.scale = max(norm(c) * factor for c, factor in zip(covariances, factors, strict=True))
        factors /= self.scale or 1.0
        self.covariances = [c * factor for c, factor in zip(covariances, factors, strict=True)]
        self.batch_size = max(_MAX_COVARIANCES // deflated.p.shape[1], 1)

    def __call__(self, v: Array) -> Array:
        """Evaluate the function at each row of v."""
        if len(v) > self.batch_size:
            return np.concatenate([self(batch) for batch in np.array_split(v, 2)])
        pairs = zip(self.blocks, self.covariances, strict=True)
        h = np.array([block.compute_max_covariances(v @ c) for block, c in pairs])
        return compute_criterion_roots(h, self.m)


@cache
def _make_subcell_offsets(d: int) -> Array:
    """Return the subcells' offsets from a cell's centre, in half sides: faces x cells x d."""
    n_parts = _N_SUBDIVISIONS[d]
    side_offsets = (2 * np.arange(n_parts) + 1) / n_parts - 1
    face_offsets = np.array(list(product(side_offsets, repeat=d - 1)))
    return np.array([np.insert(face_offsets, face, 0, axis=1) for face in range(d)])
