"""The numerical settings of a fit, and the errors that the engine raises if it has no solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from rcpca._linalg import MAX_DENSE_ORDER
from rcpca.engine.blocks import BlockConstraint
from rcpca.engine.design import Design
from rcpca.engine.rules import WeightingRule

# Branch and bound serves a response up to this rank.
MAX_BRANCHING_RANK = 3


@dataclass(frozen=True)
class Tolerances:
    """How accurately and how thoroughly a solver works.

    Attributes
    ----------
    tol : the relative residual of the stationary equation at convergence.
    strict_eigen_tol : the residual of an eigenvector that is the solution itself, or that starts
        the unaccelerated Algorithm 1.
    eigen_tol : the residual of any other eigenvector. At 1e-7, its eigenvalue has full precision.
    certificate_gap : the relative optimality gap within which a bound certifies a global maximum.
    max_dense_order : up to this order, eigenvectors come from a dense solver and not from Lanczos.
    needs_bound : whether an upper bound on the criterion is wanted, besides the solution.
    start_fraction : the fraction of its default starts that the multistart solver uses.
    """

    tol: float
    strict_eigen_tol: float
    eigen_tol: float
    certificate_gap: float
    max_dense_order: int
    needs_bound: bool
    start_fraction: float

    @classmethod
    def from_tol(cls, tol: float) -> Self:
        """Return the tolerances for a fit whose result is reported to the user."""
        return cls(
            tol=tol,
            strict_eigen_tol=max(min(tol / 100, 1e-7), 1e-14),
            eigen_tol=1e-7,
            certificate_gap=1e-8,
            max_dense_order=MAX_DENSE_ORDER,
            needs_bound=True,
            start_fraction=1.0,
        )

    def relax(self) -> Self:
        """Return the looser tolerances for a refit, which are still far below sampling error."""
        tol = max(self.tol, 1e-5)
        return type(self)(
            tol=tol,
            strict_eigen_tol=min(tol / 4, 1e-3),
            eigen_tol=1e-3,
            certificate_gap=tol,
            max_dense_order=MAX_DENSE_ORDER // 3,
            needs_bound=False,
            start_fraction=0.25,
        )


@dataclass(frozen=True)
class EngineSettings:
    """A model as the engine sees it: numbers, and no names.

    Attributes
    ----------
    constraints : the constraint on each block's weights.
    design : the links among the blocks and any superblock, which comes last.
    tau_super : the superblock's shrinkage constant; 0 in a design without a superblock.
    rule : the criterion with its exponent m, or a scheme of Table 3, which has no criterion.
    use_algorithm1 : whether to run Algorithm 1 without acceleration, from the paper's start.
    n_random_starts, seed : the number and the seed of additional, random starts.
    gap : if given, asks for an upper bound within this relative gap of each component's criterion.
    """

    constraints: tuple[BlockConstraint, ...]
    design: Design
    tau_super: float
    rule: WeightingRule
    ncomp: int
    deflation: str
    use_algorithm1: bool
    n_random_starts: int
    seed: int
    max_iter: int
    tolerances: Tolerances
    gap: float | None = None

    @cached_property
    def taus(self) -> tuple[float, ...]:
        """Each block's shrinkage constant."""
        return tuple(constraint.tau for constraint in self.constraints)

    @cached_property
    def sparse_blocks(self) -> list[int]:
        """The positions of the blocks that have a sparsity constraint."""
        return [b for b, constraint in enumerate(self.constraints) if constraint.is_sparse]

    @property
    def is_simultaneous(self) -> bool:
        """Whether all the components are extracted at once, without deflation."""
        return self.deflation == "simultaneous"

    @property
    def is_pca(self) -> bool:
        """Whether the superblock's components are its principal components."""
        design = self.design
        return (
            design.has_superblock
            and self.rule.m == 2
            and set(self.taus) == {1}
            and not self.sparse_blocks
            and len({link.weight for link in design.links}) == 1
            and (self.ncomp == 1 or self.deflation in ("global", "super"))
        )

    def select_blocks(self, subset: Sequence[int]) -> Self:
        """Return the settings for a subset of the blocks, in which a block may be repeated."""
        constraints = tuple(self.constraints[b] for b in subset)
        return replace(self, constraints=constraints, design=self.design.select_blocks(subset))


def can_be_matrix_free(tau: object, tau_super: object, deflation: str, ncomp: int) -> bool:
    """Whether a fit needs only products with a block, so that it need not be dense or factorised.

    That requires Mode A, and a superblock whose M is not needed: either in Mode A too, or in Mode B
    and still the concatenation of the blocks, so that it drops out of the stationary equation (25).
    """
    superblock_stays_concatenated = deflation != "own" or ncomp == 1
    return tau == 1 and (tau_super == 1 or (tau_super == 0 and superblock_stays_concatenated))


class SaturatedBlockError(Exception):
    """A Mode B block's rank equals the degrees of freedom, so it fits any component perfectly."""

    def __init__(self, block: int) -> None:
        self.block = block


class TooManyComponentsError(Exception):
    """Deflation exhausts the data after `max_ncomp` components."""

    def __init__(self, max_ncomp: int) -> None:
        self.max_ncomp = max_ncomp


class ResponseExhaustedError(TooManyComponentsError):
    """The predictors have further components, but none that covaries with the response."""
