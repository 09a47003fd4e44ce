"""What the engine is asked to do, and the two ways in which it can refuse."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from rcpca._linalg import DENSE_ORDER
from rcpca.engine.blocks import BlockKind
from rcpca.engine.design import Design
from rcpca.engine.rules import Rule


@dataclass(frozen=True)
class Accuracy:
    """The tolerances of a search.

    Attributes
    ----------
    tol : the stationary residual to reach.
    start_tol : the residual of an eigenvector that is the answer itself, or the paper's own start.
    eigen_tol : that of any other eigenvector. At 1e-7, its eigenvalue has full precision.
    proof_gap : a bound proves the optimum when it is within this share of it.
    dense_order : up to this order, eigenvectors come from a dense solver.
    with_bound : whether an upper bound is wanted, besides the solution.
    effort : the share of its starts that the search among sparse blocks or any links takes.
    """

    tol: float
    start_tol: float
    eigen_tol: float
    proof_gap: float
    dense_order: int
    with_bound: bool
    effort: float

    @classmethod
    def of_fit(cls, tol: float) -> Self:
        """Return the tolerances for a result that is reported."""
        return cls(tol, max(min(tol / 100, 1e-7), 1e-14), 1e-7, 1e-8, DENSE_ORDER, True, 1.0)

    def for_refit(self) -> Self:
        """Return the tolerances for a refit, which are still far below sampling error."""
        tol = max(self.tol, 1e-5)
        return type(self)(tol, min(tol / 4, 1e-3), 1e-3, tol, DENSE_ORDER // 3, False, 0.25)


@dataclass(frozen=True)
class Settings:
    """The numbers of a model.

    Attributes
    ----------
    kinds : of each block.
    design : the links among the blocks and any superblock, which comes last.
    tau_super : 0 in a design without a superblock.
    plain : whether to take the steps of Algorithm 1 as they are, from the paper's start.
    starts, seed : of the further, random starts.
    gap : where given, asks for a bound within this share of each component's criterion.
    """

    kinds: tuple[BlockKind, ...]
    design: Design
    tau_super: float
    rule: Rule
    ncomp: int
    deflation: str
    plain: bool
    starts: int
    seed: int
    max_iter: int
    accuracy: Accuracy
    gap: float | None = None

    @cached_property
    def taus(self) -> tuple[float, ...]:
        """Each block's shrinkage constant."""
        return tuple(kind.tau for kind in self.kinds)

    @cached_property
    def sparse_blocks(self) -> list[int]:
        """The blocks that may use only some of their variables."""
        return [b for b, kind in enumerate(self.kinds) if kind.is_sparse]

    @property
    def is_simultaneous(self) -> bool:
        """Whether all the components are found at once."""
        return self.deflation == "simultaneous"

    @property
    def is_pca(self) -> bool:
        """Whether the superblock's components are the blocks' principal components."""
        design = self.design
        return (
            design.has_superblock
            and self.rule.m == 2
            and set(self.taus) == {1}
            and not self.sparse_blocks
            and len({link.weight for link in design.links}) == 1
            and (self.ncomp == 1 or self.deflation in ("global", "super"))
        )

    def for_blocks(self, blocks: Sequence[int]) -> Self:
        """Return the same model on some of its blocks. One may be there more than once."""
        kinds = tuple(self.kinds[b] for b in blocks)
        return replace(self, kinds=kinds, design=self.design.for_blocks(blocks))


def needs_only_products(tau: object, tau_super: object, deflation: str, ncomp: int) -> bool:
    """Whether a block is only ever multiplied by, so that it need not be dense or be factorised.

    That takes Mode A, and a superblock whose M is not needed: in Mode A too, or where (25) holds.
    """
    stays_side_by_side = deflation != "own" or ncomp == 1
    return tau == 1 and (tau_super == 1 or (tau_super == 0 and stays_side_by_side))


class SaturatedBlockError(Exception):
    """A Mode B block has the rank that the rows allow, so it fits any component perfectly."""

    def __init__(self, block: int) -> None:
        self.block = block


class TooManyComponentsError(Exception):
    """Deflation leaves nothing after `most` components."""

    def __init__(self, most: int) -> None:
        self.most = most


class ResponseUsedUpError(TooManyComponentsError):
    """The predictors hold more components, but none that covaries with the response."""
