"""The fitted model: all that is needed to transform new rows, without the training rows."""

from dataclasses import dataclass, replace

import numpy as np

from rcpca._linalg import Array, safe_root_mean_square
from rcpca._text import quote_label
from rcpca.data.backends.source import check_lazy_scores
from rcpca.data.blocks import Blocks
from rcpca.data.containers import SelectedTables
from rcpca.data.encoding import encode, encode_target
from rcpca.data.new_data import NewData
from rcpca.data.rows import weight_rows
from rcpca.engine import (
    InMemoryStore,
    PartialScoreCovariances,
    PerBlock,
    Projection,
    Solution,
    Store,
    choose_signs,
    compute_loadings,
    get_partial_weights,
)
from rcpca.errors import DataError
from rcpca.preprocess.pipeline import Pipeline, find_step_dense_reason
from rcpca.spec.model import Model


@dataclass(frozen=True)
class FittedModel:
    """A resolved model, its fitted preprocessing, and the map from preprocessed rows to scores."""

    model: Model
    pipeline: Pipeline
    projection: Projection

    @property
    def predictor_blocks(self) -> list[int]:
        """The indices of all the blocks but a response, which is always block 0."""
        first = 0 if self.model.response is None else 1
        return list(range(first, len(self.model.blocks)))

    @property
    def partial_weights(self) -> list[Array]:
        """For each block, the weights that map its columns to its partial scores."""
        return get_partial_weights(
            self.projection, self.pipeline.column_slices, self.model.options.deflation
        )

    def compute_covariances(
        self, x: Store, targets: Array | None, divisor: int | None = None
    ) -> PartialScoreCovariances:
        """Return the covariances that prediction needs, from the weighted training rows x.

        `targets` are the variables to predict, if they are not the columns of x.
        """
        block_slices = self.pipeline.column_slices
        consensus = self.projection.weights.consensus
        return PartialScoreCovariances.from_rows(
            x, block_slices, self.partial_weights, consensus, targets, divisor
        )

    def select_predictor_blocks(self, target: int | None) -> list[int]:
        """Return the blocks that can predict block `target`; for None, all the predictors."""
        predictors = [b for b in self.predictor_blocks if b != target]
        if not predictors:
            raise DataError(
                "the fit has no other block to predict "
                f"{quote_label(self.model.blocks[target or 0])} from, and a response is never used "
                "for that. Fit it beside another block."
            )
        return predictors

    def match_new_data(self, new_data: object, target: int | None = None) -> NewData:
        """Look for the predictor blocks in a user's new data, except for the block to predict."""
        names = [self.model.blocks[b] for b in self.select_predictor_blocks(target)]
        return NewData(
            new_data,
            self.model,
            self.pipeline.encoded_schema,
            names,
            self.pipeline.required_input_columns,
        )

    def preprocess(
        self, tables: SelectedTables, dense_reason: str | None = None, allow_unseen: bool = False
    ) -> Blocks:
        """Encode and preprocess new rows of some of the blocks, as the training rows were.

        A caller that needs one dense array passes its name as `dense_reason`, for the message if
        that is impossible. The result then also keeps the raw values.
        """
        present = [b for b, name in enumerate(self.model.blocks) if name in tables.blocks]
        pipeline = self.pipeline.select_blocks(present)
        reason = dense_reason or find_step_dense_reason(self.model)
        blocks = encode(tables, self.model, reason, pipeline.encoded_schema, allow_unseen)
        if dense_reason is not None:
            blocks = blocks.preserve_raw()
        return pipeline.transform(blocks)

    def compute_scores(
        self, preprocessed: Blocks, projection: Projection | None = None
    ) -> PerBlock:
        """Return the scores of preprocessed rows. If they lack blocks, pass their `projection`."""
        x = preprocessed.store
        block_slices = list(self.pipeline.locate_blocks(preprocessed).values())
        scores = (projection or self.projection).transform(x, block_slices)
        check_lazy_scores(scores.consensus, x, preprocessed.labels)
        return scores

    def read_observed(self, block: int, new_data: NewData, new_rows: Blocks) -> Array | None:
        """Return one block of the new data after its transforms, aligned with `new_rows`.

        Missing values are NaN. The result is None if the new data does not have the block.
        """
        name = self.model.blocks[block]
        pipeline = self.pipeline.select_blocks([block])
        if name in pipeline.schema.matrix_encodings:
            return None
        table = new_data.find_target(name)
        if table is None:
            return None
        values = encode_target(name, table, pipeline.encoded_schema.encodings[name], new_rows)
        raw = Blocks(
            values, pipeline.encoded_schema, new_rows.rows, new_rows.context, np.isnan(values)
        )
        return pipeline.apply_transforms(raw).values

    def compute_response_scores(self, response: Array, new_rows: Blocks) -> Array:
        """Return the scores of a transformed response; NaN in rows that have a missing value."""
        complete = np.flatnonzero(~np.isnan(response).any(axis=1))
        pipeline = self.pipeline.select_blocks([0]).post_transform_pipeline
        blocks = Blocks(response, pipeline.schema, new_rows.rows, new_rows.context)
        preprocessed = pipeline.transform(blocks.take(complete, complete))
        scores = np.full((len(response), self.model.options.ncomp), np.nan)
        scores[complete] = preprocessed.store.matmat(self.projection.weights.blocks[0])
        return scores


def compute_variable_loadings(
    pipeline: Pipeline, preprocessed: Blocks, scores: PerBlock
) -> PerBlock:
    """Return the correlations of the original variables with row-weighted scores.

    The engine's own loadings are those of its columns, which differ for a kernel block.
    """
    variables = weight_rows(preprocessed.dense_values, preprocessed.context.weights)
    norms = safe_root_mean_square(variables)
    return compute_loadings(InMemoryStore(variables), pipeline.varying_slices, norms, scores)


def map_solution_to_variables(
    solution: Solution, projection: Projection, pipeline: Pipeline, training: Blocks
) -> tuple[Solution, Projection]:
    """Express a solution with kernel blocks in the original variables.

    The signs of the components then follow the variables' loadings. If there are no variables,
    because every block is a precomputed matrix, the most extreme row gets a positive score.
    """
    scores = projection.transform(training.get_weighted_store("fit"), pipeline.column_slices)
    variable_loadings = compute_variable_loadings(pipeline, training, scores)
    if pipeline.n_varying:
        sign_flips = choose_signs(variable_loadings.consensus)
    else:
        sign_flips = choose_signs(scores.consensus / np.abs(scores.consensus).max(axis=0))
    solution = replace(
        solution,
        weights=pipeline.to_variable_weights(solution.weights).scale(sign_flips),
        loadings=variable_loadings.scale(sign_flips),
    )
    return solution, projection.flip_signs(sign_flips)
