"""Classes from features: a linear discriminant analysis, and the temperature that calibrates it."""

from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Positions, ratio
from rcpca.engine.refit import RefitError

# A share or a variance below this is rounding.
_NOTHING = 1e-12

# At this relative temperature the probabilities are the priors, but still put rows in order.
_HOTTEST = 1000

# Temperatures are tried in these steps of their logarithm, each around the best of the last.
_STEPS = (1, 1 / 4, 1 / 16, 1 / 64)


class Evidence(NamedTuple):
    """What a discriminant analysis makes of some rows.

    Attributes
    ----------
    log_likelihoods : (n, K) up to a constant in each row.
    shares : (K,) of the classes among the training rows.
    sharpness : the classes' separation in units of the variance within them, over that in units of
        the whole variance. It is at least 1, and grows without bound as components come to fit the
        training rows. A temperature is *relative* if it is divided by this. Only then does one that
        suits the refits suit the fit, whose sharpness may be many times smaller than theirs.
    """

    log_likelihoods: Array
    shares: Array
    sharpness: float

    @classmethod
    def of(cls, features: Array, covariances: Array, shares: Array) -> "Evidence":
        """Weigh rows by features that are uncorrelated and have variance 1.

        `covariances` are those of the classes' 0/1 indicators with the features. Each is the
        class's share times its mean, and the covariance within classes is I less that between.
        """
        shares = np.where(shares > _NOTHING, shares, 0.0)
        means = ratio(covariances, shares[:, None])
        between, axes = np.linalg.eigh(means.T @ covariances)
        within = np.maximum(1 - between, _NOTHING)  # classes may be separated perfectly
        slopes = means @ axes / within @ axes.T
        sharpness = np.sum(between / within) / between.sum() if between.sum() > _NOTHING else 1
        return cls(features @ slopes.T - np.sum(slopes * means, axis=1) / 2, shares, sharpness)

    def probabilities(self, relative_temperature: float | None, equal_priors: bool) -> Array:
        """Return rows x classes. Without a relative temperature, the temperature is 1."""
        temperature = 1 if relative_temperature is None else relative_temperature * self.sharpness
        priors = np.sign(self.shares) if equal_priors else self.shares
        return np.exp(_log_probabilities(self.log_likelihoods / temperature, priors))


def with_offsets(
    features: Array, covariances: Array, offsets: Array, among_offsets: Array
) -> tuple[Array, Array]:
    """Return the first two arguments of `Evidence.of`, with the offsets as more features.

    The `offsets` are what the rows' groups and covariates expect of the classes' indicators. They
    are a regression's fit, so their covariances with the indicators are those among themselves.
    The features are fitted to its residuals.
    """
    variances, axes = np.linalg.eigh(among_offsets)
    kept = variances > _NOTHING
    whitener = axes[:, kept] / np.sqrt(variances[kept])
    more = among_offsets @ whitener
    return np.hstack([features, offsets @ whitener]), np.hstack([covariances, more])


def relative_temperature(folds: list[Evidence], classes: Positions, counts: Array) -> float:
    """Return the one with the least log loss on held-out rows, which are given fold by fold.

    Each row stands for `counts` independent ones; one of class -1 for none. Two penalties guard
    against luck, and fade as rows are added. Firth's keeps a few rows that are all right from
    giving certainty. The other is log(1 + z), where z is the inverse temperature in the standard
    errors that it has on noise. The temperature itself is never much below a half.
    """
    evidence = np.vstack([fold.log_likelihoods / fold.sharpness for fold in folds])
    priors = np.vstack([np.tile(fold.shares, (len(fold.log_likelihoods), 1)) for fold in folds])
    # No temperature helps a row whose class the refit never saw.
    used = (classes >= 0) & (priors[np.arange(len(classes)), classes] > 0)
    if not counts[used].any():
        raise RefitError("no held-out row was of a class that was left to fit to")
    evidence, priors, classes, counts = evidence[used], priors[used], classes[used], counts[used]

    def information(chances: Array) -> float:
        deviations = evidence - np.sum(chances * evidence, axis=1, keepdims=True)
        return max(float(counts @ np.sum(chances * deviations**2, axis=1)), 1e-300)

    on_noise = np.sqrt(information(priors))

    def penalised_loss(log_temperature: float) -> float:
        inverse = np.exp(-log_temperature)
        logs = _log_probabilities(evidence * inverse, priors)
        loss = -counts @ logs[np.arange(len(classes)), classes]
        return float(loss - np.log(information(np.exp(logs))) / 2 + np.log1p(inverse * on_noise))

    # On a fixed lattice, rounding in the refits does not move the answer.
    coldest = -np.log(2) - np.mean([np.log(fold.sharpness) for fold in folds])
    best = hottest = np.ceil(np.log(_HOTTEST))
    reach = hottest - coldest
    for step in _STEPS:
        tried = best + step * np.arange(3, -reach / step, -1)
        best = min(tried[(tried >= coldest) & (tried <= hottest)], key=penalised_loss)
        reach = step
    return float(np.exp(best))


def _log_probabilities(log_likelihoods: Array, priors: Array) -> Array:
    with np.errstate(divide="ignore"):
        logits = log_likelihoods + np.log(priors)
    logits -= logits.max(axis=1, keepdims=True)
    return np.asarray(logits - np.log(np.exp(logits).sum(axis=1, keepdims=True)))
