"""Measures of a fit's agreement that deflation, shape and imputation do not flatter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rcpca._linalg import Array, Mask, Positions, ratio
from rcpca.data.context import Context, weighted
from rcpca.data.training import Training
from rcpca.engine import ReducedBlocks, adjusted_rv, new_parts, plain_rv
from rcpca.errors import DataError
from rcpca.model.fitted import FittedModel
from rcpca.preprocess.imputation import fill_within_blocks


class Agreement(Protocol):
    """The measures that take the data to work out. The two RVs may raise a DataError."""

    @property
    def undeflated_correlations(self) -> Array:
        """Blocks x components."""

    @property
    def explained_by_shape(self) -> list[int]:
        """The blocks that agree with the rest no more than by chance, where chance is high."""

    @property
    def own_scores(self) -> Array | None:
        """Blocks x rows x components, with gaps filled within each block; None without gaps."""

    def rv(self) -> Array:
        """Return the RV coefficients of the blocks and the consensus."""

    def rv_adjusted(self) -> Array:
        """Return the adjusted coefficients of the blocks, and last of each with all the others."""


@dataclass(frozen=True)
class AgreementOnRequest:
    """Works each measure out from the data when it is asked for."""

    reduced: ReducedBlocks
    fitted: FittedModel
    training: Training
    observed: Mask | None

    @cached_property
    def undeflated_correlations(self) -> Array:
        return self.reduced.undeflated_correlations()

    @cached_property
    def explained_by_shape(self) -> list[int]:
        if self._is_as_reduced:
            return self.reduced.explained_by_shape()
        rows = self.fitted.recipe.freedom(self.reduced.n, self.training.context.weights) + 1
        if self.observed is not None:
            rows -= self.reduced.n - int(self.observed.sum(axis=0).min())
        return self.reduced.explained_by_shape(lambda: self._adjusted_between, rows)

    @cached_property
    def own_scores(self) -> Array | None:
        if self.training.imputed is None:
            return None
        pairs = zip(self._filled_within_blocks, self.fitted.projection.direct.blocks, strict=True)
        return np.array([x @ weights for x, weights in pairs])

    def rv(self) -> Array:
        self._check_not_too_large("rv")
        if self.observed is None:
            return self.reduced.rv()
        x = self.training.x
        blocks = [x.block(place).dense() for place in self.fitted.recipe.columns]
        # The consensus is observed where most of the blocks are.
        observed = np.column_stack([self.observed, self.observed.mean(axis=1) > 0.5])
        consensus = x.times(self.fitted.projection.direct.consensus)
        return _pair_by_pair([*blocks, consensus], observed, lambda pair, _: plain_rv(pair))

    def rv_adjusted(self) -> Array:
        self._check_not_too_large("rv_adjusted")
        row_squares = None
        if not self.reduced.keeps_rows:
            x = self.training.weighted("rv_adjusted")
            row_squares = x.compute([x.block(b).row_squares() for b in self.fitted.recipe.columns])
        between = None if self._is_as_reduced else self._adjusted_between
        return self.reduced.rv_adjusted(row_squares, between)

    @property
    def _is_as_reduced(self) -> bool:
        """Whether the reduced blocks tell all: no cell was filled, and the rows are independent."""
        return self.training.imputed is None and self.training.context.is_plain

    @cached_property
    def _adjusted_between(self) -> Array:
        blocks, context = self._filled_within_blocks, self.training.context
        if self.observed is None:
            return _adjusted_rv(blocks, context)
        return _pair_by_pair(
            blocks,
            self.observed,
            lambda pair, rows: _adjusted_rv(pair, context.take(rows, rows[:0])),
        )

    @cached_property
    def _filled_within_blocks(self) -> list[Array]:
        recipe, training = self.fitted.recipe, self.training
        x = training.x.dense()
        if training.imputed is not None and training.original is not None:
            x = training.original.copy()
            fill_within_blocks(x, recipe.places)
            x = recipe.apply(x, training.context)
        elif training.imputed is not None:
            x = np.where(training.imputed[:, recipe.varying], np.nan, x)
            fill_within_blocks(x, recipe.blocks)
        if training.imputed is not None:
            x -= x.mean(axis=0)
        return [x[:, place] for place in recipe.columns]

    def _check_not_too_large(self, table: str) -> None:
        if self.reduced.too_large:
            raise DataError(
                f"{table} is not supported on sparse blocks that are this large both ways."
            )


@dataclass(frozen=True)
class StoredAgreement:
    """The measures as they were saved. An RV that could not be had is the text of its error."""

    undeflated_correlations: Array
    explained_by_shape: list[int]
    own_scores: Array | None
    plain: Array | str
    adjusted: Array | str

    def rv(self) -> Array:
        return _available(self.plain)

    def rv_adjusted(self) -> Array:
        return _available(self.adjusted)


class ObservedPairs(NamedTuple):
    """Each pair of blocks, the rows observed in both, and there each component's correlation."""

    pairs: NDArray[np.intp]
    counts: NDArray[np.intp]
    correlations: Array


def on_observed_rows(scores: Array, observed: Mask | None, weights: Array | None) -> ObservedPairs:
    """Correlate each two blocks' scores. NaN where there are under 3 rows, or nothing varies.

    A component is taken less the block's earlier ones, or it would repeat their agreement.
    """
    present = np.ones((len(scores), len(scores[0]))) if observed is None else observed.T * 1.0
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


def _available(table: Array | str) -> Array:
    if isinstance(table, str):
        raise DataError(table)
    return table.copy()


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
