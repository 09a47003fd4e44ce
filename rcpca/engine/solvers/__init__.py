"""Deflated blocks in, a component out.

There are two solvers. `plain` is Algorithm 1 as the paper has it, for any block and any design.
`fast` serves a star of ellipsoids, with several starts, acceleration and proofs of the optimum.
"""

from collections.abc import Callable

from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.solvers import fast, plain
from rcpca.engine.solvers.runs import Found, Search

__all__ = ["Found", "Search", "Solver", "solver_for"]

# It returns None where the blocks hold no component.
Solver = Callable[[DeflatedBlocks], Found | None]


def solver_for(deflated: DeflatedBlocks) -> Solver:
    """Return the fast solver where it applies, unless the plain one is asked for."""
    settings = deflated.settings
    all_ellipsoids = all(block is block.ellipsoid for block in deflated.blocks)
    applies = settings.rule.has_criterion and settings.design.is_star and all_ellipsoids
    # Only the fast one can close a gap. It too takes plain steps if the settings say so.
    wanted = not settings.plain or settings.gap is not None
    return fast.solve if applies and wanted else plain.solve
