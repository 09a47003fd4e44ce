"""How well the blocks agree on rows that the fit has not seen."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask, Positions, ratio, whitening
from rcpca.data.blocks import Blocks
from rcpca.engine import PerBlock, Refit, Settings, Store
from rcpca.errors import DataWarning, warn_each
from rcpca.model.prediction import Target
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sample
from rcpca.preprocess.imputation import Imputation
from rcpca.spec.model import Model, scalings_of


def agreement_on(record: FitRecord, new_data: object) -> float:
    """Return the score of a fit on new rows; NaN if it has one block."""
    fitted = replace(record.fitted, pipeline=record.pipeline.filling_gaps(Imputation.with_means))
    new = fitted.prepare(fitted.find(new_data).all_wanted(), allow_unseen=True)
    warn_each(new.rows.warnings, DataWarning)
    training = record.training_for("score").weighted("score")
    scores = block_scores(
        training, new.store, record.pipeline.column_places, fitted.projection.direct
    )
    pairs = record.settings.design.asks_to_agree
    return mean_correlation(scores, pairs)[0] if pairs.any() else np.nan


def block_scores(training: Store, new: Store, blocks: Sequence[slice], weights: PerBlock) -> Array:
    """Return new rows' block scores: components x blocks x rows.

    A block's scores are of its own variables alone, less its earlier ones, and are standardised
    as in training. Under global deflation the usual ones would hold parts of the other blocks.
    """
    pairs = zip(blocks, weights.blocks, strict=True)
    fitted = training.compute([training.block(b).times(w) for b, w in pairs])
    maps = [w @ whitening(y) for w, y in zip(weights.blocks, fitted, strict=True)]
    scores = new.compute([new.block(b).times(w) for b, w in zip(blocks, maps, strict=True)])
    return np.array(scores).transpose(2, 0, 1)


def mean_correlation(scores: Array, pairs: Mask) -> tuple[float, Array]:
    """Return the mean correlation of the `pairs` of blocks, and each row's influence on it."""
    z = ratio(scores, np.sqrt(np.mean(scores**2, axis=2, keepdims=True)))
    between = z @ z.swapaxes(1, 2) / scores.shape[2] * pairs
    # The influence of a row on one correlation r is z_a z_b - r (z_a^2 + z_b^2) / 2.
    influences = np.sum(z * (pairs @ z - z * between.sum(axis=2, keepdims=True)), axis=(0, 1))
    terms = len(scores) * pairs.sum()
    return float(between.sum() / terms), influences / terms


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


# A row whose own class gets less than this counts as if it got this, as in scikit-learn.
_LEAST_CHANCE = float(np.finfo(float).eps)


def scores_beside(first: OfPredictions) -> dict[str, OfPredictions]:
    """Return every score that suits a response, by its row of `Validation.scores`."""
    same = first.target, first.observed, first.model
    if isinstance(first, BalancedAccuracy):
        others = {"accuracy": Accuracy(*same), "auc": Auc(*same), "log_loss": LogLoss(*same)}
        return {"balanced_accuracy": first, **others}
    return {"rmse": first, "r2": RSquared(*same)}


class Accuracy(OfClasses):
    name = "accuracy"

    @property
    def meaning(self) -> str:
        return "the share of all the rows that are predicted rightly"

    def of_column(self, chances: Array, truth: Positions, shares: Array) -> tuple[float, Array]:
        return _mean((chances.argmax(axis=1) == truth).astype(float), shares)


class LogLoss(OfClasses):
    name = "log loss"
    sign = -1

    @property
    def meaning(self) -> str:
        return "minus the mean logarithm of the probability of a row's own level; less is better"

    def of_column(self, chances: Array, truth: Positions, shares: Array) -> tuple[float, Array]:
        return _mean(-np.log(chances[np.arange(len(truth)), truth].clip(_LEAST_CHANCE)), shares)


class Auc(OfClasses):
    """Each level against the rest, with DeLong's influences."""

    name = "AUC"

    @property
    def meaning(self) -> str:
        return (
            "the chance that a row of a level gets a higher probability of it than a row of "
            "another, averaged over the levels"
        )

    def of_column(self, chances: Array, truth: Positions, shares: Array) -> tuple[float, Array]:
        levels = np.flatnonzero(np.bincount(truth, shares))
        by_level = [_area(chances[:, k], truth == k, shares) for k in levels]
        areas, influences = zip(*by_level, strict=True)
        return float(np.mean(areas)), np.mean(influences, axis=0)


class RSquared(PredictionError):
    name = "R2"
    sign = 1

    @property
    def meaning(self) -> str:
        return "1 less the mean square error over the variance of the response"

    def pooled(self, outcomes: Array, shares: Array) -> tuple[float, Array]:
        errors, deviations = self.squares(outcomes), self.squares(shares @ self.observed)
        left = float(shares @ errors / (shares @ deviations))
        return 1 - left, _mean((left * deviations - errors) / (shares @ deviations), shares)[1]


def _mean(values: Array, shares: Array) -> tuple[float, Array]:
    mean = float(shares @ values)
    return mean, (values - mean) * shares * len(shares)


def _area(chances: Array, inside: Mask, shares: Array) -> tuple[float, Array]:
    ranks = np.unique(chances, return_inverse=True)[1]
    ours, theirs = (ratio(shares * side, float(shares @ side)) for side in (inside, ~inside))

    def below(masses: Array) -> Array:
        """The share of these rows that lie below each row, with half of those that tie with it."""
        at_rank = np.bincount(ranks, masses)
        return np.asarray((at_rank.cumsum() - at_rank / 2)[ranks])

    area = float(ours @ below(theirs))
    return area, len(shares) * (ours * (below(theirs) - area) + theirs * (1 - below(ours) - area))
