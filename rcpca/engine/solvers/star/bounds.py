"""Upper bounds on the maximum of Psi that cost an eigenvalue or so. Each is on Psi^(1/m)."""

import numpy as np

from rcpca._linalg import Array
from rcpca.engine.rules import criterion_roots
from rcpca.engine.solvers.star.operator import Star


def concave_bound(star: Star, m: float, norms: Array) -> tuple[float, Array]:
    """Bound the maximum for m <= 2, from any positive guess of the |Q_b v| at it.

    With H = sum_b norms_b^(m-2) Q_b'Q_b, Hoelder's inequality gives, for every unit v,
    Psi(v) <= lambda_max(H)^(m/2) (sum_b norms_b^m)^(1 - m/2). At a stationary point that is the
    top eigenvector of its own H, the two sides meet. That eigenvector is returned too.
    """
    value, v, _ = star.top((norms / criterion_roots(norms, m)) ** (m - 2))
    return float(np.sqrt(value)), v


def tightest_concave_bound(star: Star, m: float, norms: Array) -> tuple[float, Array]:
    """Minimise `concave_bound` over its guess, from `norms`. Every value on the way is a bound."""
    from scipy.optimize import minimize  # slow to import

    tried: list[tuple[float, Array]] = []

    def log_bound(log_norms: Array) -> tuple[float, Array]:
        guess = np.exp(log_norms)
        bound, v = concave_bound(star, m, guess)
        tried.append((bound, v))
        shares = (guess / criterion_roots(guess, m)) ** m
        parts = shares * (star.norms(star.forward(v)) / guess) ** 2
        return np.log(bound), (m / 2 - 1) * (parts / parts.sum() - shares)

    start = np.log(norms / norms.max())
    limits = [(value - 30, value + 30) for value in start]
    minimize(log_bound, start, jac=True, method="L-BFGS-B", bounds=limits, options={"maxfun": 200})
    return min(tried, key=lambda pair: pair[0])


def convex_bound(m: float, total: float, peaks: Array) -> float:
    """Bound the maximum for m > 2, given the maxima of sum_b |Q_b v|^2 and of each |Q_b v|^2.

    A convex sum is largest when the total goes to as few blocks as their own maxima allow.
    """
    peaks = np.sort(peaks)[::-1]
    squares = np.clip(total - (np.cumsum(peaks) - peaks), 0, peaks.clip(0))
    return float(criterion_roots(np.sqrt(squares), m))
