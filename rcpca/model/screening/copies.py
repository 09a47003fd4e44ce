"""A column that is there twice: in two blocks, or as a predictor and the response.

Columns are suspected on a few rows or by their names, and then compared on all the rows.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from rcpca._linalg import Array, Mask, Positions, column_squares, lengths
from rcpca._text import series, show
from rcpca.data.schema import Schema
from rcpca.model.screening.evidence import (
    PROBE,
    Column,
    Prepared,
    Raw,
    column_of,
    label_of,
    leave_out,
)
from rcpca.spec.model import Model

# The correlations of a copy in any unit, of one that is nearly so, and of one that was coarsely
# rounded, which must also have the same name.
_SAME, _NEARLY, _ROUNDED = 1 - 1e-9, 0.999, 0.95

# The most that chance may be of making a copy among all the pairs of columns.
_LEVEL = 1e-3

# So many suspects cost little to compare.
_FEW = 10

# No more pairs are compared, and no more of a response's variables are looked for.
_MOST = 50

# Two mixes of rows that no ordinary pattern cancels.
_MIXES = np.cos(np.outer([1, 2], np.arange(2 * PROBE) ** 2))

Pair = tuple[Column, Column]


def column_twice(raw: Raw) -> Iterator[str]:
    """Warn of a column that another block has too: in any unit, or rounded under the same name.

    For a column of the response, a predictor need only be nearly the same, or code its classes.
    """
    schema, response = raw.blocks.schema, raw.model.response
    if raw.blocks.source is not None or np.count_nonzero(list(schema.widths.values())) < 2:
        return
    width = schema.places[-1].stop
    pairs = [p for p in islice(_proportional(raw), _MOST) if _is_copy(raw, p, _SAME, width**2 / 2)]
    for pair in islice(_namesakes(raw), _MOST):
        if _is_copy(raw, pair, _ROUNDED if pair[0].block == response else _NEARLY, among=1):
            pairs.append(pair)
    if response is not None:
        among = schema.widths[response] * width
        pairs += [p for p in _following_the_response(raw) if _is_copy(raw, p, _NEARLY, among)]
    yield from _warnings(pairs, schema, raw.model)


def column_twice_in_a_source(prepared: Prepared) -> Iterator[str]:
    """Warn of columns with the very same moments, which is all that is known of a source."""
    source, schema, model = prepared.blocks.source, prepared.blocks.schema, prepared.model
    if source is None:
        return
    means, spreads, signatures = np.hstack([each[:3] for each in source.moments])
    # Counts in a few rows can be the same by chance. They have a small mean for their spread.
    may_be_rare = (means > 0) & (means * np.sqrt(len(prepared.blocks)) < 3 * spreads)
    known = np.flatnonzero((signatures != 0) & (spreads > 0) & ~may_be_rare)
    order = known[np.argsort(signatures[known])]
    moments = np.array([means[order], spreads[order], signatures[order]])
    same = (np.abs(np.diff(moments)) < 1e-10 * spreads[order[1:]]).all(axis=0)
    pairs = list(islice(_across_blocks(schema, order, same), _MOST))
    yield from _warnings(pairs, schema, model)


def _warnings(pairs: list[Pair], schema: Schema, model: Model) -> Iterator[str]:
    if leaks := [pair for pair in pairs if pair[0].block == model.response]:
        yield (
            f"The response is among its own predictors, or nearly so: {_listed(leaks, schema)}. "
            "Cross-validation rewards that. Unless it is a measurement of its own, "
            f"{leave_out((other for _, other in leaks), schema, model)}."
        )
    if twice := [pair for pair in pairs if pair[0].block != model.response]:
        yield (
            f"Blocks that hold the same column agree by construction: {_listed(twice, schema)}. To "
            f"keep each once, {leave_out((other for _, other in twice), schema, model)}."
        )


def _listed(pairs: list[Pair], schema: Schema) -> str:
    def named(column: Column) -> str:
        return f"{show(label_of(schema, column))} in {show(column.block)}"

    clauses = []
    for one, other in sorted(set(pairs)):
        verb = "codes" if one.position in schema.encodings[one.block].categories else "repeats"
        clauses.append(f"{named(other)} {verb} {named(one)}")
    return series(clauses if len(clauses) <= 3 else [*clauses[:3], "so on"])


def _proportional(raw: Raw) -> Iterator[Pair]:
    """Yield the columns that are the same in the probe, but for their origins and units.

    Such columns have the same ratio of any two mixes of rows, so sorting brings them together.
    """
    probe = raw.probe
    if raw.blocks.rows.gaps is not None:
        probe = np.where(np.isnan(probe), np.fmax.reduce(probe), probe)
    top, bottom = _MIXES[:, : len(probe)] @ (probe - probe[0])
    angles = np.arctan(top / bottom)
    ordered = np.sort(angles)
    if not (same := ordered[1:] - ordered[:-1] < 1e-3 / len(angles)).any():
        return
    order = np.argsort(angles)
    x, y = _standardised(probe[:, order[:-1][same]]), _standardised(probe[:, order[1:][same]])
    alike = np.abs(np.sum(x * y, axis=0)) > 1 - 1e-6
    distinct = 1 + np.count_nonzero(np.diff(np.sort(x, axis=0), axis=0), axis=0)
    # Two judges may truly agree on a yes or no, and many sparse counts agree in so few rows.
    same[same.copy()] = alike & (distinct >= (3 if alike.sum() <= _FEW else 6))
    yield from _across_blocks(raw.blocks.schema, order, same)


def _across_blocks(schema: Schema, order: Positions, same: Mask) -> Iterator[Pair]:
    """Yield the first of each set of like variables, with each one that is in a later block.

    `same` says whether each variable in that `order` is like the one after it.
    """
    if not same.any():
        return
    starts = np.flatnonzero(np.concatenate([[True], ~same]))
    firsts = np.repeat(np.minimum.reduceat(order, starts), np.diff(starts, append=len(order)))
    owners = np.repeat(np.arange(len(schema.names)), list(schema.widths.values()))
    across = owners[firsts] != owners[order]
    for one, other in sorted(zip(firsts[across], order[across], strict=True)):
        yield column_of(schema, one), column_of(schema, other)


def _namesakes(raw: Raw) -> Iterator[Pair]:
    """Yield columns of the same name, unless most are so, as in a panel or on two instruments."""
    seen: dict[str, str] = {}  # the first block that has each name
    for block, names in raw.names.items():
        shared = [name for name in names if name in seen]
        for name in shared:
            earlier = raw.names[seen[name]]
            if len(shared) <= max(len(names), len(earlier)) / 2:
                yield Column(seen[name], earlier[name]), Column(block, names[name])
        seen.update(dict.fromkeys([name for name in names if name not in seen], block))


def _following_the_response(raw: Raw) -> Iterator[Pair]:
    """Yield the predictors that follow a column of the response in a few telling rows.

    Where many follow it, as the wavelengths of a peak do, they are measurements.
    """
    schema, values = raw.blocks.schema, raw.blocks.values
    response, start = schema.names[0], schema.places[0].stop
    if start > _MOST:
        return
    y = values[:, :start]
    extremes = {*y.argmin(axis=0).tolist(), *y.argmax(axis=0).tolist()}  # so each class has a row
    rows = np.concatenate([raw.probe, values[sorted(extremes)]])
    if np.isnan(rows).any():
        rows = _with_gaps_following(rows, start)
    x = _standardised(rows[:, start:])
    for j, place in enumerate(schema.encodings[response].places):
        fits = _correlations(_standardised(rows[:, place]), x)
        found = np.flatnonzero(fits > 0.995)
        best = found[np.argsort(-fits[found], kind="stable")[:_FEW]]
        yield from _if_few(raw, Column(response, j), [column_of(schema, start + k) for k in best])


def _with_gaps_following(rows: Array, start: int) -> Array:
    """Give each gap the value of the row whose response is nearest, among those that have one."""
    y, filled = rows[:, :start], rows.copy()
    for nearest in np.argsort(np.abs(y[:, None] - y).sum(axis=2), axis=1).T[:4]:
        filled = np.where(np.isnan(filled), rows[nearest], filled)
    return filled


def _if_few(raw: Raw, response: Column, columns: list[Column]) -> Iterator[Pair]:
    fits = {column: _correlation(*_complete(raw, response, column)) for column in columns}
    are_few = sum(fit > 0.99 for fit in fits.values()) <= 3
    for column, fit in fits.items():
        if are_few or fit > _SAME:
            yield response, column


def _is_copy(raw: Raw, pair: Pair, least: float, among: float) -> bool:
    """Whether two columns correlate so much, and chance would not do it `among` so many pairs."""
    x, y = _complete(raw, *pair)
    if len(x) < 4 or not (fit := _correlation(x, y)) >= least:
        return False
    # In skewed columns one row that they share can make the correlation.
    rest = np.arange(len(x)) != np.abs(y - y.mean(axis=0)).sum(axis=1).argmax()
    fit = min(fit, _correlation(x[rest], y[rest]))
    by_values = (len(x) - 3) / 2 * math.log(max(1 - fit * fit, 1e-300))
    by_order = max(_log_chance_of_order(x), _log_chance_of_order(y))
    return fit >= least and max(by_values, by_order) < math.log(_LEVEL / among)


def _log_chance_of_order(x: Array) -> float:
    """Return the log of the chance that shuffled rows are as they were, which ties make likely."""
    ties = np.unique(x @ np.arange(1, x.shape[1] + 1), return_counts=True)[1]
    return sum(math.lgamma(k + 1) for k in ties[ties > 1]) - math.lgamma(len(x) + 1)


def _complete(raw: Raw, one: Column, other: Column) -> tuple[Array, Array]:
    x, y = raw.values_of(one), raw.values_of(other)
    given = ~np.isnan(x[:, 0] + y[:, 0])
    return x[given], y[given]


def _correlation(x: Array, y: Array) -> float:
    """Return how nearly one column is the other, or a code for the other's levels."""
    if len(x) < 3:
        return 0.0
    x, y = (y, x) if x.shape[1] == 1 else (x, y)
    return float(np.nan_to_num(_correlations(_standardised(x), _standardised(y))).min())


def _correlations(x: Array, y: Array) -> Array:
    """Return the multiple correlation of each standardised column of y with those of x."""
    if x.shape[1] > 1:
        axes, sizes, _ = np.linalg.svd(np.nan_to_num(x), full_matrices=False)
        x = axes[:, sizes > 1e-6]
    return lengths(x.T @ y)


def _standardised(x: Array) -> Array:
    x = x - x[0]  # so that a constant is exactly 0
    x -= x.mean(axis=0)
    standardised: Array = x / np.sqrt(column_squares(x))
    return standardised
