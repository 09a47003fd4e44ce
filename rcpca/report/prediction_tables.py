"""What the summary of a fit says of its response, and of its links."""

from collections.abc import Iterator

import numpy as np

from rcpca._linalg import Array
from rcpca._text import text_of
from rcpca.data.schema import Encoding
from rcpca.model.record import FitRecord
from rcpca.report.document import TextTable, cut_caption, decimals, figure, percent
from rcpca.spec.model import links_of
from rcpca.spec.values import write

_MOST_ROWS = 15
_MOST_LEVELS = 8
_MOST_CONFUSIONS = 3


def response_tables(record: FitRecord) -> Iterator[TextTable]:
    """Yield how well the training rows are predicted: first the numbers, then each category."""
    if record.model.response is None:
        return
    encoding = record.schema.encodings[record.model.response]
    if len(encoding.categories) < len(encoding.columns):
        yield _explained(record)
    yield from confusion_tables(encoding, record.confusions, "training rows")


def confusion_tables(encoding: Encoding, confusions: list[Array], whose: str) -> list[TextTable]:
    """Return the tables of a block's first categorical columns."""
    pairs = list(zip(encoding.categories.items(), confusions, strict=True))
    return [
        _confusion(text_of(encoding.columns[j]), list(map(text_of, levels)), counts, whose)
        for (j, levels), counts in pairs[:_MOST_CONFUSIONS]
    ]


def links_table(record: FitRecord, most_components: int) -> TextTable:
    """Return the correlations across the links; of many links, the strongest on comp1."""
    links, correlations = links_of(record.model), record.solution.links[:, :most_components]
    shown = sorted(np.argsort(-np.abs(correlations[:, 0]), kind="stable")[:_MOST_ROWS])
    rows = [
        [links[k].one, links[k].other, write(links[k].weight), *map(decimals, correlations[k])]
        for k in shown
    ]
    caption = "Links: the correlation between the two blocks' components"
    caption = cut_caption(caption, "strongest", len(shown), len(links))
    headers = ["block", "other block", "weight", *record.components[:most_components]]
    return TextTable(caption, headers, rows, labels=2)


def _explained(record: FitRecord) -> TextTable:
    target, shares = record.predictor.target(0), record.response_explained
    numeric = np.flatnonzero(~target.encoding.indicators & target.scaling.varying)
    errors = target.scaling.spreads * np.sqrt(1 - shares)
    rows = [
        [text_of(target.encoding.variables[j]), percent(shares[j]), figure(errors[j])]
        for j in numeric[:_MOST_ROWS]
    ]
    if len(numeric) > 1:
        rows.append([f"(mean of {len(numeric):,})", percent(shares[numeric].mean()), ""])
    caption = "Prediction of the response, on the training rows"
    return TextTable(caption, ["variable", "variance explained", "RMSE"], rows)


def _confusion(column: str, levels: list[str], counts: Array, whose: str) -> TextTable:
    totals, hits = counts.sum(axis=1), counts.diagonal()
    # With many levels there is no room for a column for each.
    columns = range(len(levels) if len(levels) <= _MOST_LEVELS else 0)
    rows = [
        [
            level,
            *(f"{counts[k, j]:,.0f}" for j in columns),
            f"{totals[k]:,.0f}",
            percent(hits[k] / totals[k]),
        ]
        for k, level in enumerate(levels[: 2 * _MOST_ROWS])
    ]
    rows.append(
        ["(all)", *[""] * len(columns), f"{totals.sum():,.0f}", percent(hits.sum() / totals.sum())]
    )
    headers = ["observed", *(f"as {levels[j]}" for j in columns), "rows", "right"]
    return TextTable(f"Confusion table of {column}, on the {whose}", headers, rows)
