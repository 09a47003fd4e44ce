"""Each variable's correlation with the consensus of the other blocks, and its p-value.

A variable takes no part in that consensus, so unlike its weight or its loading, this correlation is
not inflated by the number of variables, and an ordinary test applies.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, column_squares, norm, ratio
from rcpca.data.context import weighted
from rcpca.engine import (
    BlockKind,
    Data,
    Design,
    RefitError,
    Refitter,
    Settings,
    rule_for,
    singular_basis,
)
from rcpca.inference.permutation_test.others import leading_without_each
from rcpca.inference.resampling import Plan, Series, Subjects, match
from rcpca.model.record import FitRecord

# A response counts as narrow if it has this many rows for each of its dimensions.
_ROWS_PER_DIMENSION = 4

# Up to this many blocks, a refit without each is quicker than to decompose them all together.
_FEW_BLOCKS = 10

# A component with under this share of all the variance loses its digits in a Gram matrix.
_FAINT = 1e-6


class Yardstick(NamedTuple):
    """What a block's variables are held against: rows x components, in the fit's order and signs.

    It is free of the block, or else was chosen within so many `dimensions` that are.
    """

    components: Array
    dimensions: int = 1


class RowModel(NamedTuple):
    """The rows' strata, their weights at a mean of 1, and how many covariates were taken out."""

    plan: Plan
    weights: Array
    covariates: int


def yardsticks(
    record: FitRecord, data: Data, refitter: Refitter, plan: Plan
) -> Iterator[Yardstick]:
    """Yield each block's yardstick.

    Under a superblock it is the consensus of the same model without the block. For a predictor it
    is the component of a narrow response. Otherwise, and where one block would be left, it is the
    principal components of the blocks that this one is linked with.
    """
    settings, design, target = record.settings, record.settings.design, record.scores.consensus
    blocks, roots = design.blocks, weighted(np.ones((len(target), 1)), record.rows.weights)
    if design.has_superblock and blocks > 2:
        if settings.sparse_blocks:
            refitter = Refitter(data, keep_rows=True, sparse=settings.sparse_blocks)
    else:
        settings = replace(
            settings,
            kinds=(BlockKind(1.0),) * blocks,
            design=Design.star(blocks),
            tau_super=1.0,
            rule=rule_for(2, None),
            deflation="global",
        )
    of_response = None
    if design.response is not None:
        rank = len(singular_basis(*refitter.blocks()[design.response]).values)
        if rank * _ROWS_PER_DIMENSION <= len(target) - len(plan.counts):
            of_response = Yardstick(record.scores.blocks[design.response], rank)
    known: Iterable[Array | None] = [None] * blocks
    if blocks > _FEW_BLOCKS and record.settings.is_pca:
        known = _principal_components(refitter, settings.ncomp)
    for b, (linked, found) in enumerate(zip(design.asks_to_agree, known, strict=True)):
        if of_response and b != design.response:
            yield of_response
            continue
        if found is None:
            found = _consensus(np.flatnonzero(linked).tolist(), refitter, settings, len(target))
        order, signs = match(target * roots, found)
        yield Yardstick(ratio(found[:, order] * signs, roots))


def _principal_components(refitter: Refitter, ncomp: int) -> Iterator[Array | None]:
    """Yield those of each block's others; None where they are too faint to be accurate."""
    blocks = [x.T for x, _ in refitter.blocks()]
    floor = _FAINT * sum(norm(x) ** 2 for x in blocks)
    for found in leading_without_each(blocks, ncomp):
        is_accurate = len(found) == ncomp and norm(found[-1]) ** 2 > floor
        yield found.T if is_accurate else None


def _consensus(blocks: list[int], refitter: Refitter, settings: Settings, n: int) -> Array:
    """Refit some blocks. A component that they do not hold is 0."""
    found = np.zeros((n, settings.ncomp))
    for ncomp in range(settings.ncomp, 0, -1):
        try:
            found[:, :ncomp] = refitter.consensus_of(blocks, replace(settings, ncomp=ncomp))
            break
        except RefitError:
            continue
    return found


def correlate(x: Array, given: Mask, yardstick: Yardstick, rows: RowModel) -> tuple[Array, Array]:
    """Return the correlations within strata, and their p-values: variables x components.

    Each variable is taken on the rows in which it was `given`. The p-value is that of Student's t
    for the correlation of normal scores, so that one outlier in two skewed variables proves
    nothing. For a component that was chosen within several dimensions it is Scheffé's, which holds
    whatever the choice. It is NaN where there is no component. Subjects and a series give fewer
    degrees of freedom than their rows would.
    """
    from scipy.special import fdtrc  # slow to import

    present = (given & (rows.weights[:, None] > 0)).astype(float)
    x, consensus = _centred(x, present, rows), _centred(yardstick.components, None, rows)
    roots = np.sqrt(rows.weights)[:, None]
    correlations = _cosines(x * roots, present, consensus * roots)
    x = _centred(_normal_scores(np.where(present, x, np.nan)), present, rows) * roots
    y = _centred(_normal_scores(consensus), None, rows) * roots
    r, q = _cosines(x, present, y), yardstick.dimensions
    used = len(rows.plan.counts) + rows.covariates + q
    freedom = np.maximum(present.sum(axis=0) - used, 0)[:, None]
    if isinstance(rows.plan, Series):
        freedom = np.minimum(freedom, (_effective_rows(x, y) - used).clip(0))
    t_squared = r**2 * freedom / (1 - r**2).clip(1e-15) / _inflation(x, present, y)
    p = fdtrc(q, np.maximum(freedom, 1), t_squared / q)
    if isinstance(rows.plan, Subjects):
        t_squared, subjects = _jackknife(x, present * roots, y, rows.plan.within)
        freedom = (subjects - len(rows.plan.among.counts) - rows.covariates - q).clip(0)
        # A few subjects may have most of the component, and the variance then rests on those.
        shares = rows.plan.within.sums(y.T**2).T
        freedom = np.minimum(freedom, ratio(shares.sum(axis=0) ** 2, column_squares(shares)))
        p = np.maximum(p, fdtrc(q, np.maximum(freedom, 1), (freedom > 0) * t_squared / q))
    exists = consensus.any(axis=0)
    return np.where(exists, correlations, np.nan), np.where(exists, p, np.nan)


def _jackknife(x: Array, roots: Array, y: Array, subjects: Plan) -> tuple[Array, Array]:
    """Return the squared t of each slope of x on y, and the subjects that have each variable.

    A slope's variance is the sum of its squared changes, as each subject is left out in turn. The
    intercept is fitted again too, since a large subject can be most of its class. `roots` are those
    of the cells' weights, by which x and y are already multiplied, and 0 in a gap.
    """

    def all_and_without_each(cells: Array) -> Array:
        own = subjects.sums(cells)
        total = own.sum(axis=1, keepdims=True)
        return np.hstack([total, total - own])

    t_squared, present = np.empty((x.shape[1], y.shape[1])), roots.T > 0
    masses, sums_x = all_and_without_each(roots.T**2), all_and_without_each(x.T * roots.T)
    for h, scores in enumerate(y.T):
        sums_y = all_and_without_each(roots.T * scores)
        products = all_and_without_each(x.T * scores) - ratio(sums_x * sums_y, masses)
        squares = all_and_without_each(present * scores**2) - ratio(sums_y**2, masses)
        slopes = ratio(products, np.where(squares > 1e-9 * squares[:, :1], squares, 0))
        squared, variance = slopes[:, 0] ** 2, column_squares((slopes - slopes[:, :1]).T)
        t_squared[:, h] = ratio(squared, np.maximum(variance, 1e-15 * squared))
    return t_squared, np.count_nonzero(subjects.sums(roots.T), axis=1)[:, None]


def _effective_rows(x: Array, y: Array) -> Array:
    """Return the independent rows whose correlation would vary as much as that of two series.

    That is 1 + 1 / its variance (Clifford, Richardson and Hémon, 1989), which here is its mean
    square over all the shifts of one series against the other.
    """
    spectra = [
        np.abs(np.fft.fft(ratio(a, np.sqrt(column_squares(a))), axis=0)) ** 2 for a in (x, y)
    ]
    return 1 + ratio(np.array(len(x) ** 2.0), spectra[0].T @ spectra[1])


def _centred(x: Array, present: Array | None, rows: RowModel) -> Array:
    """Centre each column within strata, on its `present` rows. Its other rows become 0."""
    present = np.ones_like(x) if present is None else present
    x = np.where(present, x, 0.0)
    means = ratio(rows.plan.means(x.T * rows.weights), rows.plan.means(present.T * rows.weights))
    centred = (x - means.T) * present
    # A column that is constant within every stratum leaves only rounding.
    return np.where(column_squares(centred) > 1e-20 * column_squares(x), centred, 0.0)


def _cosines(x: Array, present: Array, y: Array) -> Array:
    lengths = np.sqrt(column_squares(x))[:, None] * np.sqrt(present.T @ y**2)
    return ratio(x.T @ y, lengths).clip(-1, 1)


def _normal_scores(x: Array) -> Array:
    from scipy.special import ndtri  # slow to import

    ranks = pd.DataFrame(x).rank().to_numpy()
    return np.asarray(ndtri(ranks / (1 + np.sum(~np.isnan(x), axis=0))))


def _inflation(x: Array, present: Array, y: Array) -> Array:
    """Return by how much the variance of x'y exceeds what rows of equal noise would give.

    That happens if the rows in which y is large are noisy in every block. A row's noise is
    estimated from all of this block's variables, after their regression on y.
    """
    x, y = (ratio(a, np.sqrt(column_squares(a))) for a in (x, y))
    factors = np.ones(y.shape[1])
    if not x.size:
        return factors
    for h, unit in enumerate(y.T):
        residuals = (x - np.outer(unit, unit @ x)) * present
        noise = ratio(column_squares(residuals.T), present.sum(axis=1) * (1 - unit**2))
        seen = present.any(axis=1)
        if (equal := noise[seen].mean() * np.sum(unit[seen] ** 2)) > 0:
            factors[h] = max(unit**2 @ noise / equal, 1)
    return factors
