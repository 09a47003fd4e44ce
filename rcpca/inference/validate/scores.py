"""The scores of a validation: that of a tuning, and those that go with it."""

import numpy as np

from rcpca._linalg import Array, Mask, Positions, ratio
from rcpca.inference.tune.scoring import (
    BalancedAccuracy,
    OfClasses,
    OfPredictions,
    PredictionError,
)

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
