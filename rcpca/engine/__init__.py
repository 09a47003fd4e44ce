"""Arrays in, arrays out: the mathematics of the paper, with no labels and no spec.

Equation numbers are the paper's. Reduced arrays carry the factor 1/sqrt(n), so that an inner
product is a covariance. To check the mathematics, read blocks/ellipsoid.py for equations (18) and
(19), rules.py for (21), and then solvers/plain.py, which is Algorithm 1.

The other parts of the package use only the names below.
"""

from rcpca.engine.agreement import ReducedBlocks, adjusted_rv, plain_rv
from rcpca.engine.blocks import BlockKind
from rcpca.engine.design import Design
from rcpca.engine.factors import singular_basis
from rcpca.engine.measures import new_parts
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.reduction import Data
from rcpca.engine.refit import Refit, RefitError, Refitter
from rcpca.engine.rules import rule_for
from rcpca.engine.settings import (
    Accuracy,
    SaturatedBlockError,
    Settings,
    TooManyComponentsError,
    needs_only_products,
)
from rcpca.engine.shrinkage import ledoit_wolf, schafer_strimmer
from rcpca.engine.solution import Solution, solve
from rcpca.engine.solvers import Search
from rcpca.engine.stores import InMemory, Store, steps

__all__ = [
    "Accuracy",
    "BlockKind",
    "Data",
    "Design",
    "InMemory",
    "PerBlock",
    "Projection",
    "ReducedBlocks",
    "Refit",
    "RefitError",
    "Refitter",
    "SaturatedBlockError",
    "Search",
    "Settings",
    "Solution",
    "Store",
    "TooManyComponentsError",
    "adjusted_rv",
    "ledoit_wolf",
    "needs_only_products",
    "new_parts",
    "plain_rv",
    "rule_for",
    "schafer_strimmer",
    "singular_basis",
    "solve",
    "steps",
]
