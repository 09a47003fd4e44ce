"""Measures of agreement between blocks: the RV coefficient, plain and adjusted for their shape.

With K = XX' for each centred matrix, Escoufier's RV is the cosine between two Ks. The diagonal of K
is large and positive whatever the data, and the more so the more columns X has, so unrelated wide
matrices have an RV near 1. The adjusted coefficient is the cosine after Székely and Rizzo's
U-centring, which drops the diagonal and centres the rest. Its numerator is 0 on average for
unrelated matrices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcpca._linalg import Array, column_squares, norm, slices
from rcpca.engine.blocks import Block
from rcpca.engine.implicit import Matrix, explicit, squares_of, too_large
from rcpca.engine.measures import unit_columns

# Shape matters once a block has this many effective dimensions for each row.
_WIDE = 0.1

# An adjusted RV within this many of its standard deviations under no relation is no evidence.
_CLEARLY = 2.5


@dataclass(frozen=True)
class ReducedBlocks:
    """A fit's undeflated blocks in reduced coordinates. Unless the data is tall, they are its rows.

    `blocks` are the `factors` under their metrics, and `consensus` the superblock's scores.
    """

    n: int
    factors: list[Matrix]
    blocks: list[Block]
    consensus: Array

    @property
    def too_large(self) -> bool:
        """Whether some block is sparse, and too large for any RV."""
        return too_large(self.factors)

    @property
    def keeps_rows(self) -> bool:
        return len(self.consensus) == self.n

    def undeflated_correlations(self) -> Array:
        """Return each component's correlation with each undeflated block's answer (19) to it."""
        ys = np.ascontiguousarray(unit_columns(self.consensus).T)
        answers = ([block.best_answer(y) for y in ys] for block in self.blocks)
        table = [[a.covariance / (norm(a.score) or 1.0) for a in each] for each in answers]
        return np.minimum(table, 1)

    def rv(self) -> Array:
        """Return the RV coefficients of the blocks and the consensus."""
        return _cosines(self._traces)

    def rv_adjusted(self, row_squares: Sequence[Array] | None, between: Array | None) -> Array:
        """Return the adjusted coefficients of the blocks, and last of each with all the others.

        Unless it `keeps_rows`, this needs each block's `row_squares`. `between` are the blocks'
        coefficients, if they are to be taken as given.
        """
        factors = list(map(explicit, self.factors))
        diagonals = row_squares or [column_squares(factor.T) for factor in factors]
        inner = _u_centred(self._traces[:-1, :-1], self.n, diagonals)
        between = _cosines(inner) if between is None else between
        variances = np.array([norm(factor) ** 2 for factor in factors])
        rest = _with_the_rest(between, np.sqrt(inner.diagonal()) * variances)
        return np.vstack([np.column_stack([between, rest]), np.append(rest, 1.0)])

    def explained_by_shape(
        self, given: Callable[[], Array] | None = None, rows: int | None = None
    ) -> list[int]:
        """Return the blocks that agree with the rest no more than by chance, where chance is high.

        The blocks are taken under their metrics, as the fit sees them, unless the adjusted
        coefficients between them are `given`, with the number of `rows` that those rest on.
        """
        n, first = self.n if rows is None else rows, self.consensus[:, 0]
        whitened = [block.ellipsoid.p for block in self.blocks]
        if len(whitened) < 2 or n <= 3 or self.too_large:
            return []
        if max(_most_dimensions(p, first) for p in whitened) < _WIDE * (n - 1):
            return []
        if given is not None:
            between = given()
        else:
            blocks = list(map(explicit, whitened))
            diagonals = [column_squares(p.T) for p in blocks] if self.keeps_rows else None
            between = _cosines(_u_centred(_products(blocks), n, diagonals))
        chance = np.sqrt(2 / (n * (n - 3) - 2))
        adjusted = _with_the_rest(between, np.ones(len(between)))
        return [b for b, value in enumerate(adjusted) if value < _CLEARLY * chance]

    @cached_property
    def _traces(self) -> Array:
        return _products([*map(explicit, self.factors), self.consensus])


def plain_rv(xs: Sequence[Array]) -> Array:
    """Return the RV coefficient between each two of the centred matrices."""
    return _cosines(_products(xs))


def adjusted_rv(xs: Sequence[Array]) -> Array:
    """Return the adjusted RV coefficient between each two of the centred matrices."""
    return _cosines(_u_centred(_products(xs), len(xs[0]), [column_squares(x.T) for x in xs]))


def _most_dimensions(p: Matrix, y: Array) -> float:
    """Bound a block's effective dimensions, (sum of eigenvalues)^2 / their sum of squares.

    Its answer to y has a variance of at most the top eigenvalue, and costs no factorisation.
    """
    weights = p.T @ y
    share = norm(p @ (weights / (norm(weights) or 1.0))) ** 2 / squares_of(p).sum()
    return min(p.shape[1], 1 / max(share, 1e-100) ** 2)


def _products(xs: Sequence[Array]) -> Array:
    """Return trace(K L) for each two of the matrices, with each K scaled to a trace of 1."""
    xs = [x / (norm(x) or 1.0) for x in xs]
    widths = [x.shape[1] for x in xs]
    if len(xs) * len(xs[0]) ** 2 < max(widths) * sum(widths):  # the Ks are the smaller products
        flat = np.array([(x @ x.T).ravel() for x in xs])
        return np.asarray(flat @ flat.T)
    joined, firsts = np.hstack(xs), np.array([place.start for place in slices(widths)])
    traces = np.empty((len(xs), len(xs)))
    for b, x in enumerate(xs):
        squares = column_squares(x.T @ joined[:, firsts[b] :])
        traces[b, b:] = traces[b:, b] = np.add.reduceat(squares, firsts[b:] - firsts[b])
    return traces


def _u_centred(traces: Array, n: int, diagonals: Sequence[Array] | None) -> Array:
    """Return the `_products` of the U-centred Ks, from the plain ones and the Ks' diagonals.

    Without the diagonals, every row is taken to be as long as every other. NaN for 3 rows or fewer.
    """
    if n <= 3:
        return np.full_like(traces, np.nan)
    if diagonals is None:
        on_diagonal = np.full_like(traces, 1 / n)
    else:
        shares = np.array([diagonal / (diagonal.sum() or 1.0) for diagonal in diagonals])
        on_diagonal = shares @ shares.T
    centred = traces - n / (n - 2) * on_diagonal + 1 / ((n - 1) * (n - 2))
    # Nothing is left of a K that is only a diagonal, such as that of a level with one row.
    left = centred.diagonal() > 1e-10 * traces.diagonal()
    return np.where(np.outer(left, left & traces.any(axis=0)), centred, 0.0)


def _cosines(inner: Array) -> Array:
    """Return the cosines that belong to a matrix of inner products; NaN where a norm is 0."""
    norms = np.sqrt(np.where(inner.diagonal() > 0, inner.diagonal(), np.nan))
    return np.asarray((inner / np.outer(norms, norms)).clip(-1, 1))


def _with_the_rest(between: Array, norms: Array) -> Array:
    """Return each K's cosine with the sum of the others, from their cosines and norms."""
    inner = np.nan_to_num(between * np.outer(norms, norms) / (norms.max() or 1.0) ** 2)
    # Entry (a, b) is row a's sum without column b. To subtract that column would lose the others'
    # digits where one block's units are far larger.
    without = np.zeros_like(inner)
    without[:, 1:] += inner[:, :-1].cumsum(axis=1)
    without[:, :-1] += inner[:, :0:-1].cumsum(axis=1)[:, ::-1]
    others = ~np.eye(len(inner), dtype=bool)
    squares = inner.diagonal() * without.sum(axis=0, where=others)
    is_defined = (squares > 0) & (others & ~np.isnan(between)).any(axis=1)
    cosines = without.diagonal() / np.sqrt(np.where(is_defined, squares, np.nan))
    return np.asarray(cosines.clip(-1, 1))
