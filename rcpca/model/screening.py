"""What looks wrong in a fit's data. Each warning names the rows or columns, and a remedy."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rcpca._linalg import Mask
from rcpca._text import listing, series, show
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserTable
from rcpca.data.schema import Schema
from rcpca.model.record import FitRecord
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model
from rcpca.spec.values import quote

# Two blocks should be observed together in half of the rows, and in no fewer than this.
_FEW_ROWS = 10

# With less than this share of its values, noise is selected several times as often as it should be.
_FEW_VALUES = 1 / 3

# Among very few rows one often holds most. It must be so much that normal scores do so this seldom.
_LEVEL = 0.01


def screen_blocks(raw: Blocks, model: Model) -> list[str]:
    """Return every warning about encoded blocks that needs no fit. They are left as they are.

    Blocks that the model's steps refuse raise the DataError that they would in a fit.
    """
    pipeline, prepared = Pipeline.learn(raw.keeping_raw(), model)
    warnings = [
        *prepared.rows.warnings,
        *pipeline.check(prepared, model),
        _look_alike_categories(raw.schema),
        *nearly_empty(prepared),
    ]
    return [warning for warning in warnings if warning]


def screen(record: FitRecord, tables: Mapping[str, UserTable]) -> list[str]:
    """Return the warnings about a fit of these tables."""
    warnings = [
        _look_alike_categories(record.schema),
        _distances_as_variables(tables, record.schema),
        _few_observed(record),
        *nearly_empty(record.training_for("screening"), _selected(record)),
        _dominant_rows(record),
    ]
    return [warning for warning in warnings if warning]


def nearly_empty(training: Blocks, selected: Mask | None = None) -> list[str]:
    """Return a warning of the variables that are mostly filled in, in the rows with their block.

    A few values fit some mix of the other variables by chance, and the fills then follow that mix.
    """
    if training.gaps is None:
        return []
    schema, observed = training.schema, ~training.gaps
    with_block = [observed[:, place].any(axis=1).sum() for place in schema.places]
    rows, given = np.repeat(with_block, list(schema.widths.values())), observed.sum(axis=0)
    few = (given > 0) & (given < _FEW_VALUES * rows)
    if not few.any():
        return []
    warning = (
        f"Nearly empty columns, with at most {given[few].max():,} of {len(training):,} values: "
        f"{schema.listing(few, 10)}. They are mostly filled in from the other variables, which can "
        "make noise look like a marker."
    )
    if selected is not None and (few & selected).any():
        warning += f" The fit selected {schema.listing(few & selected, 10)}."
    return [f"{warning} Leave them out, and fit again."]


def _selected(record: FitRecord) -> Mask | None:
    """Return which variables a sparse block has selected, in a fit that has filled any gap."""
    if record.rows.gaps is None or not record.sparse_terms:
        return None
    weights = record.pipeline.with_constants(np.concatenate(record.solution.weights.blocks))
    return np.asarray(weights.any(axis=1) & record.schema.variables_in(record.sparse_terms))


def _distances_as_variables(tables: Mapping[str, UserTable], schema: Schema) -> str | None:
    """Warn of a block that looks like distances between its rows, unless it is given as such."""
    for name, table in tables.items():
        if name in schema.matrices or not 3 < len(table.rows) == len(table.columns):
            continue
        if not isinstance(table.values, pd.DataFrame | np.ndarray) or table.only_dtype is None:
            continue
        x = np.asarray(table.values)
        if x.dtype.kind in "iuf" and not x.diagonal().any() and np.allclose(x, x.T):
            return (
                f"Block {show(name)} looks like distances between the rows, and its columns were "
                f"taken as variables. If it is, write K({quote(name)}, kernel=distance)."
            )
    return None


def _few_observed(record: FitRecord) -> str | None:
    """Name the two blocks that are observed together least, if that is too little to go on."""
    observed, names = record.rows.observed, record.schema.names
    if observed is None:
        return None
    n, together = len(observed), observed.T.astype(float) @ observed
    np.fill_diagonal(together, np.inf)
    one, other = np.unravel_index(together.argmin(), together.shape)
    if together[one, other] >= min(max(n / 2, _FEW_ROWS), n):
        return None
    return (
        f"Blocks {show(names[one])} and {show(names[other])} are both observed in only "
        f"{together[one, other]:,.0f} of {n:,} rows. The others are filled in from those few, "
        "which can make unrelated blocks agree closely. Read result.observed_agreement, and run "
        "rcpca.permutation_test, which does not count filled cells as agreement."
    )


def _look_alike_categories(schema: Schema) -> str | None:
    for name, encoding in schema.encodings.items():
        for j, categories in encoding.categories.items():
            folded = pd.Index([str(category).casefold() for category in categories])
            if folded.has_duplicates:
                twins = [
                    v for v, twin in zip(categories, folded.duplicated(False), strict=True) if twin
                ]
                return (
                    f"In block {show(name)}, column {show(encoding.columns[j])}, the levels "
                    f"{listing(twins)} differ only in case, and were kept apart. Write them alike "
                    "if they mean the same."
                )
    return None


def _dominant_rows(record: FitRecord) -> str | None:
    """Return a warning that names each row with most of the variance of a consensus component."""
    if _is_ruled_out(record):
        return None
    consensus, shares = record.scores.consensus, record.rows.shares
    parts = np.square(consensus.T, order="C")
    if record.rows.weights is not None:
        parts *= shares
    tops, totals = parts.argmax(axis=1), parts.sum(axis=1)
    found = [
        f"row {show(record.rows.labels[i])} holds {parts[h, i] / totals[h]:.0%} of the variance of "
        f"{record.components[h]}"
        for h, i in enumerate(tops)
        if parts[h, i] > totals[h] / 2
        and parts[h, i] > totals[h] * _by_chance(1 / float(shares @ shares))
    ]
    if not found:
        return None
    listed = series(found if len(found) <= 4 else [*found[:3], f"so on for {len(found) - 3} more"])
    return (
        f"R{listed[1:]}. Check that it is an individual, and not a second header, a total or a "
        "faulty value; if it is, see what a fit without it gives."
    )


def _by_chance(n: float) -> float:
    """Return the share that the largest of n centred normal scores exceeds at the _LEVEL.

    One row's share, times n / (n - 1), is Beta(1 / 2, (n - 2) / 2).
    """
    from scipy.special import betainccinv  # slow to import

    return float(betainccinv(0.5, (n - 2) / 2, _LEVEL / n)) * (n - 1) / n if n > 2.5 else 1.0


def _is_ruled_out(record: FitRecord) -> bool:
    """Whether the columns' extremes show that no row can, which saves a pass over Dask data."""
    source = record.training.source if record.training else None
    if "scores" in record.known or record.factor_rows is None or source is None:
        return False
    if (peaks := source.peaks) is None:
        return False
    scaling, weights = record.pipeline.scaling, record.fitted.projection.direct.consensus
    reach = (peaks * scaling.factors)[scaling.varying] @ np.abs(weights)
    variances = np.sum((record.factor_rows @ weights) ** 2, axis=0)
    return bool(np.all(reach**2 <= len(record.rows) * variances / 2))
