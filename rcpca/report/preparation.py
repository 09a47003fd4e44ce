"""What a fit's summary says of how the data was prepared."""

from collections.abc import Iterator

import numpy as np

from rcpca._text import count, show, text_of
from rcpca.model.record import FitRecord
from rcpca.report.document import TextTable, cut_caption, percent
from rcpca.spec.model import is_multilevel

_MOST_GROUPS = 12


def preparation_facts(record: FitRecord) -> dict[str, str]:
    """Return the lines in which the steps describe themselves, by their headings."""
    rows, pipeline, options = record.rows, record.pipeline, record.model.options
    phrases: dict[str, list[str]] = {"Transforms": [], "Preprocessing": [], "Rows": []}
    for step in pipeline.steps:
        for heading, phrase in step.describe(record.schema, record.model):
            phrases.setdefault(heading, []).append(phrase)
    if rows.weights is not None:
        name, effective = show(options.row_weights), 1 / (rows.shares @ rows.shares)
        phrases["Rows"].append(f"weighted by {name}, which counts as {effective:,.0f} equal rows")
    if rows.subjects is not None and options.subject != options.groups:
        subjects = count(int(rows.subjects.max()) + 1, "subject")
        phrases["Rows"].append(f"{subjects} by {show(options.subject)}")
    if options.series:
        phrases["Rows"].append("in order of time")
    if record.schema.groups or record.schema.covariates:
        freedom = pipeline.freedom(len(rows), rows.weights)
        phrases["Rows"].append(f"{freedom:,} degrees of freedom left")
    phrases["Preprocessing"] = [", ".join(phrases["Preprocessing"])]
    return {heading: "; ".join(each) for heading, each in phrases.items() if each}


def preparation_notes(record: FitRecord) -> Iterator[str]:
    """Yield what a reader must know of the steps, the last one first."""
    for step in reversed(record.pipeline.steps):
        yield from step.notes(record.model)


def groups_table(record: FitRecord, most_components: int) -> Iterator[TextTable]:
    """Yield the variance that the components explain within each group, if there are groups."""
    labels, codes = record.schema.groups, record.rows.groups
    if labels is None or codes is None or is_multilevel(record.model):
        return
    sizes, explained = np.bincount(codes), record.group_tables.explained[:, :most_components]
    rows = [
        [text_of(labels[g]), f"{sizes[g]:,}", *map(percent, explained[g])]
        for g in range(len(labels))[:_MOST_GROUPS]
    ]
    caption = cut_caption("Variance explained within each group", "first", len(rows), len(labels))
    headers = ["group", "rows", *record.components[:most_components]]
    yield TextTable(caption, headers, rows)
