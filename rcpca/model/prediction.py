"""Prediction of one block from the others, in the original units and category levels.

Each predictor block has *partial scores*: its own part of the components. Those of the blocks that
a row has are combined and whitened into a few *features*. Numbers are predicted by least squares on
the features, and classes by linear discriminant analysis. Both need only covariances of the
training rows, so a fit that was saved without its data can predict.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rcpca._arguments import check_choice
from rcpca._linalg import Array, Indices, make_slices, safe_divide, slices_to_mask, sum_of_squares
from rcpca._text import quote_label
from rcpca.data.backends.source import check_lazy_scores
from rcpca.data.blocks import Blocks
from rcpca.data.rows import RowContext, normalize_weights
from rcpca.data.schema import Encoding
from rcpca.engine import (
    DiscriminantScores,
    InMemoryStore,
    PartialScoreCovariances,
    PerBlock,
    PlattScaling,
    Projection,
    ScoreRegression,
    Store,
    append_offset_features,
)
from rcpca.errors import DataWarning, SpecError, warn
from rcpca.model.fitted import FittedModel
from rcpca.preprocess.pipeline import Pipeline
from rcpca.preprocess.scaling import Scaling
from rcpca.spec.model import get_scalings

# An offset is what a row's group and covariates alone predict of the class indicators. This maps
# each categorical column of a block to the covariance matrix of its offsets in the training rows.
# It is empty for a model without groups or covariates.
OffsetCovariances: TypeAlias = Mapping[int, Array]

# The indices, in increasing order, of the blocks from which a row is predicted.
BlockSubset: TypeAlias = tuple[int, ...]


class Calibration(NamedTuple):
    """The calibration of a block's class probabilities, when predicted from a subset of blocks.

    `scalings` has an item for each categorical column of the block.
    """

    block: int
    subset: BlockSubset
    scalings: list[PlattScaling]


def look_up_scaling(
    calibrations: Sequence[Calibration], block: int, subset: BlockSubset, column: int
) -> PlattScaling | None:
    """Return the scaling of a block's `column`-th categorical column, as predicted from a subset.

    It is None if the block is not calibrated. A subset that was not calibrated itself gets no free
    intercepts, and the mean shrinkage of its blocks alone, or failing that of the other subsets.
    Its slope is conservative: no greater than that of the best of its blocks alone, or of any
    larger subset that contains it.
    """
    by_subset = {item.subset: item.scalings[column] for item in calibrations if item.block == block}
    if not by_subset:
        return None
    if subset in by_subset:
        return by_subset[subset]
    everything = list(by_subset.values())
    single_blocks = [by_subset[(b,)] for b in subset if (b,) in by_subset]
    bounds = [scaling.slope for other, scaling in by_subset.items() if set(subset) <= set(other)]
    if single_blocks:
        bounds.append(max(scaling.slope for scaling in single_blocks))
    slope = min(bounds or [scaling.slope for scaling in everything])
    shrinkage = np.mean([scaling.shrinkage for scaling in single_blocks or everything])
    return PlattScaling(slope, float(shrinkage), np.zeros_like(everything[0].intercepts))


def resolve_target_block(fitted: FittedModel, caller: str, block: object) -> int:
    """Return the index of the block that a user asks to predict; by default the response."""
    model = fitted.model
    if block is None and model.response is None:
        raise SpecError(
            f"this fit has no response, so {caller} must be told what to predict, as in "
            f"block={quote_label(model.blocks[-1])}."
        )
    name = model.blocks[0] if block is None else check_choice("block", block, model.blocks)
    if name in fitted.pipeline.schema.matrix_encodings:
        raise SpecError(
            f"block {quote_label(name)} is a matrix between the rows, so it has no variables to "
            "predict. Use transform for the scores of new rows."
        )
    return model.blocks.index(name)


@dataclass(frozen=True)
class Target:
    """A block that is predicted, with the pipeline that takes predictions back to its units."""

    pipeline: Pipeline

    @property
    def encoding(self) -> Encoding:
        (encoding,) = self.pipeline.schema.encodings.values()
        return encoding

    @property
    def scaling(self) -> Scaling:
        return self.pipeline.scaling

    @property
    def levels(self) -> pd.Index:
        """The levels of the one categorical column, or (column, level) if there are several."""
        pairs = []
        for j, levels in self.encoding.categories.items():
            pairs += [(self.encoding.columns[j], level) for level in levels]
        if len(self.encoding.categories) > 1 or not pairs:
            return pd.MultiIndex.from_tuples(pairs, names=["column", "level"])
        return pd.Index([level for _, level in pairs], name=pairs[0][0], tupleize_cols=False)

    def compute_discriminant_scores(
        self,
        features: Array,
        covariances: Array,
        context: RowContext,
        offset_covariances: OffsetCovariances,
    ) -> list[DiscriminantScores]:
        """Return the class log-likelihoods of each categorical column, by discriminant analysis.

        `covariances` are those of the block's scaled, non-constant variables with the features.
        The offsets of any groups and covariates are used as further features.
        """
        covariances = self.unscale(covariances)
        offsets = self._compute_offsets(context, len(features)) if offset_covariances else None
        likelihoods = []
        for j in self.encoding.categories:
            indicators = self.encoding.variable_slices[j]
            all_features = features
            all_covariances = covariances[indicators]
            if offsets is not None:
                all_features, all_covariances = append_offset_features(
                    features, all_covariances, offsets[:, indicators], offset_covariances[j]
                )
            likelihoods.append(
                DiscriminantScores.from_features(
                    all_features, all_covariances, self.means[indicators]
                )
            )
        return likelihoods

    def compute_offset_covariances(self, training: Blocks) -> OffsetCovariances:
        """Return the covariances of the offsets of each categorical column in the training rows."""
        if not (training.context.has_adjustment and self.encoding.categories):
            return {}
        sqrt_weights = np.sqrt(normalize_weights(training.context.weights, len(training)))
        offsets = self._compute_offsets(training.context, len(training)) * sqrt_weights[:, None]
        covariances = {}
        for j in self.encoding.categories:
            column_offsets = offsets[:, self.encoding.variable_slices[j]]
            covariances[j] = column_offsets.T @ column_offsets
        return covariances

    def unscale(self, slopes: Array) -> Array:
        """Convert slopes of the scaled variables to original units, with 0 for constant ones."""
        scale_factors = self.scaling.factors[self.scaling.varying, None]
        return self.pipeline.insert_constants(slopes / scale_factors)

    @property
    def means(self) -> Array:
        """The means of the variables in the training rows."""
        return self.scaling.means + self.scaling.mean_corrections

    def _compute_offsets(self, context: RowContext, n_rows: int) -> Array:
        """Return what the groups and covariates alone predict, less the variables' means."""
        return (
            self.pipeline.inverse_transform(np.zeros((n_rows, self.pipeline.n_varying)), context)
            - self.means
        )


@dataclass(frozen=True)
class Predictor:
    """Predicts any block of a fitted model from any subset of the predictor blocks.

    Attributes
    ----------
    covariances : those of the partial scores with each other and with the variables, in training.
    offset_covariances : for each block. They are None in a fit with groups or covariates that
        release 0.2.0 stored, which goes on predicting as it did.
    """

    fitted: FittedModel
    covariances: PartialScoreCovariances
    offset_covariances: Sequence[OffsetCovariances] | None

    def get_target(self, block: int) -> Target:
        """Return a block as the target of a prediction."""
        uses_group_stds = self.offset_covariances is not None
        return Target(self.fitted.pipeline.get_target_pipeline(block, uses_group_stds))

    def truncate(self, ncomp: int) -> "Predictor":
        """Return the predictor from the first `ncomp` components."""
        n_blocks = len(self.fitted.model.blocks)
        projection = self.fitted.projection.truncate(ncomp, range(n_blocks), n_blocks)
        fitted = replace(self.fitted, projection=projection)
        return Predictor(fitted, self.covariances.truncate(ncomp), self.offset_covariances)

    def predict(
        self,
        block: int,
        preprocessed: Blocks,
        calibrations: Sequence[Calibration],
        partial_scores: Array | None = None,
    ) -> Array:
        """Predict a block's variables from the other predictor blocks that each row has.

        Numbers are in their original units, and each level of a category gets its probability.
        The rows are not read again if their `partial_scores` are given, which may have more
        components than this predictor.
        """
        target = self.get_target(block)
        offset_covariances = self._get_offset_covariances(block)
        columns = range(len(target.encoding.categories))
        predictions = np.empty((len(preprocessed), target.encoding.n_variables))
        patterns = self._iterate_features(block, preprocessed, partial_scores)
        for subset, rows, features, covariances in patterns:
            predictions[rows] = self._predict_from_features(
                target,
                features,
                covariances,
                preprocessed.context.take(rows),
                offset_covariances,
                [look_up_scaling(calibrations, block, subset, k) for k in columns],
            )
        return predictions

    def predict_baseline(self, block: int, preprocessed: Blocks) -> Array:
        """Return the baseline prediction of a block, which uses only groups and covariates."""
        target = self.get_target(block)
        return self._predict_from_features(
            target,
            np.empty((len(preprocessed), 0)),
            np.empty((target.pipeline.n_varying, 0)),
            preprocessed.context,
            self._get_offset_covariances(block),
            [None] * len(target.encoding.categories),
        )

    def predict_terms(
        self, block: int, preprocessed: Blocks, partial_scores: Array | None = None
    ) -> Array:
        """Return the `DiscriminantScores.terms` of a block's categorical columns, side by side.

        As in `predict`, each row is scored from the other predictor blocks that it has.
        """
        target = self.get_target(block)
        offset_covariances = self._get_offset_covariances(block)
        terms = np.empty((len(preprocessed), 2, np.count_nonzero(target.encoding.is_indicator)))
        patterns = self._iterate_features(block, preprocessed, partial_scores)
        for _, rows, features, covariances in patterns:
            scores = target.compute_discriminant_scores(
                features, covariances, preprocessed.context.take(rows), offset_covariances
            )
            terms[rows] = np.concatenate([column.terms for column in scores], axis=2)
        return terms

    def compute_partial_scores(self, preprocessed: Blocks) -> Array:
        """Return the partial scores, as components x blocks x rows; 0 for a block not given."""
        x = preprocessed.store
        partial_weights = self.fitted.partial_weights
        products = {}
        for b, columns in self.fitted.pipeline.locate_blocks(preprocessed).items():
            if columns.stop > columns.start:
                products[b] = x.select_block(columns).matmat(partial_weights[b])
        scores = np.zeros((partial_weights[0].shape[1], len(partial_weights), len(preprocessed)))
        for b, product in zip(products, x.compute(list(products.values())), strict=True):
            scores[:, b] = product.T
        return scores

    def compute_discriminant_scores(
        self, block: int, subset: BlockSubset, partial_scores: Array, context: RowContext
    ) -> list[DiscriminantScores]:
        """Score each categorical column of a block from the `partial_scores` of a subset."""
        regression = self.fit_regression(subset)
        return self.get_target(block).compute_discriminant_scores(
            regression.combine(partial_scores, subset),
            regression.covariances[self.fitted.pipeline.varying_slices[block]],
            context,
            self._get_offset_covariances(block),
        )

    def score_incomplete_rows(self, preprocessed: Blocks) -> PerBlock:
        """Return scores from the blocks that each row has. A block that it lacks scores NaN."""
        block_slices = self.fitted.pipeline.locate_blocks(preprocessed)
        shape = (len(preprocessed), self.fitted.model.options.ncomp)
        block_scores = {b: np.full(shape, np.nan) for b in block_slices}
        consensus = np.empty(shape)
        for subset, rows, x in self._group_by_available_blocks(preprocessed, list(block_slices)):
            columns = slices_to_mask([block_slices[b] for b in subset], x.shape[1])
            subset_slices = make_slices(
                block_slices[b].stop - block_slices[b].start for b in subset
            )
            scores = self.make_projection(subset).transform(
                InMemoryStore(x.to_dense()[:, columns]), subset_slices
            )
            consensus[rows] = check_lazy_scores(scores.consensus, x, preprocessed.labels[rows])
            for b, values in zip(subset, scores.blocks, strict=True):
                block_scores[b][rows] = values
        return PerBlock(list(block_scores.values()), consensus)

    def get_observed(self, block: int, training: Blocks) -> Array:
        """Return a block's values in the training rows, after any transforms but not scaled."""
        pipeline = self.fitted.pipeline.select_blocks([block])
        if training.raw is not None and training.source is None:
            return pipeline.apply_transforms(training.raw.select_blocks([block])).values
        preprocessed = training.store.select_block(
            self.fitted.pipeline.column_slices[block]
        ).to_dense()
        return pipeline.inverse_transform(preprocessed, training.context)

    def make_projection(self, subset: Sequence[int]) -> Projection:
        """Return the map from some blocks to their scores and to the predicted consensus."""
        block_slices = self.fitted.pipeline.column_slices
        if subset == self.fitted.predictor_blocks:
            return self.fitted.projection.select_blocks(subset, block_slices)
        return self.fit_regression(subset).make_projection(
            self.fitted.projection, subset, block_slices
        )

    def fit_regression(self, subset: Sequence[int]) -> ScoreRegression:
        """Return the least-squares regression on the features of some blocks."""
        deflation = self.fitted.model.options.deflation
        return ScoreRegression.fit(subset, self.fitted.partial_weights, self.covariances, deflation)

    @cached_property
    def coefficients(self) -> tuple[Array, Array]:
        """The slopes and the intercepts of the response, in the original units.

        The slopes have a row for each predictor variable and then each covariate, and a column
        for each variable of the response.
        """
        predictors = self.fitted.predictor_blocks
        pipeline = self.fitted.pipeline.select_blocks(predictors)
        feature_map = np.vstack(self.fit_regression(predictors).block_weights)
        slopes = pipeline.insert_constants(feature_map @ self._response_slopes.T)
        slopes *= pipeline.scaling.factors[:, None]

        # A row at the centre of the predictors is predicted at the centre of the response. Both
        # centres depend on the covariates, so take them with all covariates 0 (the first row) and
        # with each covariate 1 (the other rows).
        n_covariates = sum(
            encoding.n_variables for encoding in pipeline.schema.covariate_encodings.values()
        )
        context = RowContext()
        if n_covariates:
            context = RowContext(covariates=np.eye(n_covariates + 1, n_covariates, -1))

        def compute_centres(steps: Pipeline) -> Array:
            return steps.inverse_transform(np.zeros((n_covariates + 1, steps.n_varying)), context)

        # A variable that was always missing has no centre, and a slope of 0.
        x_centres = np.nan_to_num(compute_centres(pipeline.to_target_pipeline()))
        y_centres = compute_centres(self.get_target(0).pipeline)
        covariate_slopes = (y_centres[1:] - y_centres[0]) - (x_centres[1:] - x_centres[0]) @ slopes
        intercepts = y_centres[0] - x_centres[0] @ slopes
        return np.vstack([slopes, covariate_slopes]) + 0.0, intercepts  # + 0.0 turns -0.0 into 0.0

    @cached_property
    def response_r2(self) -> Array:
        """For each variable of the response, the proportion of its variance that is explained."""
        stds = self.get_target(0).scaling.stds
        return sum_of_squares(safe_divide(self._response_slopes.T, stds)).clip(0, 1)

    @cached_property
    def _response_slopes(self) -> Array:
        """The slopes of the response's variables, in original units, on all the features."""
        covariances = self.fit_regression(self.fitted.predictor_blocks).covariances
        return self.get_target(0).unscale(covariances[self.fitted.pipeline.varying_slices[0]])

    def _iterate_features(
        self, block: int, preprocessed: Blocks, partial_scores: Array | None
    ) -> Iterator[tuple[BlockSubset, Indices | slice, Array, Array]]:
        """Yield each subset of a block's predictors that some rows have, with those rows.

        The last two items are the rows' features, and the block's covariances with the features.
        """
        pipeline = self.fitted.pipeline
        block_slices = pipeline.locate_blocks(preprocessed)
        predictors = self.fitted.select_predictor_blocks(block)
        for subset, rows, x in self._group_by_available_blocks(preprocessed, predictors):
            regression = self.fit_regression(subset)
            if partial_scores is None:
                features = regression.transform(x, [block_slices[b] for b in subset])
            else:
                features = regression.combine(partial_scores[:, :, rows], subset)
            if x.is_lazy:  # selecting the labels would cost as much as a small refit
                check_lazy_scores(features, x, preprocessed.labels[rows])
            covariances = regression.covariances[pipeline.varying_slices[block]]
            yield tuple(subset), rows, features, covariances

    def _group_by_available_blocks(
        self, preprocessed: Blocks, candidates: Sequence[int]
    ) -> Iterator[tuple[list[int], Indices | slice, Store]]:
        """Yield each subset of `candidates` that some rows have, with those rows and their data.

        A row that has none of the blocks is predicted from the imputed values of all of them.
        """
        names = self.fitted.model.blocks
        blocks = [b for b in candidates if names[b] in preprocessed.schema.encodings]
        absent = preprocessed.find_absent_blocks([names[b] for b in blocks])
        if absent is None:
            yield blocks, slice(None), preprocessed.store
            return
        patterns, pattern_codes = np.unique(absent, axis=0, return_inverse=True)
        for code, pattern in enumerate(patterns):
            rows = np.flatnonzero(pattern_codes.ravel() == code)
            available = [b for b, is_absent in zip(blocks, pattern, strict=True) if not is_absent]
            yield available or blocks, rows, InMemoryStore(preprocessed.store.to_dense()[rows])

    def _predict_from_features(
        self,
        target: Target,
        features: Array,
        covariances: Array,
        context: RowContext,
        offset_covariances: OffsetCovariances,
        scalings: Sequence[PlattScaling | None],
    ) -> Array:
        """Return the regression's predictions, with probabilities in the class indicators."""
        predictions = target.pipeline.inverse_transform(features @ covariances.T, context)
        encoding = target.encoding
        if not encoding.categories:
            return predictions
        equal_priors = self.fitted.model.options.priors == "equal"
        likelihoods = target.compute_discriminant_scores(
            features, covariances, context, offset_covariances
        )
        for k, j in enumerate(encoding.categories):
            if not likelihoods[k].priors.any():  # the column was always missing
                continue
            probabilities = likelihoods[k].predict_proba(scalings[k], equal_priors)
            predictions[:, encoding.variable_slices[j]] = probabilities
        return predictions

    def _get_offset_covariances(self, block: int) -> OffsetCovariances:
        """Return a block's offset covariances, and warn if an old file lacks ones that matter."""
        if self.offset_covariances is not None:
            return self.offset_covariances[block]
        model = self.fitted.model
        is_scaled_in_groups = model.options.groups and get_scalings(model)[block][0] is True
        if is_scaled_in_groups or self.get_target(block).encoding.categories:
            warn(
                "This fit was stored by rcpca 0.2.0, and predicts as it did then: classes without "
                "the groups and covariates, numbers without their group's standard deviation. Fit "
                "it again.",
                DataWarning,
            )
        return {}
