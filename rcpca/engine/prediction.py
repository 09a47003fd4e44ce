"""Prediction: linear regression on the blocks' partial scores, and discriminant analysis.

The consensus is a linear map of the undeflated blocks, so it is a sum with one term per block: that
block's *partial scores*. The features for prediction are the sum of the partial scores of the
blocks that are available. Where blocks are deflated on their own components, a block's partial
scores are those components instead, and the features are their concatenation. In either case the
features are then whitened.

Numeric variables are regressed on the features. Classes come from a linear discriminant analysis of
the same features, calibrated by temperature scaling.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, Indices, make_slices, safe_divide
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.refit import RefitError
from rcpca.engine.stores import Store

# A proportion, or a variance of standardised variables, below this is rounding error.
_ZERO_TOL = 1e-12

# At this relative temperature the probabilities equal the priors, but still rank the rows.
_MAX_TEMPERATURE = 1000

# The steps in log temperature of a coarse-to-fine grid search.
_GRID_STEPS = (1, 1 / 4, 1 / 16, 1 / 64)


class PartialScoreCovariances(NamedTuple):
    """The training covariances of all the blocks' partial scores: all that prediction needs.

    Attributes
    ----------
    partial_scores : (B H, B H) with each other, for B blocks and H components.
    variables : (J, B H) with each variable.
    consensus : (H, B H) with the consensus.
    """

    partial_scores: Array
    variables: Array
    consensus: Array

    @classmethod
    def from_rows(
        cls,
        x: Store,
        block_slices: Sequence[slice],
        partial_weights: Sequence[Array],
        consensus_weights: Array,
        targets: Array | None = None,
        divisor: int | None = None,
    ) -> Self:
        """Compute the covariances from centred rows x.

        `targets` are the variables to predict, by default the columns of x. The default `divisor`
        is the number of rows.
        """
        ncomp = partial_weights[0].shape[1]
        pairs = zip(block_slices, partial_weights, strict=True)
        products = x.compute(
            [x.select_block(b).matmat(np.hstack([w, consensus_weights[b]])) for b, w in pairs]
        )
        scores = np.hstack([product[:, :ncomp] for product in products])
        scaled = scores / (divisor or x.shape[0])
        if targets is None:
            covariances = np.vstack([x.select_block(b).rmatmat(scaled) for b in block_slices])
        else:
            covariances = targets.T @ scaled
        y = np.sum([product[:, ncomp:] for product in products], axis=0)
        return cls(scores.T @ scaled, covariances, y.T @ scaled)


def get_partial_weights(
    projection: Projection, block_slices: Sequence[slice], deflation: str
) -> list[Array]:
    """Return, for each block, the weights that map its variables to its partial scores."""
    if _uses_block_components(deflation):
        return projection.weights.blocks
    return [projection.weights.consensus[columns] for columns in block_slices]


def _uses_block_components(deflation: str) -> bool:
    return deflation in ("block", "own")


@dataclass(frozen=True)
class ScoreRegression:
    """The regression on some blocks' partial scores, through uncorrelated features of variance 1.

    Attributes
    ----------
    score_weights : maps those blocks' concatenated partial scores to the features.
    block_weights : maps the variables of each of those blocks to its term of the features.
    covariances : (J, features) of all the variables with the features, which are also the slopes.
    consensus_covariances : (H, features) of the consensus with the features, and so its slopes.
    """

    score_weights: Array
    block_weights: list[Array]
    covariances: Array
    consensus_covariances: Array

    @classmethod
    def fit(
        cls,
        subset: Sequence[int],
        partial_weights: Sequence[Array],
        training: PartialScoreCovariances,
        deflation: str,
    ) -> Self:
        """Fit the regression on the blocks at the positions in `subset`."""
        ncomp = partial_weights[0].shape[1]
        columns = np.concatenate([np.arange(b * ncomp, (b + 1) * ncomp) for b in subset])
        if _uses_block_components(deflation):
            combination = np.eye(len(columns))
        else:
            combination = np.eye(ncomp)[columns % ncomp]  # sums over the blocks
        covariance = (
            combination.T @ training.partial_scores[columns[:, None], columns] @ combination
        )
        score_weights = combination @ _compute_whitener(covariance)
        pairs = zip(subset, make_slices([ncomp] * len(subset)), strict=True)
        return cls(
            score_weights,
            [partial_weights[b] @ score_weights[rows] for b, rows in pairs],
            training.variables[:, columns] @ score_weights,
            training.consensus[:, columns] @ score_weights,
        )

    def transform(self, x: Store, block_slices: Sequence[slice]) -> Array:
        """Return the features of the rows of x, whose observed blocks are at `block_slices`."""
        pairs = zip(block_slices, self.block_weights, strict=True)
        return np.asarray(
            sum(x.compute([x.select_block(columns).matmat(w) for columns, w in pairs]))
        )

    def make_projection(
        self, full: Projection, subset: Sequence[int], block_slices: Sequence[slice]
    ) -> Projection:
        """Restrict a fit's `full` projection to a subset of blocks, predicting the consensus."""
        restricted = full.select_blocks(subset, block_slices)
        consensus_weights = np.vstack(self.block_weights) @ self.consensus_covariances.T
        return Projection(
            PerBlock(restricted.weights.blocks, consensus_weights), restricted.consensus_slopes
        )


def _compute_whitener(covariance: Array) -> Array:
    """Return T with T'CT = I for the covariance matrix C, omitting directions of zero variance."""
    stds = np.sqrt(covariance.diagonal().clip(0))
    variances, axes = np.linalg.eigh(safe_divide(covariance, np.outer(stds, stds)))
    is_nonzero = variances > _ZERO_TOL
    return safe_divide(axes[:, is_nonzero] / np.sqrt(variances[is_nonzero]), stds[:, None])


class DiscriminantScores(NamedTuple):
    """The result of a linear discriminant analysis for some rows.

    Attributes
    ----------
    log_likelihoods : (n, K) of each of K classes, up to a constant in each row.
    priors : (K,) the proportions of the classes among the training rows.
    separation_ratio : the classes' separation in units of the within-class variance, divided by
        that in units of the total variance. It is at least 1, and grows without bound as the
        components overfit the training rows. A *relative* temperature is a temperature divided by
        this ratio. Only a relative temperature carries over from the refits to the fit, whose ratio
        may be many times smaller than theirs.
    """

    log_likelihoods: Array
    priors: Array
    separation_ratio: float

    @classmethod
    def from_features(cls, features: Array, covariances: Array, priors: Array) -> Self:
        """Score rows by their features, which are uncorrelated with variance 1 in training.

        `covariances` are those of the classes' 0/1 indicators with the features. Each is the
        class's prior times its mean, and the within-class covariance is I minus the between-class.
        """
        priors = np.where(priors > _ZERO_TOL, priors, 0.0)
        means = safe_divide(covariances, priors[:, None])
        between_variances, axes = np.linalg.eigh(means.T @ covariances)
        within_variances = np.maximum(1 - between_variances, _ZERO_TOL)  # 0 if perfectly separated
        slopes = means @ axes / within_variances @ axes.T
        separation_ratio = 1.0
        if between_variances.sum() > _ZERO_TOL:
            separation = np.sum(between_variances / within_variances)
            separation_ratio = separation / between_variances.sum()
        log_likelihoods = features @ slopes.T - np.sum(slopes * means, axis=1) / 2
        return cls(log_likelihoods, priors, separation_ratio)

    def predict_proba(self, relative_temperature: float | None, equal_priors: bool) -> Array:
        """Return the posterior probabilities, rows x classes. None means a temperature of 1."""
        temperature = 1.0
        if relative_temperature is not None:
            temperature = relative_temperature * self.separation_ratio
        priors = np.sign(self.priors) if equal_priors else self.priors  # unseen classes stay at 0
        return np.exp(_compute_log_posteriors(self.log_likelihoods / temperature, priors))


def append_offset_features(
    features: Array, covariances: Array, offsets: Array, offset_covariance: Array
) -> tuple[Array, Array]:
    """Add whitened offsets to the `features` and `covariances` of a discriminant analysis.

    The `offsets` are the fitted values of the class indicators in a regression on the rows' groups
    and covariates. So their covariances with the indicators equal their own covariance matrix,
    `offset_covariance`. The other features are fitted to the residuals of that regression.
    """
    variances, axes = np.linalg.eigh(offset_covariance)
    is_nonzero = variances > _ZERO_TOL
    whitener = axes[:, is_nonzero] / np.sqrt(variances[is_nonzero])
    return (
        np.hstack([features, offsets @ whitener]),
        np.hstack([covariances, offset_covariance @ whitener]),
    )


def fit_relative_temperature(
    folds: list[DiscriminantScores], classes: Indices, counts: Array
) -> float:
    """Return the relative temperature with the least penalised log loss on the held-out rows.

    `classes` and `counts` list the rows fold by fold. `counts` are frequency weights, and a row of
    class -1 is ignored. Two penalties guard against overfitting, and vanish as rows are added.
    Firth's penalty keeps a few correctly classified rows from giving certainty. The other is
    log(1 + z), where z is the inverse temperature in units of its standard error under pure noise.
    The absolute temperature is never much below one half.
    """
    scores = np.vstack([fold.log_likelihoods / fold.separation_ratio for fold in folds])
    priors = np.vstack([np.tile(fold.priors, (len(fold.log_likelihoods), 1)) for fold in folds])
    # No temperature helps a row whose class was absent from its fold's training rows.
    is_usable = (classes >= 0) & (priors[np.arange(len(classes)), classes] > 0)
    if not counts[is_usable].any():
        raise RefitError("no held-out row belonged to a class that was among the training rows")
    scores = scores[is_usable]
    priors = priors[is_usable]
    classes = classes[is_usable]
    counts = counts[is_usable]

    def compute_fisher_information(probabilities: Array) -> float:
        deviations = scores - np.sum(probabilities * scores, axis=1, keepdims=True)
        return max(float(counts @ np.sum(probabilities * deviations**2, axis=1)), 1e-300)

    inverse_null_std = np.sqrt(compute_fisher_information(priors))

    def compute_penalized_loss(log_temperature: float) -> float:
        inverse_temperature = np.exp(-log_temperature)
        log_posteriors = _compute_log_posteriors(scores * inverse_temperature, priors)
        log_loss = -counts @ log_posteriors[np.arange(len(classes)), classes]
        firth_term = np.log(compute_fisher_information(np.exp(log_posteriors))) / 2
        return float(log_loss - firth_term + np.log1p(inverse_temperature * inverse_null_std))

    # The grid of log temperatures is fixed, so rounding in the refits does not change the result.
    lowest = -np.log(2) - np.mean([np.log(fold.separation_ratio) for fold in folds])
    highest = np.ceil(np.log(_MAX_TEMPERATURE))
    best = highest
    search_width = highest - lowest
    for step in _GRID_STEPS:
        grid = best + step * np.arange(3, -search_width / step, -1)
        best = min(grid[(grid >= lowest) & (grid <= highest)], key=compute_penalized_loss)
        search_width = step
    return float(np.exp(best))


def _compute_log_posteriors(log_likelihoods: Array, priors: Array) -> Array:
    """Return the log softmax of the log-likelihoods plus the log priors: Bayes' rule."""
    with np.errstate(divide="ignore"):
        logits = log_likelihoods + np.log(priors)
    logits -= logits.max(axis=1, keepdims=True)
    return np.asarray(logits - np.log(np.exp(logits).sum(axis=1, keepdims=True)))
