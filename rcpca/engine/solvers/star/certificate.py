"""Upper bounds on the maximum of problem (6). One that a run attains certifies a global maximum.

Each is stated as a bound on Psi^(1/m). Psi is concave in the |Q_b v|^2 for m <= 2, where Hoelder's
inequality gives a bound. It is convex in them for m > 2, where a bound is its maximum over a
polytope, which cutting planes can tighten. For 2 < m <= 4 there is also the following certificate,
from one eigenvalue, that a stationary point v is the global maximum.

Let k = m / 2, q_b = |Q_b v|^2 and Psi = sum_b q_b^k. With T = I - vv', let S_b = T Q_b'Q_b T and
g_b = T Q_b'Q_b v, and let r_b bound the top eigenvalue of S_b. For 1 < k <= 2 and every q >= 0,

    q^k <= q_b^k + k q_b^(k-1) (q - q_b) + c_b (q - q_b)^2,   with c_b = (k - 1) q_b^(k-2),

since the two sides are equal at q = 0 and the third derivative is not positive. Any other unit
vector is v cos t + x sin t, for a unit vector x orthogonal to v. It has

    q - q_b = sin t (2 cos t g_b'x + sin t (x'S_b x - q_b)).

By Cauchy-Schwarz the square of that is at most sin^2 t (4 (g_b'x)^2 + (x'S_b x - q_b)^2), and
(x'S_b x)^2 <= r_b x'S_b x. Adding up, the other vector's criterion is at most

    Psi + sin^2 t (x'Hx - Psi) + 2 |sin t cos t| |G|,
    H = sum_b q_b^(k-2) ((2 - k) q_b + (k - 1) r_b) S_b + 4 c_b g_b g_b',

where G = sum_b k q_b^(k-1) g_b is 0 at an exact stationary point. So if the top eigenvalue of H is
below Psi by a margin d, no unit vector has a criterion above Psi + |G|^2 / d.

For m = 4, expanding the fourth powers gives a second test. If L, the top eigenvalue of
sum_b r_b S_b, is below Psi, the same conclusion follows if the top eigenvalue of

    sum_b 2 q_b S_b + 4 Psi / (Psi - L) g_b g_b'

is below 2 Psi by d. Every eigenvalue here is rigorously bounded from above, since Lanczos alone
could miss the largest.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import (
    MAX_DENSE_ORDER,
    ROUNDING_TOL,
    Array,
    as_stack,
    lanczos,
    make_slices,
    norm,
    safe_divide,
    smaller_gram,
    top_eigenpairs,
)
from rcpca.engine.implicit import (
    Matrix,
    compute_inflated_gram,
    get_parts,
    is_too_large_to_densify,
    subtract_outer,
    to_array,
)
from rcpca.engine.rules import compute_criterion_roots
from rcpca.engine.solvers.star.operator import StarOperator

# The cutting planes' budget counts work, not seconds, so that every machine gives the same result.
_MAX_CUTTING_PLANE_BLOCKS = 12
_MAX_CUTS = 3000
_MAX_VERTICES = 200_000  # for up to 7 blocks; each further block makes a vertex more expensive
_MAX_CUT_CANDIDATES = 2000

# A smaller margin, relative to Psi, could be rounding error, or a second maximum that ties.
_MIN_MARGIN = 1e-6

# If every q_b is below this, the fourth powers in the bounds could underflow to 0, and certify
# anything. It takes an exhausted block whose units are some 1e30 times the others'.
_MIN_Q = 1e-60

# With fewer blocks, `TangentFactors.split_leading` is no quicker than to bound the whole of H.
_MIN_BLOCKS_TO_SPLIT = 8

# The largest order of a dense matrix whose eigenvalues are bounded: 130 MB, and a second or two.
_MAX_ORDER = 4000

# Up to this many columns, a factor's top eigenvector costs no more than its eigenvalues.
_MAX_NARROW_COLUMNS = 64

# Lanczos stops at this residual. Its estimate is inflated by this fraction, and then verified.
_ESTIMATE_TOL = 3e-3
_ESTIMATE_INFLATION = 1e-3


def compute_concave_bound(star: StarOperator, m: float, norms: Array) -> tuple[float, Array]:
    """Bound the maximum for m <= 2, from any positive guess `norms` of the |Q_b v| at the maximum.

    With H = sum_b norms_b^(m-2) Q_b'Q_b, Hoelder's inequality gives, for every unit v,
    Psi(v) <= lambda_max(H)^(m/2) (sum_b norms_b^m)^(1 - m/2). Equality holds at a stationary point
    that is the top eigenvector of its own H. Returns the bound and the top eigenvector of H.
    """
    value, v, _ = star.compute_top_eigenpair((norms / compute_criterion_roots(norms, m)) ** (m - 2))
    return float(np.sqrt(value)), v


def minimize_concave_bound(star: StarOperator, m: float, norms: Array) -> tuple[float, Array]:
    """Minimise `compute_concave_bound` over its guess, from `norms`. Every iterate is a bound."""
    from scipy.optimize import minimize  # slow to import

    evaluations: list[tuple[float, Array]] = []

    def compute_log_bound_and_gradient(log_norms: Array) -> tuple[float, Array]:
        guess = np.exp(log_norms)
        bound, v = compute_concave_bound(star, m, guess)
        evaluations.append((bound, v))
        contributions = (guess / compute_criterion_roots(guess, m)) ** m
        eigenvalue_terms = contributions * (star.compute_norms(star.apply(v)) / guess) ** 2
        gradient = (m / 2 - 1) * (eigenvalue_terms / eigenvalue_terms.sum() - contributions)
        return np.log(bound), gradient

    start = np.log(norms / norms.max())
    minimize(
        compute_log_bound_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(value - 30, value + 30) for value in start],
        options={"maxfun": 200},
    )
    return min(evaluations, key=lambda evaluation: evaluation[0])


def compute_convex_bound(m: float, max_total: float, block_maxima: Array) -> float:
    """Bound the maximum for m > 2, given the maxima of sum_b |Q_b v|^2 and of each |Q_b v|^2.

    A convex sum is largest when the total goes to as few blocks as their own maxima allow.
    """
    block_maxima = np.sort(block_maxima)[::-1]
    remainders = max_total - (np.cumsum(block_maxima) - block_maxima)
    q = np.clip(remainders, 0, block_maxima.clip(0))
    return float(compute_criterion_roots(np.sqrt(q), m))


def compute_cutting_plane_bound(
    star: StarOperator,
    m: float,
    gap: float,
    block_maxima: Array,
    try_start: Callable[[Array], float],
) -> float:
    """Bound the maximum for m > 2 to within `gap` of the best known Psi, or until the budget ends.

    For a unit v, the point q = (|Q_b v|^2)_b obeys c'q <= lambda_max(sum_b c_b Q_b'Q_b) for every
    c >= 0. Psi = sum_b q_b^(m/2) is convex in q, so over any intersection of those half-spaces it
    is largest at a vertex. Cutting off the highest vertices, along the gradient of Psi, lowers that
    bound.

    `block_maxima` has the maximum of each |Q_b v|^2. Each cut's eigenvector is passed to
    `try_start`, which may ascend from it, and returns the best Psi^(1/m) so far.
    """
    from scipy.spatial import HalfspaceIntersection, QhullError  # slow to import

    n_blocks = len(block_maxima)
    if not 2 <= n_blocks <= _MAX_CUTTING_PLANE_BLOCKS:
        return np.inf
    # Qhull works on x = q / block_maxima, which lies in the unit cube whatever the blocks' units.
    block_maxima = np.maximum(block_maxima, block_maxima.max() * 1e-300)
    identity = np.eye(n_blocks)
    halfspaces = [*np.c_[-identity, np.zeros(n_blocks)], *np.c_[identity, -np.ones(n_blocks)]]
    interior_point = np.full(n_blocks, 0.5 / n_blocks)
    max_vertices = _MAX_VERTICES / 2.5 ** max(n_blocks - 7, 0)
    bound = np.inf
    best_root = 0.0
    normals = [block_maxima / norm(block_maxima)]
    while True:
        for normal in normals:
            value, v, _ = star.compute_top_eigenpair(normal / block_maxima)
            halfspaces.append(np.append(normal, -value))
            best_root = try_start(v)
        try:
            vertices = HalfspaceIntersection(np.array(halfspaces), interior_point).intersections
        except QhullError:
            return bound
        q = vertices.clip(0) * block_maxima
        largest = q.max(axis=1, keepdims=True).clip(1e-300)
        roots = np.sqrt(largest[:, 0]) * np.sum((q / largest) ** (m / 2), axis=1) ** (1 / m)
        bound = min(bound, float(roots.max()))

        # Aiming at half the gap leaves room for the rounding errors of later steps.
        too_high = np.flatnonzero(roots > best_root * (1 + gap / 2) ** (1 / m))
        is_over_budget = len(halfspaces) > _MAX_CUTS or len(vertices) > max_vertices
        if is_over_budget or not len(too_high):
            return bound
        highest = too_high[np.argsort(-roots[too_high])[:_MAX_CUT_CANDIDATES]]
        relative_maxima = block_maxima / block_maxima.max()
        gradients = (q[highest] / largest[highest]) ** (m / 2 - 1) * relative_maxima
        normals = _select_diverse_normals(gradients, max(n_blocks, len(halfspaces) // 3))


def _select_diverse_normals(gradients: Array, max_normals: int) -> list[Array]:
    """Select unit directions among the rows by farthest-point sampling, starting from the first.

    One cut removes several neighbouring vertices, and each round enumerates all vertices afresh.
    """
    gradients = gradients / gradients.max(axis=1, keepdims=True)
    directions = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    normals = [directions[0]]
    max_cosines = directions @ normals[0]
    while len(normals) < max_normals and max_cosines.min() < 1 - 1e-14:
        normals.append(directions[max_cosines.argmin()])
        max_cosines = np.maximum(max_cosines, directions @ normals[-1])
    return normals


def has_certificate(m: float) -> bool:
    """Whether the eigenvalue certificate is valid for this exponent."""
    return 2 < m <= 4


def compute_certificate_bound(star: StarOperator, m: float, v: Array) -> float:
    """Return the bound of the eigenvalue certificate at the unit vector v, or else infinity."""
    k = m / 2
    u = star.apply(v)
    q = star.sum_by_block(u * u)
    if q.max() < _MIN_Q or (k < 2 and not q.all()):
        return np.inf
    factors = make_tangent_factors(star, v, u)
    if factors is None:
        return np.inf
    psi = float(np.sum(q**k))
    residual = star.apply_transposed(star.repeat_by_block(q ** (k - 1)) * u) - psi * v  # of (15)
    gradient_norm = k * (norm(residual) + ROUNDING_TOL * psi)  # |G|
    for margin in iter_margins(factors, k, q, psi, factors.multiply_by_block(u)):
        if margin > _MIN_MARGIN * psi:
            return float((psi + gradient_norm * min(1, gradient_norm / margin)) ** (1 / m))
    return np.inf


def iter_margins(
    factors: "TangentFactors", k: float, q: Array, psi: float, g: Array
) -> Iterator[float]:
    """Yield lower bounds on the margin d, the cheapest first. The columns of g are the g_b."""
    scaled_g = 2 * g * np.sqrt((k - 1) * q ** (k - 2))  # its Gram matrix is sum_b 4 c_b g_b g_b'
    g_bound = _bound_squared_norm(scaled_g)
    if g_bound >= psi and k < 2:
        return
    # By Weyl's inequality the top eigenvalue of a sum is at most the sum of its terms' top
    # eigenvalues, which treats each block separately.
    for bound_eigenvalues in (factors.compute_loose_bounds, factors.compute_tight_bounds):
        r = bound_eigenvalues()
        weights = q ** (k - 2) * ((2 - k) * q + (k - 1) * r)  # of the S_b in H
        yield psi - float(weights @ r) - g_bound
    if factors.is_narrow and len(q) >= _MIN_BLOCKS_TO_SPLIT:
        # The blocks' top eigenvectors point different ways, so it pays to bound just those jointly.
        leading, second_eigenvalues = factors.split_leading()
        joint = np.hstack([leading * np.sqrt(weights), scaled_g])
        yield psi - float(weights @ second_eigenvalues) - _bound_squared_norm(joint)
    if not factors.can_concatenate:
        return
    h_factor = factors.concatenate(weights, scaled_g)
    estimate = _estimate_squared_norm(h_factor)
    if estimate < psi:
        yield psi - _bound_squared_norm(h_factor, estimate)
    if k == 2:  # the weights of the S_b are then the r_b
        yield _compute_second_margin(factors, q, psi, h_factor[:, : -len(q)], scaled_g)


def _compute_second_margin(
    factors: "TangentFactors", q: Array, psi: float, l_factor: Array, scaled_g: Array
) -> float:
    """Return the margin of the second test, for m = 4, or 0. `l_factor` factors sum_b r_b S_b.

    The test is first tried on cheap estimates, which are never too high, and then made rigorous.
    """

    def make_test_factor(l_value: float) -> Array:
        return factors.concatenate(2 * q, scaled_g * np.sqrt(psi / (psi - l_value)))

    l_estimate = _estimate_squared_norm(l_factor)
    if l_estimate >= psi or _estimate_squared_norm(make_test_factor(l_estimate)) >= 2 * psi:
        return 0.0
    l_bound = _bound_squared_norm(l_factor, l_estimate)
    return 2 * psi - _bound_squared_norm(make_test_factor(l_bound)) if l_bound < psi else 0.0


def make_tangent_factors(star: StarOperator, v: Array, u: Array) -> "TangentFactors | None":
    """Return Z, by block, with Z'Z = Q T Q' or slightly more; None if Z would be too large.

    u is Q v. Z is T Q', in whichever coordinates give it the fewest rows.
    """
    parts = get_parts(star.p)
    n_rows, n_columns = star.p.shape
    if star.hub_p is None and not isinstance(star.p, np.ndarray):
        if len(parts) != len(star.blocks) or star.block_sizes.max() > _MAX_ORDER:
            return None
        for y in (*star.auxiliary.earlier_components, v):
            parts = [subtract_outer(part, y, part.T @ y) for part in parts]
        return TangentFactors(parts)

    hub_parts = [] if star.hub_p is None else get_parts(star.hub_p)
    if is_too_large_to_densify([*parts, *hub_parts]):
        return None
    if min(n_rows, star.order, n_columns) > _MAX_ORDER:
        return None
    p = to_array(star.p)
    if star.hub_p is None:
        z = to_array(subtract_outer(star.auxiliary.residualize(p), v, u))
        return TangentFactors.from_array(z, star.block_sizes)
    hub_p = p if star.hub_p is star.p else to_array(star.hub_p)
    if star.order <= n_rows:
        z = to_array(subtract_outer(hub_p.T @ p, v, u))
        return TangentFactors.from_array(z, star.block_sizes)

    # The hub is wide, so use a Cholesky factor of P_(B+1) T P_(B+1)'. That matrix is singular.
    y = star.apply_hub(v)
    gram = hub_p @ hub_p.T
    ridge = 10 * ROUNDING_TOL * np.trace(gram)
    gram -= np.outer(y, y)
    gram.flat[:: n_rows + 1] += ridge
    return TangentFactors.from_array((p.T @ np.linalg.cholesky(gram)).T, star.block_sizes)


class _LeadingSpectrum(NamedTuple):
    """Upper bounds on the two largest eigenvalues of a matrix, and its top eigenvector."""

    first: float
    second: float
    vector: Array


class TangentFactors:
    """The factors Z_b with S_b = Z_b Z_b', and upper bounds on their eigenvalues.

    `parts` is a list of the Z_b, or if they have equal shapes, a 3-D stack of their transposes.
    """

    def __init__(self, parts: Sequence[Matrix] | Array) -> None:
        self.parts = parts

    @classmethod
    def from_array(cls, z: Array, block_sizes: Array) -> Self:
        """Split an array into blocks of columns."""
        block_slices = make_slices(block_sizes.tolist())
        stack = as_stack(z, block_slices)
        if stack is None:
            return cls([z[:, columns] for columns in block_slices])
        return cls(stack)

    def multiply_by_block(self, u: Array) -> Array:
        """Return each Z_b u_b as a column, given the u_b stacked."""
        if isinstance(self.parts, np.ndarray):
            return np.asarray((u.reshape(len(self.parts), 1, -1) @ self.parts)[:, 0].T)
        block_slices = make_slices(part.shape[1] for part in self.parts)
        return np.array([z @ u[rows] for z, rows in zip(self.parts, block_slices, strict=True)]).T

    def compute_loose_bounds(self) -> Array:
        """Bound the top eigenvalue of each S_b cheaply, by a Schatten norm."""
        if isinstance(self._grams, np.ndarray):
            return _compute_schatten_norms(self._grams)
        return np.array([_compute_schatten_norms(gram) for gram in self._grams])

    def compute_tight_bounds(self) -> Array:
        """Bound the top eigenvalue of each S_b to three digits or more."""
        if self.is_narrow:
            return np.array([spectrum.first for spectrum in self._spectra])
        return np.array([bound_top_eigenvalue(gram) for gram in self._grams])

    @cached_property
    def is_narrow(self) -> bool:
        """Whether every Z_b is a tall array with few columns, so that `split_leading` is quick."""
        zs = self.parts.swapaxes(1, 2) if isinstance(self.parts, np.ndarray) else self.parts
        return all(
            isinstance(z, np.ndarray) and z.shape[1] <= min(len(z), _MAX_NARROW_COLUMNS) for z in zs
        )

    def split_leading(self) -> tuple[Array, Array]:
        """Return a column e_b and a number s_b for each block, with S_b <= e_b e_b' + s_b I.

        s_b is the second eigenvalue of S_b, and |e_b|^2 is the first eigenvalue minus the second.
        """
        firsts, seconds, vectors = zip(*self._spectra, strict=True)
        relative_eigengaps = 1 - safe_divide(np.array(seconds), np.array(firsts))
        leading = self.multiply_by_block(np.concatenate(vectors)) * np.sqrt(relative_eigengaps)
        return leading, np.array(seconds)

    @property
    def can_concatenate(self) -> bool:
        """Whether the concatenation of the factors is small enough to bound as one matrix."""
        if isinstance(self.parts, np.ndarray):
            n_blocks, block_size, n_rows = self.parts.shape
            return bool(min(n_rows, n_blocks * block_size) <= _MAX_ORDER)
        n_rows = self.parts[0].shape[0]
        n_columns = sum(part.shape[1] for part in self.parts)
        return min(n_rows, n_columns) <= _MAX_ORDER and not is_too_large_to_densify(self.parts)

    def concatenate(self, weights: Array, extra: Array) -> Array:
        """Return Z with ZZ' = sum_b weights_b S_b + extra extra'."""
        scales = np.sqrt(weights)
        if not isinstance(self.parts, np.ndarray):
            pairs = zip(self.parts, scales, strict=True)
            return np.hstack([*(to_array(part) * scale for part, scale in pairs), extra])
        n_columns = self.parts.shape[0] * self.parts.shape[1]
        z = np.empty((n_columns + extra.shape[1], len(extra)))
        np.multiply(self.parts, scales[:, None, None], out=z[:n_columns].reshape(self.parts.shape))
        z[n_columns:] = extra.T
        return z.T

    @cached_property
    def _spectra(self) -> list[_LeadingSpectrum]:
        """The leading spectrum of each Z_b'Z_b."""
        spectra = []
        for gram in self._grams:
            values, vectors = top_eigenpairs(gram, 2)
            first = values[0]
            second = max(values[1:].sum(), 0.0)  # 0 if there is only one
            rounding = ROUNDING_TOL * len(gram) * first
            spectra.append(_LeadingSpectrum(first + rounding, second + rounding, vectors[:, 0]))
        return spectra

    @cached_property
    def _grams(self) -> Array | list[Array]:
        """For each block, Z_b'Z_b or Z_b Z_b', which have the same nonzero eigenvalues."""
        if not isinstance(self.parts, np.ndarray):
            return [compute_inflated_gram(part) for part in self.parts]
        _, block_size, n_rows = self.parts.shape
        wide = self.parts if block_size <= n_rows else self.parts.swapaxes(1, 2)
        return np.asarray(wide @ wide.swapaxes(1, 2))


def bound_top_eigenvalue(gram: Array, estimate: float = 0.0) -> float:
    """Return a rigorous upper bound on the top eigenvalue of a Gram matrix.

    A number c exceeds every eigenvalue if and only if c I - gram has a Cholesky factor. For a large
    matrix, to verify an `estimate` in this way is far quicker than to compute the eigenvalues.
    """
    rounding = ROUNDING_TOL * float(np.trace(gram))
    if len(gram) > MAX_DENSE_ORDER:
        if not estimate:
            estimate, _ = lanczos(gram.__matmul__, len(gram), _ESTIMATE_TOL)
        c = estimate * (1 + _ESTIMATE_INFLATION)
        shifted = -gram
        shifted.flat[:: len(gram) + 1] += c
        with contextlib.suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(shifted)
            return c + rounding
    return float(np.linalg.eigvalsh(gram)[-1]) + rounding


def _bound_squared_norm(z: Array, estimate: float = 0.0) -> float:
    """Return an upper bound on the squared spectral norm of z: the top eigenvalue of z'z."""
    return bound_top_eigenvalue(smaller_gram(z), estimate)


def _estimate_squared_norm(z: Array) -> float:
    """Estimate the top eigenvalue of z'z from below; 0 if z is small enough to bound directly."""
    if min(z.shape) <= MAX_DENSE_ORDER:
        return 0.0
    return lanczos(lambda v: z @ (v @ z), len(z), _ESTIMATE_TOL)[0]


def _compute_schatten_norms(grams: Array) -> Array:
    """Return the 4-norm of each matrix's eigenvalues, or their 2-norm if it is slow to square."""
    power = 4 if grams.shape[-1] <= 2 * MAX_DENSE_ORDER else 2
    matrices = grams @ grams if power == 4 else grams
    return np.asarray(np.einsum("...ij,...ij", matrices, matrices) ** (1 / power))
