"""The three scores of a tuning: agreement between blocks, error of prediction, and accuracy.

Each takes something from every fold's refit, and pools that over the folds. Besides the score, that
gives each row's influence on it, from which its standard error follows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask, Positions, ratio
from rcpca.data.blocks import Blocks
from rcpca.engine import Refit, Settings
from rcpca.inference.tune.held_out_scores import block_scores, mean_correlation
from rcpca.model.prediction import Target
from rcpca.model.samples import Sample
from rcpca.preprocess.imputation import Imputation
from rcpca.spec.model import Model, scalings_of

# Classes are unequal if the largest is over this many times the smallest.
_UNEQUAL = 1.5


class Score(ABC):
    """A way to score held-out rows. `sign` is 1 where more is better."""

    name: ClassVar[str]
    sign: ClassVar[int] = 1

    @property
    @abstractmethod
    def meaning(self) -> str:
        """What it is, to follow "The score is"."""

    @abstractmethod
    def prepare(self, held_out: Blocks, sample: Sample) -> Blocks:
        """Return held-out rows, prepared without what could flatter the score."""

    @abstractmethod
    def outcome(self, sample: Sample, refit: Refit, settings: Settings, new: Blocks) -> Array:
        """Return what the refit's first `settings.ncomp` components make of each prepared row."""

    @abstractmethod
    def pooled(self, outcomes: Array, shares: Array) -> tuple[float, Array]:
        """Return the score of the outcomes of rows with these shares, and each one's influence."""

    def of_rows(self, rows: Positions) -> Self:
        """Return the score of some of the rows."""
        return self

    @property
    def has_unequal_classes(self) -> bool:
        """Whether the priors of the predictions favour some classes much."""
        return False

    def variance_factor(self, folds: int) -> float:
        """Return by how much the score's variance exceeds that of independent rows.

        Each row helps to fit all the other folds. On pure noise each two rows enter the score
        twice, once in either role, which makes it 2. Many folds are more alike still: it comes to
        about the root of their number. With a strong signal the weights depend less on any one
        row, and the factor errs on the safe side.
        """
        return max(2, float(np.sqrt(folds)))


@dataclass
class Agreement(Score):
    """The mean correlation of the `pairs` of blocks, over so many components."""

    pairs: Mask
    ncomp: int
    name = "correlation between blocks"

    @property
    def meaning(self) -> str:
        return "the mean correlation between the components of two linked blocks"

    def prepare(self, held_out: Blocks, sample: Sample) -> Blocks:
        # A cell predicted from the other blocks would agree with them, so it takes the mean.
        return sample.pipeline.filling_gaps(Imputation.with_means).apply(held_out)

    def outcome(self, sample: Sample, refit: Refit, settings: Settings, new: Blocks) -> Array:
        data, scores = sample.data, np.zeros((self.ncomp, len(self.pairs), len(new)))
        found = block_scores(data.x, new.store, data.blocks, refit.weights)
        scores[: settings.ncomp, sample.live] = found[: settings.ncomp]
        return scores.transpose(2, 0, 1)

    def pooled(self, outcomes: Array, shares: Array) -> tuple[float, Array]:
        return mean_correlation(outcomes.transpose(1, 2, 0) * np.sqrt(shares), self.pairs)


@dataclass
class OfPredictions(Score):
    """A score of the predictions of a response, whose variables in all the rows are `observed`."""

    target: Target
    observed: Array
    model: Model

    def prepare(self, held_out: Blocks, sample: Sample) -> Blocks:
        return sample.prepare(held_out, range(1, len(self.model.blocks)))

    def of_rows(self, rows: Positions) -> Self:
        return replace(self, observed=self.observed[rows])

    @property
    def has_unequal_classes(self) -> bool:
        encoding = self.target.encoding
        sizes = [self.target.scaling.means[encoding.places[j]] for j in encoding.categories]
        is_unequal = any(each.max() > _UNEQUAL * each.min() for each in sizes)
        return is_unequal and self.model.options.priors == "observed"

    def outcome(self, sample: Sample, refit: Refit, settings: Settings, new: Blocks) -> Array:
        # A temperature would take five more refits, and under equal priors it changes no class.
        return sample.predictor(self.model, refit, ncomp=settings.ncomp).expected(0, new, ())

    def variance_factor(self, folds: int) -> float:
        """A row's own error is most of it here; vignettes/inference.md has the calibration."""
        return 1.4


class PredictionError(OfPredictions):
    """The root mean square error. Several variables that the fit scales count alike."""

    name = "RMSE"
    sign = -1

    @property
    def meaning(self) -> str:
        units = "standard deviations" if self._is_standardised else "its own units"
        return f"the root mean square error of the predicted response, in {units}"

    def pooled(self, outcomes: Array, shares: Array) -> tuple[float, Array]:
        squares = self.squares(outcomes)
        rmse = float(np.sqrt(shares @ squares))
        return rmse, ratio(squares - rmse**2, 2 * rmse) * shares * len(shares)

    def squares(self, outcomes: Array) -> Array:
        """Return each row's mean square error."""
        scaling, errors = self.target.scaling, outcomes - self.observed
        if self._is_standardised:
            errors = ratio(errors, scaling.spreads)
        return np.asarray(np.mean(errors[:, scaling.varying] ** 2, axis=1))

    @property
    def _is_standardised(self) -> bool:
        encoding, (scale, _) = self.target.encoding, scalings_of(self.model)[0]
        return encoding.width > 1 and (scale is True or bool(encoding.categories))


class OfClasses(OfPredictions):
    """A score of each categorical column, averaged over those that vary."""

    @abstractmethod
    def of_column(self, chances: Array, truth: Positions, shares: Array) -> tuple[float, Array]:
        """Return what `pooled` does, for the rows' probabilities and levels in one column."""

    def pooled(self, outcomes: Array, shares: Array) -> tuple[float, Array]:
        encoding, places = self.target.encoding, self.target.encoding.places
        columns = [
            self.of_column(outcomes[:, places[j]], encoding.classes(self.observed, j), shares)
            for j in encoding.categories
            if self.target.scaling.varying[places[j]].any()
        ]
        scores, influences = zip(*columns, strict=True)
        return float(np.mean(scores)), np.mean(influences, axis=0)


class BalancedAccuracy(OfClasses):
    """The share of each level's rows that are predicted rightly, averaged over the levels."""

    name = "balanced accuracy"

    @property
    def meaning(self) -> str:
        return "the share of each level's rows that are predicted rightly, averaged over the levels"

    def of_column(self, chances: Array, truth: Positions, shares: Array) -> tuple[float, Array]:
        right, totals = chances.argmax(axis=1) == truth, np.bincount(truth, shares)
        recalls = ratio(np.bincount(truth, shares * right), totals)
        levels = np.count_nonzero(totals)
        influences = (right - recalls[truth]) * ratio(shares, totals[truth]) * len(truth) / levels
        return float(recalls.sum() / levels), influences


def score_of_response(target: Target, observed: Array, model: Model) -> Score:
    """Return the accuracy for a response that is all categories, and else the error."""
    if target.encoding.is_categorical:
        return BalancedAccuracy(target, observed, model)
    return PredictionError(target, observed, model)
