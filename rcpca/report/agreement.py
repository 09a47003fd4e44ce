"""Measures of a fit's agreement that deflation, shape and imputation do not flatter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rcpca._linalg import Array, Mask, column_squares, norm
from rcpca.data.prepare import Prepared
from rcpca.engine import measures, rv
from rcpca.engine.implicit import Matrix, explicit, squares_of, too_large
from rcpca.engine.solve import Solution
from rcpca.errors import DataError

# Shape matters once a block has this many effective dimensions for each row.
_WIDE = 0.1

# An adjusted RV within this many of its standard deviations under no relation is no evidence.
_CLEARLY = 2.5


class ObservedPairs(NamedTuple):
    """Each pair of blocks, the rows observed in both, and there each component's correlation."""

    pairs: NDArray[np.intp]
    counts: NDArray[np.intp]
    correlations: Array


@dataclass(frozen=True)
class Agreement:
    """The measures of one fit."""

    prepared: Prepared
    solution: Solution

    @cached_property
    def undeflated_correlations(self) -> Array:
        """Blocks x components."""
        return measures.undeflated_correlations(self.solution.whitened, self.solution.consensus)

    def rv(self) -> Array:
        """Return the RV coefficients of the blocks and the consensus."""
        observed = self.prepared.observed
        if observed is None:
            return rv.cosines(rv.products([*self._factors("rv"), self.solution.consensus]))
        # The consensus is observed where most of the blocks are.
        observed = np.column_stack([observed, observed.mean(axis=1) > 0.5])
        consensus = self.prepared.x.times(self.solution.projection.direct.superblock)
        return _pair_by_pair([*self._blocks(), consensus], observed, rv.products)

    def rv_adjusted(self) -> Array:
        """Return the adjusted coefficients of the blocks, then of each with all the others."""
        factors, n = self._factors("rv_adjusted"), len(self.prepared.rows)
        if len(factors[0]) == n:
            diagonals = [column_squares(factor.T) for factor in factors]
        else:  # the reduction of tall data does not keep its rows
            store, places = self.prepared.unchanged("rv_adjusted"), self.prepared.recipe.blocks
            diagonals = store.compute([store.block(place).row_squares() for place in places])
        inner = rv.u_centred(rv.products(factors), n, diagonals)
        if self.prepared.observed is None:
            between = rv.cosines(inner)
        else:
            between = _pair_by_pair(self._blocks(), self.prepared.observed, _adjusted_products)
        variances = np.array([norm(factor) ** 2 for factor in factors])
        rest = rv.with_the_rest(between, np.sqrt(inner.diagonal()) * variances)
        return np.vstack([np.column_stack([between, rest]), np.append(rest, 1.0)])

    @cached_property
    def on_observed_rows(self) -> ObservedPairs:
        """The correlations between the blocks' components, each made of its own variables.

        A component is taken less the block's earlier ones, or it would repeat their agreement.
        """
        store, places = self.prepared.unchanged("observed_agreement"), self.prepared.recipe.blocks
        maps = zip(places, self.solution.projection.direct.blocks, strict=True)
        own = store.compute([store.block(place).times(weights) for place, weights in maps])
        scores = measures.new_parts(np.array(own))
        observed = self.prepared.observed
        observed = np.ones((store.shape[0], len(places)), bool) if observed is None else observed
        pairs = np.array(list(combinations(range(len(places)), 2)), dtype=np.intp).reshape(-1, 2)
        counts = np.zeros(len(pairs), dtype=np.intp)
        correlations = np.full((len(pairs), scores[0].shape[1]), np.nan)
        for k, (a, b) in enumerate(pairs):
            both = observed[:, a] & observed[:, b]
            counts[k] = both.sum()
            if counts[k] > 2:
                one, other = (y[both] - y[both].mean(axis=0) for y in (scores[a], scores[b]))
                lengths = np.sqrt(column_squares(one)) * np.sqrt(column_squares(other))
                correlations[k] = (one * other).sum(axis=0) / np.where(lengths, lengths, np.nan)
        return ObservedPairs(pairs, counts, correlations.clip(-1, 1))

    @cached_property
    def explained_by_shape(self) -> list[int]:
        """The blocks that agree with the rest no more than chance would, where chance is high.

        The blocks are taken under their metrics, as the fit sees them.
        """
        whitened, n = self.solution.whitened, len(self.prepared.rows)
        first = self.solution.consensus[:, 0]
        if len(whitened) < 2 or n <= 3 or too_large(whitened):
            return []
        if max(_most_dimensions(p, first) for p in whitened) < _WIDE * (n - 1):
            return []
        blocks = list(map(explicit, whitened))
        diagonals = [column_squares(p.T) for p in blocks] if len(blocks[0]) == n else None
        between = rv.cosines(rv.u_centred(rv.products(blocks), n, diagonals))
        chance = np.sqrt(2 / (n * (n - 3) - 2))
        adjusted = rv.with_the_rest(between, np.ones(len(blocks)))
        return [b for b, value in enumerate(adjusted) if value < _CLEARLY * chance]

    def _factors(self, table: str) -> list[Array]:
        if too_large(self.solution.factors):
            raise DataError(
                f"{table} is not supported on sparse blocks that are this large both ways."
            )
        return list(map(explicit, self.solution.factors))

    def _blocks(self) -> list[Array]:
        return [self.prepared.x.block(place).dense() for place in self.prepared.recipe.blocks]


def _most_dimensions(p: Matrix, y: Array) -> float:
    """Bound a block's effective dimensions, (sum of eigenvalues)^2 / their sum of squares.

    Its answer to y has a variance of at most the top eigenvalue, and costs no factorisation.
    """
    weights = p.T @ y
    share = norm(p @ (weights / (norm(weights) or 1.0))) ** 2 / squares_of(p).sum()
    return min(p.shape[1], 1 / max(share, 1e-100) ** 2)


def _adjusted_products(xs: Sequence[Array]) -> Array:
    return rv.u_centred(rv.products(xs), len(xs[0]), [column_squares(x.T) for x in xs])


def _pair_by_pair(
    xs: Sequence[Array], observed: Mask, products: Callable[[Sequence[Array]], Array]
) -> Array:
    """Return the cosine of each two matrices, on the rows that are observed in both."""
    table = np.eye(len(xs))
    for a, b in combinations(range(len(xs)), 2):
        both = observed[:, a] & observed[:, b]
        table[a, b] = table[b, a] = np.nan
        if both.sum() > 2:
            centred = [x[both] - x[both].mean(axis=0) for x in (xs[a], xs[b])]
            table[a, b] = table[b, a] = rv.cosines(products(centred))[0, 1]
    return table
