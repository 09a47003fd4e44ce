"""Rows that look dependent, to an analysis that is about to take them as independent."""

from collections.abc import Iterator

import numpy as np

from rcpca._linalg import Array, Positions, norm, top_eigenpairs
from rcpca._text import listing
from rcpca.data.blocks import Blocks
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model

# Only the first rows are read, and a block's leading directions in them.
_MOST_ROWS, _MOST_DIRECTIONS = 200, 10

# Neighbours are alike above this correlation, and above so many standard errors of their mean.
_ALIKE, _ERRORS = 0.1, 2.0


def dependent_rows(
    prepared: Blocks, model: Model, pipeline: Pipeline, strata: Positions | None = None
) -> Iterator[str]:
    """Warn of repeated labels, or of neighbours that are alike in two blocks within any strata."""
    if model.options.subject or model.options.series:
        return
    labels, harm = prepared.labels, "so this analysis can find what is not there"
    if not labels.is_unique:
        yield (
            f"Several rows have the label {listing(labels[labels.duplicated()].unique(), 3)}. If "
            f"those are of one subject they are not independent, {harm}. Name a column of the "
            "subjects in the spec, with subject=NAME; or else give each row a label of its own."
        )
        return
    alike = _with_alike_neighbours(prepared, model, pipeline, strata)
    if len(alike) >= max(2, len(model.blocks) / 3):  # of many blocks, two would be so by chance
        yield (
            f"Neighbouring rows are alike in the blocks {listing(alike)}. Such rows are not "
            f"independent, {harm}. In the spec, add subject=NAME for repeated measures, "
            "series=true for rows in order of time, or groups=NAME for batches."
        )


def _with_alike_neighbours(
    prepared: Blocks, model: Model, pipeline: Pipeline, strata: Positions | None
) -> list[str]:
    """Rows that are merely sorted are alike in a direction or two, and dependent ones in most."""
    x, alike = prepared.store.dense()[:_MOST_ROWS], []
    codes = np.zeros(len(x), np.intp) if strata is None else strata[:_MOST_ROWS]
    members = np.unique(codes)[:, None] == codes
    known = members.T / np.sqrt(members.sum(axis=1))
    free = len(x) - len(members) + 1
    for name, place in zip(model.blocks, pipeline.column_places, strict=True):
        directions = _leading_directions(x[:, place], known)
        if not (k := directions.shape[1]):
            continue
        correlations = np.sum(directions[1:] * directions[:-1], axis=0)
        typical = np.quantile(correlations, 0.5, method="lower")
        if typical > max(_ALIKE, _ERRORS / np.sqrt(k * free)):
            alike.append(name)
        if name == model.response:  # which comes first, and by which rows are often sorted
            known = np.hstack([known, directions])
    return alike


def _leading_directions(x: Array, known: Array) -> Array:
    """Return the first left singular vectors of x, without the orthonormal columns `known`."""
    if not (size := norm(x)):
        return x[:, :0]
    left = (x - known @ (known.T @ x)) / size
    k = max(min(_MOST_DIRECTIONS, len(x) // 4, x.shape[1]), 1)
    if len(x) < x.shape[1]:
        values, vectors = top_eigenpairs(left @ left.T, k)
    else:
        values, vectors = top_eigenpairs(left.T @ left, k)
        vectors = left @ vectors / np.sqrt(values.clip(1e-300))
    return vectors[:, values > 1e-12]
