"""The mathematics of the paper: arrays in, arrays out, with no labels and no spec.

Equation numbers are the paper's. To check the code against it, read blocks/ellipsoid.py for the
block update (18) to (20), rules.py for the inner component (21), solvers/algorithm1.py for
Algorithm 1, and deflation.py for Section 4. A fit starts at `solve`, in solution.py.

The data is first *reduced* to small arrays with the same covariances (reduction.py). These are
divided by sqrt(n), so that an inner product is a covariance. The paper's factors 1/n therefore
vanish, and Psi here is the criterion (2) itself: the paper's Psi over n^m. Solvers compare
*criterion roots*, Psi^(1/m), which order solutions as Psi does and cannot overflow.

The *consensus* is the component that represents all the blocks: y_(B+1), if there is a superblock.

The other parts of the package use only the names below.
"""

from rcpca.engine.agreement import (
    ReducedAgreement,
    compute_adjusted_rv,
    compute_rv,
    correlate_principal_axes,
)
from rcpca.engine.blocks import BlockConstraint, L0Bound, L1Bound, SparsityConstraint
from rcpca.engine.design import Design, Link
from rcpca.engine.extraction import SelectionTie
from rcpca.engine.factorization import compute_compact_svd, orthonormalize
from rcpca.engine.multigroup import GroupComponent, GroupData, solve_groups
from rcpca.engine.platt import PlattScaling
from rcpca.engine.prediction import (
    DiscriminantScores,
    PartialScoreCovariances,
    ScoreRegression,
    append_offset_features,
    get_partial_weights,
)
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.reduction import (
    GRAM_COLUMNS_PER_PASS,
    PASSES_PER_COMPONENT,
    PASSES_PER_TALL_FIT,
    EngineData,
    compute_gram_factor,
)
from rcpca.engine.refit import Refit, RefitError, Refitter
from rcpca.engine.rotation import compute_sweep_rotation, fit_rotation
from rcpca.engine.rules import make_rule
from rcpca.engine.settings import (
    EngineSettings,
    ResponseExhaustedError,
    SaturatedBlockError,
    Tolerances,
    TooManyComponentsError,
    can_be_matrix_free,
)
from rcpca.engine.shrinkage import ledoit_wolf, schafer_strimmer
from rcpca.engine.solution import Solution, choose_signs, compute_loadings, solve
from rcpca.engine.solvers import SolverReport, has_upper_bound
from rcpca.engine.stores import CACHED_CELLS, InMemoryStore, Store, WeightedStore, iter_row_chunks

__all__ = [
    "CACHED_CELLS",
    "GRAM_COLUMNS_PER_PASS",
    "PASSES_PER_COMPONENT",
    "PASSES_PER_TALL_FIT",
    "BlockConstraint",
    "Design",
    "DiscriminantScores",
    "EngineData",
    "EngineSettings",
    "GroupComponent",
    "GroupData",
    "InMemoryStore",
    "L0Bound",
    "L1Bound",
    "Link",
    "PartialScoreCovariances",
    "PerBlock",
    "PlattScaling",
    "Projection",
    "ReducedAgreement",
    "Refit",
    "RefitError",
    "Refitter",
    "ResponseExhaustedError",
    "SaturatedBlockError",
    "ScoreRegression",
    "SelectionTie",
    "Solution",
    "SolverReport",
    "SparsityConstraint",
    "Store",
    "Tolerances",
    "TooManyComponentsError",
    "WeightedStore",
    "append_offset_features",
    "can_be_matrix_free",
    "choose_signs",
    "compute_adjusted_rv",
    "compute_compact_svd",
    "compute_gram_factor",
    "compute_loadings",
    "compute_rv",
    "compute_sweep_rotation",
    "correlate_principal_axes",
    "fit_rotation",
    "get_partial_weights",
    "has_upper_bound",
    "iter_row_chunks",
    "ledoit_wolf",
    "make_rule",
    "orthonormalize",
    "schafer_strimmer",
    "solve",
    "solve_groups",
]
