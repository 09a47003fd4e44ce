"""A proof from one eigenvalue that a stationary point is the maximum, for 2 < m <= 4.

Let k = m / 2, q_b = |Q_b v|^2 and Psi = sum_b q_b^k. With T = I - vv', let S_b = T Q_b'Q_b T and
g_b = T Q_b'Q_b v, and let r_b bound the top eigenvalue of S_b. For 1 < k <= 2 and every q >= 0,

    q^k <= q_b^k + k q_b^(k-1) (q - q_b) + c_b (q - q_b)^2,   with c_b = (k - 1) q_b^(k-2),

since the two sides meet at q = 0 and the third derivative is not positive. Any rival is
v cos t + u sin t, for a unit vector u orthogonal to v. Its

    q - q_b = sin t (2 cos t g_b'u + sin t (u'S_b u - q_b)).

Cauchy and Schwarz bound the square of that by sin^2 t (4 (g_b'u)^2 + (u'S_b u - q_b)^2), and
(u'S_b u)^2 <= r_b u'S_b u. Adding up, the rival's criterion is at most

    Psi + sin^2 t (u'Hu - Psi) + 2 |sin t cos t| |G|,
    H = sum_b q_b^(k-2) ((2 - k) q_b + (k - 1) r_b) S_b + 4 c_b g_b g_b',

where G = sum_b k q_b^(k-1) g_b is 0 at an exact stationary point. So if the top eigenvalue of H is
below Psi by a margin d, no rival is above Psi + |G|^2 / d.

For m = 4, expanding the fourth powers gives a second test. If L, the top eigenvalue of
sum_b r_b S_b, is below Psi, the same follows where that of

    sum_b 2 q_b S_b + 4 Psi / (Psi - L) g_b g_b'

is below 2 Psi by d. Every eigenvalue here is bounded from above; Lanczos alone could miss the top.
"""

from collections.abc import Iterator

import numpy as np

from rcpca._linalg import ROUNDING, Array, norm
from rcpca.engine.solvers.star.operator import Star
from rcpca.engine.solvers.star.spectra import Pieces, bound_of_product, estimate_of_product

# A smaller margin, as a share of Psi, could be rounding, or a second maximum that ties.
_LEAST_MARGIN = 1e-6

# Below this the fourth powers in the bounds could underflow to 0, and prove anything. It takes a
# block in units some 1e30 times the others', which deflation has used up.
_LEAST_SQUARE = 1e-60

# With fewer narrow blocks, the whole of H is as quick to bound as a part.
_MANY_BLOCKS = 8


def applies(m: float) -> bool:
    """Whether the test holds for this power."""
    return 2 < m <= 4


def bound(star: Star, m: float, v: Array) -> float:
    """Return a bound on Psi^(1/m) that a unit vector v all but reaches, or else infinity."""
    k, u = m / 2, star.forward(v)
    q = star.sums(u * u)
    if q.max() < _LEAST_SQUARE or (k < 2 and not q.all()):
        return np.inf
    if (pieces := star.beside(v, u)) is None:
        return np.inf
    psi = float(np.sum(q**k))
    slope = k * (norm(star.backward(star.repeat(q ** (k - 1)) * u) - psi * v) + ROUNDING * psi)
    for margin in margins(pieces, k, q, psi, pieces.times(u)):
        if margin > _LEAST_MARGIN * psi:
            return float((psi + slope * min(1, slope / margin)) ** (1 / m))
    return np.inf


def margins(pieces: Pieces, k: float, q: Array, psi: float, g: Array) -> Iterator[float]:
    """Yield lower bounds on the margin d, the cheapest first. S_b is Z_b Z_b' for piece Z_b."""
    bent = 2 * g * np.sqrt((k - 1) * q ** (k - 2))
    of_bent = bound_of_product(bent)
    if of_bent >= psi and k < 2:
        return
    # The top eigenvalue of a sum is at most the sum of its terms', which takes each block alone.
    for find in (pieces.rough_bounds, pieces.sharp_bounds):
        r = find()
        weights = q ** (k - 2) * ((2 - k) * q + (k - 1) * r)
        yield psi - float(weights @ r) - of_bent
    if pieces.are_narrow and len(q) >= _MANY_BLOCKS:
        # The blocks' first axes point different ways, so those alone are worth taking together.
        axes, rests = pieces.split()
        together = np.hstack([axes * np.sqrt(weights), bent])
        yield psi - float(weights @ rests) - bound_of_product(together)
    if not pieces.can_be_joined:
        return
    whole = pieces.joined(weights, bent)
    if (estimate := estimate_of_product(whole)) < psi:
        yield psi - bound_of_product(whole, estimate)
    if k == 2:
        yield _second_margin(pieces, q, psi, whole[:, : -len(q)], bent)


def _second_margin(pieces: Pieces, q: Array, psi: float, weighted: Array, bent: Array) -> float:
    """Try the second test on estimates, which are never too high, before it is made certain."""

    def matrix(most: float) -> Array:
        return pieces.joined(2 * q, bent * np.sqrt(psi / (psi - most)))

    estimate = estimate_of_product(weighted)
    if estimate >= psi or estimate_of_product(matrix(estimate)) >= 2 * psi:
        return 0.0
    most = bound_of_product(weighted, estimate)
    return 2 * psi - bound_of_product(matrix(most)) if most < psi else 0.0
