"""Kernel blocks K(...), which the engine receives as columns F, with FF' the centred kernel matrix.

Let K be the kernel among some landmark rows, centred on their mean, D their sample weights, and
D^(1/2) K D^(1/2) = U L U'. A row whose centred kernel with the landmarks is k gets the columns
k D^(1/2) U L^(-1/2): its principal coordinates, as in kernel PCA. If every row is a landmark, this
is exact. With fewer it is the Nystrom approximation, by which the option `rank` handles many rows.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rcpca._linalg import (
    Array,
    Indices,
    compute_binary_scale,
    lanczos,
    safe_divide,
    safe_root_mean_square,
    sum_of_squares,
)
from rcpca._stored import (
    BOOLEAN,
    FLOAT,
    TEXT,
    ArrayEntry,
    Attribute,
    ObjectEntry,
    OptionalEntry,
)
from rcpca.data.rows import RowContext, normalize_weights
from rcpca.engine import iter_row_chunks
from rcpca.preprocess.adjustment import Adjustment
from rcpca.spec.options import MAX_KERNEL_ROWS, PRECOMPUTED_KERNELS
from rcpca.spec.terms import Term

# After centring, these kernels depend only on differences between rows, so they can take the
# centred and adjusted variables. The others, such as Bray-Curtis, need the uncentred values.
TRANSLATION_INVARIANT = (
    *("rbf", "linear", "chebyshev", "cityblock", "euclidean", "mahalanobis", "minkowski"),
    *("seuclidean", "sqeuclidean"),
)
WHITENED_METRICS = ("mahalanobis", "seuclidean")  # Euclidean distances after `_fit_whitening`
_BOOLEAN_METRICS = ("dice", "jaccard", "rogerstanimoto", "sokalsneath", "yule")

# A kernel of limited rank is computed on twice as many landmarks, and on at least this many.
_MIN_LANDMARKS = 1000

# Whitening drops the directions whose singular value is below this proportion of the largest.
_COLLINEARITY_TOL = 1e-6


def needs_uncentred_input(kernel: str) -> bool:
    """Return True if a kernel must be computed from the uncentred variables."""
    return kernel not in TRANSLATION_INVARIANT and kernel not in PRECOMPUTED_KERNELS


class UndefinedDistanceError(Exception):
    """A metric is undefined for a row, as the cosine distance is for a row of zeros."""

    def __init__(self, row: int) -> None:
        self.row = row


@dataclass(frozen=True)
class KernelMap:
    """The map from a block's v variables to its r kernel columns, through L landmarks.

    Attributes
    ----------
    kernel, gamma : the kernel's name, and its parameter if it is rbf.
    input_scales : (v,) multiply the variables before the kernel is computed.
    landmark_rows : (L,) the landmarks' positions among the training rows. L is 0 for the linear
        kernel of full rank, whose columns are the variables themselves.
    is_sampled : whether the landmarks are only some of the training rows.
    landmarks : (L, v) their scaled values. For a precomputed matrix, v is 0.
    landmark_weights, kernel_means : (L,) the sample weights and column means that centre a kernel.
    projection : (L, r) maps a row's centred kernel to its principal coordinates.
    negative_proportion, retained_proportion : of the sum of the absolute eigenvalues.
    means, stds : (r,) of the columns: before centring, and after scaling.
    block_factor : the factor of `block_scale`.
    adjustment : of the columns, if the variables could not be adjusted before the kernel.
    whitening : (v, k) multiplies the scaled variables, for the Mahalanobis distance.
    """

    kernel: str
    gamma: float
    input_scales: Array
    landmark_rows: Indices
    is_sampled: bool
    landmarks: Array
    landmark_weights: Array
    kernel_means: Array
    projection: Array
    negative_proportion: float
    retained_proportion: float
    means: Array
    stds: Array
    block_factor: float = 1.0
    adjustment: Adjustment | None = None
    whitening: Array | None = None

    @classmethod
    def fit(cls, x: Array, weights: Array | None, term: Term, scale: bool | str, seed: int) -> Self:
        """Fit the projection to a block's rows or precomputed matrix. `fit_scaling` must follow."""
        kernel = term.kernel
        rank = term.get_option("rank")
        if kernel == "linear" and rank is None:
            return cls._make_identity(x.shape[1])
        input_scales, whitening = _fit_input_scaling(kernel, x, weights, scale)
        rows = _choose_landmarks(len(x), weights, rank, seed)
        weights = None if weights is None else weights[rows]
        if kernel in PRECOMPUTED_KERNELS:
            landmarks = np.empty((len(rows), 0))
            inputs = x[np.ix_(rows, rows)]
        else:
            landmarks = x[rows] * input_scales
            inputs = _whiten(landmarks, whitening)
        gamma = term.get_option("gamma") or 0.0
        if kernel == "rbf" and not gamma:  # the median heuristic
            gamma = 1 / _compute_median_squared_distance(landmarks, weights)
        gram = _compute_kernel(kernel, inputs, inputs, gamma)
        _check_finite(gram, rows)

        # Centre and weight the Gram matrix in place, as D^(1/2) K D^(1/2).
        max_abs = max(gram.max(), -gram.min())
        sample_weight = normalize_weights(weights, len(rows))
        root_weights = np.sqrt(sample_weight)
        gram -= (gram @ sample_weight)[:, None]
        kernel_means = sample_weight @ gram
        gram -= kernel_means
        gram *= root_weights
        gram *= root_weights[:, None]

        eigenvalues, eigenvectors = np.linalg.eigh(gram)
        tolerance = max(1e-12 * eigenvalues[-1], 1e-14 * max_abs)
        top = np.flatnonzero(eigenvalues > tolerance)[::-1][:rank]
        total = np.abs(eigenvalues[np.abs(eigenvalues) > tolerance]).sum() or 1.0
        return cls(
            kernel=kernel,
            gamma=gamma,
            input_scales=input_scales,
            landmark_rows=rows,
            is_sampled=len(rows) < len(x),
            landmarks=landmarks,
            landmark_weights=sample_weight,
            kernel_means=kernel_means,
            projection=eigenvectors[:, top] * root_weights[:, None] / np.sqrt(eigenvalues[top]),
            negative_proportion=float(abs(eigenvalues[eigenvalues < -tolerance].sum()) / total),
            retained_proportion=float(eigenvalues[top].sum() / total),
            means=np.zeros(len(top)),
            stds=np.zeros(len(top)),
            whitening=whitening,
        )

    @classmethod
    def _make_identity(cls, n_variables: int) -> Self:
        return cls(
            kernel="linear",
            gamma=0.0,
            input_scales=np.ones(n_variables),
            landmark_rows=np.arange(0),
            is_sampled=False,
            landmarks=np.empty((0, n_variables)),
            landmark_weights=np.empty(0),
            kernel_means=np.empty(0),
            projection=np.empty((0, n_variables)),
            negative_proportion=0.0,
            retained_proportion=1.0,
            means=np.zeros(n_variables),
            stds=np.zeros(n_variables),
        )

    @property
    def n_columns(self) -> int:
        return len(self.means)

    def fit_scaling(self, x: Array, out: Array, context: RowContext, block_scale: str) -> Self:
        """Fit the adjustment, centring and scaling of the columns, and write them to `out`."""
        sample_weight = normalize_weights(context.weights, len(out))
        self._project(x, out)
        raw_mean_square = np.einsum("i,ij,ij->", sample_weight, out, out)
        adjustment = None
        if context.has_adjustment and self.kernel not in TRANSLATION_INVARIANT:
            adjustment = Adjustment.fit_unscaled(out, context)
            adjustment.fit_new_groups(out, context).adjust(out, context)
        means = sample_weight @ out
        out -= means
        variances = np.einsum("i,ij,ij->j", sample_weight, out, out)
        block_variance = 1.0
        if variances.sum() <= 1e-20 * raw_mean_square:  # only rounding error is left: set it to 0
            block_variance = np.inf
        elif block_scale == "inertia":
            block_variance = variances.sum()
        elif block_scale == "lambda1":
            block_variance = lanczos(lambda v: (sample_weight * (out @ v)) @ out, self.n_columns)[0]
        factor = float(block_variance**-0.5)
        out *= factor
        stds = np.sqrt(variances) * factor
        return replace(self, adjustment=adjustment, means=means, block_factor=factor, stds=stds)

    def transform(self, x: Array, out: Array, context: RowContext) -> None:
        """Write the kernel columns of any rows to `out`."""
        self._project(x, out)
        if self.adjustment is not None:
            self.adjustment.fit_new_groups(out, context).adjust(out, context)
        out -= self.means
        out *= self.block_factor

    def _project(self, x: Array, out: Array) -> None:
        """Write the principal coordinates of x to `out`, one chunk of rows at a time."""
        if not len(self.landmark_rows):
            out[:] = x
            return
        landmarks = _whiten(self.landmarks, self.whitening)
        for rows in iter_row_chunks(len(x), len(self.landmark_rows)):
            if self.kernel in PRECOMPUTED_KERNELS:
                inputs = x[rows][:, self.landmark_rows]
            else:
                inputs = _whiten(x[rows] * self.input_scales, self.whitening)
            with np.errstate(over="ignore", invalid="ignore"):  # a new row may be in any unit
                gram = _compute_kernel(self.kernel, inputs, landmarks, self.gamma)
            _check_finite(gram, np.arange(rows.start, rows.stop))
            gram -= (gram @ self.landmark_weights)[:, None]
            gram -= self.kernel_means
            out[rows] = gram @ self.projection


KERNEL_MAP_ENTRY = ObjectEntry(
    KernelMap,
    {
        "name": Attribute("kernel", TEXT),
        "gamma": FLOAT,
        "units": Attribute("input_scales", ArrayEntry("v")),
        "positions": Attribute("landmark_rows", ArrayEntry("L", kinds="i", below="n")),
        "is_sampled": BOOLEAN,
        "landmarks": ArrayEntry("L", "v"),
        "shares": Attribute("landmark_weights", ArrayEntry("L")),
        "column_means": Attribute("kernel_means", ArrayEntry("L")),
        "axes": Attribute("projection", ArrayEntry("L", "r")),
        "negative": Attribute("negative_proportion", FLOAT),
        "kept": Attribute("retained_proportion", FLOAT),
        "means": ArrayEntry("r"),
        "spreads": Attribute("stds", ArrayEntry("r")),
        "factor": Attribute("block_factor", FLOAT),
        "adjustment": OptionalEntry(ObjectEntry(Adjustment, Adjustment.stored, {"J": "r"})),
        "whitener": Attribute("whitening", OptionalEntry(ArrayEntry("v", None))),
    },
)


def _choose_landmarks(n_rows: int, weights: Array | None, rank: int | None, seed: int) -> Indices:
    """Return the rows of positive weight, or a random sample of them if the rank is limited."""
    rows = np.arange(n_rows) if weights is None else np.flatnonzero(weights)
    if rank is None:
        return rows
    n_landmarks = min(max(2 * rank, _MIN_LANDMARKS), MAX_KERNEL_ROWS)
    if n_landmarks >= len(rows):
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, n_landmarks, replace=False))


def _fit_input_scaling(
    kernel: str, x: Array, weights: Array | None, scale: bool | str
) -> tuple[Array, Array | None]:
    """Return the scale factors and any whitening matrix to apply before the kernel."""
    if kernel in PRECOMPUTED_KERNELS:
        return np.ones(0), None
    if kernel in WHITENED_METRICS:
        return _fit_whitening(kernel, x, weights)
    if not (scale and needs_uncentred_input(kernel)):
        return np.ones(x.shape[1]), None
    sample_weight = normalize_weights(weights, len(x))  # uncentred inputs have bypassed `Scaling`
    stds = safe_root_mean_square((x - sample_weight @ x) * np.sqrt(sample_weight)[:, None])
    scales = 1 / np.where(stds > 1e-12 * np.abs(x).max(axis=0), stds, 1.0)
    return (np.sqrt(scales) if scale == "pareto" else scales), None


def _fit_whitening(metric: str, x: Array, weights: Array | None) -> tuple[Array, Array | None]:
    """Return the scale factors, and for Mahalanobis the matrix, that make the metric Euclidean.

    Variances have the divisor n - 1, as in SciPy. Weights whose sum exceeds the number of rows
    count as frequencies. The rank is determined after standardising, so units do not matter.
    """
    sample_weight = normalize_weights(weights, len(x))
    n_rows = len(x) if weights is None else max(weights.sum(), np.count_nonzero(weights))
    root_weights = np.sqrt(sample_weight / (1 - 1 / max(n_rows, 2)))
    z = (x - sample_weight @ x) * root_weights[:, None]
    scales = safe_divide(np.ones(z.shape[1]), safe_root_mean_square(z))
    if metric == "seuclidean":
        return scales, None
    _, singular_values, vt = np.linalg.svd(z * scales, full_matrices=False)
    is_retained = singular_values > _COLLINEARITY_TOL * singular_values.max(initial=0)
    return scales, vt[is_retained].T / singular_values[is_retained]


def _whiten(x: Array, whitening: Array | None) -> Array:
    return x if whitening is None else x @ whitening


def _compute_kernel(kernel: str, x: Array, landmarks: Array, gamma: float) -> Array:
    """Return a new (rows, landmarks) array of the kernel, up to an additive constant.

    A distance d gives the kernel -d^2 / 2. For a precomputed matrix, x holds its entries.
    """
    if kernel in PRECOMPUTED_KERNELS:
        return x * 1.0 if kernel == "precomputed" else -0.5 * x * x
    if kernel == "linear":
        return x @ landmarks.T
    if kernel == "rbf":
        exponents = _compute_squared_distances(x, landmarks)
        exponents *= -gamma
        # Centring removes the constant 1 anyway, and expm1 stays accurate for a small gamma.
        return np.expm1(exponents, out=exponents)
    return -0.5 * _compute_distances(kernel, x, landmarks) ** 2


def _check_finite(gram: Array, rows: Indices) -> None:
    """Raise an error for the row with the most undefined entries, if there are any."""
    is_undefined = ~np.isfinite(gram)
    if is_undefined.any():
        raise UndefinedDistanceError(int(rows[is_undefined.sum(axis=1).argmax()]))


def _compute_distances(metric: Any, x: Array, landmarks: Array) -> Array:
    """Return the (rows, landmarks) distances in one of SciPy's metrics."""
    from scipy.spatial.distance import cdist  # slow to import

    if metric in _BOOLEAN_METRICS:
        return np.asarray(cdist(x != 0, landmarks != 0, metric))
    if metric in WHITENED_METRICS:
        metric = "euclidean"
    if metric in ("correlation", "cosine"):  # they ignore each row's unit, but square its values
        x = x / compute_binary_scale(x, axis=1)[:, None]
        landmarks = landmarks / compute_binary_scale(landmarks, axis=1)[:, None]
    elif metric in ("braycurtis", "canberra", "jensenshannon"):  # they ignore a common unit
        unit = compute_binary_scale(landmarks)
        x = x / unit
        landmarks = landmarks / unit
    with np.errstate(all="ignore"):
        distances = np.asarray(cdist(x, landmarks, metric))
    if metric == "jensenshannon":  # between equal proportions, SciPy's sum can round below 0
        distances[np.isnan(distances) & np.outer(x.any(axis=1), landmarks.any(axis=1))] = 0
    return distances


def _compute_squared_distances(x: Array, landmarks: Array) -> Array:
    """Return the squared Euclidean distances between centred rows and the landmarks."""
    squares: Array = x @ (-2 * landmarks.T)
    squares += sum_of_squares(x.T)[:, None]
    squares += sum_of_squares(landmarks.T)
    return np.maximum(squares, 0, out=squares)


def _compute_median_squared_distance(x: Array, weights: Array | None) -> float:
    """Return the median over pairs of distinct rows, weighted by the product of their weights."""
    squares = _compute_squared_distances(x, x)
    squared_norms = sum_of_squares(x.T)
    is_distinct = np.triu(squares > 1e-13 * np.add.outer(squared_norms, squared_norms), 1)
    if not is_distinct.any():
        return 1.0
    values = squares[is_distinct]
    if weights is None:
        return float(np.median(values))
    order = np.argsort(values)
    relative_weights = weights / weights.max()
    cumulative = np.outer(relative_weights, relative_weights)[is_distinct][order].cumsum()
    # If the weights split exactly in half, the median is the mean of two values.
    middle = np.searchsorted(cumulative, cumulative[-1] / 2 * np.array([1 - 1e-11, 1 + 1e-11]))
    return float(values[order[middle]].mean())
