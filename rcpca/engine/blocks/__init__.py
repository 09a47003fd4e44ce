"""Blocks: each is a set of feasible components, with the update that maximises over that set."""

from rcpca.engine.blocks.base import AuxiliaryVariable, Block, BlockConstraint, FeasibleSet
from rcpca.engine.blocks.ellipsoid import NEGLIGIBLE, BlockUpdate, Ellipsoid, EllipsoidBatch
from rcpca.engine.blocks.sparse import L0Bound, L1Bound, SparseBlock, SparsityConstraint

__all__ = [
    "NEGLIGIBLE",
    "AuxiliaryVariable",
    "Block",
    "BlockConstraint",
    "BlockUpdate",
    "Ellipsoid",
    "EllipsoidBatch",
    "FeasibleSet",
    "L0Bound",
    "L1Bound",
    "SparseBlock",
    "SparsityConstraint",
]
