"""The ascent of plain.py for many starts at once, and with extrapolation for one.

A state holds the components of several starts: blocks x starts x rows. In a sweep each block in
turn gives its best answer, so one product with the data serves all the starts.
"""

from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, Mask, norm, ratio
from rcpca.engine.blocks import SparseBlock
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.solvers.search.shortlist import Shortlist

# The cosine between two starts' components beyond which they count as one.
_SAME_HILL = 1 - 1e-5

# Anderson's extrapolation looks back over this many sweeps.
_MEMORY = 6

# Near the top, the criterion is flat to the last digits while the residual still falls.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Ascent:
    """One start so far: its components, its criterion roots, and how far each sweep moved it."""

    scores: Array
    roots: list[float]
    movements: list[float]


class Sweeper:
    """Sweeps over the blocks of one component's problem."""

    def __init__(self, deflated: DeflatedBlocks) -> None:
        self.blocks = [
            Shortlist(block) if isinstance(block, SparseBlock) and block.is_wide else block
            for block in deflated.linked
        ]
        self.design, self.rule = deflated.settings.design, deflated.settings.rule
        # A hub goes first, so that it takes up whatever a start has changed in the others.
        self.order = sorted(range(len(self.blocks)), key=lambda b: b != self.design.hub)

    def sweep(self, state: Array) -> Array:
        """Return the state after each block has answered. It is allowed, whatever it was before."""
        state = state.copy()
        for b in self.order:
            neighbours, link_weights = self.design.neighbours[b]
            if (leader := self.design.leaders.get(b)) is not None:
                state[b] = self.blocks[b].best_scores(state[leader])
                continue
            linked = state[neighbours]
            covariances = np.einsum("ksi,si->ks", linked, state[b])
            # A block orthogonal to all its neighbours has no gradient, and answers them all.
            multiples = self.rule.multiples(covariances + ~covariances.any(axis=0), linked)
            zs = np.einsum("ks,ksi->si", link_weights[:, None] * multiples, linked)
            state[b] = self.blocks[b].best_scores(zs)
        return state

    def roots(self, state: Array) -> Array:
        """Return the criterion root of each start."""
        by_start = state.swapaxes(0, 1)
        products = by_start @ by_start.swapaxes(1, 2)
        return self.rule.criterion_roots(products[:, *self.design.ends].T, self.design)

    def together(self, state: Array, tol: float, most_sweeps: int) -> list[Ascent]:
        """Ascend from an allowed state until each start moves by less than `tol`.

        A start that runs into a better one is dropped.
        """
        running = np.arange(state.shape[1])
        roots, movements = np.zeros((2, most_sweeps + 1, len(running)))
        roots[0], ended = self.roots(state), []
        if not most_sweeps:
            return [Ascent(state[:, k], [roots[0, k]], []) for k in running]
        for step in range(1, most_sweeps + 1):
            before, state = state, self.sweep(state)
            roots[step, running] = self.roots(state)
            movements[step, running] = _movements(before, state)
            distinct = _best_on_its_hill(state, roots[step, running])
            done = distinct & ((movements[step, running] <= tol) | (step == most_sweeps))
            ended += [
                Ascent(
                    state[:, k],
                    roots[: step + 1, running[k]].tolist(),
                    movements[1 : step + 1, running[k]].tolist(),
                )
                for k in np.flatnonzero(done)
            ]
            state, running = state[:, distinct & ~done], running[distinct & ~done]
            if not len(running):
                break
        return ended

    def distinct(self, ascents: list[Ascent]) -> list[Ascent]:
        """Return the best of the ascents on each hill."""
        state = np.stack([ascent.scores for ascent in ascents], axis=1)
        best = _best_on_its_hill(state, np.array([ascent.roots[-1] for ascent in ascents]))
        return [ascents[k] for k in np.flatnonzero(best)]

    def extrapolated(self, ascent: Ascent, tol: float, most_sweeps: int) -> Ascent:
        """Go on until a plain sweep would move by less than `tol`, or `most_sweeps` are taken.

        Anderson's method combines the last few sweeps so that their movements cancel, and sweeps
        from there. That step is taken only if the criterion does not fall.
        """
        for block in self.blocks:
            if isinstance(block, Shortlist):
                block.forget()
        state, roots, movements = ascent.scores[:, None], [*ascent.roots], [*ascent.movements]
        units = np.sqrt(np.einsum("bsi,bsi->bs", state, state))[:, :, None]
        ends: list[Array] = []
        moves: list[Array] = []
        while len(movements) < most_sweeps:
            start = _combined(ends, moves) if len(ends) > 2 else state
            swept = self.sweep(start)
            root, movement = float(self.roots(swept)[0]), float(_movements(start, swept)[0])
            if start is not state and not root >= roots[-1] * (1 - _ROUNDING):
                ends, moves = [], []
                continue
            ends = [*ends[1 - _MEMORY :], swept]
            moves = [*moves[1 - _MEMORY :], ratio(swept - start, units).ravel()]
            state = swept
            roots.append(root)
            movements.append(movement)
            if movement <= tol:
                break
        return Ascent(state[:, 0], roots, movements)


def _combined(ends: list[Array], moves: list[Array]) -> Array:
    """Return the mix of the sweeps' ends, with shares that add up to 1, whose move is least."""
    differences = np.array(moves[:-1]) - moves[-1]
    gram = differences @ differences.T
    gram.flat[:: len(gram) + 1] += 1e-12 * gram.diagonal() + 1e-30 * norm(moves[-1]) ** 2 + 1e-300
    shares = np.linalg.solve(gram, -differences @ moves[-1])
    return ends[-1] + np.tensordot(shares, np.array(ends[:-1]) - ends[-1], 1)


def _movements(before: Array, after: Array) -> Array:
    """Return for each start the most that any block's component moved, as a share of its length."""
    moved, lengths = (np.einsum("bsi,bsi->bs", a, a) for a in (after - before, after))
    return np.asarray(np.sqrt(ratio(moved, lengths).max(axis=0)))


def _best_on_its_hill(state: Array, roots: Array) -> Mask:
    """Return which starts have not run into one that is as good. A zero component is like any."""
    lengths = np.sqrt(np.einsum("bsi,bsi->bs", state, state))[:, :, None]
    units = ratio(state, lengths)
    alike = (np.abs(units @ units.swapaxes(1, 2)) > _SAME_HILL) | (lengths == 0)
    order = np.argsort(-roots, kind="stable")
    return np.asarray(order[alike.all(axis=0)[:, order].argmax(axis=1)] == np.arange(len(roots)))
