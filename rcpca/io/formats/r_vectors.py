"""Which rows of an R file's tables are described by the vectors beside them."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from rcpca._text import listing, show
from rcpca.data import spellings
from rcpca.errors import DataError
from rcpca.io.hints import Hints, Names
from rcpca.io.layout.labels import take_labels
from rcpca.io.sheet import text_columns, typed_sheet
from rcpca.io.values import as_text


class Individuals(NamedTuple):
    """What a table's individuals are called, as text: its labels, and a data frame's row names."""

    labels: pd.Index | None
    row_names: pd.Index | None = None

    @property
    def names(self) -> pd.Index | None:
        """The labels, or else the row names, which are 1, 2, ... unless others were given."""
        return self.row_names if self.labels is None else self.labels


def is_one_order(own: pd.Index | None, others: Iterable[pd.Index | None]) -> bool:
    """Whether no other table has as many individuals, and some of these in other places."""
    if own is None:
        return True
    rivals = [other for other in others if other is not None and len(other) == len(own)]
    return all(other.equals(own) or not other.isin(own).any() for other in rivals)


def pair(
    vectors: dict[str, pd.Series], individuals: Individuals, one_order: bool, where: str
) -> tuple[dict[str, pd.Series], list[str]]:
    """Return the vectors, each under its names or else in the table's order, and any warnings."""
    paired, unmatched, warnings = {}, [], []
    for name, vector in vectors.items():
        if not isinstance(vector.index, pd.RangeIndex):
            vector, doubt = _by_name(vector.set_axis(as_text(vector.index)), individuals)
            if doubt:
                warnings.append(f"The names of {show(name)} in {where} {doubt}")
        if one_order or not isinstance(vector.index, pd.RangeIndex):
            paired[name] = vector
        else:
            unmatched.append(name)
    if unmatched:
        warnings.append(
            f"The tables of {where} have their rows in different orders, so {listing(unmatched)} "
            "was left out. In R, give it the individuals' labels: names(y) <- rownames(X), or "
            "names(y) <- X$id if they are in a column."
        )
    return paired, warnings


def _by_name(vector: pd.Series, individuals: Individuals) -> tuple[pd.Series, str]:
    """Keep the names if they can be labels. Otherwise drop them, with the values in row order."""
    names, (labels, row_names) = vector.index, individuals
    in_labels = 0 if labels is None else labels.isin(names).sum()
    if names.has_duplicates:
        if in_labels and not names.equals(labels):
            return vector.iloc[:0], "repeat, so it was left out. Give each individual its own."
        return vector.reset_index(drop=True), ""
    if row_names is not None:
        in_row_names = row_names.isin(names).sum()
        if in_labels < in_row_names == min(len(names), len(row_names)):
            return vector.reindex(row_names).reset_index(drop=True), ""
        if in_labels and names.equals(row_names) and not names.equals(labels):
            return vector, "were taken for labels. If they are row numbers, use unname() in R."
    if labels is not None:
        return vector, ""
    doubt = ""
    if all(map(str.isdecimal, names)) and not names.map(int).is_monotonic_increasing:
        doubt = (
            "are numbers out of order, and the table has no such row names, so it goes by "
            "position. If that is wrong, give the table its row names in R."
        )
    return vector.reset_index(drop=True), doubt


def individuals_of(
    frame: pd.DataFrame, row_names: pd.Index | None, ids: Names | None, transpose: bool
) -> Individuals:
    """Return what the individuals are called when the table is read."""
    if transpose:
        names = frame.columns.delete(text_columns(frame))
        return Individuals(
            as_text(n for n in names if not spellings.ANNOTATION_HEADER.fullmatch(str(n)))
        )
    row_names = None if row_names is None else as_text(row_names)
    for hints in (Hints(ids), Hints()):  # another table may lack the column that is asked for
        with contextlib.suppress(DataError):
            sheet = typed_sheet(frame, "", {}, hints)
            labels, _ = take_labels(sheet, sheet.body, hints, set())
            is_labelled = not isinstance(labels, pd.RangeIndex)
            return Individuals(as_text(labels) if is_labelled else None, row_names)
    return Individuals(None, row_names)
