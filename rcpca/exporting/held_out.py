"""The table of each row's held-out prediction."""

import numpy as np

from rcpca._text import text_of
from rcpca.inference.analysis import text_table
from rcpca.inference.validate import Validation, held_out_of
from rcpca.report.document import TextTable, decimals, figure

_MOST_ROWS, _MOST_COLUMNS, _MOST_LEVELS = 10_000, 4, 8


def held_out_table(validation: Validation) -> TextTable:
    """Return a line for each row and repeat, with a row's repeats together."""
    held_out = held_out_of(validation)
    encoding, repeats = held_out.encoding, len(held_out.expected)
    rows, turns = np.divmod(np.arange(min(len(held_out.labels) * repeats, _MOST_ROWS)), repeats)
    observed, expected = held_out.observed[rows], np.array(held_out.expected)[turns, rows]
    words, numbers = [("row", list(map(text_of, held_out.labels[rows])))], []
    if repeats > 1:
        words.append(("repeat", [str(turn + 1) for turn in turns]))
    for j, column in enumerate(encoding.columns[:_MOST_COLUMNS]):
        of = f" {text_of(column)}" if len(encoding.columns) > 1 else ""
        place = encoding.places[j]
        if j not in encoding.categories:
            seen, predicted = observed[:, place.start], expected[:, place.start]
            parts = {"observed": seen, "predicted": predicted, "error": predicted - seen}
            numbers += [(name + of, list(map(figure, each))) for name, each in parts.items()]
            continue
        levels = list(map(text_of, encoding.categories[j]))
        truth, called = encoding.classes(observed, j), encoding.classes(expected, j)
        words += [
            (f"observed{of}", [levels[k] for k in truth]),
            (f"predicted{of}", [levels[k] for k in called]),
            ("", np.where(truth == called, "", "wrong").tolist()),
        ]
        chances = {f"probability{of}": expected[:, place].max(axis=1)}
        if len(levels) <= _MOST_LEVELS and not of:
            chances = {f"P({name})": expected[:, place][:, k] for k, name in enumerate(levels)}
        numbers += [(name, [decimals(p, 2) for p in each]) for name, each in chances.items()]
    caption = "Each row's held-out prediction"
    if len(rows) < len(held_out.labels) * repeats or len(encoding.columns) > _MOST_COLUMNS:
        caption += " (the start of the table; an .xlsx report has all of it)"
    return text_table(caption, [*words, *numbers], len(words))
