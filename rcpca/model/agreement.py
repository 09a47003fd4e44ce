"""Measures of a fit's agreement that deflation, shape and imputation do not flatter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rcpca._linalg import Array, Mask, Positions, ratio
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context, weighted
from rcpca.engine import ReducedBlocks, adjusted_rv, new_parts, plain_rv
from rcpca.errors import DataError
from rcpca.model.fitted import FittedModel
from rcpca.preprocess.imputation import Imputation


@dataclass(frozen=True)
class Agreement:
    """Works out the measures of the same names in `FitRecord`."""

    reduced: ReducedBlocks
    fitted: FittedModel
    training: Blocks

    def explained_by_shape(self) -> list[int]:
        if self._is_as_reduced:
            return self.reduced.explained_by_shape()
        rows = self.fitted.pipeline.freedom(self.reduced.n, self.training.context.weights) + 1
        if (observed := self.training.rows.observed) is not None:
            rows -= self.reduced.n - int(observed.sum(axis=0).min())
        return self.reduced.explained_by_shape(lambda: self._adjusted_between, rows)

    def own_scores(self) -> Array | None:
        if self.training.gaps is None:
            return None
        pairs = zip(self._filled_within_blocks, self.fitted.projection.direct.blocks, strict=True)
        return np.array([x @ weights for x, weights in pairs])

    def rv(self) -> Array:
        self._check_not_too_large("rv")
        x, observed = self.training.store, self.training.rows.observed
        if observed is None:
            return self.reduced.rv()
        blocks = [x.block(place).dense() for place in self.fitted.pipeline.column_places]
        # The consensus is observed where most of the blocks are.
        observed = np.column_stack([observed, observed.mean(axis=1) > 0.5])
        consensus = x.times(self.fitted.projection.direct.consensus)
        return _pair_by_pair([*blocks, consensus], observed, lambda pair, _: plain_rv(pair))

    def rv_adjusted(self) -> Array:
        self._check_not_too_large("rv_adjusted")
        row_squares = None
        if not self.reduced.keeps_rows:
            x, places = self.training.weighted("rv_adjusted"), self.fitted.pipeline.column_places
            row_squares = x.compute([x.block(place).row_squares() for place in places])
        between = None if self._is_as_reduced else self._adjusted_between
        return self.reduced.rv_adjusted(row_squares, between)

    @property
    def _is_as_reduced(self) -> bool:
        """Whether the reduced blocks tell all: no cell was filled, and the rows are independent."""
        return self.training.gaps is None and self.training.context.is_plain

    @cached_property
    def _adjusted_between(self) -> Array:
        blocks, context = self._filled_within_blocks, self.training.context
        if (observed := self.training.rows.observed) is None:
            return _adjusted_rv(blocks, context)
        return _pair_by_pair(
            blocks, observed, lambda pair, rows: _adjusted_rv(pair, context.take(rows))
        )

    @cached_property
    def _filled_within_blocks(self) -> list[Array]:
        pipeline, x = self.fitted.pipeline, self.training.store.dense()
        if self.training.gaps is not None:
            raw = pipeline.raw(self.training).keeping_raw()
            x = pipeline.filling_gaps(Imputation.within_blocks).apply(raw).store.dense()
            x -= x.mean(axis=0)
        return [x[:, place] for place in pipeline.column_places]

    def _check_not_too_large(self, table: str) -> None:
        if self.reduced.too_large:
            raise DataError(
                f"{table} is not supported on sparse blocks that are this large both ways."
            )


class ObservedPairs(NamedTuple):
    """Each pair of blocks, the rows observed in both, and there each component's correlation."""

    pairs: NDArray[np.intp]
    counts: NDArray[np.intp]
    correlations: Array


def on_observed_rows(scores: Array, observed: Mask | None, weights: Array | None) -> ObservedPairs:
    """Correlate each two blocks' scores. NaN where there are under 3 rows, or nothing varies.

    A component is taken less the block's earlier ones, or it would repeat their agreement.
    """
    present = np.ones(scores.shape[:2]) if observed is None else observed.T.astype(float)
    roots = weighted(np.ones((present.shape[1], 1)), weights)
    y = new_parts(scores * roots).transpose(2, 0, 1) * present  # components x blocks x rows
    # Entry (a, b) of each is over the rows of a that b has too. Weighted rows are all observed.
    counts, sums, squares = present @ present.T, y @ (present.T * roots), y**2 @ present.T
    variances = squares - ratio(sums**2, counts)
    covariances = y @ y.swapaxes(1, 2) - ratio(sums * sums.swapaxes(1, 2), counts)
    deviations = np.sqrt(np.where((variances > 1e-12 * squares) & (counts > 2), variances, np.nan))
    correlations = (covariances / deviations / deviations.swapaxes(1, 2)).clip(-1, 1)
    pairs = np.triu_indices(len(scores), 1)
    return ObservedPairs(np.transpose(pairs), counts[pairs].astype(np.intp), correlations.T[pairs])


def _adjusted_rv(blocks: Sequence[Array], context: Context) -> Array:
    """Return the adjusted RV on as many rows as the groups and covariates leave independent."""
    if context.is_plain:
        return adjusted_rv(blocks)
    free = [context.independent_rows(weighted(x, context.weights)) for x in blocks]
    if len(free[0]) < 2:
        return np.full((len(blocks),) * 2, np.nan)
    return adjusted_rv([x - x.mean(axis=0) for x in free])


def _pair_by_pair(
    xs: Sequence[Array], observed: Mask, rv: Callable[[Sequence[Array], Positions], Array]
) -> Array:
    """Return the coefficient of each two matrices, on the rows that are observed in both."""
    table = np.eye(len(xs))
    for a, b in combinations(range(len(xs)), 2):
        both = observed[:, a] & observed[:, b]
        table[a, b] = table[b, a] = np.nan
        if both.sum() > 2:
            centred = [x[both] - x[both].mean(axis=0) for x in (xs[a], xs[b])]
            table[a, b] = table[b, a] = rv(centred, np.flatnonzero(both))[0, 1]
    return table
