"""Predictions in the users' own units and levels, from the covariances that a fit keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._arguments import choice
from rcpca._linalg import Array, Positions, column_squares, ratio
from rcpca._text import show
from rcpca.data.backends.source import checked_scores
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context
from rcpca.data.schema import Encoding
from rcpca.engine import Covariances, Projection, Regression, class_probabilities
from rcpca.errors import SpecError
from rcpca.model.fitted import FittedModel
from rcpca.preprocess.pipeline import Pipeline
from rcpca.preprocess.scaling import Scaling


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

    @property
    def encoding(self) -> Encoding:
        (encoding,) = self.pipeline.schema.encodings.values()
        return encoding

    @property
    def scaling(self) -> Scaling:
        return self.pipeline.scaling

    def expected(self, features: Array, covariances: Array, context: Context) -> Array:
        """Return rows x variables: numbers in their own units, and for levels their probabilities.

        `covariances` are those of the block's scaled, varying variables with the features.
        """
        values = self.pipeline.undo(features @ covariances.T, context)
        slopes, means = self.unscaled(covariances), self.scaling.means + self.scaling.remainders
        for place in (self.encoding.places[j] for j in self.encoding.categories):
            values[:, place] = class_probabilities(features, slopes[place], means[place].clip(0))
        return values

    def unscaled(self, slopes: Array) -> Array:
        """Return a row for each variable in its own units, from one for each that varies."""
        return self.pipeline.with_constants(
            slopes / self.scaling.factors[self.scaling.varying, None]
        )

    def classes(self, values: Array, column: int) -> Positions:
        """Return the position of each row's level in a categorical column; -1 if it has none."""
        own = values[:, self.encoding.places[column]]
        return np.where(np.isnan(own[:, 0]), -1, own.argmax(axis=1))

    def confusion(self, observed: Array, expected: Array, column: int) -> Array:
        """Count the rows by their observed and their predicted level in a categorical column."""
        truth, guess = self.classes(observed, column), self.classes(expected, column)
        counts = np.zeros((len(self.encoding.categories[column]),) * 2)
        np.add.at(counts, (truth[truth >= 0], guess[truth >= 0]), 1)
        return counts

    def table(self, values: Array, rows: pd.Index) -> pd.DataFrame:
        """Return the block's own columns, with the most probable level in each categorical one."""
        encoding = self.encoding
        firsts = [place.start for place in encoding.places]
        table = pd.DataFrame(values[:, firsts], rows.copy(), encoding.columns.copy())
        for j, levels in encoding.categories.items():
            labels = pd.Index(levels, tupleize_cols=False)
            table.isetitem(j, labels.take(self.classes(values, j)).array)
        return table


@dataclass(frozen=True)
class Predictor:
    """A fitted model, and the covariances of what its blocks yield on its training rows."""

    fitted: FittedModel
    known: Covariances

    def target(self, block: int) -> Target:
        return Target(self.fitted.pipeline.of_blocks([block]).for_targets())

    def expected(self, block: int, prepared: Blocks) -> Array:
        """Return what the other predictors that rows have expect of a block: see `Target`."""
        places, x = self.fitted.pipeline.places_in(prepared), prepared.store
        given = [b for b in self.fitted.others_than(block) if b in places]
        regression = self._regression(given)
        features = regression.features(x, [places[b] for b in given])
        covariances = regression.covariances[self.fitted.pipeline.varying_places[block]]
        return self.target(block).expected(
            checked_scores(features, x, prepared.labels), covariances, prepared.context
        )

    def on_training_rows(self, block: int, training: Blocks) -> tuple[Array, Array]:
        """Return a block's values in the fit's rows, and what all other predictors expect."""
        pipeline = self.fitted.pipeline
        if training.raw is not None:
            observed = training.raw.values[:, pipeline.schema.places[block]].copy()
        else:
            own = training.store.block(pipeline.column_places[block]).dense()
            observed = pipeline.of_blocks([block]).undo(own, training.context)
        return observed, self.expected(block, training)

    def projection(self, given: Sequence[int]) -> Projection:
        """Return the map from some blocks to their scores, and to the consensus that they imply."""
        places = self.fitted.pipeline.column_places
        return self._regression(given).projection(self.fitted.projection, given, places)

    @cached_property
    def coefficients(self) -> tuple[Array, Array]:
        """Slopes, predictors' variables x response's, and intercepts, in their own units.

        Any covariates come after the predictors' variables.
        """
        pipeline, target = self.fitted.pipeline.of_blocks(self.fitted.predictors), self.target(0)
        maps = np.vstack(self._regression(self.fitted.predictors).maps)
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
        covariances = self._regression(self.fitted.predictors).covariances
        return self.target(0).unscaled(covariances[self.fitted.pipeline.varying_places[0]])

    def _regression(self, given: Sequence[int]) -> Regression:
        deflation = self.fitted.model.options.deflation
        return Regression.on(given, self.fitted.yields, self.known, deflation)
