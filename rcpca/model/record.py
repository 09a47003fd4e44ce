"""Everything that is known about one fit, before it is labelled or put into words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from rcpca._linalg import Array, ratio
from rcpca._text import show
from rcpca.data.backends.source import Source
from rcpca.data.blocks import Blocks
from rcpca.data.context import weighted
from rcpca.data.rows import Rows
from rcpca.data.schema import Schema
from rcpca.engine import (
    Covariances,
    InMemory,
    PerBlock,
    Projection,
    ReducedBlocks,
    RefitError,
    Settings,
    Solution,
    Store,
)
from rcpca.errors import ConvergenceWarning, DataError, warn
from rcpca.model.agreement import Agreement, ObservedPairs, on_observed_rows
from rcpca.model.calibration import Calibration, blocks_with_classes
from rcpca.model.fitted import FittedModel
from rcpca.model.prediction import Offsets, Predictor, Target, Temperature
from rcpca.model.samples import Sampler
from rcpca.model.views import (
    BlockAxes,
    GroupTables,
    RowViews,
    block_axes,
    block_shares,
    group_tables,
    row_views,
)
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model, terms_of
from rcpca.spec.terms import SUPER

T = TypeVar("T")


class _measure(Generic[T]):
    """A property that takes the data to work out, and so is kept in `known`, and stored.

    Text in its place is the reason why it could not be had when the fit was saved.
    """

    def __init__(self, work_out: Callable[["FitRecord"], T]) -> None:
        self.work_out, self.name = work_out, work_out.__name__

    def __get__(self, record: "FitRecord", _: object) -> T:
        if self.name not in record.known:
            record.known[self.name] = self.work_out(record)
        value: T = record.known[self.name]
        if isinstance(value, str):
            raise DataError(value)
        return value


@dataclass(frozen=True)
class FitRecord:
    """A fit.

    Attributes
    ----------
    asked : the model as the user gave it.
    training : the prepared rows; None in a fit that was saved without its data.
    known : the measures that were stored, or have been worked out so far.
    reduced : the blocks as the engine had them; None in a fit that was loaded.
    factor_rows : for tall data, a few rows whose sums of products are its covariances.
    """

    asked: Model
    fitted: FittedModel
    settings: Settings
    solution: Solution
    rows: Rows
    training: Blocks | None
    known: dict[str, Any]
    reduced: ReducedBlocks | None = None
    factor_rows: Array | None = None

    @property
    def model(self) -> Model:
        """The model, spelled out."""
        return self.fitted.model

    @property
    def pipeline(self) -> Pipeline:
        return self.fitted.pipeline

    @property
    def schema(self) -> Schema:
        return self.fitted.pipeline.schema

    def is_same_fit(self, other: "FitRecord") -> bool:
        """Whether the two have the same loadings, as a fit and its stored copy do."""
        ours, theirs = self.solution.loadings.consensus, other.solution.loadings.consensus
        return ours.shape == theirs.shape and np.allclose(ours, theirs)

    def training_for(self, function: str) -> Blocks:
        """Return the data for a function that needs it."""
        if self.training is None:
            raise DataError(
                f"{function} needs the data, and this fit was saved without it. Save it with "
                "rcpca.save(result, path, data=True), or fit again."
            )
        return self.training

    def in_memory(self, function: str) -> Blocks:
        """Return the same as one array, which must not be written to."""
        return self.training_for(function).in_memory(function)

    def keep_apart_from(self, source: Source) -> None:
        """Work out now what must not depend on a source that may change."""
        if source.is_quick_to_read:
            _ = self.scores
        if self.model.response is not None:
            _ = self.covariances
            if source.may_change:
                _ = self.confusions

    @_measure
    def scores(self) -> PerBlock:
        """The scores, in memory."""
        return self.fitted.scores(self.training_for("scores"))

    @_measure
    def covariances(self) -> Covariances:
        """All that prediction needs of the training rows."""
        training = self.training_for("predicting")
        if (targets := self.pipeline.targets(training)) is not None:
            return self.fitted.covariances(training.weighted("predicting"), targets)
        x, divisor = self._covariant_rows("predicting")
        return self.fitted.covariances(x, None, divisor)

    @_measure
    def offsets(self) -> list[Offsets] | None:
        """For each block, what the prediction of its classes needs of any groups and covariates."""
        blocks = range(len(self.model.blocks))
        if not (self.schema.groups or self.schema.covariates):
            return [{} for _ in blocks]
        training = self.training_for("predicting")
        return [Target.of(self.pipeline, b).among_offsets(training) for b in blocks]

    @cached_property
    def predictor(self) -> Predictor:
        """What predicts from any of the blocks."""
        return Predictor(self.fitted, self.covariances, self.offsets)

    @_measure
    def temperatures(self) -> list[Temperature]:
        """What calibrates the probabilities of each block of classes, given each set of others."""
        found = []
        for b in blocks_with_classes(self.fitted):
            try:
                training = self.training_for("predicting")
                training.unchanged("predicting")
                raw = self.pipeline.raw(training)
                sampler = Sampler(raw, self.model, self.pipeline, in_folds=True)
                rows, widths = np.arange(len(training)), self.pipeline.varying_widths
                calibration = Calibration(self.predictor, b, training, sampler, rows, widths)
                found += calibration.temperatures()
            except (RefitError, DataError) as error:
                warn(
                    f"The probabilities of {show(self.model.blocks[b])} are not calibrated, and "
                    f"may be far too sure. That takes refits without some rows, and in one "
                    f"{str(error).removesuffix('.')}. Add rows, or fit a simpler model.",
                    ConvergenceWarning,
                )
        return found

    def expected(self, block: int, prepared: Blocks) -> Array:
        """Return what the other blocks of some rows expect of one: see `Predictor.expected`."""
        predictor = self.predictor
        temperatures: Sequence[Temperature] = ()
        if block in blocks_with_classes(self.fitted):
            temperatures = self.temperatures
        return predictor.expected(block, prepared, temperatures)

    def on_training_rows(self, block: int, function: str) -> tuple[Array, Array]:
        """Return a block's values in the fit's rows, and what all other predictors expect."""
        training = self.training_for(function)
        return self.predictor.observed(block, training), self.expected(block, training)

    def projection_for(self, new: Blocks) -> Projection:
        """Return the map from the blocks of new rows to their scores and to the consensus."""
        given = list(self.pipeline.places_in(new))
        if set(given) >= set(self.fitted.predictors):  # which needs nothing of the training rows
            return self.fitted.projection.of_blocks(given, self.pipeline.column_places)
        return self.predictor.projection(given)

    def scores_of(self, new: Blocks, partial: bool) -> PerBlock:
        """Return new rows' scores in memory. If `partial`, a block that a row lacks is not used."""
        if partial and new.absent(new.schema.names) is not None:
            return self.predictor.partial_scores(new)
        return self.fitted.scores(new, self.projection_for(new))

    @_measure
    def response_explained(self) -> Array:
        """The share of each response variable's variance that the predictions explain."""
        if self.model.response is None:
            return np.empty(0)
        shares, target = self.predictor.response_explained, self.predictor.target(0)
        if self.rows.groups is None or self.offsets is None:
            return shares
        # The errors of a group with a large spread count for more than the covariances tell.
        observed, expected = self.on_training_rows(0, "the summary")
        left = self.rows.shares @ ratio(observed - expected, target.scaling.spreads) ** 2
        return np.where(target.scaling.varying & ~target.encoding.indicators, 1 - left, shares)

    @_measure
    def confusions(self) -> list[Array]:
        """For each categorical column of a response, the training rows' confusion table."""
        if self.model.response is None or not self.schema.encodings[self.model.response].categories:
            return []
        encoding = self.predictor.target(0).encoding
        values = self.on_training_rows(0, "the summary")
        return [encoding.confusion(*values, j) for j in encoding.categories]

    @property
    def has_views(self) -> bool:
        """Whether the next two can be had. A file may hold neither them nor the data."""
        try:
            return self.row_views is not None and self.block_axes is not None
        except DataError:
            return False

    @_measure
    def row_views(self) -> RowViews:
        """The partial scores, and how well the components show each row."""
        x = self.training_for("a table of the rows").unchanged("a table of the rows")
        return row_views(self.fitted, x, *self._covariant_consensus("a table of the rows"))

    @_measure
    def block_axes(self) -> BlockAxes:
        """The blocks' own principal components."""
        x, y = self._covariant_consensus("partial_axes")
        divisor = len(y) if self.factor_rows is None else 1
        return block_axes(self.fitted, x, y, self.pipeline.column_sizes[0] ** 2 * divisor)

    @_measure
    def block_shares(self) -> Array:
        """Blocks x components x components: what any mix of the consensus explains of a block."""
        loadings = self.solution.loadings.consensus
        return block_shares(self.fitted, loadings, lambda: self.training_for("rotate"))

    @_measure
    def group_tables(self) -> GroupTables:
        """The loadings and the explained variance within each group."""
        if self.rows.groups is None:
            raise DataError("the fit has no groups.")
        training = self.training_for("the groups' tables")
        return group_tables(self.fitted, training, self.rows.groups, self.scores.consensus)

    @_measure
    def undeflated_correlations(self) -> Array:
        """Blocks x components."""
        return self._agreement.reduced.undeflated_correlations()

    @_measure
    def explained_by_shape(self) -> list[int]:
        """The blocks that agree with the rest no more than by chance, where chance is high."""
        return self._agreement.explained_by_shape()

    @_measure
    def own_scores(self) -> Array | None:
        """Blocks x rows x components, with gaps filled within each block; None without gaps."""
        return self._agreement.own_scores()

    @_measure
    def rv(self) -> Array:
        """The RV coefficients of the blocks and the consensus."""
        return self._agreement.rv()

    @_measure
    def rv_adjusted(self) -> Array:
        """The adjusted coefficients of the blocks, and last of each with all the others."""
        return self._agreement.rv_adjusted()

    @property
    def block_weights(self) -> Array:
        """All the variables x components: each one's weight in its own block."""
        return self.pipeline.with_constants(np.concatenate(self.solution.weights.blocks))

    @cached_property
    def sparse_terms(self) -> list[int]:
        """The blocks written as S(...), even if their bound lets them use every variable."""
        return [b for b, term in enumerate(terms_of(self.model)) if term.sparse]

    @cached_property
    def observed_pairs(self) -> ObservedPairs:
        """How each two blocks' components correlate, on the rows observed in both."""
        if (own := self.own_scores) is None:
            own = np.array(self.fitted.projection.of_own_variables(self.scores))
        return on_observed_rows(own, self.rows.observed, self.rows.weights)

    @cached_property
    def components(self) -> list[str]:
        """The components' names."""
        return component_names(self.settings.ncomp)

    @cached_property
    def block_index(self) -> pd.Index:
        """The blocks' names, and the superblock's."""
        return pd.Index([*self.model.blocks, SUPER], name="block")

    @cached_property
    def proved(self) -> list[bool]:
        """Whether each component is known to be the global maximum."""
        pairs = zip(self.solution.searches, self.solution.converged, strict=True)
        return [bool(search.proved and converged) for search, converged in pairs]

    @property
    def optima(self) -> list[str]:
        """The same in the words of every table."""
        return ["global" if proved else "best found" for proved in self.proved]

    @cached_property
    def upper_bounds(self) -> Array:
        """The proved bound on each component's criterion."""
        excess = np.array([search.excess for search in self.solution.searches])
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(np.isinf(excess), np.inf, self.solution.criterion * (1 + excess))

    @cached_property
    def _agreement(self) -> Agreement:
        if self.reduced is None:  # a stored fit has every measure that would come here
            raise DataError("this measure was not stored with the fit. Fit again.")
        return Agreement(self.reduced, self.fitted, self.training_for("this measure"))

    def _covariant_rows(self, function: str) -> tuple[Store, int]:
        """Return the fewest rows whose sums of products, over a divisor, are the covariances."""
        if self.factor_rows is not None:
            return InMemory(self.factor_rows), 1
        return self.training_for(function).weighted(function), len(self.rows)

    def _covariant_consensus(self, function: str) -> tuple[Store, Array]:
        x, _ = self._covariant_rows(function)
        if self.factor_rows is None:
            return x, weighted(self.scores.consensus, self.rows.weights)
        return x, self.factor_rows @ self.fitted.projection.direct.consensus


def component_names(number: int) -> list[str]:
    return [f"comp{h}" for h in range(1, number + 1)]
