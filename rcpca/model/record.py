"""FitRecord: everything about one fit, as unlabelled arrays. It is what `rcpca.save` stores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from rcpca._linalg import Array, safe_divide, sum_of_squares
from rcpca._text import join_labels, label_to_text
from rcpca._version import __version__
from rcpca.data.backends.source import StreamingSource
from rcpca.data.blocks import Blocks
from rcpca.data.rows import Rows, weight_rows
from rcpca.data.schema import Schema
from rcpca.engine import (
    EngineSettings,
    InMemoryStore,
    PartialScoreCovariances,
    PerBlock,
    Projection,
    ReducedAgreement,
    Solution,
    Store,
)
from rcpca.errors import ConvergenceWarning, DataError, warn
from rcpca.model.agreement import BlockAgreement, ObservedAgreement, correlate_block_scores
from rcpca.model.calibration import Calibrator, find_calibrated_blocks
from rcpca.model.explained_variance import compute_observed_matrices
from rcpca.model.fitted import FittedModel
from rcpca.model.interpretation import (
    GroupTables,
    PartialAxes,
    RowStatistics,
    compute_consensus_covariances,
    compute_explained_variance_matrices,
    compute_group_tables,
    compute_partial_axes,
    compute_response_covariances,
    compute_row_statistics,
)
from rcpca.model.prediction import Calibration, OffsetCovariances, Predictor, Target
from rcpca.model.samples import Sampler
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model, get_terms, is_supported
from rcpca.spec.terms import SUPER

T = TypeVar("T")


class _stored_property(Generic[T]):
    """A cached property that needs the training data, and is therefore saved with the fit.

    Its value lives in `FitRecord.cache`. A string there is the message of the DataError that kept
    it from being computed when the fit was saved, and is raised again on access.
    """

    def __init__(self, compute: Callable[["FitRecord"], T]) -> None:
        self.compute = compute
        self.name = compute.__name__

    def __get__(self, record: "FitRecord", _owner: object) -> T:
        if self.name not in record.cache:
            record.cache[self.name] = self.compute(record)
        value: T = record.cache[self.name]
        if isinstance(value, str):
            raise DataError(value)
        return value


@dataclass(frozen=True)
class FitRecord:
    """One fit: the model, the engine's solution, the training rows, and statistics on demand.

    A `caller` is what an error message names as needing the data: "bootstrap", "the summary".

    Attributes
    ----------
    requested_model : the model as the user wrote it, before ``.`` and `method` were resolved.
    rows : the training rows' labels, weights and groups, which are kept even without the data.
    training : the preprocessed training rows; None in a fit that was saved without its data.
    cache : the stored properties that have been computed or loaded so far, by name.
    reduced_agreement : computes RV coefficients from the engine's reduced blocks; None in a loaded
        fit.
    covariance_factor : for tall data, a small matrix R such that R'R is the covariance matrix.
    completed_explained_variance : the engine's explained variance, which counts imputed values, if
        that of `solution` is over the observed cells instead. Otherwise None.
    version : that of the rcpca which made the fit.
    """

    requested_model: Model
    fitted: FittedModel
    settings: EngineSettings
    solution: Solution
    rows: Rows
    training: Blocks | None
    cache: dict[str, Any]
    reduced_agreement: ReducedAgreement | None = None
    covariance_factor: Array | None = None
    completed_explained_variance: Array | None = None
    version: str = __version__

    @property
    def model(self) -> Model:
        """The resolved model, which names every block and gives each its mode."""
        return self.fitted.model

    @property
    def pipeline(self) -> Pipeline:
        return self.fitted.pipeline

    @property
    def schema(self) -> Schema:
        return self.fitted.pipeline.schema

    def is_same_fit(self, other: "FitRecord") -> bool:
        """Return True if two records have the same labels and solution, as a stored copy has."""
        if self is other:
            return True
        labels = zip(_list_labels(self), _list_labels(other), strict=True)
        arrays = zip(_list_estimates(self.solution), _list_estimates(other.solution), strict=True)
        return all(starmap(_is_same_index, labels)) and all(starmap(_is_close, arrays))

    # The training data.

    def require_training(self, caller: str) -> Blocks:
        """Return the preprocessed training rows, or raise a DataError if they were not saved."""
        if self.training is None:
            raise DataError(
                f"{caller} needs the data, and this fit was saved without it. Save it with "
                "rcpca.save(result, path, data=True), or fit again."
            )
        return self.training

    def require_dense_training(self, caller: str) -> Blocks:
        """Return the preprocessed training rows as one dense array, which must not be modified."""
        return self.require_training(caller).load_into_memory(caller)

    def make_sampler(self, caller: str) -> Sampler:
        """Return a sampler of the training rows, for bootstrap replicates or subsamples."""
        return Sampler(
            self.pipeline.recover_raw(self.require_dense_training(caller)),
            self.model,
            self.pipeline,
        )

    def precompute(self, source: StreamingSource) -> None:
        """Cache the scores and what prediction needs, since streamed data may change later."""
        if source.is_eager:
            _ = self.scores
        if self.model.response is not None:
            _ = self.prediction_covariances
            if source.can_change:
                _ = self.confusion_matrices

    # Scores.

    @_stored_property
    def scores(self) -> PerBlock:
        """The scores of the training rows, in memory."""
        return self.fitted.compute_scores(self.require_training("scores"))

    def select_projection(self, new_rows: Blocks) -> Projection:
        """Return the map from the blocks that new rows have to their scores and the consensus."""
        blocks = list(self.pipeline.locate_blocks(new_rows))
        if set(blocks) >= set(self.fitted.predictor_blocks):  # then no covariances are needed
            return self.fitted.projection.select_blocks(blocks, self.pipeline.column_slices)
        return self.predictor.make_projection(blocks)

    def compute_scores(self, new_rows: Blocks, partial: bool) -> PerBlock:
        """Return the scores of preprocessed new rows, in memory.

        With `partial`, a block that a row lacks is ignored instead of being used as imputed.
        """
        if partial and new_rows.find_absent_blocks(new_rows.schema.block_names) is not None:
            return self.predictor.score_incomplete_rows(new_rows)
        return self.fitted.compute_scores(new_rows, self.select_projection(new_rows))

    # Prediction.

    @_stored_property
    def prediction_covariances(self) -> PartialScoreCovariances:
        """The covariances in the training rows from which any block is predicted."""
        training = self.require_training("predicting")
        targets = self.pipeline.compute_targets(training)
        if targets is not None:
            return self.fitted.compute_covariances(
                training.get_weighted_store("predicting"), targets
            )
        x, divisor = self._get_compact_data("predicting")
        return self.fitted.compute_covariances(x, None, divisor)

    @_stored_property
    def offset_covariances(self) -> list[OffsetCovariances] | None:
        """For each block, the covariances of what groups and covariates predict of its classes."""
        blocks = range(len(self.model.blocks))
        if not (self.schema.group_labels or self.schema.covariate_encodings):
            return [{} for _ in blocks]
        training = self.require_training("predicting")
        targets = [Target(self.pipeline.get_target_pipeline(b, scale_groups=True)) for b in blocks]
        return [target.compute_offset_covariances(training) for target in targets]

    @cached_property
    def predictor(self) -> Predictor:
        """The predictor of any block from the others, before calibration."""
        return Predictor(self.fitted, self.prediction_covariances, self.offset_covariances)

    @_stored_property
    def calibrations(self) -> list[Calibration]:
        """The calibration of the class probabilities of each categorical block."""
        blocks = find_calibrated_blocks(self.fitted)
        if not blocks:
            return []
        try:
            calibrations, failures = self._make_calibrator().calibrate(blocks)
        except DataError as error:  # the training data has changed
            calibrations = []
            failures = dict.fromkeys(blocks, str(error).removesuffix("."))
        for reason in dict.fromkeys(failures.values()):
            names = [self.model.blocks[b] for b in failures if failures[b] == reason]
            warn(
                f"The probabilities of {join_labels(names)} are not calibrated, and may be far too "
                f"confident. That takes refits without some rows, and in one {reason}. Add rows, "
                "or fit a simpler model.",
                ConvergenceWarning,
            )
        return calibrations

    def _make_calibrator(self) -> Calibrator:
        training = self.require_training("predicting")
        training.check_unchanged("predicting")
        raw = self.pipeline.recover_raw_lazily(training)
        sampler = Sampler.for_folds(raw, self.model, self.pipeline)
        all_rows = np.arange(len(training))
        block_sizes = self.pipeline.varying_block_sizes
        return Calibrator(self.predictor, training, sampler, all_rows, block_sizes)

    def predict(self, block: int, preprocessed: Blocks) -> Array:
        """Predict a block from the other blocks of some rows, with calibrated probabilities."""
        predictor = self.predictor
        calibrations: Sequence[Calibration] = ()
        if block in find_calibrated_blocks(self.fitted):
            calibrations = self.calibrations
        return predictor.predict(block, preprocessed, calibrations)

    def get_observed_and_fitted(self, block: int, caller: str) -> tuple[Array, Array]:
        """Return a block's observed and fitted values in the training rows."""
        training = self.require_training(caller)
        return self.predictor.get_observed(block, training), self.predict(block, training)

    @_stored_property
    def response_r2(self) -> Array:
        """The training R^2 of each variable of the response; empty without a response."""
        if self.model.response is None:
            return np.empty(0)
        r2 = self.predictor.response_r2
        if self.rows.groups is None or self.offset_covariances is None:
            return r2
        # Groups may be scaled separately, and then the covariances understate the errors of a
        # group with a large variance. So use the residuals themselves.
        target = self.predictor.get_target(0)
        observed, fitted = self.get_observed_and_fitted(0, "the summary")
        unexplained = (
            self.rows.sample_weight @ safe_divide(observed - fitted, target.scaling.stds) ** 2
        )
        is_numeric = target.scaling.varying & ~target.encoding.is_indicator
        return np.where(is_numeric, 1 - unexplained, r2)

    @_stored_property
    def confusion_matrices(self) -> list[Array]:
        """The training confusion matrix of each categorical column of the response."""
        if self.model.response is None or not self.schema.encodings[self.model.response].categories:
            return []
        encoding = self.predictor.get_target(0).encoding
        observed, fitted = self.get_observed_and_fitted(0, "the summary")
        observed = observed[self.rows.sample_weight > 0]
        fitted = fitted[self.rows.sample_weight > 0]
        return [encoding.compute_confusion_matrix(observed, fitted, j) for j in encoding.categories]

    # Aids to interpretation.

    @cached_property
    def eigenvalues(self) -> Array | None:
        """For each component, the sum over blocks of cov(y_b, y)^2 / var(y).

        It is None without a superblock.
        """
        if not self.settings.design.has_superblock:
            return None
        if self.pipeline.has_kernels:
            stds = np.sqrt(self.rows.sample_weight @ self.scores.consensus**2)
        else:
            stds = np.diag(compute_consensus_covariances(self.fitted, self.solution))
        return sum_of_squares(self.solution.covariances / stds)

    @property
    def has_mfa_statistics(self) -> bool:
        """Whether `row_statistics` and `partial_axes` are available: an old file may lack them."""
        try:
            return self.row_statistics is not None and self.partial_axes is not None
        except DataError:
            return False

    @_stored_property
    def row_statistics(self) -> RowStatistics:
        """The partial scores and the cos^2 of the training rows."""
        caller = "a table of the rows"
        x = self.require_training(caller).get_verified_store(caller)
        x_compact, y_compact = self._get_compact_data_and_consensus(caller)
        return compute_row_statistics(self.fitted, x, x_compact, y_compact)

    @_stored_property
    def partial_axes(self) -> PartialAxes:
        """Each block's own principal components, correlated with the consensus."""
        x_compact, y_compact = self._get_compact_data_and_consensus("partial_axes")
        divisor = len(y_compact) if self.covariance_factor is None else 1
        sums_of_squares = self.pipeline.column_scales.stds**2 * divisor
        return compute_partial_axes(self.fitted, x_compact, y_compact, sums_of_squares)

    @_stored_property
    def explained_variance_matrices(self) -> Array:
        """For each block, the quadratic form giving the variance a rotated component explains."""
        if self.completed_explained_variance is not None:
            training = self.require_training("rotate")
            return compute_observed_matrices(self.fitted, training, self.scores.consensus)
        return compute_explained_variance_matrices(
            self.fitted, self.solution.loadings.consensus, lambda: self.require_training("rotate")
        )

    @_stored_property
    def response_covariances(self) -> Array | None:
        """What `vip` needs from the data if predictors are linked to each other; otherwise None.

        It is also None in a fit that an earlier release saved without its data.
        """
        design = self.settings.design
        has_other_links = design.response is not None and not design.is_response_star
        if not (has_other_links and is_supported(self.model, "vip")) or self.training is None:
            return None
        scores = PerBlock(
            [weight_rows(y, self.rows.weights) for y in self.scores.blocks],
            weight_rows(self.scores.consensus, self.rows.weights),
        )
        x = self.training.get_weighted_store("vip")
        return compute_response_covariances(self.fitted, x, scores)

    @_stored_property
    def group_tables(self) -> GroupTables:
        """The loadings and the explained variance within each group of rows."""
        if self.rows.groups is None:
            raise DataError("the fit has no groups.")
        training = self.require_training("the groups' tables")
        return compute_group_tables(self.fitted, training, self.rows.groups, self.scores.consensus)

    # Agreement between blocks.

    @_stored_property
    def undeflated_correlations(self) -> Array:
        """Blocks x components: correlations with the consensus, from the undeflated blocks."""
        return self._agreement.reduced.compute_undeflated_correlations()

    @_stored_property
    def chance_agreement_blocks(self) -> list[int]:
        """The blocks whose high agreement with the rest is what noise of their shape would give."""
        return self._agreement.find_chance_agreement()

    @_stored_property
    def within_block_scores(self) -> Array | None:
        """Blocks x rows x components, with each block imputed from itself; None if complete."""
        return self._agreement.compute_within_block_scores()

    @_stored_property
    def rv(self) -> Array:
        """The RV coefficients between the blocks, with the consensus last."""
        return self._agreement.compute_rv()

    @_stored_property
    def rv_adjusted(self) -> Array:
        """The adjusted RV between the blocks, and last of each block with all the others."""
        return self._agreement.compute_adjusted_rv()

    @cached_property
    def observed_agreement(self) -> ObservedAgreement:
        """The correlations between each two blocks' components, on the rows that have both."""
        scores = self.within_block_scores
        if scores is None:
            scores = np.array(self.fitted.projection.compute_within_block_scores(self.scores))
        return correlate_block_scores(scores, self.rows.observed_blocks, self.rows.weights)

    @cached_property
    def _agreement(self) -> BlockAgreement:
        if (
            self.reduced_agreement is None
        ):  # a loaded fit normally has these statistics in its cache
            raise DataError("this statistic was not stored with the fit. Fit again.")
        return BlockAgreement(
            self.reduced_agreement, self.fitted, self.require_training("this statistic")
        )

    # Weights, labels and optimality.

    @property
    def block_weights(self) -> Array:
        """Variables x components: each variable's weight in its own block, 0 if it is constant."""
        return self.pipeline.insert_constants(np.concatenate(self.solution.weights.blocks))

    @cached_property
    def declared_sparse_blocks(self) -> list[int]:
        """The blocks written as S(...), even if their bound lets them use every variable."""
        return [b for b, term in enumerate(get_terms(self.model)) if term.sparse]

    @cached_property
    def component_names(self) -> list[str]:
        """The names comp1, comp2, ..."""
        return make_component_names(self.settings.ncomp)

    @cached_property
    def block_index(self) -> pd.Index:
        """The names of the blocks, and then "super"."""
        return pd.Index([*self.model.blocks, SUPER], name="block")

    @cached_property
    def certified(self) -> list[bool]:
        """Whether each component is certified to be the global maximum."""
        pairs = zip(self.solution.reports, self.solution.converged, strict=True)
        return [bool(report.certified and converged) for report, converged in pairs]

    @property
    def iteration_counts(self) -> list[int]:
        """For each component, the number of iterations from its best start."""
        return [len(report.history) - 1 for report in self.solution.reports]

    @property
    def optimum_labels(self) -> list[str]:
        """For each component, "global" if it is certified, and otherwise "best found"."""
        return ["global" if is_certified else "best found" for is_certified in self.certified]

    @cached_property
    def upper_bounds(self) -> Array:
        """The certified upper bound on each component's criterion; inf where there is none."""
        gaps = np.array([report.optimality_gap for report in self.solution.reports])
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(np.isinf(gaps), np.inf, self.solution.criterion * (1 + gaps))

    def _get_compact_data(self, caller: str) -> tuple[Store, int]:
        """Return the smallest matrix X at hand, and d, such that X'X / d is the covariance."""
        if self.covariance_factor is not None:
            return InMemoryStore(self.covariance_factor), 1
        return self.require_training(caller).get_weighted_store(caller), len(self.rows)

    def _get_compact_data_and_consensus(self, caller: str) -> tuple[Store, Array]:
        """Return the matrix of `_get_compact_data`, and the consensus scores of its rows."""
        x, _ = self._get_compact_data(caller)
        if self.covariance_factor is None:
            return x, weight_rows(self.scores.consensus, self.rows.weights)
        return x, self.covariance_factor @ self.fitted.projection.weights.consensus


def make_component_names(ncomp: int) -> list[str]:
    return [f"comp{h}" for h in range(1, ncomp + 1)]


def _list_labels(record: FitRecord) -> list[pd.Index]:
    return [record.block_index, record.schema.variable_index, record.rows.labels]


def _list_estimates(solution: Solution) -> list[Array]:
    """Return the arrays that tell fits apart. Loadings alone do not, since they have no units."""
    arrays = [solution.covariances, solution.contributions]
    for per_block in (solution.weights, solution.loadings):
        arrays += [*per_block.blocks, per_block.consensus]
    return arrays


def _is_same_index(index: pd.Index, other: pd.Index) -> bool:
    """Return True for the same labels, even if storing them has changed their dtype."""
    return index.equals(other) or list(map(label_to_text, index)) == list(map(label_to_text, other))


def _is_close(values: Array, other: Array) -> bool:
    """Return True if two arrays are equal but for rounding, whatever their units."""
    tolerance = 1e-8 * np.abs(values).max(initial=0)
    return values.shape == other.shape and np.allclose(values, other, atol=tolerance)
