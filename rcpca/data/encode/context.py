"""The tables that options such as `groups` and `adjust` name, as the rows' Context."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions, dense
from rcpca._text import count, listing, show
from rcpca.data.align.tables import positions_beside
from rcpca.data.backends.kinds import refuse_if_lazy
from rcpca.data.containers import UserTable
from rcpca.data.context import Context
from rcpca.data.encode.columns import Cells, read_cells
from rcpca.data.limits import check_covariates
from rcpca.data.rows import Rows
from rcpca.data.schema import Encoding, Schema
from rcpca.errors import DataError
from rcpca.spec.model import Model, is_multilevel
from rcpca.spec.values import names_in

# Each table by its option and its name, with the rows of the blocks.
Frames: TypeAlias = dict[tuple[str, str], pd.DataFrame]


def match(tables: Mapping[tuple[str, str], UserTable], rows: Rows, lead: str) -> Frames:
    """Put the tables' rows in the order of the blocks', of which `lead` is the first."""
    frames = {}
    for (option, name), table in tables.items():
        refuse_if_lazy(table.values, option)
        if option != "adjust" and len(table.columns) != 1:
            raise DataError(
                f"{option}={name} must be one column, and it has {len(table.columns):,}. Name one "
                "of them."
            )
        frame = pd.DataFrame(dense(table.values)).reset_index(drop=True)
        frame = frame.reindex(positions_beside(rows, lead, name, table))
        frames[option, name] = frame.set_axis(rows.labels).set_axis(table.columns, axis=1)
    return frames


def incomplete(frames: Frames, n: int, known: Schema | None, na: str) -> Mask:
    """Return which of n rows lack a group, covariate or subject, or refuse them if `na` does."""
    lacking = np.zeros(n, dtype=bool)
    for (option, name), frame in frames.items():
        if option == "adjust":  # reading the cells also finds the words for a gap
            gaps = np.isnan(_covariate_cells(name, frame, known).values).any(axis=1)
        else:
            gaps = frame.isna().to_numpy().any(axis=1)
        if gaps.any() and (na == "error" or option == "row_weights"):
            remedy = "Fill it in, or use na=drop to leave such rows out."
            if option == "row_weights":
                remedy = "A weight of 0 leaves a row out."
            raise DataError(
                f"{option}={name} has no value for the row "
                f"{listing(frame.index[np.flatnonzero(gaps)])}. {remedy}"
            )
        lacking |= gaps
    return lacking


def read(
    frames: Frames, tables: Mapping[tuple[str, str], UserTable], model: Model, known: Schema | None
) -> tuple[Context, list[object] | None, dict[str, Encoding]]:
    """Return the context, the labels of any groups, and the encodings of any covariates."""
    weights = subjects = None
    encodings, covariates = {}, []
    for (option, name), frame in frames.items():
        if option == "subject":
            subjects = numbered_groups(frame.iloc[:, 0], [])[0]
        elif option == "row_weights":
            weights = _weights(name, frame)
        elif option == "adjust":
            values, encodings[name] = _covariates(name, frame, tables[option, name], known)
            covariates.append(values)
    codes, labels = _combinations(frames, names_in(model.options.groups), known)
    stacked = np.hstack(covariates) if covariates else None
    return Context(codes, stacked, weights, subjects, is_multilevel(model)), labels, encodings


def _covariate_cells(name: str, frame: pd.DataFrame, known: Schema | None) -> Cells:
    categories = None if known is None else known.covariates[name].categories
    return read_cells(name, UserTable(frame, frame.index, frame.columns), categories)


def _covariates(
    name: str, frame: pd.DataFrame, table: UserTable, known: Schema | None
) -> tuple[Array, Encoding]:
    cells = _covariate_cells(name, frame, known)
    if np.isinf(cells.values).any():
        row = frame.index[np.isinf(cells.values).any(axis=1)]
        raise DataError(f"adjust={name} is infinite in the row {listing(row)}. Use a number.")
    encoding = Encoding(table.own_columns, cells.categories, table.rounding, table.origin)
    if known is None:
        check_covariates(name, len(frame), encoding.width)
    return encoding.write(cells.values, np.empty((len(frame), encoding.width))), encoding


def _combinations(
    frames: Frames, names: tuple[str, ...], known: Schema | None
) -> tuple[Positions | None, list[object] | None]:
    """Number the groups that some columns make. Those of several are labelled by tuples."""
    levels = {name: [] for name in names} if known is None else known.group_levels(names)
    columns = [numbered_groups(frames["groups", name].iloc[:, 0], levels[name]) for name in names]
    if len(columns) < 2:
        return columns[0] if columns else (None, None)
    present, codes = np.unique([own for own, _ in columns], axis=1, return_inverse=True)
    parts = ([own[k] for k in ks] for (_, own), ks in zip(columns, present, strict=True))
    found: list[object] = list(zip(*parts, strict=True))
    return _numbered(found, codes.ravel(), (known and known.groups) or [])


def numbered_groups(column: pd.Series, known: list[object]) -> tuple[Positions, list[object]]:
    """Number the groups of one column. Those that are not `known` come last."""
    grouped = column.astype("category").cat.remove_unused_categories()
    # Text is trimmed, as it is in any other column.
    found = [v.strip() if isinstance(v, str) else v for v in grouped.cat.categories.tolist()]
    by_text = {str(label): label for label in known}  # a file cannot say whether 7 is a name
    seen = set(known)
    found = [v if v in seen else by_text.get(str(v), v) for v in found]
    return _numbered(found, np.asarray(grouped.cat.codes, np.intp), known)


def _numbered(
    found: list[object], codes: Positions, known: list[object]
) -> tuple[Positions, list[object]]:
    """Number the labels that the `codes` point to. Those that are not `known` come last."""
    labels = list(dict.fromkeys([*known, *found]))
    numbers = {label: k for k, label in enumerate(labels)}
    return np.array([numbers[v] for v in found], np.intp)[codes], labels


def check_groups(model: Model, context: Context, labels: list[object]) -> None:
    """Refuse a group that is one row, which centring would turn into zeros."""
    if context.groups is None:
        return
    counted = None if context.weights is None else context.weights > 0
    if len(lone := np.flatnonzero(np.bincount(context.groups, counted) < 2)):
        weighed = "" if counted is None else " with a weight above 0"
        name = " + ".join(names_in(model.options.groups))
        remedy = "Merge it with another, or leave it out."
        if context.is_multilevel:
            remedy = "One row shows no change within a subject, so leave it out."
        elif isinstance(model.options.groups, str):
            remedy += f" For a number such as age, use adjust={name}."
        raise DataError(
            f"groups={name}: the group {listing(labels[k] for k in lone)} has fewer than two rows"
            f"{weighed}, so nothing is left of it once it is centred. {remedy}"
        )


def about_new_levels(frames: Frames, known: Schema, allowed: bool) -> Iterator[str]:
    """Refuse a covariate's level that the fit did not see; if that is `allowed`, warn of it."""
    for name, encoding in known.covariates.items():
        if encoding.categories:
            cells = _covariate_cells(name, frames["adjust", name], known)
            yield from cells.about_unseen_levels(allowed)


def about_new_groups(
    context: Context, labels: list[object] | None, known: Schema, allow_small: bool
) -> Iterator[str]:
    """Yield a warning of the groups that the fit did not see, or refuse one that is small."""
    seen = len(known.groups or [])
    if context.groups is None or labels is None or len(labels) == seen:
        return
    counts = np.bincount(context.groups, minlength=len(labels))[seen:].tolist()
    sizes = dict(zip(labels[seen:], counts, strict=True))
    least = context.least_new_group
    small = [label for label, size in sizes.items() if size < least]
    if small and not allow_small:
        size = sizes[small[0]]
        raise DataError(
            f"the fit did not see the group {show(small[0])}, so its rows must be centred on "
            f"their own. That takes {least}, and there "
            f"{'is' if size == 1 else 'are'} {count(size, 'row')}. Pass more of them together, "
            f"or use one of {listing(labels[:seen])}."
        )
    if small:
        yield (
            f"The fit did not see the group {listing(small)}, which has too few rows to be centred "
            "on its own. It counts as an average group, so its own level stays in its rows."
        )
    large = [label for label, size in sizes.items() if size >= least]
    if large and not context.is_multilevel:  # where new rows are expected to be of new subjects
        yield (
            f"The fit did not see the group {listing(large)}, so those rows are centred on their "
            "own. That takes them to be like the training rows on the whole; a predicted number "
            "lacks their group's own level and spread."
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
