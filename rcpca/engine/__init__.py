"""Arrays in, arrays out: the mathematics of the paper, with no labels and no spec.

Equation numbers are the paper's. Reduced arrays carry the factor 1/sqrt(n), so that an inner
product is a covariance. To check the mathematics, read blocks/ellipsoid.py for equations (18) and
(19), rules.py for (21), and then solvers/plain.py, which is Algorithm 1.

The other parts of the package use only the names below.
"""

from rcpca.engine.agreement import ReducedBlocks, adjusted_rv, plain_rv
from rcpca.engine.axes import principal_axes
from rcpca.engine.blocks import BlockKind, Keep, L1Bound, SparseKind
from rcpca.engine.classes import Evidence, relative_temperature, with_offsets
from rcpca.engine.design import Design, Link
from rcpca.engine.extraction import Tie
from rcpca.engine.factors import singular_basis
from rcpca.engine.measures import loadings, new_parts, signs
from rcpca.engine.multigroup import Group, GroupComponent, solve_groups
from rcpca.engine.prediction import (
    Covariances,
    Regression,
    yields_of,
)
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.reduction import Data
from rcpca.engine.refit import Refit, RefitError, Refitter
from rcpca.engine.rules import rule_for
from rcpca.engine.settings import (
    Accuracy,
    ResponseUsedUpError,
    SaturatedBlockError,
    Settings,
    TooManyComponentsError,
    needs_only_products,
)
from rcpca.engine.shrinkage import ledoit_wolf, schafer_strimmer
from rcpca.engine.solution import Solution, solve
from rcpca.engine.solvers import Search, has_bounds
from rcpca.engine.stores import InMemory, Store, chunks
from rcpca.engine.turning import best_turn, better_turn

__all__ = [
    "Accuracy",
    "BlockKind",
    "Covariances",
    "Data",
    "Design",
    "Evidence",
    "Group",
    "GroupComponent",
    "InMemory",
    "Keep",
    "L1Bound",
    "Link",
    "PerBlock",
    "Projection",
    "ReducedBlocks",
    "Refit",
    "RefitError",
    "Refitter",
    "Regression",
    "ResponseUsedUpError",
    "SaturatedBlockError",
    "Search",
    "Settings",
    "Solution",
    "SparseKind",
    "Store",
    "Tie",
    "TooManyComponentsError",
    "adjusted_rv",
    "best_turn",
    "better_turn",
    "chunks",
    "has_bounds",
    "ledoit_wolf",
    "loadings",
    "needs_only_products",
    "new_parts",
    "plain_rv",
    "principal_axes",
    "relative_temperature",
    "rule_for",
    "schafer_strimmer",
    "signs",
    "singular_basis",
    "solve",
    "solve_groups",
    "with_offsets",
    "yields_of",
]
