"""Prediction: linear regression on the blocks' partial scores, and discriminant analysis.

The consensus is a linear map of the undeflated blocks, so it is a sum with one term per block: that
block's *partial scores*. The features for prediction are the sum of the partial scores of the
blocks that are available. Where blocks are deflated on their own components, a block's partial
scores are those components instead, and the features are their concatenation. In either case the
features are then whitened.

Numeric variables are regressed on the features. Classes come from a linear discriminant analysis of
the same features, which `platt.py` calibrates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, make_slices, safe_divide
from rcpca.engine.platt import PlattScaling
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.stores import Store

# A proportion, or a variance of standardised variables, below this is rounding error.
_ZERO_TOL = 1e-12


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
        y = sum((product[:, ncomp:] for product in products[1:]), products[0][:, ncomp:])
        scaled = scores / (divisor or x.shape[0])
        if targets is None:
            # With many blocks this table can be as large as the data, so it is filled in place.
            covariances = np.empty((x.shape[1], scores.shape[1]))
            for columns in block_slices:
                covariances[columns] = x.select_block(columns).rmatmat(scaled)
        else:
            covariances = targets.T @ scaled
        return cls(scores.T @ scaled, covariances, y.T @ scaled)

    def truncate(self, ncomp: int) -> Self:
        """Return the covariances of the first `ncomp` components."""
        is_kept = np.arange(len(self.partial_scores)) % len(self.consensus) < ncomp
        return type(self)(
            self.partial_scores[np.ix_(is_kept, is_kept)],
            self.variables[:, is_kept],
            self.consensus[:ncomp, is_kept],
        )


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

    def combine(self, partial_scores: Array, subset: Sequence[int]) -> Array:
        """Return the features, from partial scores as components x all the blocks x rows.

        `subset` has the blocks of this regression. Any later components than its own are ignored.
        """
        _, n_blocks, n_rows = partial_scores.shape
        ncomp = len(self.consensus_covariances)
        n_features = self.score_weights.shape[1]
        # Weights of 0 for the other blocks save a copy of the scores.
        weights = np.zeros((n_features, ncomp, n_blocks))
        weights[:, :, subset] = self.score_weights.reshape(len(subset), ncomp, n_features).T
        n_scores = ncomp * n_blocks
        scores = partial_scores[:ncomp].reshape(n_scores, n_rows)
        return (weights.reshape(n_features, n_scores) @ scores).T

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
    terms : (n, 2, K) for each of K classes, the linear term and the constant of its log-likelihood,
        both divided by `separation_ratio`. The constant is NaN for a class with no training rows.
    priors : (K,) the proportions of the classes among the training rows.
    separation_ratio : the classes' separation in units of the within-class variance, divided by
        that in units of the total variance. It is at least 1, and grows without bound as the
        components overfit the training rows. A refit's ratio may be many times the fit's, so a
        calibration carries over from one to the other only after dividing by it.
    """

    terms: Array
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
        slopes /= separation_ratio
        terms = np.empty((len(features), 2, len(priors)))
        terms[:, 0] = features @ slopes.T
        terms[:, 1] = np.where(priors > 0, -np.sum(slopes * means, axis=1) / 2, np.nan)
        return cls(terms, priors, separation_ratio)

    def predict_proba(self, scaling: PlattScaling | None, equal_priors: bool) -> Array:
        """Return the posterior probabilities, rows x classes; uncalibrated if `scaling` is None."""
        if scaling is None:
            scaling = PlattScaling(self.separation_ratio, 1.0, np.zeros(len(self.priors)))
        logits = scaling.transform(self.terms)
        if not equal_priors:
            with np.errstate(divide="ignore"):
                logits += np.log(self.priors)
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))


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
