"""The recurrence (12) for all the blocks and several starts at once, with acceleration.

The acceleration is a damped Newton step within the span of the recent steps. That subspace contains
the plain step f(v), and Q is applied once to each new direction, so an accelerated step costs the
same two products as a plain one. It is accepted only if Psi ends at least as high as after the
plain step, which preserves Proposition 1(a). All the starts share one subspace.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Indices, Mask, as_stack, norm_by_column, safe_divide
from rcpca.engine.rules import compute_criterion_roots, compute_relative_powers
from rcpca.engine.settings import EngineSettings
from rcpca.engine.solvers.runs import Run
from rcpca.engine.solvers.star.operator import StarOperator

# The first steps are not accelerated, so that each start stays in its own basin of attraction.
_N_PLAIN_STEPS = 2

# Two iterates with a larger cosine than this are heading for the same maximum.
_DUPLICATE_COSINE = 1 - 1e-4

# The subspace is the whole space up to this dimension. Otherwise it is restarted when it gets this
# large, and keeps so many eigenvectors of the Hessian.
_MAX_SUBSPACE_DIMENSION = 28
_N_RESTART_VECTORS = 6

# The trust radii to try. They are short, to keep a start in its own basin of attraction.
_TRUST_RADII = np.array([0.25, 0.05, 0.005])[:, None, None]

# Near a maximum Psi is constant up to this rounding error, while the residual still falls.
_CRITERION_TOL = 1e-15


@dataclass(frozen=True, kw_only=True)
class StarRun(Run):
    """A run on problem (6). The last iterate `v` is always a plain step from `previous_v`."""

    v: Array
    previous_v: Array


class _Iteration(NamedTuple):
    """The starts that were still running at one step, with their |Q_b v| and their residuals."""

    running: Indices
    norms: Array
    residuals: Array


def take_step(star: StarOperator, m: float, u: Array, norms: Array) -> Array:
    """Return f(v) of equation (12) for each column, given u = Q v and each |Q_b v|.

    A block whose norm is given as 0 is left out.
    """
    row_weights = star.repeat_by_block(compute_relative_powers(norms, m - 2))
    gradient = star.apply_transposed(row_weights * u)  # (7)
    return gradient / norm_by_column(gradient)


def ascend(star: StarOperator, settings: EngineSettings, starts: Array) -> list[StarRun]:
    """Iterate from all the columns of `starts` together, until (17) holds or for `max_iter` steps.

    A start that merges with an earlier one is dropped, and has no run.
    """
    m = settings.rule.m
    accelerator = None
    v = starts / norm_by_column(starts)
    y = star.apply_hub(v)
    u = star.p.T @ y
    running = np.arange(v.shape[1])
    iterations: list[_Iteration] = []
    runs = {}
    while True:
        norms = star.compute_norms(u)
        y_norms = norm_by_column(y)
        is_nonzero = norms > star.compute_zero_thresholds(y_norms)
        thresholded_norms = norms * is_nonzero
        f = take_step(star, m, u, thresholded_norms)
        next_y = star.apply_hub(f)
        residuals = norm_by_column(next_y - y) / y_norms
        iterations.append(_Iteration(running, norms, residuals))

        # Halving leaves a margin for f, whose own residual is the one reported.
        converged = residuals <= settings.tolerances.tol / 2
        is_running = ~converged & (len(iterations) < settings.max_iter)
        for k in (~is_running).nonzero()[0]:
            final_norms = star.compute_norms(star.p.T @ next_y[:, k])
            run_roots, run_residuals = _extract_history(iterations, running[k], final_norms, m)
            runs[running[k]] = StarRun(
                consensus=next_y[:, k],
                criterion_roots=run_roots,
                residuals=run_residuals,
                converged=bool(converged[k]),
                v=f[:, k],
                previous_v=v[:, k],
            )
        if len(running) > 1:
            is_running &= _find_distinct_columns(f)
        if not is_running.all():
            if not is_running.any():
                return [runs[start] for start in sorted(runs)]
            running = running[is_running]
            v = v[:, is_running]
            f = f[:, is_running]
            next_y = next_y[:, is_running]
            thresholded_norms = thresholded_norms[:, is_running]

        if settings.use_algorithm1 or len(iterations) <= _N_PLAIN_STEPS:
            v = f
            y = next_y
            u = star.p.T @ y
        else:
            if accelerator is None:
                accelerator = _SubspaceNewton(star, m, v)
            v, u = accelerator.improve(v, f, thresholded_norms)
            y = star.apply_hub(v)


def _find_distinct_columns(v: Array) -> Mask:
    """Return which unit columns do not duplicate an earlier one."""
    first_duplicates = (np.abs(v.T @ v) > _DUPLICATE_COSINE).argmax(axis=0)
    is_distinct: Mask = first_duplicates == np.arange(v.shape[1])
    return is_distinct


def _extract_history(
    iterations: list[_Iteration], start: int, final_norms: Array, m: float
) -> tuple[list[float], list[float]]:
    """Return one start's values of Psi^(1/m) and its residuals, given its final |Q_b v|."""
    norms = []
    residuals = []
    for iteration in iterations:
        k = iteration.running.searchsorted(start)
        norms.append(iteration.norms[:, k])
        residuals.append(float(iteration.residuals[k]))
    norms.append(final_norms)
    return compute_criterion_roots(np.array(norms).T, m).tolist(), residuals


class _SubspaceNewton:
    """Newton's method on the unit sphere, restricted to a subspace that grows with each step.

    Attributes
    ----------
    basis : (order, k) an orthonormal basis of the subspace.
    image : Q @ basis.
    forms : (blocks, k, k) each block's quadratic form Q_b'Q_b in the basis.
    """

    def __init__(self, star: StarOperator, m: float, v: Array) -> None:
        self.star = star
        self.m = m
        is_small = star.order <= _MAX_SUBSPACE_DIMENSION
        basis = np.eye(star.order) if is_small else np.linalg.qr(v)[0]
        self._set_basis(basis, star.apply(basis))

    def improve(self, v: Array, f: Array, norms: Array) -> tuple[Array, Array]:
        """Return unit columns at least as good as the plain steps f from v, and Q times them."""
        gradient = f / np.add.reduce(v * f) - v  # of log(Psi) / m on the sphere, by (8)
        if self.basis.shape[1] < self.star.order:
            self._extend_basis(gradient)
        # The iterates and gradients in the coordinates of the basis, with a row for each start.
        points = v.T @ self.basis
        gradients = gradient.T @ self.basis
        n_starts, dimension = points.shape

        curvatures, axes = np.linalg.eigh(self._compute_negative_hessians(points, gradients, norms))
        # Absolute curvatures direct the step away from a saddle point instead of towards it.
        min_curvatures = norm_by_column(gradients.T)[:, None] / _TRUST_RADII + 1e-300
        damped = np.maximum(np.abs(curvatures), min_curvatures)
        newton_steps = (axes @ ((gradients[:, None] @ axes)[:, 0] / damped)[..., None])[..., 0]

        # Each start has a candidate for each trust radius, and last the plain step.
        steps = np.concatenate([newton_steps, gradients[None]])
        candidates = (points + steps).reshape(-1, dimension).T
        candidates /= norm_by_column(candidates)
        images = self.image @ candidates
        roots = compute_criterion_roots(self.star.compute_norms(images), self.m)
        roots = roots.reshape(-1, n_starts)
        first_acceptable = (roots >= roots[-1] * (1 - _CRITERION_TOL)).argmax(axis=0)
        accepted = first_acceptable * n_starts + np.arange(n_starts)
        new_v = self.basis @ candidates[:, accepted]

        if self.star.order > dimension >= _MAX_SUBSPACE_DIMENSION + n_starts:
            # Restart. The directions of least curvature converge most slowly, so they are kept.
            flattest = axes[0, :, :_N_RESTART_VECTORS]
            retained = np.linalg.qr(np.hstack([candidates[:, accepted], points.T, flattest]))[0]
            self._set_basis(self.basis @ retained, self.image @ retained)
        return new_v, images[:, accepted]

    def _set_basis(self, basis: Array, image: Array) -> None:
        """Store a basis and its image, and compute the blocks' quadratic forms in it."""
        self.basis = basis
        self.image = image
        stack = as_stack(image.T, self.star.block_slices)
        if stack is None:
            self.forms = np.array([image[rows].T @ image[rows] for rows in self.star.block_slices])
        else:
            self.forms = stack.swapaxes(1, 2).copy() @ stack

    def _extend_basis(self, directions: Array) -> None:
        """Add the columns of `directions` by Gram-Schmidt, skipping those already in the span."""
        basis = self.basis
        for direction in safe_divide(directions, norm_by_column(directions)).T:
            for _ in range(2):  # the second pass removes the first one's rounding error
                direction = direction - basis @ (direction @ basis)
            length = norm_by_column(direction)
            if length > 1e-10:
                basis = np.column_stack([basis, direction / length])
        added = basis[:, self.basis.shape[1] :]
        self._set_basis(basis, np.hstack([self.image, self.star.apply(added)]))

    def _compute_negative_hessians(self, points: Array, gradients: Array, norms: Array) -> Array:
        """Return minus the Hessian of log(Psi) / m on the sphere, in the basis, for each start."""
        m = self.m
        k = points.shape[1]
        norms = norms.T  # starts x blocks
        contributions = (norms / np.maximum.reduce(norms, axis=1, keepdims=True)) ** m
        contributions /= np.add.reduce(contributions, axis=1, keepdims=True)  # (22)
        inverse_squares = np.where(norms > 0, norms, np.inf) ** -2
        flat_forms = self.forms.reshape(-1, k**2)
        hessians = ((contributions * inverse_squares) @ flat_forms).reshape(-1, k, k)
        # The gradient of each log |Q_b v|: starts x blocks x k.
        block_gradients = (self.forms @ points.T).transpose(2, 0, 1) * inverse_squares[:, :, None]
        weighted = block_gradients.swapaxes(1, 2) * ((m - 2) * contributions)[:, None]
        hessians += weighted @ block_gradients
        hessians -= (m * gradients)[:, :, None] * gradients[:, None]
        identity = np.eye(k)
        tangent_projectors = identity - points[:, :, None] * points[:, None]
        return np.asarray(identity - tangent_projectors @ hessians @ tangent_projectors)
