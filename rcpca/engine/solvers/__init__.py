"""Solvers: each takes the deflated blocks, and finds one component.

`algorithm1` is Algorithm 1 as the paper states it, for any block and any design.
`star` serves a *star of ellipsoids*, such as problem (2): one block is in every link, and none is
sparse. It adds several starts, acceleration and optimality certificates.
`multistart` serves sparse blocks and other designs. It certifies a global maximum only for a
response of low rank, by `branch_and_bound`.
"""

from collections.abc import Callable

from rcpca.engine.deflation import DeflatedBlocks
from rcpca.engine.settings import EngineSettings
from rcpca.engine.solvers import algorithm1, multistart
from rcpca.engine.solvers.runs import SolverReport, SolverResult
from rcpca.engine.solvers.star import solver as star_solver

__all__ = ["Solver", "SolverReport", "SolverResult", "choose_solver", "has_upper_bound"]

# A solver returns None if the blocks have no component left.
Solver = Callable[[DeflatedBlocks], SolverResult | None]


def has_upper_bound(settings: EngineSettings) -> bool:
    """Whether the model is a star of ellipsoids with a criterion, whose maximum can be bounded."""
    is_star = settings.design.hub is not None and not settings.is_simultaneous
    return is_star and settings.rule.has_criterion and not settings.sparse_blocks


def choose_solver(settings: EngineSettings) -> Solver:
    """Return the fastest solver that applies, unless the settings ask for Algorithm 1."""
    if not settings.rule.has_criterion:
        return algorithm1.solve
    # Algorithm 1 cannot close an optimality gap. The star solver can, and it too takes
    # unaccelerated steps if the settings ask for them.
    if settings.use_algorithm1 and settings.gap is None:
        return algorithm1.solve
    return star_solver.solve if has_upper_bound(settings) else multistart.solve
