"""The interfaces through which solvers see a block, and the auxiliary variable of problem (1)."""

from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from rcpca._linalg import Array, norm, norm_by_column, safe_divide
from rcpca.engine.blocks.ellipsoid import BlockUpdate, Ellipsoid


class FeasibleSet(Protocol):
    """A set of feasible components, which is all that Algorithm 1 needs of a block or superblock.

    The set must be symmetric: if it contains y, it contains -y.
    """

    def update(self, z: Array) -> BlockUpdate:
        """Return the block update: the feasible component with the largest covariance with z."""

    def update_scores(self, zs: Array) -> Array:
        """Return the updated component for each row of zs, as rows, without computing weights."""


class Block(FeasibleSet, Protocol):
    """A block of the data. Its feasible components are an ellipsoid, or a subset of one.

    The ellipsoid holds the block's columns, so it is what gets deflated. It also provides the
    starting points, and an upper bound on the criterion.
    """

    @property
    def ellipsoid(self) -> Ellipsoid: ...

    def compute_max_covariances(self, a: Array) -> Array:
        """Return the covariance of z with the block update for z, for each row a = P'z."""

    def replace_ellipsoid(self, ellipsoid: Ellipsoid) -> "Block":
        """Return a block with the same constraint on a new (deflated) ellipsoid."""

    def advance_constraint(self) -> "Block":
        """Return the block under the sparsity constraint of the next component."""


@dataclass(frozen=True)
class BlockConstraint:
    """The constraint on one block's weights: w'Mw = 1, for the shrinkage constant `tau`.

    A subclass can restrict the weights further.
    """

    tau: float

    # Whether the constraint depends on the individual variables, so that the reduction must keep
    # one column for each.
    is_sparse: ClassVar[bool] = False

    def make_block(self, ellipsoid: Ellipsoid) -> Block:
        """Return the constrained block, given its columns whitened for `tau`."""
        return ellipsoid


@dataclass(frozen=True)
class AuxiliaryVariable:
    """The auxiliary variable of problem (1): any component of variance 1.

    It replaces a Mode B superblock, which then need not be factorised. While that superblock is the
    concatenation of the blocks, its update for a weighted sum of their components is the
    standardised sum itself (25), whatever its rank. Its weights follow from the blocks' by (26), so
    the updates here have empty weights.

    Attributes
    ----------
    earlier_basis : (d, h) the earlier components, orthonormal. The variable must be uncorrelated
        with them.
    """

    earlier_basis: Array | None = None

    @property
    def earlier_components(self) -> list[Array]:
        """The columns of `earlier_basis`."""
        return [] if self.earlier_basis is None else list(self.earlier_basis.T)

    def update(self, z: Array) -> BlockUpdate:
        """Return the standardised residual of z on the earlier components."""
        residual = self.residualize(z)
        covariance = norm(residual)
        return BlockUpdate(np.empty(0), residual / (covariance or 1.0), covariance)

    def update_scores(self, zs: Array) -> Array:
        """Return the updated component for each row of zs, as rows."""
        residuals = self.residualize(zs.T)
        return safe_divide(residuals, norm_by_column(residuals)).T

    def residualize(self, z: Array) -> Array:
        """Project a vector, or each column, on the orthogonal complement of `earlier_basis`."""
        if self.earlier_basis is not None:
            for _ in range(2):  # the second pass removes the first one's rounding error
                z = z - self.earlier_basis @ (self.earlier_basis.T @ z)
        return z

    def deflate(self, y: Array) -> Self:
        """Return the auxiliary variable that is also uncorrelated with y."""
        return type(self)(np.column_stack([*self.earlier_components, y / norm(y)]))
