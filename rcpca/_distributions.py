"""Tail probabilities and quantiles of the standard distributions.

The names follow `scipy.stats`: `sf` is the upper tail probability, `ppf` the quantile, and `isf`
the quantile counted from above. They call `scipy.special` directly, since `scipy.stats` takes about
half a second to import. Even `scipy.special` is slow enough to be imported only on first use.
"""

import numpy as np

from rcpca._linalg import Array


def normal_ppf(probability: Array) -> Array:
    """Return the quantile of the standard normal distribution."""
    from scipy.special import ndtri

    return np.asarray(ndtri(probability))


def t_sf(statistic: Array, dof: float) -> Array:
    """Return the probability that a Student's t variable exceeds `statistic`."""
    from scipy.special import stdtr

    return np.asarray(stdtr(dof, -statistic))


def chi2_isf(tail_probability: float, dof: Array) -> Array:
    """Return the value that a chi-square variable exceeds with the given probability."""
    from scipy.special import chdtri

    return np.asarray(chdtri(dof, tail_probability))


def f_sf(statistic: Array, numerator_dof: int, denominator_dof: Array) -> Array:
    """Return the probability that an F variable exceeds `statistic`."""
    from scipy.special import fdtrc

    return np.asarray(fdtrc(numerator_dof, denominator_dof, statistic))


def f_ppf(probability: float, numerator_dof: Array, denominator_dof: Array) -> Array:
    """Return the quantile of the F distribution."""
    from scipy.special import fdtri

    return np.asarray(fdtri(numerator_dof, denominator_dof, probability))


def beta_cdf(x: Array, a: float, b: float) -> Array:
    """Return the probability that a Beta(a, b) variable is at most x."""
    from scipy.special import betainc

    return np.asarray(betainc(a, b, x))


def beta_ppf(probability: float, a: Array, b: Array) -> Array:
    """Return the quantile of the Beta(a, b) distribution."""
    from scipy.special import betaincinv

    return np.asarray(betaincinv(a, b, probability))


def beta_isf(tail_probability: float, a: float, b: float) -> float:
    """Return the value that a Beta(a, b) variable exceeds with the given probability."""
    from scipy.special import betainccinv

    return float(betainccinv(a, b, tail_probability))


def binomial_sf(k: int, n_trials: int, probability: float) -> float:
    """Return the probability of more than k successes in `n_trials`."""
    from scipy.special import bdtrc

    return float(bdtrc(k, n_trials, probability))


def noise_eigenvalue_quantile(n: Array | float, p: Array | float, tracy_widom: float) -> Array:
    """Return a quantile of the top sample eigenvalue of n x p independent standard normals.

    The eigenvalue is near the edge of the Marchenko-Pastur law, and has Tracy-Widom fluctuations.
    `tracy_widom` is the corresponding quantile of that distribution.
    """
    edge = np.sqrt(n) + np.sqrt(p)
    scale = edge * np.cbrt(1 / np.sqrt(n) + 1 / np.sqrt(p))
    return np.asarray((edge**2 + tracy_widom * scale) / n)
