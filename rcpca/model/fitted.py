"""The fitted model: all that is needed to transform new rows, without the training rows."""

from dataclasses import dataclass, replace

import numpy as np

from rcpca._linalg import Array, column_squares
from rcpca._text import show
from rcpca.data.backends.source import checked_scores
from rcpca.data.blocks import Blocks
from rcpca.data.containers import Tables
from rcpca.data.context import weighted
from rcpca.data.encode.tables import encode, encode_beside
from rcpca.data.select.by_fit import NewData
from rcpca.engine import (
    Covariances,
    InMemory,
    PerBlock,
    Projection,
    Solution,
    Store,
    loadings,
    signs,
    yields_of,
)
from rcpca.errors import DataError
from rcpca.preprocess.pipeline import Pipeline, needs_memory
from rcpca.spec.model import Model


@dataclass(frozen=True)
class FittedModel:
    """A resolved model, its fitted preprocessing, and the linear map from the result to scores."""

    model: Model
    pipeline: Pipeline
    projection: Projection

    @property
    def predictors(self) -> list[int]:
        """The indices of all the blocks but a response, which is always block 0."""
        first = 0 if self.model.response is None else 1
        return list(range(first, len(self.model.blocks)))

    @property
    def feature_maps(self) -> list[Array]:
        """For each block, the linear map from its columns to the features used for prediction."""
        return yields_of(self.projection, self.pipeline.column_places, self.model.options.deflation)

    def compute_covariances(
        self, x: Store, targets: Array | None, divisor: int | None = None
    ) -> Covariances:
        """Return the covariances that prediction needs, from the weighted training rows x.

        `targets` are the variables to predict, if they are not the columns of x.
        """
        block_slices = self.pipeline.column_places
        consensus = self.projection.direct.consensus
        return Covariances.of(x, block_slices, self.feature_maps, consensus, targets, divisor)

    def select_predictors(self, target: int | None) -> list[int]:
        """Return the blocks that can predict block `target`; for None, all the predictors."""
        predictors = [b for b in self.predictors if b != target]
        if not predictors:
            raise DataError(
                f"the fit has no other block to predict {show(self.model.blocks[target or 0])} "
                "from, and a response is never used for that. Fit it beside another block."
            )
        return predictors

    def find(self, new_data: object, without: int | None = None) -> NewData:
        """Look for the predictor blocks in a user's new data, except for the block to predict."""
        names = [self.model.blocks[b] for b in self.select_predictors(without)]
        return NewData(new_data, self.model, self.pipeline.encoded, names, self.pipeline.needed)

    def prepare(
        self, tables: Tables, dense_for: str | None = None, allow_unseen: bool = False
    ) -> Blocks:
        """Encode and preprocess new rows of some of the blocks, as the training rows were.

        A caller that needs one dense array passes its own name, for the message if that is
        impossible. The result then also keeps the raw values.
        """
        present = [b for b, name in enumerate(self.model.blocks) if name in tables.blocks]
        pipeline = self.pipeline.of_blocks(present)
        reason = dense_for or needs_memory(self.model)
        blocks = encode(tables, self.model, reason, pipeline.encoded, allow_unseen)
        if dense_for is not None:
            blocks = blocks.keeping_raw()
        return pipeline.apply(blocks)

    def scores(self, preprocessed: Blocks, projection: Projection | None = None) -> PerBlock:
        """Return the scores of preprocessed rows. If they lack blocks, pass their `projection`."""
        x = preprocessed.store
        block_slices = list(self.pipeline.places_in(preprocessed).values())
        scores = (projection or self.projection).scores(x, block_slices)
        checked_scores(scores.consensus, x, preprocessed.labels)
        return scores

    def observed(self, block: int, new_data: NewData, new_rows: Blocks) -> Array | None:
        """Return one block of the new data after its transforms, aligned with `new_rows`.

        Missing values are NaN. The result is None if the new data does not have the block.
        """
        name = self.model.blocks[block]
        pipeline = self.pipeline.of_blocks([block])
        if name in pipeline.schema.matrices:
            return None
        table = new_data.beside(name)
        if table is None:
            return None
        values = encode_beside(name, table, pipeline.encoded.encodings[name], new_rows)
        raw = Blocks(values, pipeline.encoded, new_rows.rows, new_rows.context, np.isnan(values))
        return pipeline.transformed(raw).values

    def compute_response_scores(self, response: Array, new_rows: Blocks) -> Array:
        """Return the scores of a transformed response; NaN in rows that have a missing value."""
        complete = np.flatnonzero(~np.isnan(response).any(axis=1))
        pipeline = self.pipeline.of_blocks([0]).after_transforms
        blocks = Blocks(response, pipeline.schema, new_rows.rows, new_rows.context)
        preprocessed = pipeline.apply(blocks.take(complete, complete))
        scores = np.full((len(response), self.model.options.ncomp), np.nan)
        scores[complete] = preprocessed.store.times(self.projection.direct.blocks[0])
        return scores


def compute_variable_loadings(
    pipeline: Pipeline, preprocessed: Blocks, scores: PerBlock
) -> PerBlock:
    """Return the correlations of the original variables with row-weighted scores.

    The engine's own loadings are those of its columns, which differ for a kernel block.
    """
    variables = weighted(preprocessed.variables, preprocessed.context.weights)
    norms = np.sqrt(column_squares(variables))
    return loadings(InMemory(variables), pipeline.varying_places, norms, scores)


def map_solution_to_variables(
    solution: Solution, projection: Projection, pipeline: Pipeline, training: Blocks
) -> tuple[Solution, Projection]:
    """Express a solution with kernel blocks in the original variables.

    The signs of the components then follow the variables' loadings. If there are no variables,
    because every block is a precomputed matrix, the most extreme row gets a positive score.
    """
    scores = projection.scores(training.weighted("fit"), pipeline.column_places)
    variable_loadings = compute_variable_loadings(pipeline, training, scores)
    if pipeline.n_varying:
        sign_flips = signs(variable_loadings.consensus)
    else:
        sign_flips = signs(scores.consensus / np.abs(scores.consensus).max(axis=0))
    solution = replace(
        solution,
        weights=pipeline.by_variable(solution.weights).times(sign_flips),
        loadings=variable_loadings.times(sign_flips),
    )
    return solution, projection.signed(sign_flips)
