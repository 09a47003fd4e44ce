"""The kernel between rows and landmarks: rbf, linear, or minus half a squared distance."""

from typing import Any

import numpy as np

from rcpca._linalg import Array, column_squares, ratio
from rcpca.data.context import shares_of
from rcpca.spec.options import GIVEN_KERNELS

# Only differences between rows count for these, so they take the variables centred and adjusted.
# The others, such as Bray-Curtis, need the values as they are.
SHIFT_FREE = (
    *("rbf", "linear", "chebyshev", "cityblock", "euclidean", "mahalanobis", "minkowski"),
    *("seuclidean", "sqeuclidean"),
)
NOT_NEGATIVE = ("braycurtis", "jensenshannon")
# These are Euclidean distances after `standardising`.
STANDARD = ("mahalanobis", "seuclidean")
_OF_PRESENCE = ("dice", "jaccard", "rogerstanimoto", "sokalsneath", "yule")

# A mix of standardised variables with less than this share of the largest spread does not vary.
_COLLINEAR = 1e-6


def takes_amounts(name: str) -> bool:
    """Whether a kernel works on the variables as they came, and not centred."""
    return name not in SHIFT_FREE and name not in GIVEN_KERNELS


def similarities(name: str, rows: Array, landmarks: Array, gamma: float) -> Array:
    """Return a new array of the kernel, up to a constant. A given kernel is `rows` itself."""
    if name in GIVEN_KERNELS:
        return rows * 1.0 if name == "precomputed" else -0.5 * rows * rows
    if name == "linear":
        return rows @ landmarks.T
    if name == "rbf":  # less 1, which centring would take out with the digits of a small gamma
        squares = squared_distances(rows, landmarks)
        squares *= -gamma
        return np.expm1(squares, out=squares)
    return -0.5 * _distances(name, rows, landmarks) ** 2


def squared_distances(rows: Array, landmarks: Array) -> Array:
    """Return the squared Euclidean distances between centred rows and the landmarks."""
    squares: Array = rows @ (-2 * landmarks.T)
    squares += column_squares(rows.T)[:, None]
    squares += column_squares(landmarks.T)
    return np.maximum(squares, 0, out=squares)


def median_squared_distance(rows: Array, masses: Array | None) -> float:
    """Return the median over the pairs of rows that differ, each weighted by its masses."""
    squares, lengths = squared_distances(rows, rows), column_squares(rows.T)
    differ = np.triu(squares > 1e-13 * np.add.outer(lengths, lengths), 1)
    if not differ.any():
        return 1.0
    if masses is None:
        return float(np.median(squares[differ]))
    values, relative = squares[differ], masses / masses.max()
    order = np.argsort(values)
    so_far = np.outer(relative, relative)[differ][order].cumsum()
    # Where the pairs split exactly in half, the median is between two of them.
    middle = np.searchsorted(so_far, so_far[-1] / 2 * np.array([1 - 1e-11, 1 + 1e-11]))
    return float(values[order[middle]].mean())


def _distances(metric: Any, rows: Array, landmarks: Array) -> Array:
    from scipy.spatial.distance import cdist  # slow to import

    if metric in _OF_PRESENCE:
        return np.asarray(cdist(rows != 0, landmarks != 0, metric))
    with np.errstate(all="ignore"):
        distances = np.asarray(
            cdist(rows, landmarks, "euclidean" if metric in STANDARD else metric)
        )
    if metric == "jensenshannon":  # between equal proportions, SciPy's sum can round below 0
        distances[np.isnan(distances) & np.outer(rows.any(axis=1), landmarks.any(axis=1))] = 0
    return distances


def standardising(name: str, values: Array, weights: Array | None) -> tuple[Array, Array | None]:
    """Return the factors, and for Mahalanobis the matrix, after which a distance is Euclidean.

    Variances divide by n - 1, as in SciPy, where weights that add up to more count as rows. The
    rank is judged on the standardised variables, so that no unit matters.
    """
    shares = shares_of(weights, len(values))
    n = len(values) if weights is None else max(weights.sum(), np.count_nonzero(weights))
    z = (values - shares @ values) * np.sqrt(shares / (1 - 1 / max(n, 2)))[:, None]
    peaks = np.abs(z).max(axis=0)  # so that the squares stay within range
    units = ratio(np.ones(len(peaks)), peaks * np.sqrt(column_squares(ratio(z, peaks))))
    if name == "seuclidean":
        return units, None
    _, spreads, axes = np.linalg.svd(z * units, full_matrices=False)
    kept = spreads > _COLLINEAR * spreads.max(initial=0)
    return units, axes[kept].T / spreads[kept]
