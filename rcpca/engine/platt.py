"""Multinomial Platt scaling: a slope and class intercepts for a discriminant analysis.

The log-likelihood of class k is l_k(x) + c_k, a linear term and a constant. Both are fitted to the
training rows, which on wide data lie much further apart than new rows will. That makes the
probabilities too confident, which the slope corrects. It also biases the class boundaries against
small classes, whose means lie furthest from the centre, and the intercepts correct that.

Throughout, `terms` is an (n, 2, K) array of l_k(x) and c_k for n rows and K classes, as
`DiscriminantScores` has them. vignettes/technical/calibration.md has the simulations behind the
constants below.
"""

from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, Indices
from rcpca.engine.refit import RefitError

# At this slope the probabilities nearly equal the priors, but still rank the rows.
_MIN_SLOPE = 1e-3

# The ridge penalty on the free intercepts, which is a normal prior with a variance of 0.1.
_INTERCEPT_PENALTY = 10.0

# The prior on the slope is worth this many misclassified rows, so that a few rows that are all
# classified correctly do not give certainty.
_PSEUDO_ERRORS = 0.75

# Two classes have the same scores if their margin is below this proportion of the largest one.
_TIE_TOL = 1e-14

_MAX_NEWTON_STEPS = 100
_MAX_HALVINGS = 60

# Newton's method takes a last, full step when that would lower the loss by less than about this.
_NEWTON_TOL = 1e-9


class PlattScaling(NamedTuple):
    """The calibrated log-likelihood of class k is slope (l_k(x) + shrinkage c_k) + intercepts[k].

    So a class's intercept has two parts. If the class means of new rows are `shrinkage` times those
    of the training rows, the first part puts each boundary midway between them. That one number
    serves all the classes, even those of one or two rows. The free `intercepts` fit the rest.
    """

    slope: float
    shrinkage: float
    intercepts: Array

    @classmethod
    def fit(cls, terms: Array, classes: Indices, counts: Array) -> Self:
        """Fit the scaling to held-out rows, by penalised maximum likelihood.

        `counts` are frequency weights. A row is ignored if its class is -1, or was absent from the
        training rows of its fold. Raises a RefitError if that leaves no row.
        """
        n_classes = terms.shape[2]
        counts = np.where(classes >= 0, counts, 0.0)
        class_counts = np.bincount(classes.clip(0), counts, n_classes)
        is_known = np.isfinite(terms[:, 1])
        rows = np.flatnonzero((counts > 0) & is_known[np.arange(len(classes)), classes])
        if not len(rows):
            raise RefitError("no held-out row belonged to a class that was among the training rows")
        classes = classes[rows]
        counts = counts[rows]
        is_known = is_known[rows]
        linear = terms[rows, 0]
        constants = np.where(is_known, terms[rows, 1], 0.0)

        # The mean of l_k(x) over the training rows of class k is -2 c_k.
        own_class = (np.arange(len(rows)), classes)
        held_out_separation = counts @ linear[own_class]
        training_separation = -2 * counts @ constants[own_class]
        shrinkage = 0.0
        if held_out_separation > 0:
            shrinkage = min(float(held_out_separation / training_separation), 1.0)

        with np.errstate(divide="ignore"):
            log_priors = np.log(class_counts * is_known)
        regression = _LogisticRegression(
            linear + shrinkage * constants, log_priors, classes, counts
        )
        coefficients = regression.fit()
        if coefficients[0] < _MIN_SLOPE:
            return cls(_MIN_SLOPE, shrinkage, np.zeros(n_classes))
        return cls(float(coefficients[0]), shrinkage, coefficients[1:])

    def transform(self, terms: Array) -> Array:
        """Return the (n, K) calibrated log-likelihoods; -inf for a class with no training rows."""
        constants = terms[:, 1]
        log_likelihoods = self.slope * (terms[:, 0] + self.shrinkage * constants) + self.intercepts
        return np.where(np.isnan(constants), -np.inf, log_likelihoods)


class _LogisticRegression:
    """The multinomial regression of classes on their scores, with a slope and K intercepts.

    The logit of class k in row i is slope * scores[i, k] + intercepts[k] + log_priors[i, k]. The
    arrays are kept as classes x rows, which is much faster with a few classes.
    """

    def __init__(self, scores: Array, log_priors: Array, classes: Indices, counts: Array) -> None:
        self.own_class = (classes, np.arange(len(classes)))
        # Subtracting the score of a row's own class changes no probability.
        self.scores = np.ascontiguousarray(scores.T) - scores.T[self.own_class]
        self.log_priors = np.ascontiguousarray(log_priors.T)
        self.counts = counts
        self.class_counts = np.bincount(classes, counts, len(self.scores))
        self.slope_penalty = _PSEUDO_ERRORS * self._compute_smallest_margin(classes)

    def fit(self) -> Array:
        """Return the slope and then the intercepts, all 0 if the scores predict too little.

        They are shrunk by the factor 1 - 1 / chi^2, for the likelihood ratio statistic chi^2. So a
        slope within one standard error of 0, as pure noise mostly gives, is set to 0.
        """
        zeros = np.zeros(1 + len(self.scores))
        null_loss, probabilities = self._evaluate(zeros)
        gradient, _ = self._compute_derivatives(zeros, probabilities)
        if gradient[0] >= 0:
            return zeros
        coefficients, loss = self._minimize(zeros)
        chi_squared = 2 * (null_loss - loss)
        return coefficients * (1 - 1 / max(chi_squared, 1))

    def _compute_smallest_margin(self, classes: Indices) -> float:
        """Return the mean lead of a row's own class over the other, in the closest pair of classes.

        It is the cost of a typical error, for each unit of the slope. A penalty that depended on
        distant classes too would blur those that overlap. Pairs with the same scores are skipped.
        """
        present = np.flatnonzero(self.class_counts)
        sums = [np.bincount(classes, -self.counts * self.scores[k])[present] for k in present]
        margins = np.array(sums) / self.class_counts[present]
        pair_margins = (margins + margins.T)[np.triu_indices(len(present), 1)] / 2
        pair_margins = pair_margins[np.abs(pair_margins) > _TIE_TOL * np.abs(margins).max()]
        if not len(pair_margins):  # only one class has rows, as the others have a single row each
            return float(np.abs(self.scores).max(axis=0) @ self.counts / self.counts.sum())
        return max(float(pair_margins.min()), 0.0)

    def _minimize(self, coefficients: Array) -> tuple[Array, float]:
        """Return the minimiser of the convex loss, and its minimum, by damped Newton steps."""
        loss, probabilities = self._evaluate(coefficients)
        for _ in range(_MAX_NEWTON_STEPS):
            gradient, hessian = self._compute_derivatives(coefficients, probabilities)
            step = -np.linalg.solve(hessian, gradient)
            if -gradient @ step < _NEWTON_TOL:
                return coefficients + step, loss
            for _ in range(_MAX_HALVINGS):
                new_loss, probabilities = self._evaluate(coefficients + step)
                if new_loss <= loss:
                    break
                step /= 2
            coefficients = coefficients + step
            loss = new_loss
        return coefficients, loss

    def _evaluate(self, coefficients: Array) -> tuple[float, Array]:
        """Return the penalised negative log-likelihood, and the probabilities."""
        slope = coefficients[0]
        intercepts = coefficients[1:]
        logits = slope * self.scores + intercepts[:, None] + self.log_priors
        logits -= logits.max(axis=0)
        probabilities = np.exp(logits)
        totals = probabilities.sum(axis=0)
        loss = self.counts @ (np.log(totals) - logits[self.own_class])
        penalty = self.slope_penalty * slope + _INTERCEPT_PENALTY * (intercepts @ intercepts) / 2
        return float(loss + penalty), probabilities / totals

    def _compute_derivatives(
        self, coefficients: Array, probabilities: Array
    ) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of the loss."""
        expected_counts = probabilities * self.counts
        expected_totals = expected_counts.sum(axis=1)
        mean_scores = np.sum(probabilities * self.scores, axis=0)
        deviations = self.scores - mean_scores
        weighted_deviations = expected_counts * deviations

        gradient = np.append(
            self.counts @ mean_scores + self.slope_penalty,
            expected_totals - self.class_counts + _INTERCEPT_PENALTY * coefficients[1:],
        )
        hessian = np.empty((len(coefficients), len(coefficients)))
        hessian[0, 0] = np.vdot(weighted_deviations, deviations)
        hessian[0, 1:] = hessian[1:, 0] = weighted_deviations.sum(axis=1)
        hessian[1:, 1:] = np.diag(expected_totals + _INTERCEPT_PENALTY)
        hessian[1:, 1:] -= expected_counts @ probabilities.T
        return gradient, hessian
