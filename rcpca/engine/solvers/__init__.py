"""Deflated blocks in, a component out.

There are three solvers. `plain` is Algorithm 1 as the paper has it, for any block and any design.
`star` serves a star of ellipsoids, with several starts, acceleration and proofs of the optimum.
`search` serves sparse blocks and other links, with many starts. It proves the optimum only for a
response of low rank.
"""

from collections.abc import Callable

from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.settings import Settings
from rcpca.engine.solvers import plain
from rcpca.engine.solvers.runs import Found, Search
from rcpca.engine.solvers.search import solver as search_solver
from rcpca.engine.solvers.star import solver as star_solver

__all__ = ["Found", "Search", "Solver", "has_bounds", "solver_for"]

# It returns None where the blocks hold no component.
Solver = Callable[[DeflatedBlocks], Found | None]


def has_bounds(settings: Settings) -> bool:
    """Whether the model is a star of ellipsoids with a criterion, whose maximum can be bounded."""
    is_star = settings.design.hub is not None and not settings.is_simultaneous
    return is_star and settings.rule.has_criterion and not settings.sparse_blocks


def solver_for(settings: Settings) -> Solver:
    """Return the quickest solver that applies, unless the plain one is asked for."""
    # Only that of the star can close a gap. It too takes plain steps if the settings say so.
    if (settings.plain and settings.gap is None) or not settings.rule.has_criterion:
        return plain.solve
    return star_solver.solve if has_bounds(settings) else search_solver.solve
