"""Predictions in the users' own units and levels, from the covariances that a fit keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rcpca._arguments import choice
from rcpca._linalg import Array, column_squares, ratio
from rcpca._text import show
from rcpca.data import streaming
from rcpca.data.context import Context
from rcpca.data.new_rows import NewRows
from rcpca.data.schema import Encoding
from rcpca.data.steps import Steps
from rcpca.data.training import Training
from rcpca.engine import Covariances, Projection, Regression, class_probabilities
from rcpca.errors import SpecError
from rcpca.model.fitted import FittedModel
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
    if name in fitted.recipe.matrices:
        raise SpecError(
            f"block {show(name)} is a matrix between the rows, so it has no variables to predict. "
            "Use transform for the scores of new rows."
        )
    return model.blocks.index(name)


def without_coefficients(fitted: FittedModel) -> str | None:
    """Return why the predictions are not one linear function of the variables, if so."""
    if fitted.model.response is None:
        return (
            "only a fit with a response has coefficients and intercepts. Put the block to be "
            "predicted on the left of '~', or use predict(new_data, block=...)."
        )
    if any(b in fitted.recipe.kernels for b in fitted.predictors) or fitted.recipe.matrices:
        return "a fit with a kernel block, K(...), has no coefficients or intercepts. Use predict."
    if fitted.model.options.groups is not None:
        return (
            "under groups each group has its own centre and scale, so there is no one table of "
            "coefficients or intercepts. Use predict, or fit with adjust in place of groups."
        )
    return None


@dataclass(frozen=True)
class Target:
    """A block that is to be predicted."""

    encoding: Encoding
    steps: Steps

    @property
    def scaling(self) -> Scaling:
        return self.steps.scaling

    def expected(self, features: Array, covariances: Array, context: Context) -> Array:
        """Return rows x variables: numbers in their own units, and for levels their probabilities.

        `covariances` are those of the block's scaled, varying variables with the features.
        """
        values, slopes = self.scaling.restore(features @ covariances.T), self.unscaled(covariances)
        values += self.steps.offsets(context, len(values))
        for place in (self.encoding.places[j] for j in self.encoding.categories):
            shares = (self.scaling.means + self.scaling.remainders)[place].clip(0)
            values[:, place] = class_probabilities(features, slopes[place], shares)
        return values

    def unscaled(self, slopes: Array) -> Array:
        """Return a row for each variable in its own units, from one for each that varies."""
        varying = self.scaling.varying
        full = np.zeros((len(varying), slopes.shape[1]))
        full[varying] = slopes / self.scaling.factors[varying, None]
        return full

    def classes(self, values: Array, column: int) -> NDArray[np.intp]:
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
        recipe = self.fitted.recipe.of_blocks([block])
        return Target(recipe.encodings[self.fitted.model.blocks[block]], recipe)

    def expected(self, block: int, new: NewRows) -> Array:
        """Return what is expected of a block in new rows, as `Target.expected` has it."""
        regression = self._regression(new.given)
        features = regression.features(new.x, new.recipe.columns)
        if new.x.is_lazy:
            streaming.check_finite(features, new.rows)
        return self._expected(block, regression, features, new.context)

    def on_training_rows(self, block: int, training: Training) -> tuple[Array, Array]:
        """Return a block's values in the fit's rows, and what all other predictors expect."""
        recipe, given, x = self.fitted.recipe, self.fitted.others_than(block), training.x
        regression = self._regression(given)
        features = regression.features(x, [recipe.columns[b] for b in given])
        if training.original is None:
            observed = self.target(block).scaling.restore(x.block(recipe.blocks[block]).dense())
        else:
            observed = training.original[:, recipe.places[block]].copy()
        if training.imputed is not None:
            observed[training.imputed[:, recipe.places[block]]] = np.nan
        return observed, self._expected(block, regression, features, training.context)

    def projection(self, given: Sequence[int]) -> Projection:
        """Return the map from some blocks to their scores, and to the consensus that they imply."""
        places = self.fitted.recipe.columns
        return self._regression(given).projection(self.fitted.projection, given, places)

    @cached_property
    def coefficients(self) -> tuple[Array, Array]:
        """Slopes, predictors' variables x response's, and intercepts, in their own units.

        Any covariates come after the predictors' variables.
        """
        recipe = self.fitted.recipe.of_blocks(self.fitted.predictors)
        # The response is the first block.
        regression, target = self._regression(self.fitted.predictors), self.target(0)
        per_feature = target.unscaled(regression.covariances[self.fitted.recipe.blocks[0]])
        slopes = recipe.with_constants(np.vstack(regression.maps) @ per_feature.T)
        slopes *= recipe.scaling.factors[:, None]
        theirs, ours = (each.means + each.remainders for each in (recipe.scaling, target.scaling))
        intercepts = ours - theirs @ slopes
        if recipe.adjustment is not None and target.steps.adjustment is not None:
            # The covariates' own slopes, less what reaches the response through the predictors.
            direct = target.steps.adjustment.slopes - recipe.adjustment.slopes @ slopes
            slopes = np.vstack([slopes, direct])
            intercepts -= recipe.adjustment.covariate_means @ direct
        return slopes + 0.0, intercepts

    @cached_property
    def response_explained(self) -> Array:
        """The share of each response variable's variance that the predictions explain."""
        target, regression = self.target(0), self._regression(self.fitted.predictors)
        slopes = target.unscaled(regression.covariances[self.fitted.recipe.blocks[0]])
        return column_squares(ratio(slopes.T, target.scaling.spreads)).clip(0, 1)

    def _regression(self, given: Sequence[int]) -> Regression:
        return Regression.on(
            given, self.fitted.yields, self.known, self.fitted.model.options.deflation
        )

    def _expected(
        self, block: int, regression: Regression, features: Array, context: Context
    ) -> Array:
        covariances = regression.covariances[self.fitted.recipe.blocks[block]]
        return self.target(block).expected(features, covariances, context)
