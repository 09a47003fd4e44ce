"""Predictions in the users' own units and levels, from the covariances that a fit keeps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rcpca._arguments import choice
from rcpca._linalg import Array, Positions, column_squares, columns_in, ratio, slices
from rcpca._text import show
from rcpca.data.backends.source import checked_scores
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context, shares_of
from rcpca.data.schema import Encoding
from rcpca.engine import (
    Covariances,
    Evidence,
    InMemory,
    PerBlock,
    Projection,
    Regression,
    Store,
    with_offsets,
)
from rcpca.errors import DataWarning, SpecError, warn
from rcpca.model.fitted import FittedModel
from rcpca.preprocess.pipeline import Pipeline
from rcpca.preprocess.scaling import Scaling
from rcpca.spec.model import scalings_of

# For each categorical column of a block, the covariances of what the groups and the covariates
# expect of its indicators. A model that has neither has none.
Offsets: TypeAlias = Mapping[int, Array]

# The positions of the blocks from which a row is predicted, in order.
Given: TypeAlias = tuple[int, ...]


class Temperature(NamedTuple):
    """The relative temperature of each categorical column of a block, given some others."""

    block: int
    given: Given
    values: Array


def temperature_among(known: Sequence[Temperature], block: int, given: Given) -> Array | None:
    """Return the values for these blocks; None if the probabilities are not calibrated.

    A set that has none of its own is trusted no more than the best of its blocks alone, and no more
    than the sets that hold it.
    """
    by_set = {each.given: each.values for each in known if each.block == block}
    if given in by_set:
        return by_set[given]
    bounds = [values for others, values in by_set.items() if set(given) <= set(others)]
    if alone := [by_set[b,] for b in given if (b,) in by_set]:
        bounds.append(np.min(alone, axis=0))
    return np.max(bounds or list(by_set.values()), axis=0) if by_set else None


def block_to_predict(fitted: FittedModel, function: str, block: object) -> int:
    """Return the position of the argument `block`, which by default is the response."""
    model = fitted.model
    if block is None and model.response is None:
        raise SpecError(
            f"this fit has no response, so {function} must be told what to predict, as in "
            f"block={show(model.blocks[-1])}."
        )
    name = model.blocks[0] if block is None else choice("block", block, model.blocks)
    if name in fitted.pipeline.schema.matrices:
        raise SpecError(
            f"block {show(name)} is a matrix between the rows, so it has no variables to predict. "
            "Use transform for the scores of new rows."
        )
    return model.blocks.index(name)


@dataclass(frozen=True)
class Target:
    """A block that is to be predicted, as the pipeline of its targets alone."""

    pipeline: Pipeline

    @classmethod
    def of(cls, pipeline: Pipeline, block: int, with_spreads: bool = True) -> "Target":
        return cls(pipeline.of_target(block, with_spreads))

    @property
    def encoding(self) -> Encoding:
        (encoding,) = self.pipeline.schema.encodings.values()
        return encoding

    @property
    def scaling(self) -> Scaling:
        return self.pipeline.scaling

    @property
    def levels(self) -> pd.Index:
        """Those of the one categorical column, or else (column, level) for all of them."""
        columns, categories = self.encoding.columns, self.encoding.categories
        pairs = [(columns[j], level) for j, levels in categories.items() for level in levels]
        if len(categories) == 1:
            return pd.Index([level for _, level in pairs], name=pairs[0][0], tupleize_cols=False)
        return pd.MultiIndex.from_tuples(pairs, names=["column", "level"])

    def evidence(
        self, features: Array, covariances: Array, context: Context, known: Offsets
    ) -> list[Evidence]:
        """Return what the features, and any groups and covariates, say of each categorical column.

        `covariances` are those of the block's scaled, varying variables with the features.
        """
        slopes, found = self.unscaled(covariances), []
        offsets = self._offsets(context, len(features)) if known else None
        for j in self.encoding.categories:
            place = self.encoding.places[j]
            both = features, slopes[place]
            if offsets is not None:
                both = with_offsets(*both, offsets[:, place], known[j])
            found.append(Evidence.of(*both, self._means[place]))
        return found

    def among_offsets(self, training: Blocks) -> Offsets:
        """Return what `expected` must know of the training rows' groups and covariates."""
        if not (training.context.adjusts and self.encoding.categories):
            return {}
        roots = np.sqrt(shares_of(training.context.weights, len(training)))
        offsets = self._offsets(training.context, len(training)) * roots[:, None]
        places = {j: self.encoding.places[j] for j in self.encoding.categories}
        return {j: offsets[:, place].T @ offsets[:, place] for j, place in places.items()}

    def unscaled(self, slopes: Array) -> Array:
        """Return a row for each variable in its own units, from one for each that varies."""
        return self.pipeline.with_constants(
            slopes / self.scaling.factors[self.scaling.varying, None]
        )

    @property
    def _means(self) -> Array:
        return self.scaling.means + self.scaling.remainders

    def _offsets(self, context: Context, n: int) -> Array:
        return self.pipeline.undo(np.zeros((n, self.pipeline.n_varying)), context) - self._means


@dataclass(frozen=True)
class Predictor:
    """A fitted model, and the covariances of what its blocks yield on its training rows.

    A fit that 0.2.0 stored with groups or covariates has no `offsets`, and predicts as it did.
    """

    fitted: FittedModel
    known: Covariances
    offsets: Sequence[Offsets] | None

    def target(self, block: int) -> Target:
        return Target.of(self.fitted.pipeline, block, with_spreads=self.offsets is not None)

    def expected(self, block: int, prepared: Blocks, temperatures: Sequence[Temperature]) -> Array:
        """Return what the other predictors that each row has expect of a block's variables.

        Numbers are in their own units, and a level gets its probability.
        """
        pipeline, target = self.fitted.pipeline, self.target(block)
        places, offsets = pipeline.places_in(prepared), self._offsets_of(block)
        values = np.empty((len(prepared), target.encoding.width))
        for given, rows, x in self._by_blocks_given(prepared, self.fitted.others_than(block)):
            regression = self.regression(given)
            features = regression.features(x, [places[b] for b in given])
            if x.is_lazy:  # to pick out the labels is dear beside a small refit
                checked_scores(features, x, prepared.labels[rows])
            covariances = regression.covariances[pipeline.varying_places[block]]
            own = temperature_among(temperatures, block, tuple(given))
            context = prepared.context.take(rows)
            values[rows] = self._values(target, features, covariances, context, offsets, own)
        return values

    def guessed(self, block: int, prepared: Blocks) -> Array:
        """Return what `expected` would without any predictor: by the groups and the covariates."""
        target, offsets = self.target(block), self._offsets_of(block)
        features = np.empty((len(prepared), 0))
        covariances = np.empty((target.pipeline.n_varying, 0))
        return self._values(target, features, covariances, prepared.context, offsets, None)

    def evidence(self, block: int, prepared: Blocks, sets: Sequence[Given]) -> list[list[Evidence]]:
        """Return what each set of the rows' blocks says of each categorical column of a block."""
        pipeline, x, yields = self.fitted.pipeline, prepared.store, self.fitted.yields
        places = {b: p for b, p in pipeline.places_in(prepared).items() if p.stop > p.start}
        products = x.compute([x.block(place).times(yields[b]) for b, place in places.items()])
        yielded = dict(zip(places, products, strict=True))
        nothing = np.zeros((len(prepared), yields[0].shape[1]))
        target = self.target(block)
        found = []
        for given in sets:
            regression = self.regression(given)
            features = np.hstack([yielded.get(b, nothing) for b in given]) @ regression.mix
            covariances = regression.covariances[pipeline.varying_places[block]]
            found.append(
                target.evidence(features, covariances, prepared.context, self._offsets_of(block))
            )
        return found

    def partial_scores(self, prepared: Blocks) -> PerBlock:
        """Return the consensus that each row's own blocks imply, and NaN for those it lacks."""
        places, ncomp = self.fitted.pipeline.places_in(prepared), self.fitted.model.options.ncomp
        blocks = {b: np.full((len(prepared), ncomp), np.nan) for b in places}
        consensus = np.empty((len(prepared), ncomp))
        for given, rows, x in self._by_blocks_given(prepared, list(places)):
            columns = columns_in([places[b] for b in given], x.shape[1])
            own = slices(places[b].stop - places[b].start for b in given)
            scores = self.projection(given).scores(InMemory(x.dense()[:, columns]), own)
            consensus[rows] = checked_scores(scores.consensus, x, prepared.labels[rows])
            for b, values in zip(given, scores.blocks, strict=True):
                blocks[b][rows] = values
        return PerBlock(list(blocks.values()), consensus)

    def observed(self, block: int, training: Blocks) -> Array:
        """Return a block's values in the fit's rows."""
        pipeline = self.fitted.pipeline
        if training.raw is not None and training.source is None:
            return pipeline.of_blocks([block]).transformed(training.raw.of_blocks([block])).values
        own = training.store.block(pipeline.column_places[block]).dense()
        return pipeline.of_blocks([block]).undo(own, training.context)

    def projection(self, given: Sequence[int]) -> Projection:
        """Return the map from some blocks to their scores, and to the consensus that they imply."""
        places = self.fitted.pipeline.column_places
        if given == self.fitted.predictors:
            return self.fitted.projection.of_blocks(given, places)
        return self.regression(given).projection(self.fitted.projection, given, places)

    @cached_property
    def coefficients(self) -> tuple[Array, Array]:
        """Slopes, predictors' variables x response's, and intercepts, in their own units.

        Any covariates come after the predictors' variables.
        """
        pipeline, target = self.fitted.pipeline.of_blocks(self.fitted.predictors), self.target(0)
        maps = np.vstack(self.regression(self.fitted.predictors).maps)
        slopes = pipeline.with_constants(maps @ self._response_slopes.T)
        slopes *= pipeline.scaling.factors[:, None]
        # Rows at the centre of the predictors are predicted at the centre of the response. Where
        # those centres lie for covariates of 0, and of 1 each in turn, gives the rest.
        q = sum(each.width for each in pipeline.schema.covariates.values())
        context = Context(covariates=np.eye(q + 1, q, -1) if q else None)
        theirs, ours = (
            each.undo(np.zeros((q + 1, each.n_varying)), context)
            for each in (pipeline.for_targets(), target.pipeline)
        )
        theirs = np.nan_to_num(theirs)  # a variable that had no value has no centre, and no slope
        direct = (ours[1:] - ours[0]) - (theirs[1:] - theirs[0]) @ slopes
        return np.vstack([slopes, direct]) + 0.0, ours[0] - theirs[0] @ slopes

    @cached_property
    def response_explained(self) -> Array:
        """The share of each response variable's variance that the predictions explain."""
        spreads = self.target(0).scaling.spreads
        return column_squares(ratio(self._response_slopes.T, spreads)).clip(0, 1)

    @cached_property
    def _response_slopes(self) -> Array:
        """Of the response's variables, in their own units, on what all the predictors yield."""
        covariances = self.regression(self.fitted.predictors).covariances
        return self.target(0).unscaled(covariances[self.fitted.pipeline.varying_places[0]])

    def regression(self, given: Sequence[int]) -> Regression:
        """Return the regression on what some blocks yield."""
        deflation = self.fitted.model.options.deflation
        return Regression.on(given, self.fitted.yields, self.known, deflation)

    def _by_blocks_given(
        self, prepared: Blocks, usable: Sequence[int]
    ) -> Iterator[tuple[list[int], Positions | slice, Store]]:
        """Yield each set of the `usable` blocks that some rows have, those rows and their columns.

        A row with none of them goes by its filled cells.
        """
        names = self.fitted.model.blocks
        blocks = [b for b in usable if names[b] in prepared.schema.encodings]
        if (absent := prepared.absent([names[b] for b in blocks])) is None:
            yield blocks, slice(None), prepared.store
            return
        patterns, codes = np.unique(absent, axis=0, return_inverse=True)
        for k, pattern in enumerate(patterns):
            rows = np.flatnonzero(codes.ravel() == k)
            given = [b for b, lacks in zip(blocks, pattern, strict=True) if not lacks]
            yield given or blocks, rows, InMemory(prepared.store.dense()[rows])

    def _values(
        self,
        target: Target,
        features: Array,
        covariances: Array,
        context: Context,
        offsets: Offsets,
        temperature: Array | None,
    ) -> Array:
        values, encoding = target.pipeline.undo(features @ covariances.T, context), target.encoding
        if not encoding.categories:
            return values
        equal_priors = self.fitted.model.options.priors == "equal"
        evidence = target.evidence(features, covariances, context, offsets)
        for k, j in enumerate(encoding.categories):
            if evidence[k].shares.any():  # or the column had no value
                own = None if temperature is None else temperature[k]
                values[:, encoding.places[j]] = evidence[k].probabilities(own, equal_priors)
        return values

    def _offsets_of(self, block: int) -> Offsets:
        if self.offsets is not None:
            return self.offsets[block]
        model = self.fitted.model
        is_scaled_in_groups = model.options.groups and scalings_of(model)[block][0] is True
        if is_scaled_in_groups or self.target(block).encoding.categories:
            warn(
                "This fit was stored by rcpca 0.2.0, and predicts as it did then: classes without "
                "the groups and covariates, numbers without their group's spread. Fit it again.",
                DataWarning,
            )
        return {}
