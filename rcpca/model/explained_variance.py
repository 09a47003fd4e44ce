"""The explained variance of a fit with imputed values, over the observed cells alone.

An imputed value has no residual, so the engine's explained variance, which counts it, is too high.
Here a block is reconstructed from the components as usual, by least squares on all the rows. The
explained variance is then 1 - RSS / TSS, where both sums of squares run over the observed cells and
are about each variable's mean there. For complete data that is the engine's definition.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rcpca._linalg import Array, Mask, safe_divide, sum_of_squares
from rcpca.data.blocks import Blocks
from rcpca.engine import PerBlock, Solution, orthonormalize
from rcpca.model.fitted import FittedModel
from rcpca.spec.model import get_scalings

# A variable whose observed cells have less than this proportion of its variance is constant there.
_CONSTANT_TOL = 1e-16


@dataclass(frozen=True)
class ObservedBlock:
    """One block's (n, J) preprocessed and centred `values`, and the mask of its observed cells."""

    values: Array
    observed: Mask

    def centre_observed(self, x: Array) -> Array:
        """Return x with 0 in the missing cells, and each column centred over the observed ones."""
        centred = x * self.observed
        centred -= safe_divide(centred.sum(axis=0), self.observed.sum(axis=0))
        centred *= self.observed
        return centred

    @cached_property
    def total(self) -> float:
        """The total sum of squares of the observed cells."""
        return float(sum_of_squares(self.centre_observed(self.values)).sum())

    def compute_explained_squares(self, basis: Array) -> Array:
        """Return how much each of the orthonormal columns of `basis` lowers the RSS further.

        They are orthogonal over all the rows but not over the observed ones, so a component can
        raise the RSS slightly. It then explains 0.
        """
        residuals = self.centre_observed(self.values)
        rss = [self.total]
        for component in basis.T:
            residuals -= self.centre_observed(np.outer(component, component @ self.values))
            rss.append(min(rss[-1], sum_of_squares(residuals).sum()))
        return np.abs(np.diff(rss))

    def compute_explained_matrix(self, basis: Array) -> Array:
        """Return E, such that t'Et is the proportion that `basis @ t` explains, for a unit t.

        With the reconstruction F, TSS - RSS is the sum of (2X - F) F over the observed cells. That
        is linear in the second F, so it splits among the components of any rotation. Negative
        eigenvalues are removed, without changing the total.
        """
        slopes = basis.T @ self.values
        products = basis.T @ self.centre_observed(2 * self.values - basis @ slopes) @ slopes.T
        eigenvalues, eigenvectors = np.linalg.eigh(products + products.T)
        eigenvalues = eigenvalues.clip(0)
        explained = self.compute_explained_squares(basis).sum()
        eigenvalues = safe_divide(eigenvalues * explained, eigenvalues.sum() * self.total)
        return np.asarray(eigenvectors * eigenvalues @ eigenvectors.T)


def iter_observed_blocks(fitted: FittedModel, training: Blocks) -> Iterator[ObservedBlock]:
    """Yield each block's columns. Those of a kernel are observed in the rows that have the block.

    Imputation shrinks a variable's standard deviation, and the more so the less of it is explained.
    A block that is scaled is therefore scaled again, by the standard deviations of its observed
    cells, or the unexplained variables would count most.
    """
    pipeline = fitted.pipeline
    schema = pipeline.schema
    x = training.store.to_dense()
    observed = np.ones((len(x), pipeline.n_varying), dtype=bool)
    if training.missing is not None:
        observed = ~training.missing[:, pipeline.varying]
    is_numeric = ~schema.is_indicator[pipeline.varying]
    has_block = training.rows.observed_blocks
    for b, (scale, _) in enumerate(get_scalings(fitted.model)):
        values = x[:, pipeline.column_slices[b]]
        if schema.block_names[b] in pipeline.kernel_column_stds:
            rows = np.ones(len(x), dtype=bool)
            if has_block is not None and has_block[:, b].sum() > 1:
                rows = has_block[:, b]
            yield ObservedBlock(values, np.broadcast_to(rows[:, None], values.shape))
            continue
        variables = pipeline.varying_slices[b]
        block = ObservedBlock(values, observed[:, variables])
        if scale and not block.observed.all():
            squares = sum_of_squares(block.centre_observed(values))
            squares[squares < _CONSTANT_TOL * sum_of_squares(values)] = 0
            ratios = safe_divide(np.mean(values**2, axis=0) * block.observed.sum(axis=0), squares)
            factors = ratios ** (0.25 if scale == "pareto" else 0.5)
            block = replace(block, values=values * np.where(is_numeric[variables], factors, 1))
        yield block


def restrict_to_observed(
    solution: Solution, fitted: FittedModel, training: Blocks, scores: PerBlock
) -> Solution:
    """Return the solution with both its tables of explained variance over the observed cells."""
    *block_bases, consensus_basis = orthonormalize(scores.stack())
    by_consensus = []
    by_own_components = []
    totals = []
    for block, basis in zip(iter_observed_blocks(fitted, training), block_bases, strict=True):
        by_consensus.append(block.compute_explained_squares(consensus_basis))
        by_own_components.append(block.compute_explained_squares(basis))
        totals.append([block.total])
    by_consensus.append(np.sum([by_consensus[b] for b in fitted.predictor_blocks], axis=0))
    totals.append([sum(totals[b][0] for b in fitted.predictor_blocks)])
    return replace(
        solution,
        explained_variance=safe_divide(np.array(by_consensus), np.array(totals)),
        block_explained_variance=safe_divide(np.array(by_own_components), np.array(totals[:-1])),
    )


def compute_observed_matrices(fitted: FittedModel, training: Blocks, consensus: Array) -> Array:
    """Return (B, H, H): `compute_explained_variance_matrices`, over the observed cells."""
    basis = orthonormalize(consensus[None])[0]
    coordinates = safe_divide(basis.T @ consensus, np.sqrt(sum_of_squares(consensus)))
    blocks = iter_observed_blocks(fitted, training)
    matrices = np.array([block.compute_explained_matrix(basis) for block in blocks])
    return np.asarray(coordinates.T @ matrices @ coordinates)
