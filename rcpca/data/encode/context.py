"""The tables that the options `groups`, `adjust` and `row_weights` name, read beside the blocks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions, dense
from rcpca._text import count, listing, show
from rcpca.data.containers import UserTable
from rcpca.data.context import Context
from rcpca.data.encode.columns import read_cells
from rcpca.data.encode.gaps import Offered, positions_beside
from rcpca.data.limits import check_covariates
from rcpca.data.schema import Encoding
from rcpca.data.streaming import kind_of, unsupported
from rcpca.errors import DataError

# New rows of a group that the fit did not see are centred on their own, if there are this many.
LEAST_NEW_GROUP = 5


@dataclass(frozen=True)
class ContextTables:
    """The users' tables, each by the name that the spec gives it. Two of them hold at most one."""

    groups: Mapping[str, UserTable] = field(default_factory=dict)
    covariates: Mapping[str, UserTable] = field(default_factory=dict)
    weights: Mapping[str, UserTable] = field(default_factory=dict)


class ContextEncoding(NamedTuple):
    """The groups' labels in the order of their numbers, and how each covariate was read."""

    groups: list[object] | None = None
    covariates: Mapping[str, Encoding] = {}


class ContextReader:
    """Reads the tables for the rows that the blocks offer. New rows are read as `known` says."""

    def __init__(
        self, tables: ContextTables, offered: Offered, known: ContextEncoding | None = None
    ) -> None:
        self.tables, self.offered, self.known = tables, offered, known
        options = {
            "groups": tables.groups,
            "adjust": tables.covariates,
            "row_weights": tables.weights,
        }
        self.frames = {
            (option, name): self._beside(option, name, table)
            for option, named in options.items()
            for name, table in named.items()
        }

    def incomplete(self, na: str) -> Mask:
        """Return the rows that lack a group or a covariate, or refuse them if `na` does."""
        lacking = np.zeros(len(self.offered.labels), dtype=bool)
        for (option, name), frame in self.frames.items():
            gaps = frame.isna().to_numpy().any(axis=1)
            if option == "adjust":  # which also knows the words for a gap
                gaps = np.isnan(read_cells(name, *self._as_known(name, frame)).values).any(axis=1)
            if gaps.any() and (na == "error" or option == "row_weights"):
                remedy = (
                    "A weight of 0 leaves a row out."
                    if option == "row_weights"
                    else ("Fill it in, or use na=drop to leave such rows out.")
                )
                raise DataError(
                    f"{option}={name} has no value for the row "
                    f"{listing(frame.index[np.flatnonzero(gaps)])}. {remedy}"
                )
            lacking |= gaps
        return lacking

    def read(self, kept: Mask) -> tuple[Context, ContextEncoding]:
        """Return the context of the rows that were kept, and how it is encoded."""
        context, labels, encodings, covariates = Context(), None, {}, []
        for (option, name), whole in self.frames.items():
            frame = whole.iloc[np.flatnonzero(kept)]
            if option == "groups":
                codes, labels = self._groups(frame.iloc[:, 0])
                context = replace(context, groups=codes)
            elif option == "row_weights":
                context = replace(context, weights=_weights(name, frame))
            else:
                values, encodings[name] = self._covariates(name, frame)
                covariates.append(values)
        context = replace(context, covariates=np.hstack(covariates) if covariates else None)
        return context, ContextEncoding(labels, encodings)

    def _beside(self, option: str, name: str, table: UserTable) -> pd.DataFrame:
        if kind_of(table.values) == "Dask":
            raise unsupported(f"The option {option}")
        if option != "adjust" and len(table.columns) != 1:
            raise DataError(
                f"{option}={name} must be one column, and it has {len(table.columns):,}. Name one "
                "of them."
            )
        frame = pd.DataFrame(dense(table.values)).reset_index(drop=True)
        frame = frame.set_axis(table.columns, axis=1)
        positions = positions_beside(self.offered, name, table)
        return frame.reindex(positions).set_axis(self.offered.labels)

    def _as_known(
        self, name: str, frame: pd.DataFrame
    ) -> tuple[UserTable, dict[int, list[object]] | None]:
        table = UserTable(frame, frame.index, frame.columns)
        return table, None if self.known is None else self.known.covariates[name].categories

    def _covariates(self, name: str, frame: pd.DataFrame) -> tuple[Array, Encoding]:
        table, categories = self._as_known(name, frame)
        cells, given = read_cells(name, table, categories), self.tables.covariates[name]
        for error in cells.unseen.values():
            raise error
        if np.isinf(cells.values).any():
            row = frame.index[np.isinf(cells.values).any(axis=1)]
            raise DataError(f"adjust={name} is infinite in the row {listing(row)}. Use a number.")
        encoding = Encoding(given.own_columns, cells.categories, given.rounding, given.origin)
        if self.known is None:
            check_covariates(name, len(frame), encoding.width)
        return encoding.write(cells.values, np.empty((len(frame), encoding.width))), encoding

    def _groups(self, column: pd.Series) -> tuple[Positions, list[object]]:
        grouped = column.astype("category").cat.remove_unused_categories()
        # Text is trimmed, as it is in any other column.
        found = [v.strip() if isinstance(v, str) else v for v in grouped.cat.categories.tolist()]
        known = [] if self.known is None else self.known.groups or []
        by_text = {str(label): label for label in known}  # a file cannot say whether 7 is a name
        seen = set(known)
        found = [v if v in seen else by_text.get(str(v), v) for v in found]
        labels = list(dict.fromkeys([*known, *found]))
        numbers = {label: k for k, label in enumerate(labels)}
        return np.array([numbers[v] for v in found], np.intp)[grouped.cat.codes.to_numpy()], labels


def check_groups(name: str, context: Context, labels: list[object]) -> None:
    """Refuse a group that is one row, which centring would turn into zeros."""
    if context.groups is None:
        return
    counted = None if context.weights is None else context.weights > 0
    if len(lone := np.flatnonzero(np.bincount(context.groups, counted) < 2)):
        weighed = "" if counted is None else " with a weight above 0"
        raise DataError(
            f"groups={name}: the group {listing(labels[k] for k in lone)} has fewer than two rows"
            f"{weighed}, so nothing is left of it once it is centred. Merge it with another, or "
            f"leave it out. For a number such as age, use adjust={name}."
        )


def about_new_groups(context: Context, labels: list[object], seen: int) -> str | None:
    """Return a note on the groups that come after the `seen` ones, or refuse one that is small."""
    if context.groups is None or len(labels) == seen:
        return None
    sizes = np.bincount(context.groups, minlength=len(labels))
    for label, size in zip(labels[seen:], sizes[seen:].tolist(), strict=True):
        if size < LEAST_NEW_GROUP:
            raise DataError(
                f"the fit did not see the group {show(label)}, so its rows must be centred on "
                f"their own. That takes {LEAST_NEW_GROUP}, and there "
                f"{'is' if size == 1 else 'are'} {count(size, 'row')}. Pass more of them together, "
                f"or use one of {listing(labels[:seen])}."
            )
    return (
        f"The fit did not see the group {listing(labels[seen:])}, so those rows are centred on "
        "their own. That takes them to be like the training rows on the whole; a predicted number "
        "lacks their group's own level."
    )


def _weights(name: str, frame: pd.DataFrame) -> Array:
    cells = read_cells(name, UserTable(frame, frame.index, frame.columns), known={})
    weights = np.array(cells.values[:, 0], dtype=float)
    if (wrong := ~np.isfinite(weights) | (weights < 0)).any():
        raise DataError(
            f"row_weights={name} is {weights[wrong][0]:g} in the row "
            f"{listing(frame.index[wrong])}. A weight is a number of 0 or more, and is never "
            "negative or missing."
        )
    return weights
