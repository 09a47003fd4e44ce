"""A solution by variable, where the engine has seen the columns of a kernel in their place."""

from dataclasses import replace

import numpy as np

from rcpca._linalg import Array, column_squares
from rcpca.data.context import weighted
from rcpca.data.steps import Steps
from rcpca.engine import InMemory, PerBlock, Projection, Solution, loadings, signs


def loadings_of(steps: Steps, variables: Array, scores: PerBlock) -> PerBlock:
    """Return the correlations of the variables with the scores. Both carry any row weights."""
    return loadings(InMemory(variables), steps.blocks, np.sqrt(column_squares(variables)), scores)


def by_variable(
    solution: Solution,
    projection: Projection,
    steps: Steps,
    x: Array,
    variables: Array,
    masses: Array | None,
) -> tuple[Solution, Projection]:
    """Return the variables' weights and loadings, and sign the components by those.

    With no variable at all, the row that lies furthest out is made positive.
    """
    scores = projection.scores(InMemory(x), steps.columns)
    scores = PerBlock(
        [weighted(y, masses) for y in scores.blocks], weighted(scores.consensus, masses)
    )
    found = loadings_of(steps, weighted(variables, masses), scores)
    y = scores.consensus
    flips = signs(found.consensus if variables.shape[1] else y / np.abs(y).max(axis=0))
    weights = steps.by_variable(solution.weights).signed(flips)
    return replace(solution, weights=weights, loadings=found.signed(flips)), projection.signed(
        flips
    )
