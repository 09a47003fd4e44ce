"""A solution by variable, where the engine has seen the columns of a kernel in their place."""

from dataclasses import replace

import numpy as np

from rcpca._linalg import column_squares
from rcpca.data.blocks import Blocks
from rcpca.data.context import weighted
from rcpca.engine import InMemory, PerBlock, Projection, Solution, loadings, signs
from rcpca.preprocess.pipeline import Pipeline


def loadings_of(pipeline: Pipeline, prepared: Blocks, scores: PerBlock) -> PerBlock:
    """Return the correlations of the variables with scores that carry any row weights."""
    variables = weighted(prepared.variables, prepared.context.weights)
    lengths = np.sqrt(column_squares(variables))
    return loadings(InMemory(variables), pipeline.varying_places, lengths, scores)


def by_variable(
    solution: Solution, projection: Projection, pipeline: Pipeline, training: Blocks
) -> tuple[Solution, Projection]:
    """Return the variables' weights and loadings, and sign the components by those.

    With no variable at all, the row that lies furthest out is made positive.
    """
    scores = projection.scores(training.weighted("fit"), pipeline.column_places)
    found, y = loadings_of(pipeline, training, scores), scores.consensus
    flips = signs(found.consensus if pipeline.n_varying else y / np.abs(y).max(axis=0))
    weights = pipeline.by_variable(solution.weights).times(flips)
    solution = replace(solution, weights=weights, loadings=found.times(flips))
    return solution, projection.signed(flips)
