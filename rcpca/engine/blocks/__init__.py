"""Blocks: each is a set of feasible components, with the update that maximises over that set."""

from rcpca.engine.blocks.base import AuxiliaryVariable, Block, BlockKind, FeasibleSet
from rcpca.engine.blocks.ellipsoid import NEGLIGIBLE, BlockUpdate, Ellipsoid, EllipsoidBatch
from rcpca.engine.blocks.sparse import L0Bound, L1Bound, SparseBlock, SparseKind

__all__ = [
    "NEGLIGIBLE",
    "AuxiliaryVariable",
    "Block",
    "BlockKind",
    "BlockUpdate",
    "Ellipsoid",
    "EllipsoidBatch",
    "FeasibleSet",
    "L0Bound",
    "L1Bound",
    "SparseBlock",
    "SparseKind",
]
