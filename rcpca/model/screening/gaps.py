"""Rows that did not meet, and cells that are filled in from too little."""

from collections.abc import Iterator

import numpy as np

from rcpca._text import count, listing, show
from rcpca.data.align.tables import unpadded
from rcpca.model.record import FitRecord
from rcpca.model.screening.evidence import Finding, Prepared, Raw

# Two blocks should be observed together in half of the rows, and in no fewer than this.
_FEW_ROWS = 10

# With less than this share of its values, noise is selected several times as often as it should be.
_FEW_VALUES = 1 / 3


def padded_labels(raw: Raw) -> Iterator[str]:
    """Warn of rows that some block lacks, and whose labels differ only in leading zeros."""
    gaps = raw.blocks.rows.gaps
    if gaps is None or gaps.absent_rows < 2:
        return
    spellings: dict[object, list[object]] = {}
    for label in gaps.rows.unique().tolist():
        spellings.setdefault(unpadded(label), []).append(label)
    tables = [table for table in raw.tables.values() if table.has_rows]
    twins = [
        labels[:2]
        for labels in spellings.values()
        if len(labels) > 1 and not any(all(v in each.rows for v in labels) for each in tables)
    ]
    if twins:
        others = f", like {count(len(twins) - 1, 'other pair')}" if len(twins) > 1 else ""
        yield (
            f"The row labels {listing(twins[0])} differ only in leading zeros{others}, and were "
            "taken for different individuals. If they are the same, write them alike."
        )


def most_rows_dropped(prepared: Prepared) -> Iterator[str]:
    """Warn if na=drop left out over half of the rows, and name the block that lacks most."""
    rows, schema = prepared.blocks.rows, prepared.blocks.schema
    if prepared.model.options.na != "drop" or rows.gaps is None:
        return
    if 2 * len(rows.gaps.rows) <= len(rows.given):
        return
    cells = rows.gaps.cells
    worst = max(cells, key=lambda name: cells[name] / max(len(schema.encodings[name].columns), 1))
    remedy = "Leave out its emptiest columns"
    if 2 * rows.gaps.absent_rows > len(rows.gaps.rows):
        remedy = "Check that the blocks label the same individuals alike"
    if worst != prepared.model.response and worst not in schema.matrices:
        remedy += ", or use na=model to keep the rows"
    yield (
        f"na=drop left out {len(rows.gaps.rows):,} of {len(rows.given):,} rows: "
        f"{listing(rows.gaps.rows)}. Block {show(worst)} lacks the most. {remedy}."
    )


def few_observed(record: FitRecord) -> Iterator[Finding]:
    """Name the two blocks that are observed together least, if that is too little to go on."""
    observed, names = record.rows.observed, record.schema.names
    if observed is None:
        return
    n, together = len(observed), observed.T.astype(float) @ observed
    np.fill_diagonal(together, np.inf)
    one, other = np.unravel_index(together.argmin(), together.shape)
    if together[one, other] < min(max(n / 2, _FEW_ROWS), n):
        yield Finding(
            f"Blocks {show(names[one])} and {show(names[other])} are both observed in only "
            f"{together[one, other]:,.0f} of {n:,} rows. The others are filled in from those few, "
            "which can make unrelated blocks agree closely. Read result.observed_agreement, and "
            "run rcpca.permutation_test, which does not count filled cells as agreement."
        )


def nearly_empty(prepared: Prepared) -> Iterator[str]:
    """Warn of the variables that are mostly filled in, in the rows with their block.

    A few values fit some mix of the other variables by chance, and the fills then follow that mix.
    """
    training, selected = prepared.blocks, prepared.selected
    if training.gaps is None:
        return
    schema, observed = training.schema, ~training.gaps
    with_block = [observed[:, place].any(axis=1).sum() for place in schema.places]
    rows, given = np.repeat(with_block, list(schema.widths.values())), observed.sum(axis=0)
    few = (given > 0) & (given < _FEW_VALUES * rows)
    if not few.any():
        return
    warning = (
        f"Nearly empty columns, with at most {given[few].max():,} of {len(training):,} values: "
        f"{schema.listing(few, 10)}. They are mostly filled in from the other variables, which can "
        "make noise look like a marker."
    )
    if selected is not None and (few & selected).any():
        warning += f" The fit selected {schema.listing(few & selected, 10)}."
    warning += " Leave them out, and fit again."
    if prepared.model.options.na == "impute":
        warning += " Or use na=model, which fills such columns more cautiously."
    yield warning
