"""A second statistic for the first dimension, which has power among few rows.

There the top eigenvalue is mostly each row's own length, which no flip changes. U-centring takes
that out of a block's Gram matrix (Székely and Rizzo, 2014), and leaves how its rows resemble each
other. The statistic is the sum of the linked blocks' products of those, over its standard error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcpca._linalg import Array, Positions, ratio
from rcpca.inference.permutation_test.moves import Flips, Move
from rcpca.inference.permutation_test.nulls import Null
from rcpca.inference.permutation_test.statistics import Dimension
from rcpca.inference.resampling import Series

MOST_ROWS = 100

# U-centring solves for a number for each pair of rows that share a sign, and takes up to so many.
_MOST_PAIRS = 600

# Relative differences below this are rounding.
_ROUNDING = 1e-7


def suits(null: Null) -> bool:
    """Whether the rows are flipped, and few."""
    plan = null.plan
    if null.resample != "flip" or isinstance(plan, Series) or len(plan.codes) > MOST_ROWS:
        return False
    sizes = np.bincount(plan.leaders)
    return bool(sizes @ (sizes + 1) <= 2 * _MOST_PAIRS)


@dataclass(frozen=True)
class UCentring:
    """The projection onto matrices that are 0 along the null's basis and among rows of one sign."""

    null: Null

    def __call__(self, grams: Array) -> Array:
        """Return a stack of Gram matrices U-centred and at norm 1, or 0 if nothing is left."""
        i, j = self._pairs
        own = self._inside(grams)[:, i, j] @ self._inverse
        left = grams.copy()
        left[:, i, j] -= own
        left[:, j, i] -= own
        left = self._inside(left)
        before, after = (np.sqrt(np.einsum("dij,dij->d", g, g)) for g in (grams, left))
        left *= ratio(after > _ROUNDING * before, after)[:, None, None]
        return left

    def _inside(self, grams: Array) -> Array:
        """Return M G M, for the null's projection M = I - B'B."""
        basis = self.null.basis
        along = basis @ grams
        along -= along @ basis.T @ basis / 2
        both = np.broadcast_to(basis, along.shape)
        return np.asarray(
            grams - np.hstack([both, along]).swapaxes(1, 2) @ np.hstack([along, both])
        )

    @cached_property
    def _pairs(self) -> tuple[Positions, ...]:
        leaders = self.null.plan.leaders
        return np.nonzero(np.triu(leaders[:, None] == leaders))

    @cached_property
    def _inverse(self) -> Array:
        """From the pairs' cells of M G M, to the cells to take from G so that those become 0."""
        (i, j), basis = self._pairs, self.null.basis
        m = np.eye(basis.shape[1]) - basis.T @ basis
        effects = m[np.ix_(i, i)] * m[np.ix_(j, j)] + m[np.ix_(i, j)] * m[np.ix_(j, i)]
        return np.asarray(np.linalg.pinv(effects, 1e-8, hermitian=True), float)


@dataclass(frozen=True)
class FewRows:
    """Both statistics of the first `dimension`, on the same draws. `grams` are U-centred.

    For the second, the block that is held `still` keeps its signs, and the others are flipped
    relative to it. Flipped classes would have other sizes, which give a smaller statistic than
    equal ones: 3 rows against 3 would then be significant by chance in one study of ten.
    """

    dimension: Dimension
    centring: UCentring
    grams: Array
    still: int | None

    @classmethod
    def of(cls, dimension: Dimension, blocks: Sequence[Array], still: int | None) -> "FewRows":
        """Take the blocks as they were preprocessed, rows x columns."""
        centring = UCentring(dimension.null)
        left = (dimension.null.residual(x.T / np.abs(x).max()) for x in blocks)
        return cls(dimension, centring, centring(np.array([x.T @ x for x in left])), still)

    @property
    def cells(self) -> int:
        """About how many numbers one draw holds in memory."""
        return self.dimension.cells + 2 * self.grams.size

    @property
    def statistics(self) -> Array:
        return np.array([self.dimension.statistic, *self._studentised(self.grams[:, None])])

    def draws(self, number: int, rng: np.random.Generator) -> Array:
        """Return the statistics of `number` draws from the null: draws x 2."""
        moves = self.dimension.moves(number, rng)
        tops = self.dimension.statistics_of(moves, number)
        if self.still is not None:
            ones = np.ones((1, 1, self.grams.shape[1]))
            signs = moves[self.still].apply(ones)
            moves = [Flips(move.apply(signs)[:, 0]) for move in moves]
        grams = np.array(list(map(self._moved, self.grams, moves)))
        return np.column_stack([tops, self._studentised(grams)])

    def _moved(self, gram: Array, move: Move) -> Array:
        return self.centring(move.apply(move.apply(gram[None]).swapaxes(1, 2)))

    def _studentised(self, grams: Array) -> Array:
        """Return the statistic of each draw, from blocks x draws x rows x rows.

        Each pair of rows gives a term, or each pair of the sets of rows that share a sign. Under
        the null the terms are uncorrelated, so their squares add up to the variance of their sum.
        """
        linked = np.tensordot(self.dimension.linked.astype(float), grams, 1)
        terms = np.einsum("bdij,bdij->dij", grams, linked)
        leaders = self.dimension.null.plan.leaders
        if len(sets := np.unique(leaders)) < len(leaders):
            members = (sets[:, None] == leaders).astype(float)
            terms = members @ terms @ members.T
        errors = np.sqrt(np.einsum("dij,dij->d", terms, terms))
        return ratio(terms.sum(axis=(1, 2)), np.where(errors > _ROUNDING**2, errors, 0))


def joint_pvalue(observed: Array, drawn: Array) -> float:
    """Return the p-value of the smaller of the statistics' own p-values, among the same draws.

    Many draws tie in that, and the larger standardised statistic then decides.
    """
    table = np.vstack([observed, drawn])
    slack = _ROUNDING * np.abs(table).max(axis=0)
    beaten = [np.searchsorted(np.sort(t), t - tie) for t, tie in zip(table.T, slack, strict=True)]
    ranks, spreads = np.max(beaten, axis=0), table.std(axis=0)
    scores = ratio(table - table.mean(axis=0), np.where(spreads > slack, spreads, 0)).max(axis=1)
    ties = (ranks == ranks[0]) & (scores >= scores[0] - 1e-4)
    return float(np.mean((ranks > ranks[0]) | ties))
