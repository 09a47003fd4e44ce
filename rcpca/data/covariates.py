"""Encode the tables that `groups`, `adjust`, `row_weights` and `subject` name as a `RowContext`.

All four kinds are called covariate tables. A parameter `fit_schema` is None for training rows, and
is the schema of the fit for new rows.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, Mask, to_dense
from rcpca._text import join_labels, quote_label
from rcpca.data.alignment import locate_rows
from rcpca.data.containers import UserTable
from rcpca.data.conversion import NumericTable, convert_table
from rcpca.data.limits import check_covariate_memory, check_not_lazy
from rcpca.data.rows import RowContext, Rows
from rcpca.data.schema import Encoding, Schema
from rcpca.errors import DataError
from rcpca.spec.model import Model, is_multilevel
from rcpca.spec.values import as_name_tuple

# The covariate tables, keyed by (option, name), with their rows aligned with those of the blocks.
CovariateFrames: TypeAlias = dict[tuple[str, str], pd.DataFrame]


class EncodedCovariates(NamedTuple):
    """The context of some rows, with the group labels and the encodings that the schema needs."""

    context: RowContext
    group_labels: list[object] | None
    encodings: dict[str, Encoding]


def align_covariates(
    tables: Mapping[tuple[str, str], UserTable], rows: Rows, first_block: str
) -> CovariateFrames:
    """Reindex the covariate tables by the blocks' `rows`. Errors mention `first_block`."""
    frames = {}
    for (option, name), table in tables.items():
        check_not_lazy(table.values, option)
        if option != "adjust" and len(table.columns) != 1:
            raise DataError(
                f"{option}={name} must be one column, and it has {len(table.columns):,}. Name one "
                "of them."
            )
        frame = pd.DataFrame(to_dense(table.values)).reset_index(drop=True)
        frame = frame.reindex(locate_rows(rows, first_block, name, table))
        frames[option, name] = frame.set_axis(rows.labels).set_axis(table.columns, axis=1)
    return frames


def find_incomplete_rows(
    frames: CovariateFrames, n_rows: int, fit_schema: Schema | None, na: str
) -> Mask:
    """Return a mask of the rows whose group, covariate or subject is missing.

    Such a row is an error under na=error. A missing weight is always an error.
    """
    is_incomplete = np.zeros(n_rows, dtype=bool)
    for (option, name), frame in frames.items():
        if option == "adjust":  # conversion also recognises text such as "NA"
            is_missing = np.isnan(_convert_covariate(name, frame, fit_schema).values).any(axis=1)
        else:
            is_missing = frame.isna().to_numpy().any(axis=1)
        if is_missing.any() and (na == "error" or option == "row_weights"):
            remedy = "Supply the value, or use na=drop to leave such rows out."
            if option == "row_weights":
                remedy = "A weight of 0 leaves a row out."
            raise DataError(
                f"{option}={name} has no value for the row "
                f"{join_labels(frame.index[np.flatnonzero(is_missing)])}. {remedy}"
            )
        is_incomplete |= is_missing
    return is_incomplete


def encode_covariates(
    frames: CovariateFrames,
    tables: Mapping[tuple[str, str], UserTable],
    model: Model,
    fit_schema: Schema | None,
) -> EncodedCovariates:
    """Convert the aligned `frames` to arrays. `tables` are the originals, before alignment."""
    weights = None
    subjects = None
    encodings = {}
    matrices = []
    for (option, name), frame in frames.items():
        if option == "subject":
            subjects, _ = factorize_groups(frame.iloc[:, 0], [])
        elif option == "row_weights":
            weights = _convert_weights(name, frame)
        elif option == "adjust":
            matrix, encoding = _encode_covariate(name, frame, tables[option, name], fit_schema)
            matrices.append(matrix)
            encodings[name] = encoding
    groups, group_labels = _encode_groups(frames, as_name_tuple(model.options.groups), fit_schema)
    covariates = np.hstack(matrices) if matrices else None
    context = RowContext(groups, covariates, weights, subjects, is_multilevel(model))
    return EncodedCovariates(context, group_labels, encodings)


def factorize_groups(column: pd.Series, fit_labels: list[object]) -> tuple[Indices, list[object]]:
    """Return the group code of each row, and the label of each code.

    The labels start with `fit_labels`, so those groups keep their codes and new groups come last.
    """
    categorical = column.astype("category").cat.remove_unused_categories()
    fit_label_set = set(fit_labels)
    fit_labels_by_text = {str(label): label for label in fit_labels}
    labels = []
    for label in categorical.cat.categories.tolist():
        if isinstance(label, str):
            label = label.strip()  # as in any other text column
        if label not in fit_label_set:  # a file does not distinguish 7 from "7"
            label = fit_labels_by_text.get(str(label), label)
        labels.append(label)
    return _recode_groups(np.asarray(categorical.cat.codes, np.intp), labels, fit_labels)


def check_group_sizes(model: Model, context: RowContext, labels: list[object]) -> None:
    """Reject a training group with fewer than two rows, which centring would reduce to zeros."""
    if context.groups is None:
        return
    is_counted = None if context.weights is None else context.weights > 0
    small_groups = np.flatnonzero(np.bincount(context.groups, is_counted) < 2)
    if not len(small_groups):
        return
    qualifier = "" if is_counted is None else " with a weight above 0"
    name = " + ".join(as_name_tuple(model.options.groups))
    remedy = "Merge it with another, or leave it out."
    if context.is_multilevel:
        remedy = "One row shows no change within a subject, so leave it out."
    elif isinstance(model.options.groups, str):
        remedy += f" For a number such as age, use adjust={name}."
    raise DataError(
        f"groups={name}: the group {join_labels(labels[k] for k in small_groups)} has fewer than "
        f"two rows{qualifier}, so nothing is left of it once it is centred. {remedy}"
    )


def check_unseen_covariate_levels(
    frames: CovariateFrames, fit_schema: Schema, allow_unseen: bool
) -> list[str]:
    """Reject a covariate's level that the fit did not see, or if allowed return warnings."""
    warnings = []
    for name, encoding in fit_schema.covariate_encodings.items():
        if encoding.categories:
            numeric = _convert_covariate(name, frames["adjust", name], fit_schema)
            warnings += numeric.check_unseen_levels(allow_unseen)
    return warnings


def check_unseen_groups(
    context: RowContext, labels: list[object] | None, fit_schema: Schema, allow_small: bool
) -> list[str]:
    """Return warnings about the groups of new rows that the fit did not see.

    A group that is too small to be centred on its own mean is an error, unless `allow_small`.
    """
    n_fit_groups = len(fit_schema.group_labels or [])
    if context.groups is None or labels is None or len(labels) == n_fit_groups:
        return []
    counts = np.bincount(context.groups, minlength=len(labels))[n_fit_groups:].tolist()
    sizes = dict(zip(labels[n_fit_groups:], counts, strict=True))
    min_size = context.min_new_group_size
    small_groups = [label for label, size in sizes.items() if size < min_size]
    large_groups = [label for label, size in sizes.items() if size >= min_size]
    if small_groups and not allow_small:
        size = sizes[small_groups[0]]
        verb = "is" if size == 1 else "are"
        raise DataError(
            f"the fit did not see the group {quote_label(small_groups[0])}, so its rows must be "
            f"centred on their own. That takes {min_size} rows, and there {verb} "
            f"{size}. Pass more of them together, or use one of "
            f"{join_labels(labels[:n_fit_groups])}."
        )
    warnings = []
    if small_groups:
        warnings.append(
            f"The fit did not see the group {join_labels(small_groups)}, which has too few rows to "
            "be centred on its own. It counts as an average group, so its group effect is not "
            "removed."
        )
    if large_groups and not context.is_multilevel:  # a multilevel model expects new subjects
        warnings.append(
            f"The fit did not see the group {join_labels(large_groups)}, so those rows are centred "
            "on their own. That assumes that they resemble the training rows on average; a numeric "
            "prediction lacks their group's own mean and standard deviation."
        )
    return warnings


def _convert_covariate(name: str, frame: pd.DataFrame, fit_schema: Schema | None) -> NumericTable:
    categories = None if fit_schema is None else fit_schema.covariate_encodings[name].categories
    return convert_table(name, UserTable(frame, frame.index, frame.columns), categories)


def _encode_covariate(
    name: str, frame: pd.DataFrame, table: UserTable, fit_schema: Schema | None
) -> tuple[Array, Encoding]:
    """Return the one-hot encoded design matrix of one table of `adjust`, and its encoding."""
    numeric = _convert_covariate(name, frame, fit_schema)
    if np.isinf(numeric.values).any():
        rows = frame.index[np.isinf(numeric.values).any(axis=1)]
        raise DataError(f"adjust={name} is infinite in the row {join_labels(rows)}. Use a number.")
    encoding = Encoding(
        table.copy_column_labels(), numeric.categories, table.rounding_errors, table.origin
    )
    if fit_schema is None:
        check_covariate_memory(name, len(frame), encoding.n_variables)
    matrix = encoding.write_variables(numeric.values, np.empty((len(frame), encoding.n_variables)))
    return matrix, encoding


def _convert_weights(name: str, frame: pd.DataFrame) -> Array:
    """Return a copy of the row weights, which must be finite and not negative."""
    numeric = convert_table(name, UserTable(frame, frame.index, frame.columns), fit_categories={})
    weights = np.array(numeric.values[:, 0], dtype=float)
    is_invalid = ~np.isfinite(weights) | (weights < 0)
    if is_invalid.any():
        raise DataError(
            f"row_weights={name} is {weights[is_invalid][0]:g} in the row "
            f"{join_labels(frame.index[is_invalid])}. A weight is a number of 0 or more, and is "
            "never negative or missing."
        )
    return weights


def _encode_groups(
    frames: CovariateFrames, names: tuple[str, ...], fit_schema: Schema | None
) -> tuple[Indices | None, list[object] | None]:
    """Return the codes and labels of the groups that the columns `names` define.

    With several columns, each combination of levels that occurs is a group, labelled by a tuple.
    """
    if not names:
        return None, None
    fit_levels = {} if fit_schema is None else fit_schema.get_group_levels(names)
    column_codes = []
    column_levels = []
    for name in names:
        codes, levels = factorize_groups(
            frames["groups", name].iloc[:, 0], fit_levels.get(name, [])
        )
        column_codes.append(codes)
        column_levels.append(levels)
    if len(names) == 1:
        return column_codes[0], column_levels[0]

    combinations, codes = np.unique(column_codes, axis=1, return_inverse=True)
    label_parts = []
    for levels, level_codes in zip(column_levels, combinations, strict=True):
        label_parts.append([levels[k] for k in level_codes])
    labels: list[object] = list(zip(*label_parts, strict=True))
    fit_labels = None if fit_schema is None else fit_schema.group_labels
    return _recode_groups(codes.ravel(), labels, fit_labels or [])


def _recode_groups(
    codes: Indices, labels: list[object], fit_labels: list[object]
) -> tuple[Indices, list[object]]:
    """Convert `codes` of `labels` to codes of a list that starts with `fit_labels`. Return both."""
    all_labels = list(dict.fromkeys([*fit_labels, *labels]))
    new_codes = {label: k for k, label in enumerate(all_labels)}
    return np.array([new_codes[label] for label in labels], np.intp)[codes], all_labels
