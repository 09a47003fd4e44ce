"""Compression of tall data for cross-validation: many rows become a few with the same moments.

Centring, scaling, the regression on groups and covariates, and the engine depend on the rows only
through each group's total weight, means and cross-products. Those of a training set are sums over
its folds. So each fold is read once, and its rows in each group are replaced by p + 1 weighted
rows with the same moments, where p counts the variables and the covariates. The usual code then
fits the few rows, and gives the same result as it would for the many.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Indices
from rcpca.data.blocks import Blocks
from rcpca.engine import (
    GRAM_COLUMNS_PER_PASS,
    PASSES_PER_COMPONENT,
    PASSES_PER_TALL_FIT,
    InMemoryStore,
    compute_gram_factor,
)
from rcpca.preprocess.scaling import compute_stds
from rcpca.spec.model import Model, get_taus

# Rows are compressed only if that makes them this many times fewer.
_MIN_REDUCTION = 4

# With fewer values than this, a refit costs less than the compression would save.
_MIN_VALUES = 20_000

# A compressed value is rounded in proportion to its column's mean. This limit on the mean, in
# standard deviations, keeps eleven digits of the deviations.
_MAX_RELATIVE_MEAN = 1e5

# Below this range, `Scaling` examines the values themselves to tell data from cancellation error.
# Above it, a cross-product could overflow.
_MIN_STD = 1e-10
_MAX_STD = 1e100


class Cell(NamedTuple):
    """The rows of one group in one fold, and their compressed form.

    Attributes
    ----------
    rows : the positions of the original rows.
    values, covariates : those of the compressed rows, which have equal weights.
    weight : the total weight of either set of rows, in units of the largest row weight.
    """

    rows: Indices
    values: Array
    covariates: Array
    weight: float


def compress_cells(raw: Blocks, folds: Iterable[Indices], models: Sequence[Model]) -> list[Cell]:
    """Compress each group's rows in each fold, where that pays for these models and is accurate.

    A compression takes a Gram matrix, which does not pay for thousands of Mode A predictors of a
    response, since their refits need only matrix-vector products.
    The folds may be those of several repeats, but the compressed rows never outgrow the data.
    """
    weights = _get_relative_weights(raw)
    n_columns = raw.schema.block_slices[-1].stop + raw.context.get_covariates(len(raw)).shape[1]
    min_rows = _MIN_REDUCTION * (n_columns + 1)
    refit_passes = _count_refit_passes(models)
    cells: list[Cell] = []
    for fold in folds:
        if len(fold) < min_rows or len(fold) * n_columns < _MIN_VALUES:
            continue
        n_refits = len(raw) / len(fold) - 1  # that read this fold
        saved_proportion = 1 - 2 * n_columns / len(fold)  # a weighted row costs about two
        if n_columns / GRAM_COLUMNS_PER_PASS > n_refits * refit_passes * saved_proportion:
            continue
        if len(cells) * (n_columns + 1) + len(fold) / _MIN_REDUCTION > len(raw):
            break
        for rows in _split_by_group(fold, raw.context.groups):
            is_large = np.count_nonzero(weights[rows]) >= min_rows
            if is_large and (cell := _compress_cell(raw, rows, weights[rows])):
                cells.append(cell)
    return cells


def _count_refit_passes(models: Sequence[Model]) -> float:
    """Return the passes over the rows that one fold's refits take; infinite if they need a Gram."""
    for model in models:
        if model.response is None or any(tau != 1 for tau in get_taus(model)[1:]):
            return np.inf
    n_components = sum(model.options.ncomp for model in models)
    return PASSES_PER_TALL_FIT + PASSES_PER_COMPONENT * n_components


def _compress_cell(raw: Blocks, rows: Indices, weights: Array) -> Cell | None:
    """Return the cell of these rows, which have these weights; None if it would be inaccurate."""
    blocks = raw.take(rows[weights > 0], rows)
    x = blocks.values
    if blocks.context.covariates is not None:
        x = np.hstack([x, blocks.context.covariates])
    compressed = compress_rows(x, weights[weights > 0])
    if compressed is None:
        return None
    values, covariates = np.hsplit(compressed, [blocks.values.shape[1]])
    return Cell(rows, values, covariates, float(weights.sum()))


def take_compressed(raw: Blocks, rows: Indices, cells: Sequence[Cell]) -> Blocks | None:
    """Return weighted rows with the same moments, in each group, as the distinct `rows`.

    A cell is used only if all its rows are among them, so no other row can leak in. Returns None
    if there is no such cell.
    """
    is_remaining = np.zeros(len(raw), bool)
    is_remaining[rows] = True
    used = []
    for cell in cells:
        if is_remaining[cell.rows].all():
            is_remaining[cell.rows] = False
            used.append(cell)
    if not used:
        return None
    remaining = np.flatnonzero(is_remaining)

    # A cell's compressed rows overwrite copies of its first rows, and so have its group.
    n_compressed = len(used[0].values)
    positions = np.concatenate([remaining, *(cell.rows[:n_compressed] for cell in used)])
    blocks = raw.take(positions, positions)
    blocks.values[len(remaining) :] = np.vstack([cell.values for cell in used])
    if blocks.context.covariates is not None:
        blocks.context.covariates[len(remaining) :] = np.vstack([cell.covariates for cell in used])
    cell_weights = np.repeat([cell.weight / n_compressed for cell in used], n_compressed)
    weights = np.concatenate([_get_relative_weights(raw)[remaining], cell_weights])
    return replace(blocks, context=replace(blocks.context, weights=weights))


def compress_rows(x: Array, weights: Array) -> Array | None:
    """Return p + 1 rows whose means and covariances are the weighted ones of the p columns of x.

    Returns None if some column's scale does not allow that to be done accurately. A constant column
    keeps its exact value. x is overwritten, and the weights must be positive.
    """
    n_columns = x.shape[1]
    weights = weights / weights.max()
    total_weight = weights.sum()
    is_weighted = np.any(weights != 1)
    first_row = x[0].copy()
    with np.errstate(over="ignore", invalid="ignore"):
        means = (weights / total_weight) @ x
        x -= means
        stds = compute_stds(x, weights if is_weighted else None)
        min_stds = np.maximum(np.abs(means) / _MAX_RELATIVE_MEAN, _MIN_STD)
        varying = (stds > min_stds) & (stds < _MAX_STD)
        if np.ptp(x[:, ~varying], axis=0).any():  # the others must be exactly constant
            return None
    means[~varying] = first_row[~varying]
    if is_weighted:
        x *= np.sqrt(weights)[:, None]

    # The rows of `factor` have the right cross-products, but do not sum to 0. A Householder
    # reflection keeps the cross-products, and maps the last row, of zeros, to the scaled sum.
    n_rows = n_columns + 1
    factor = np.zeros((n_rows, n_columns))
    if varying.any():
        upper = compute_gram_factor(InMemoryStore(x if varying.all() else x[:, varying]))
        factor[: len(upper), varying] = upper
    sums = factor.sum(axis=0)
    factor[:-1] -= sums / (n_rows + np.sqrt(n_rows))
    factor[-1] = -sums / np.sqrt(n_rows)
    return np.asarray(means + factor * np.sqrt(n_rows / total_weight))


def _get_relative_weights(raw: Blocks) -> Array:
    """Return the row weights divided by the largest, so that their sums cannot overflow."""
    weights = raw.context.weights
    return np.ones(len(raw)) if weights is None else weights / weights.max()


def _split_by_group(rows: Indices, groups: Indices | None) -> Iterator[Indices]:
    """Yield the rows of each group."""
    if groups is None:
        yield rows
        return
    rows = rows[np.argsort(groups[rows], kind="stable")]
    yield from np.split(rows, np.flatnonzero(np.diff(groups[rows])) + 1)
