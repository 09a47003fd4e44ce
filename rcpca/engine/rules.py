"""Inner weighting rules: how a block's neighbours are summed into its inner component.

As in PLS path modelling, the *inner component* z of a block is a weighted sum of its neighbours'
components, and the coefficients are the *inner weights*. For the superblock, z is the sum in (21).
The inner weights come from the gradient of a criterion, or from a scheme of Table 3.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, norm, norm_by_column, safe_divide
from rcpca.engine.blocks import BlockUpdate
from rcpca.engine.design import Design

# Added to a divisor, or to the base of a negative power, it avoids a division by zero.
_TINY = 1e-300


class WeightingRule(ABC):
    """A criterion or a scheme. `m` is the criterion's exponent, and NaN for a scheme."""

    m: float

    # Whether the signs of the covariances count, so that no block can flip its sign on its own.
    is_signed = False

    @property
    def has_criterion(self) -> bool:
        return not math.isnan(self.m)

    def compute_inner_component(
        self, design: Design, scores: Array, block: int
    ) -> tuple[Array, Array]:
        """Return a block's inner component z, and the inner weight of each neighbour in it.

        `scores` has a row for each block. For the superblock, z is the sum in (17) and (21).
        """
        neighbours, link_weights = design.neighbours[block]
        ys = scores.take(neighbours, axis=0)
        inner_weights = link_weights * self.compute_inner_weights(ys @ scores[block], ys)
        return inner_weights @ ys, inner_weights

    def compute_link_covariances(self, design: Design, scores: Array) -> Array:
        """Return the covariance between the two components of each link."""
        covariances: Array = np.einsum("ij,ij->i", *scores.take(design.endpoints, axis=0))
        return covariances

    @abstractmethod
    def compute_inner_weights(self, covariances: Array, scores: Array) -> Array:
        """Return the inner weight of each neighbour (a row of `scores`), up to a common factor."""

    @abstractmethod
    def compute_criterion_roots(self, covariances: Array, design: Design) -> Array:
        """Return Psi^(1/m) for each column of `covariances`, which has a row for each link."""

    @abstractmethod
    def compute_link_terms(self, covariances: Array, correlations: Array, design: Design) -> Array:
        """Return the links' contributions, up to a factor per component: links x components."""

    def normalize(self, update: BlockUpdate) -> BlockUpdate:
        """Return a block update on the scale on which a result reports it."""
        return update


@dataclass(frozen=True)
class PowerCriterion(WeightingRule):
    """The criterion of problem (2): the sum of |cov|^m."""

    m: float

    def compute_inner_weights(self, covariances: Array, scores: Array) -> Array:
        # |cov|^(m-2) cov, as in (12) and (21). Relative to the largest, the power cannot overflow.
        relative: Array = covariances / (np.maximum.reduce(np.abs(covariances)) + _TINY)
        return (np.abs(relative) + _TINY) ** (self.m - 2) * relative

    def compute_criterion_roots(self, covariances: Array, design: Design) -> Array:
        return compute_criterion_roots(self._apply_link_weights(covariances, design), self.m)

    def compute_link_terms(self, covariances: Array, correlations: Array, design: Design) -> Array:
        weighted = self._apply_link_weights(covariances, design)
        return compute_relative_powers(weighted, self.m)  # (22)

    def _apply_link_weights(self, covariances: Array, design: Design) -> Array:
        return np.asarray(np.abs(covariances) * design.weights[:, None] ** (1 / self.m))


@dataclass(frozen=True)
class HorstCriterion(WeightingRule):
    """Horst's criterion: the sum of the covariances, with their signs."""

    m = 1.0
    is_signed = True

    def compute_inner_weights(self, covariances: Array, scores: Array) -> Array:
        return np.ones_like(covariances)

    def compute_criterion_roots(self, covariances: Array, design: Design) -> Array:
        return design.weights @ covariances

    def compute_link_terms(self, covariances: Array, correlations: Array, design: Design) -> Array:
        return design.weights[:, None] * covariances


@dataclass(frozen=True)
class Scheme(WeightingRule):
    """A recurrence of Table 3 that has no criterion: "centroid", "factorial" or "wold"."""

    name: str
    m = np.nan

    def compute_inner_weights(self, covariances: Array, scores: Array) -> Array:
        # In Mode A, X_b X_b'y is y_b times its covariance, which reduces the rows of Table 3 to
        # these forms. A block with covariance 0 gets the weight 0.
        if self.name == "centroid":
            return safe_divide(np.sign(covariances), norm_by_column(scores.T))  # rows 5 and 7
        if self.name == "factorial":
            return safe_divide(covariances, norm_by_column(scores.T) ** 2)  # rows 6 and 8
        return safe_divide(np.ones_like(covariances), covariances)  # row 9

    def compute_criterion_roots(self, covariances: Array, design: Design) -> Array:
        return np.full(covariances.shape[1], np.nan)

    def compute_link_terms(self, covariances: Array, correlations: Array, design: Design) -> Array:
        return correlations**2

    def normalize(self, update: BlockUpdate) -> BlockUpdate:
        """Rescale a block update so that its component has variance 1."""
        std = norm(update.score) or 1.0
        return BlockUpdate(update.weights / std, update.score / std, update.covariance / std)


def make_rule(m: float, scheme: str | None, signed: bool = False) -> WeightingRule:
    """Return the named scheme if there is one, and otherwise the criterion."""
    if scheme is not None:
        return Scheme(scheme)
    return HorstCriterion() if signed else PowerCriterion(m)


def compute_relative_powers(values: Array, exponent: float) -> Array:
    """Return (value / largest) ** exponent in each column, since the plain powers could overflow.

    A value of 0 gives 0, whatever the exponent.
    """
    powers: Array = values / (np.maximum.reduce(values) + _TINY)
    np.power(powers, exponent, out=powers, where=powers > 0)
    return powers


def compute_criterion_roots(covariances: Array, m: float) -> Array:
    """Return the criterion root Psi^(1/m), which is the m-norm of each column of covariances.

    It orders solutions as the criterion Psi does, and cannot overflow.
    """
    if m == 2:  # one NumPy call instead of several, since a refit comes here often
        return np.asarray(np.hypot.reduce(covariances))
    largest = np.maximum.reduce(covariances)
    roots: Array = largest * np.add.reduce((covariances / (largest + _TINY)) ** m) ** (1 / m)
    return roots
