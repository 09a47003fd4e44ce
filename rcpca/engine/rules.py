"""How a block weighs its neighbours' components: by a criterion's power m, or by a scheme."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, lengths, norm, ratio
from rcpca.engine.blocks import Answer
from rcpca.engine.design import Design


class Rule(ABC):
    """All that differs between a criterion and a scheme. `m` is NaN under a scheme."""

    m: float

    # Whether a component's sign counts, so that no block can change its sign on its own.
    signed = False

    @property
    def has_criterion(self) -> bool:
        return not math.isnan(self.m)

    def pull(self, design: Design, scores: Array, block: int) -> tuple[Array, Array]:
        """Return the vector z that a block is to answer, and the multiple of each neighbour in it.

        `scores` has a row for each block. In the star, z is the sum in (17) and (21).
        """
        neighbours, link_weights = design.neighbours[block]
        linked = scores.take(neighbours, axis=0)
        multiples = link_weights * self.multiples(linked @ scores[block], linked)
        return multiples @ linked, multiples

    def link_covariances(self, design: Design, scores: Array) -> Array:
        """Return the covariance across each link."""
        covariances: Array = np.einsum("ij,ij->i", *scores.take(design.ends, axis=0))
        return covariances

    @abstractmethod
    def multiples(self, covariances: Array, scores: Array) -> Array:
        """Return the multiple of each row of `scores`, up to a common factor."""

    @abstractmethod
    def criterion_roots(self, covariances: Array, design: Design) -> Array:
        """Return the criterion's m-th root for each column of covariances, a row for each link."""

    @abstractmethod
    def terms(self, covariances: Array, correlations: Array, design: Design) -> Array:
        """Return what the links' contributions are in proportion to: links x components."""

    def reported(self, answer: Answer) -> Answer:
        """Return an answer at the length that a result gives it."""
        return answer


@dataclass(frozen=True)
class Power(Rule):
    """The criterion of problem (2): the sum of |cov|^m."""

    m: float

    def multiples(self, covariances: Array, scores: Array) -> Array:
        # |cov|^(m-2) cov, as in (12) and (21). Taken over the largest, the power cannot overflow.
        relative: Array = covariances / (np.maximum.reduce(np.abs(covariances)) + 1e-300)
        return (np.abs(relative) + 1e-300) ** (self.m - 2) * relative

    def criterion_roots(self, covariances: Array, design: Design) -> Array:
        return criterion_roots(self._weighted(covariances, design), self.m)

    def terms(self, covariances: Array, correlations: Array, design: Design) -> Array:
        return relative_powers(self._weighted(covariances, design), self.m)  # (22)

    def _weighted(self, covariances: Array, design: Design) -> Array:
        return np.asarray(np.abs(covariances) * design.weights[:, None] ** (1 / self.m))


@dataclass(frozen=True)
class Signed(Rule):
    """Horst's criterion: the sum of the covariances as they are."""

    m = 1.0
    signed = True

    def multiples(self, covariances: Array, scores: Array) -> Array:
        return np.ones_like(covariances)

    def criterion_roots(self, covariances: Array, design: Design) -> Array:
        return design.weights @ covariances

    def terms(self, covariances: Array, correlations: Array, design: Design) -> Array:
        return design.weights[:, None] * covariances


@dataclass(frozen=True)
class Scheme(Rule):
    """A recurrence of Table 3 that has no criterion: "centroid", "factorial" or "wold"."""

    name: str
    m = np.nan

    def multiples(self, covariances: Array, scores: Array) -> Array:
        # In Mode A, X_b X_b'y is y_b times its covariance, which turns the rows of Table 3 into
        # these forms. A block with covariance 0 takes no part.
        if self.name == "centroid":
            return ratio(np.sign(covariances), lengths(scores.T))  # rows 5 and 7
        if self.name == "factorial":
            return ratio(covariances, lengths(scores.T) ** 2)  # rows 6 and 8
        return ratio(np.ones_like(covariances), covariances)  # row 9

    def criterion_roots(self, covariances: Array, design: Design) -> Array:
        return np.full(covariances.shape[1], np.nan)

    def terms(self, covariances: Array, correlations: Array, design: Design) -> Array:
        return correlations**2

    def reported(self, answer: Answer) -> Answer:
        length = norm(answer.score) or 1.0
        return Answer(answer.weights / length, answer.score / length, answer.covariance / length)


def rule_for(m: float, scheme: str | None, signed: bool = False) -> Rule:
    """Return the scheme if there is one, and otherwise the criterion."""
    if scheme is not None:
        return Scheme(scheme)
    return Signed() if signed else Power(m)


def relative_powers(values: Array, exponent: float) -> Array:
    """Return (value / largest) ** exponent in each column, since the plain powers could overflow.

    A value of 0 gives 0, whatever the exponent.
    """
    powers: Array = values / (np.maximum.reduce(values) + 1e-300)
    np.power(powers, exponent, out=powers, where=powers > 0)
    return powers


def criterion_roots(covariances: Array, m: float) -> Array:
    """Return Psi^(1/m) for each column: it orders solutions as Psi does, and cannot overflow."""
    if m == 2:  # the same in one call, of which a refit makes many
        return np.asarray(np.hypot.reduce(covariances))
    largest = np.maximum.reduce(covariances)
    roots: Array = largest * np.add.reduce((covariances / (largest + 1e-300)) ** m) ** (1 / m)
    return roots
