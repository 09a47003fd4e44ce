"""The multistart solver, for sparse blocks and for designs that are not a star.

Local maxima are common here, and as a rule no bound identifies the global one. So many starts
ascend to a coarse tolerance, the best is perturbed for as long as that helps (iterated local
search), and the few best are refined. If branch and bound applies, its solution replaces all this.

The ascent is that of Algorithm 1, vectorised over the starts. A *state* holds the components of
several starts: blocks x starts x rows. In a *sweep* each block is updated once, so one product with
the data serves all the starts.
"""

from dataclasses import dataclass, replace

import numpy as np

from rcpca._linalg import Array, Indices, Mask, norm, norm_by_row, safe_divide
from rcpca.engine.blocks import FeasibleSet, SparseBlock
from rcpca.engine.deflation import DeflatedBlocks
from rcpca.engine.implicit import take_columns
from rcpca.engine.solvers import algorithm1
from rcpca.engine.solvers.algorithm1 import Algorithm1Run
from rcpca.engine.solvers.branch_and_bound import BestDirection, find_best_direction
from rcpca.engine.solvers.runs import RunCollection, SolverResult
from rcpca.engine.solvers.starts import StartGenerator

# A coarse ascent ends when a sweep changes it by less than this, or after so many sweeps.
_COARSE_TOL = 1e-3
_MAX_COARSE_SWEEPS = 40

# Coarse ascents within this fraction of the best criterion root are refined, up to so many.
_FINALIST_TOL = 0.01
_MAX_FINALISTS = 4

# Starts come in batches. Small problems are cheap and have the most local maxima, so they get
# larger ones. The budget counts cells of the reduced data, not seconds, so that every machine gives
# the same result.
_MIN_BATCH_SIZE = 12
_MAX_BATCH_SIZE = 96
_CELL_BUDGET = 4_000_000
_MAX_PERTURBATION_ROUNDS = 10

# Two starts whose components have a larger cosine than this are heading for the same maximum.
_DUPLICATE_COSINE = 1 - 1e-5

# The number of past sweeps that Anderson acceleration combines.
_ANDERSON_MEMORY = 6

# Near a maximum Psi is constant up to this rounding error, while the residual still falls.
_CRITERION_TOL = 1e-15

# An active set that was chosen for one inner component serves any other with this cosine or more.
_ACTIVE_SET_COSINE = 0.98


def solve(deflated: DeflatedBlocks) -> SolverResult | None:
    """Return the best component that branch and bound, or any start, reaches."""
    if deflated.is_exhausted:
        return None
    settings = deflated.settings
    runs: RunCollection[Algorithm1Run] = RunCollection(settings)
    bound = np.inf
    tied = False
    direction = find_best_direction(deflated)
    if direction is not None:
        run = _ascend_from_direction(deflated, direction)
        if run.criterion_root > 0:
            runs.add([run], n_starts=1)
            bound = direction.bound
            tied = direction.tied

    is_certified = runs.n_starts > 0 and runs.is_certified(bound)
    if settings.n_random_starts or not is_certified:
        search = _MultistartSearch(deflated)
        if not is_certified:
            search.try_default_starts()
        search.try_random_starts()
        runs.add(map(search.refine, search.select_finalists()), search.n_starts)
    if not runs.runs:
        return None
    component = algorithm1.make_component(deflated, runs.best)
    return SolverResult(component, runs.best.converged, lambda: runs.make_report(bound, tied))


def _ascend_from_direction(deflated: DeflatedBlocks, direction: BestDirection) -> Algorithm1Run:
    """Update the predictors for the response's best direction, and refine unless it is a refit."""
    settings = deflated.settings
    y = direction.response.score
    updates = [
        direction.response if b == deflated.hub_position else block.update(y)
        for b, block in enumerate(deflated.blocks)
    ]
    scores = np.array([update.score for update in updates])
    covariances = scores[settings.design.endpoints[0]] @ y
    roots = settings.rule.compute_criterion_roots(covariances[:, None], settings.design).tolist()
    if settings.tolerances.needs_bound or direction.radius > settings.tolerances.tol:
        return _MultistartSearch(deflated).refine(_PartialAscent(scores, roots, []))
    return Algorithm1Run(
        consensus=scores[-1],
        criterion_roots=roots,
        residuals=[],
        converged=True,
        updates=updates,
        inner_weights=np.empty(0),
        previous_updates=[],
    )


@dataclass(frozen=True)
class _PartialAscent:
    """One start's progress so far.

    Attributes
    ----------
    scores : its current components, blocks x rows.
    criterion_roots : Psi^(1/m) at the start and after each sweep.
    residuals : the relative change in its components in each sweep.
    """

    scores: Array
    criterion_roots: list[float]
    residuals: list[float]

    @property
    def criterion_root(self) -> float:
        return self.criterion_roots[-1]


class _MultistartSearch:
    """The coarse ascents for one component, which `ascents` holds with the best first."""

    def __init__(self, deflated: DeflatedBlocks) -> None:
        self.deflated = deflated
        self.settings = deflated.settings
        self.sweeper = _Sweeper(deflated)
        self.generator = StartGenerator(deflated)
        n_rows, n_columns = deflated.p.shape
        n_cells = n_rows * (n_columns + len(self.settings.design.links))
        batch_size = np.clip(_CELL_BUDGET // n_cells, _MIN_BATCH_SIZE, _MAX_BATCH_SIZE)
        self.batch_size = int(batch_size * self.settings.tolerances.start_fraction)
        self.ascents: list[_PartialAscent] = []
        self.n_starts = 0

    def try_default_starts(self) -> None:
        """Ascend from a spectral start and random ones, then from perturbations of the best."""
        rng = np.random.default_rng(0)
        generator = self.generator
        self.ascend(
            np.hstack(
                [
                    generator.make_spectral(_COARSE_TOL),
                    generator.make_random(self.batch_size - 1, rng),
                ]
            )
        )
        sparse_blocks = [block for block in self.deflated.blocks if isinstance(block, SparseBlock)]
        if not self.ascents or not sparse_blocks:
            return
        # Under an l1 bound a variable enters gradually, so basins of attraction are broad. If every
        # start has reached the same maximum, there is no other nearby.
        is_continuous = all(block.constraint.is_continuous for block in sparse_blocks)
        if is_continuous and len(_drop_duplicates(self.ascents)) == 1:
            return
        for _ in range(_MAX_PERTURBATION_ROUNDS):
            best = self.ascents[0]
            self.ascend(generator.make_perturbed(best.scores, self.batch_size, rng))
            if self.ascents[0].criterion_root <= best.criterion_root * (1 + _COARSE_TOL**2):
                break

    def try_random_starts(self) -> None:
        """Ascend from the additional random starts that the settings ask for."""
        rng = np.random.default_rng(self.settings.seed)
        for n_remaining in range(self.settings.n_random_starts, 0, -self.batch_size):
            self.ascend(self.generator.make_random(min(self.batch_size, n_remaining), rng))

    def ascend(self, state: Array) -> None:
        """Ascend to the coarse tolerance from a batch of starts, and record the results."""
        self.n_starts += state.shape[1]
        max_sweeps = min(_MAX_COARSE_SWEEPS, self.settings.max_iter - 1)  # `refine` needs one step
        ascents = self.sweeper.ascend_batch(state, _COARSE_TOL, max_sweeps)
        self.ascents += [ascent for ascent in ascents if ascent.criterion_root > 0]
        self.ascents.sort(key=lambda ascent: -ascent.criterion_roots[-1])

    def select_finalists(self) -> list[_PartialAscent]:
        """Return the best few ascents, at most one for each local maximum."""
        if not self.ascents:
            return []
        cutoff = self.ascents[0].criterion_root * (1 - _FINALIST_TOL)
        candidates = [ascent for ascent in self.ascents if ascent.criterion_root >= cutoff]
        n_finalists = max(int(_MAX_FINALISTS * self.settings.tolerances.start_fraction), 1)
        return _drop_duplicates(candidates)[:n_finalists]

    def refine(self, ascent: _PartialAscent) -> Algorithm1Run:
        """Ascend to the full tolerance. Algorithm 1 takes the last steps, and tests convergence."""
        settings = self.settings
        tol = settings.tolerances.tol
        ascent = self.sweeper.ascend_accelerated(ascent, tol / 8, settings.max_iter - 1)
        max_iter = settings.max_iter - len(ascent.residuals)
        run = algorithm1.ascend(
            self.deflated.nodes, settings.design, settings.rule, ascent.scores, tol, max_iter
        )
        return replace(
            run,
            criterion_roots=ascent.criterion_roots + run.criterion_roots[1:],
            residuals=ascent.residuals + run.residuals,
        )


class _Sweeper:
    """Block coordinate ascent on a state: for many starts at once, or accelerated for one."""

    def __init__(self, deflated: DeflatedBlocks) -> None:
        self.blocks: list[FeasibleSet | _ActiveSet] = [
            _ActiveSet(block) if isinstance(block, SparseBlock) and block.is_wide else block
            for block in deflated.nodes
        ]
        self.design = deflated.settings.design
        self.rule = deflated.settings.rule
        # A hub goes first, so that it responds to whatever a start has changed in the other blocks.
        self.update_order = sorted(range(len(self.blocks)), key=lambda b: b != self.design.hub)

    def sweep(self, state: Array) -> Array:
        """Return the state after each block is updated. It is feasible even if the input is not."""
        state = state.copy()
        for b in self.update_order:
            parent = self.design.leaf_parents.get(b)
            if parent is not None:
                state[b] = self.blocks[b].update_scores(state[parent])
                continue
            neighbours, link_weights = self.design.neighbours[b]
            ys = state[neighbours]
            covariances = np.einsum("ksi,si->ks", ys, state[b])
            # A block that is orthogonal to all its neighbours has no gradient: weight them equally.
            covariances = np.where(covariances.any(axis=0), covariances, 1.0)
            inner_weights = link_weights[:, None] * self.rule.compute_inner_weights(covariances, ys)
            state[b] = self.blocks[b].update_scores(np.einsum("ks,ksi->si", inner_weights, ys))
        return state

    def compute_criterion_roots(self, state: Array) -> Array:
        """Return Psi^(1/m) for each start."""
        by_start = state.swapaxes(0, 1)
        covariances = by_start @ by_start.swapaxes(1, 2)
        return self.rule.compute_criterion_roots(
            covariances[:, *self.design.endpoints].T, self.design
        )

    def ascend_batch(self, state: Array, tol: float, max_sweeps: int) -> list[_PartialAscent]:
        """Sweep from a feasible state until each start changes by less than `tol`.

        A start that merges with a better one is dropped.
        """
        running = np.arange(state.shape[1])
        roots, residuals = np.zeros((2, max_sweeps + 1, len(running)))
        roots[0] = self.compute_criterion_roots(state)
        if not max_sweeps:
            return [_PartialAscent(state[:, k], [roots[0, k]], []) for k in running]
        finished = []
        for step in range(1, max_sweeps + 1):
            previous = state
            state = self.sweep(state)
            roots[step, running] = self.compute_criterion_roots(state)
            residuals[step, running] = _compute_relative_changes(previous, state)
            is_distinct = _find_distinct_starts(state, roots[step, running])
            is_finished = is_distinct & ((residuals[step, running] <= tol) | (step == max_sweeps))
            for k in np.flatnonzero(is_finished):
                start_roots = roots[: step + 1, running[k]].tolist()
                start_residuals = residuals[1 : step + 1, running[k]].tolist()
                finished.append(_PartialAscent(state[:, k], start_roots, start_residuals))
            is_running = is_distinct & ~is_finished
            state = state[:, is_running]
            running = running[is_running]
            if not len(running):
                break
        return finished

    def ascend_accelerated(
        self, ascent: _PartialAscent, tol: float, max_sweeps: int
    ) -> _PartialAscent:
        """Continue one ascent until a sweep changes it by less than `tol`, or to `max_sweeps`.

        Anderson acceleration combines the last few sweeps so that their changes cancel, and sweeps
        from there. That step is accepted only if the criterion does not decrease.
        """
        for block in self.blocks:
            if isinstance(block, _ActiveSet):
                block.reset()
        state = ascent.scores[:, None]
        roots = list(ascent.criterion_roots)
        residuals = list(ascent.residuals)
        norms = np.sqrt(np.einsum("bsi,bsi->bs", state, state))[:, :, None]
        iterates: list[Array] = []
        changes: list[Array] = []
        while len(residuals) < max_sweeps:
            is_extrapolated = len(iterates) > 2
            start = _extrapolate(iterates, changes) if is_extrapolated else state
            swept = self.sweep(start)
            root = float(self.compute_criterion_roots(swept)[0])
            residual = float(_compute_relative_changes(start, swept)[0])
            # Written with `not`, so that a NaN is rejected too.
            if is_extrapolated and not root >= roots[-1] * (1 - _CRITERION_TOL):
                iterates = []
                changes = []
                continue
            iterates = [*iterates[1 - _ANDERSON_MEMORY :], swept]
            changes = [*changes[1 - _ANDERSON_MEMORY :], safe_divide(swept - start, norms).ravel()]
            state = swept
            roots.append(root)
            residuals.append(residual)
            if residual <= tol:
                break
        return _PartialAscent(state[:, 0], roots, residuals)


def _extrapolate(iterates: list[Array], changes: list[Array]) -> Array:
    """Return Anderson's affine combination of the iterates, whose combined change is smallest."""
    differences = np.array(changes[:-1]) - changes[-1]
    gram = differences @ differences.T
    ridge = 1e-12 * gram.diagonal() + 1e-30 * norm(changes[-1]) ** 2 + 1e-300
    gram.flat[:: len(gram) + 1] += ridge
    coefficients = np.linalg.solve(gram, -differences @ changes[-1])
    return iterates[-1] + np.tensordot(coefficients, np.array(iterates[:-1]) - iterates[-1], 1)


def _compute_relative_changes(previous: Array, state: Array) -> Array:
    """Return, for each start, the largest relative change in any block's component."""
    change = state - previous
    squared_changes = np.einsum("bsi,bsi->bs", change, change)
    squared_norms = np.einsum("bsi,bsi->bs", state, state)
    return np.asarray(np.sqrt(safe_divide(squared_changes, squared_norms).max(axis=0)))


def _find_distinct_starts(state: Array, roots: Array) -> Mask:
    """Return which starts do not duplicate one that is as good. A zero component matches any."""
    norms = np.sqrt(np.einsum("bsi,bsi->bs", state, state))[:, :, None]
    directions = safe_divide(state, norms)
    is_parallel = np.abs(directions @ directions.swapaxes(1, 2)) > _DUPLICATE_COSINE
    is_duplicate = (is_parallel | (norms == 0)).all(axis=0)  # starts x starts
    best_first = np.argsort(-roots, kind="stable")
    best_duplicates = best_first[is_duplicate[:, best_first].argmax(axis=1)]
    return np.asarray(best_duplicates == np.arange(len(roots)))


def _drop_duplicates(ascents: list[_PartialAscent]) -> list[_PartialAscent]:
    """Return the best of the ascents at each local maximum."""
    state = np.stack([ascent.scores for ascent in ascents], axis=1)
    roots = np.array([ascent.criterion_root for ascent in ascents])
    return [ascents[k] for k in np.flatnonzero(_find_distinct_starts(state, roots))]


class _ActiveSet:
    """Updates of a wide sparse block from an active set: the few columns that may be selected.

    Once an ascent has nearly converged, so has its selection of variables. A full pass over the
    columns for an inner component z shows which are strongest, and the update for any vector close
    to z is then restricted to those. They include the selected variables, so the criterion still
    cannot decrease. The final steps of Algorithm 1 use every column, and so confirm the result.

    Attributes
    ----------
    size : the number of columns that one full pass activates.
    active : the positions of the active columns, in ascending order.
    columns : the active columns, as rows.
    screened : the unit vectors that have had a full pass, as rows.
    previous : the unit vectors of the previous call, as rows.
    """

    def __init__(self, block: SparseBlock) -> None:
        self.block = block
        self.size = 2 * block.constraint.typical_support_size + 50
        self.reset()
        self.previous = self.screened

    @property
    def is_worthwhile(self) -> bool:
        """Whether the active set would be a small part of the block."""
        return bool(8 * self.size < self.block.ellipsoid.x.shape[1])

    def reset(self) -> None:
        """Empty the active set, so that the next update makes a full pass."""
        n_rows = self.block.ellipsoid.x.shape[0]
        self.screened, self.columns = np.empty((2, 0, n_rows))
        self.active: Indices = np.empty(0, np.intp)

    def update_scores(self, zs: Array) -> Array:
        """Return the block's updated component for each row of zs, as rows."""
        if not self.is_worthwhile:
            return self.block.update_scores(zs)
        directions = safe_divide(zs, norm_by_row(zs)[:, None])
        is_new = _is_distant(directions, self.screened)
        n_moving = np.count_nonzero(is_new & _is_distant(directions, self.previous))
        self.previous = directions
        if 2 * n_moving > max(len(zs), 2):  # most starts still move, so a set would not last
            self.reset()
            return self.block.update_scores(zs)
        if len(self.active) > self.size * (len(zs) + 2):  # mostly columns of finished starts
            self.reset()
            is_new[:] = True
        if is_new.any():
            self._screen(directions[is_new])

        a = zs @ self.columns.T
        a[self.block.ellipsoid.is_orthogonal(norm_by_row(a), zs)] = 0
        weights = self.block.constraint.threshold(a)
        if np.count_nonzero(weights, axis=1).max() > 0.8 * self.size:  # the set is too small
            self.size *= 2
            self.reset()
            return self.update_scores(zs)
        return weights @ self.columns

    def _screen(self, directions: Array) -> None:
        """Make a full pass, and activate the columns that covary most with each direction."""
        strengths = np.abs(self.block.compute_covariances(directions))
        cutoffs = np.partition(strengths, -self.size)[:, [-self.size]]
        is_added: Mask = np.logical_or.reduce((strengths >= cutoffs) & (strengths > 0))
        is_added[0] = True  # so that the active set is never empty
        is_added[self.active] = False
        added = np.flatnonzero(is_added)
        active = np.append(self.active, added)
        columns = np.vstack([self.columns, take_columns(self.block.ellipsoid.x, added).T])
        order = np.argsort(active)  # the block's own order, so that a tie still goes to the first
        self.active = active[order]
        self.columns = columns[order]
        self.screened = np.vstack([self.screened, directions])


def _is_distant(directions: Array, references: Array) -> Mask:
    """Return which unit rows of `directions` are close to none of the unit rows of `references`."""
    is_distant: Mask = np.abs(directions @ references.T).max(axis=1, initial=0) < _ACTIVE_SET_COSINE
    return is_distant
