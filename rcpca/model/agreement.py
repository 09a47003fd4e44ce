"""Agreement between blocks, corrected for what would inflate it.

Deflation, a large number of variables and imputation across blocks can each make unrelated blocks
look alike. `FitRecord` caches these statistics, and `Result` labels them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Indices, Mask, safe_divide
from rcpca._statistics import MIN_CORRELATION_ROWS, weighted_correlations
from rcpca.data.blocks import Blocks
from rcpca.data.rows import RowContext, normalize_weights, weight_rows
from rcpca.engine import ReducedAgreement, compute_adjusted_rv, compute_rv, orthonormalize
from rcpca.errors import DataError
from rcpca.model.fitted import FittedModel
from rcpca.preprocess.imputation import Imputation


@dataclass(frozen=True)
class BlockAgreement:
    """Computes the RV coefficients of a fit's blocks, and related statistics.

    The engine's reduced blocks suffice for complete, independent rows. With imputed values, groups,
    covariates or row weights, the statistics are computed from the training rows.
    """

    reduced: ReducedAgreement
    fitted: FittedModel
    training: Blocks

    def find_chance_agreement(self) -> list[int]:
        """Return the blocks that agree with the rest as much as noise of their shape would."""
        if self._can_use_reduced:
            return self.reduced.find_chance_agreement()
        n_rows = self.reduced.n_rows
        n_independent = (
            self.fitted.pipeline.count_residual_dof(n_rows, self.training.context.weights) + 1
        )
        observed = self.training.rows.observed_blocks
        if observed is not None:
            n_independent -= n_rows - int(observed.sum(axis=0).min())
        return self.reduced.find_chance_agreement(lambda: self._pairwise_adjusted_rv, n_independent)

    def compute_within_block_scores(self) -> Array | None:
        """Return blocks x rows x components, with each block imputed from itself alone.

        Without missing values there is nothing to impute, and this returns None.
        """
        if self.training.missing is None:
            return None
        weights = self.fitted.projection.weights.blocks
        return np.array([x @ w for x, w in zip(self._separately_imputed, weights, strict=True)])

    def compute_rv(self) -> Array:
        """Return the RV coefficients between the blocks, with the consensus last."""
        self._check_size("rv")
        observed = self.training.rows.observed_blocks
        if observed is None:
            return self.reduced.compressed.compute_rv()
        x = self.training.store
        blocks = [
            x.select_block(columns).to_dense() for columns in self.fitted.pipeline.column_slices
        ]
        consensus = x.matmat(self.fitted.projection.weights.consensus)
        # The consensus counts as observed in the rows that have most of the blocks.
        observed = np.column_stack([observed, observed.mean(axis=1) > 0.5])
        return _compute_pairwise([*blocks, consensus], observed, lambda pair, _: compute_rv(pair))

    def compute_adjusted_rv(self) -> Array:
        """Return the adjusted RV between the blocks, and last of each with all the others."""
        self._check_size("rv_adjusted")
        squared_row_norms = None
        reduced = self.reduced.compressed
        if not reduced.has_original_rows:
            x = self.training.get_weighted_store("rv_adjusted")
            squared_row_norms = x.compute(
                [
                    x.select_block(columns).sum_row_squares()
                    for columns in self.fitted.pipeline.column_slices
                ]
            )
        pairwise = None if self._can_use_reduced else self._pairwise_adjusted_rv
        return reduced.compute_adjusted_rv(squared_row_norms, pairwise)

    @property
    def _can_use_reduced(self) -> bool:
        """Whether no value was imputed and the rows are independent."""
        return self.training.missing is None and self.training.context.is_unweighted_and_unadjusted

    @cached_property
    def _pairwise_adjusted_rv(self) -> Array:
        """The adjusted RV of each two blocks, on the rows that have both."""
        blocks = self._separately_imputed
        context = self.training.context
        observed = self.training.rows.observed_blocks
        if observed is None:
            return _compute_adjusted_rv(blocks, context)
        return _compute_pairwise(
            blocks, observed, lambda pair, rows: _compute_adjusted_rv(pair, context.take(rows))
        )

    @cached_property
    def _separately_imputed(self) -> list[Array]:
        """The preprocessed blocks, each with its missing values imputed from itself alone."""
        pipeline = self.fitted.pipeline
        x = self.training.store.to_dense()
        if self.training.missing is not None:
            raw = pipeline.recover_raw(self.training).preserve_raw()
            x = (
                pipeline.replace_imputation(Imputation.to_blockwise_imputation)
                .transform(raw)
                .store.to_dense()
            )
            x -= x.mean(axis=0)
        return [x[:, columns] for columns in pipeline.column_slices]

    def _check_size(self, table_name: str) -> None:
        if self.reduced.is_too_large:
            raise DataError(
                f"{table_name} is not supported on sparse blocks with so many rows and columns."
            )


class ObservedAgreement(NamedTuple):
    """The correlations between the components of each two blocks, on the rows that have both.

    Attributes
    ----------
    pairs : (pairs, 2), the indices of the two blocks.
    counts : (pairs,), the number of rows that have both.
    correlations : (pairs, components); NaN with under three rows, or if a component is constant.
    """

    pairs: Indices
    counts: Indices
    correlations: Array


def correlate_block_scores(
    scores: Array, observed: Mask | None, row_weights: Array | None
) -> ObservedAgreement:
    """Correlate the scores, blocks x rows x components, of each two blocks.

    `observed` is rows x blocks, or None if every row has every block. Each component is first made
    orthogonal to its block's earlier ones, or it would repeat their agreement.
    """
    n_blocks, n_rows, ncomp = scores.shape
    sqrt_weights = weight_rows(np.ones((n_rows, 1)), row_weights)
    orthogonal = safe_divide(orthonormalize(scores * sqrt_weights), sqrt_weights)
    pairs = np.triu_indices(n_blocks, 1)
    counts = np.full(len(pairs[0]), n_rows, dtype=np.intp)
    if observed is not None:
        orthogonal[~observed.T] = np.nan
        indicators = observed.astype(float)
        counts = (indicators.T @ indicators)[pairs].astype(np.intp)

    sample_weight = normalize_weights(row_weights, n_rows)
    correlations = np.empty((len(counts), ncomp))
    for h in range(ncomp):
        y = orthogonal[:, :, h].T
        correlations[:, h] = weighted_correlations(y, y, sample_weight)[pairs]
    correlations[counts < MIN_CORRELATION_ROWS] = np.nan
    return ObservedAgreement(np.transpose(pairs), counts, correlations)


def _compute_adjusted_rv(blocks: Sequence[Array], context: RowContext) -> Array:
    """Return the adjusted RV, with the degrees of freedom that groups and covariates leave."""
    if context.is_unweighted_and_unadjusted:
        return compute_adjusted_rv(blocks)
    independent = [context.decorrelate_rows(weight_rows(x, context.weights)) for x in blocks]
    if len(independent[0]) < 2:
        return np.full((len(blocks), len(blocks)), np.nan)
    return compute_adjusted_rv([x - x.mean(axis=0) for x in independent])


def _compute_pairwise(
    matrices: Sequence[Array], observed: Mask, rv: Callable[[Sequence[Array], Indices], Array]
) -> Array:
    """Return the coefficient `rv` of each two matrices, on the rows that are observed in both."""
    table = np.eye(len(matrices))
    for a, b in combinations(range(len(matrices)), 2):
        in_both = observed[:, a] & observed[:, b]
        coefficient = np.nan
        if in_both.sum() >= MIN_CORRELATION_ROWS:
            centred = [x[in_both] - x[in_both].mean(axis=0) for x in (matrices[a], matrices[b])]
            coefficient = rv(centred, np.flatnonzero(in_both))[0, 1]
        table[a, b] = table[b, a] = coefficient
    return table
