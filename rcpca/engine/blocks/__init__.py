"""A block is a set of allowed components, and knows its best answer to a vector."""

from rcpca.engine.blocks.answer import NEGLIGIBLE, Answer, Answering
from rcpca.engine.blocks.ellipsoid import Ellipsoid
from rcpca.engine.blocks.free import FreeComponent
from rcpca.engine.blocks.kinds import Block, BlockKind
from rcpca.engine.blocks.sparse import Keep, L1Bound, SparseBlock, SparseKind
from rcpca.engine.blocks.together import Together

__all__ = [
    "NEGLIGIBLE",
    "Answer",
    "Answering",
    "Block",
    "BlockKind",
    "Ellipsoid",
    "FreeComponent",
    "Keep",
    "L1Bound",
    "SparseBlock",
    "SparseKind",
    "Together",
]
