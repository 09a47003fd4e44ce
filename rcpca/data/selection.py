"""Find the blocks, columns and covariates that a spec names in the user's data."""

import contextlib
import fnmatch
import glob
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import permutations

import pandas as pd
from pandas.api.types import infer_dtype

from rcpca._linalg import Indices
from rcpca._text import did_you_mean, join_labels, quote_label, shorten
from rcpca.data import spellings
from rcpca.data.containers import (
    SelectedTables,
    UserData,
    UserTable,
    is_equal_to_value,
    is_streamed,
)
from rcpca.data.limits import check_transform_support
from rcpca.errors import DataError, Span, SpecError
from rcpca.spec.model import (
    Model,
    get_covariate_references,
    get_excluded_blocks,
    get_terms,
    override_options,
    resolve_model,
)
from rcpca.spec.parser import suggest_name
from rcpca.spec.terms import SUPER, ColumnPattern, ColumnRange, ColumnSelection, Name, Term
from rcpca.spec.transforms import TransformCall
from rcpca.spec.values import quote_name, unwrap_factor

# A float64 holds every integer below this exactly.
_MAX_EXACT_INTEGER = 2**53

# The number of columns that are examined as possible keys of a long table.
_MAX_KEY_COLUMNS = 6

# The proportion of the combinations of two keys that must occur for a table to look long.
_MIN_KEY_COVERAGE = 0.8


def select_tables(model: Model, user_data: UserData) -> tuple[Model, SelectedTables]:
    """Resolve a model against the data. Return the resolved model and the tables that it names."""
    check_block_names(model, user_data)
    resolved = resolve_model(model, list(user_data.blocks))
    terms = list(zip(resolved.blocks, get_terms(resolved), strict=True))
    lookup = _ColumnLookup(user_data)
    tables = {}
    for block, term in terms:
        if term.selections:
            tables[block] = _select_defined_block(block, term, lookup)
        elif block in user_data.blocks:
            tables[block] = user_data.get_table(block)
        else:
            tables[block] = _select_response_column(term.name or Name(block), user_data)
    if resolved.response is not None:
        _check_response_leakage(resolved, tables)
    covariate_tables = _select_covariate_tables(resolved, tables, user_data)
    for block, term in terms:
        if term.is_factor:
            tables[block] = as_categorical(block, tables[block], term.calls)
        elif block == resolved.response:
            tables[block] = _convert_booleans_to_classes(tables[block])
    return resolved, SelectedTables(tables, covariate_tables)


def check_block_names(model: Model, user_data: UserData) -> None:
    """Raise a SpecError unless the data has every block that the model names as a whole."""
    # The response is not checked here, because it may be a column.
    block_terms = [
        term
        for term in get_terms(model)
        if not term.selections and (not term.name or term.name.text != model.response)
    ]
    if user_data.flat is not None and block_terms:
        raise _make_flat_table_error(
            block_terms[0], user_data.flat, find_long_format_hint(user_data)
        )
    names = [term.name for term in block_terms if term.name]
    for name in (*names, *get_excluded_blocks(model)):
        if name.text not in user_data.blocks:
            raise SpecError(
                "unknown block "
                f"{quote_label(name.text)}{_suggest_and_list(name.text, list(user_data.blocks))}",
                name.span,
            )
    dot_term = next((term for term in get_terms(model) if term.name is None), None)
    if dot_term and SUPER in user_data.blocks and Name(SUPER) not in get_excluded_blocks(model):
        raise SpecError(
            "the data has a block called 'super', which is the superblock's name. "
            "Rename it, or leave it out with '. - super'.",
            dot_term.span,
        )


def split_plus_separated_names(model: Model, user_data: UserData) -> Model:
    """Split a keyword such as groups="site + batch" into names, unless the data has that name."""
    for option in ("groups", "adjust"):
        text = getattr(model.options, option)
        if not isinstance(text, str) or "+" not in text:
            continue
        names = set(iter_data_names(user_data))
        parts = [part.strip() for part in text.split("+")]
        are_all_names = all(part in names or unwrap_factor(part) in names for part in parts)
        if text not in names and are_all_names:
            model = override_options(model, {option: parts})
    return model


def select_option_table(
    block_tables: Mapping[str, UserTable],
    name: str,
    user_data: UserData,
    option: str,
    span: Span | None = None,
) -> UserTable:
    """Return the block or column that an option names, which must be outside the model's blocks."""
    if name in user_data.blocks:
        table = user_data.get_table(name)
        containing_block = name if name in block_tables else None
    else:
        column = find_column(name, user_data)
        if column is None:
            candidates = [*user_data.blocks, *_list_unassigned_columns(user_data)]
            raise SpecError(
                f"{option} names {quote_label(name)}, which is no block or column of the data"
                f"{_suggest_and_list(name, candidates)}",
                span,
            )
        table = column
        containing_block = _find_containing_block(column, block_tables)
    if containing_block is not None:
        raise SpecError(
            f"{option} names {quote_label(name)}, which is also in the block "
            f"{quote_label(containing_block)} of the model. Leave the block out, or the column: "
            f"({quote_name(containing_block)} = ... - {quote_name(name)}).",
            span,
        )
    return table


def find_column(name: str, user_data: UserData) -> UserTable | None:
    """Return the column called `name` from the metadata, or else from the table that has it."""
    metadata = user_data.metadata
    if metadata and name in metadata.column_names:
        return metadata.take_columns([metadata.column_names.index(name)])
    lookup = _ColumnLookup(user_data)
    if name not in lookup.positions_by_name:
        return None
    return lookup.select(Term(None, None, (ColumnSelection(Name(name)),)))


def iter_data_names(user_data: UserData) -> Iterator[str]:
    """Yield the name of every block and column of the data."""
    yield from user_data.blocks
    if user_data.metadata:
        yield from user_data.metadata.column_names
    with contextlib.suppress(DataError):  # a block that is not a table has no column names
        for table in user_data.tables.values():
            yield from table.column_names


def as_categorical(
    name: str, table: UserTable, calls: Sequence[TransformCall] = (TransformCall("factor"),)
) -> UserTable:
    """Apply factor(...): make every column categorical.

    `calls` are all the transforms of the term. Codes named by missing(...) become missing values.
    """
    check_transform_support(name, table.values, calls[::-1])
    frame = pd.DataFrame(table.values).copy()
    missing_codes = [call.get_argument("value") for call in calls if call.name == "missing"]
    for j in range(frame.shape[1]):
        column = frame.iloc[:, j]
        for code in missing_codes:
            numbers = pd.to_numeric(column, errors="coerce").astype(float)
            column = column.mask(is_equal_to_value(numbers, code))
        if column.dtype.kind == "f" and (column.dropna().abs() < _MAX_EXACT_INTEGER).all():
            column = column.convert_dtypes()  # integers with a missing value arrive as floats
        if column.dtype.kind in "biuf":
            column = column.astype(object)
        frame.isetitem(j, pd.Categorical(column))
    return replace(table, values=frame, original_dtypes=None)


def _select_defined_block(name: str, term: Term, lookup: "_ColumnLookup") -> UserTable:
    """Select a term's columns from the block of the same name, or failing that from any table."""
    if name in lookup.user_data.blocks:
        with contextlib.suppress(SpecError):
            return _ColumnLookup(UserData(flat=lookup.user_data.get_table(name))).select(term)
    return lookup.select(term)


def _select_response_column(name: Name, user_data: UserData) -> UserTable:
    """Return a response that is a single column, because no block has its name."""
    column = find_column(name.text, user_data)
    if column is not None:
        return column
    candidates = [*user_data.blocks, *_list_unassigned_columns(user_data)]
    ending = suggest_name(name.text, [SUPER, *iter_data_names(user_data)], list_choices=False)
    raise SpecError(
        f"unknown response {quote_label(name.text)}{ending} "
        "The left of '~' is 'super', a block or a column. The data has "
        f"{join_labels(candidates, 8)}. Columns that rcpca.read excluded come from read(..., "
        "metadata=True); pass the response as one more block.",
        name.span,
    )


def _select_covariate_tables(
    model: Model, block_tables: Mapping[str, UserTable], user_data: UserData
) -> dict[tuple[str, str], UserTable]:
    """Return the groups, covariates, row weights and subjects, keyed by (option, name)."""
    tables = {}
    for setting, text in get_covariate_references(model):
        option = setting.name
        # adjust=factor(x) makes x categorical, unless the data has the literal name "factor(x)".
        name = unwrap_factor(text) if option == "adjust" else None
        if name is None or text in user_data.blocks or find_column(text, user_data):
            name = text
        is_factor = name != text
        if (option, name) in tables or (is_factor and ("groups", name) in tables):
            raise SpecError(f"{quote_label(name)} is taken out twice; keep one.", setting.span)
        table = select_option_table(block_tables, name, user_data, option, setting.span)
        tables[option, name] = as_categorical(name, table) if is_factor else table
    return tables


def _suggest_and_list(name: str, names: Sequence[str]) -> str:
    """Return the end of a sentence about an unknown name, and a sentence with the data's names."""
    ending = suggest_name(name, names, list_choices=False)
    return f"{ending} The data has {join_labels(names, 8)}."


def _list_unassigned_columns(user_data: UserData) -> list[str]:
    """Return the names of the columns that are in no block: the metadata's and a flat table's."""
    names = []
    for table in (user_data.metadata, user_data.flat):
        if table:
            names += table.column_names
    return names


def _convert_booleans_to_classes(table: UserTable) -> UserTable:
    """Make the boolean columns of a response categorical, so that they are predicted as classes."""
    if is_streamed(table.values) or all(dtype.kind not in "bO" for dtype in table.dtypes):
        return table
    frame = pd.DataFrame(table.values).copy()
    booleans = [j for j in range(frame.shape[1]) if infer_dtype(frame.iloc[:, j]) == "boolean"]
    for j in booleans:
        frame.isetitem(j, pd.Categorical(frame.iloc[:, j].astype(object)))
    return replace(table, values=frame) if booleans else table


def _check_response_leakage(model: Model, tables: Mapping[str, UserTable]) -> None:
    """Raise a SpecError if a predictor block contains a column of the response."""
    response = tables[str(model.response)]
    response_positions = {column: j for j, column in enumerate(response.column_names)}
    for (name, table), term in zip(tables.items(), get_terms(model), strict=True):
        if table is response or not (table.has_column_labels or term.selections):
            continue
        for j, column in enumerate(table.column_names):
            if column not in response_positions:
                continue
            if _is_same_column(
                response.take_columns([response_positions[column]]), table.take_columns([j])
            ):
                remedy = (
                    f"{quote_name(name)} = {'...' if term.selections else '*'} - "
                    f"{quote_name(column)}"
                )
                raise SpecError(
                    f"block {quote_label(name)} holds the column {quote_label(column)} of the "
                    "response, which would then predict itself. Leave the block out, or the "
                    f"column: ({remedy}).",
                    term.span,
                )


def _find_containing_block(column: UserTable, tables: Mapping[str, UserTable]) -> str | None:
    """Return the name of the first block that contains the one-column table `column`."""
    name = column.column_names[0]
    for block, table in tables.items():
        if name in table.column_names and _is_same_column(
            column, table.take_columns([table.column_names.index(name)])
        ):
            return block
    return None


def _is_same_column(column: UserTable, other: UserTable) -> bool:
    """Return True if two one-column tables have the same source, or equal non-constant values."""
    parent = column.parent_columns
    other_parent = other.parent_columns
    if parent.container is other_parent.container:
        return list(parent.positions) == list(other_parent.positions)
    if not isinstance(column.values, pd.DataFrame) or not isinstance(other.values, pd.DataFrame):
        return False
    values = column.values.iloc[:, 0]
    other_values = other.values.iloc[:, 0]
    if values.index.is_unique and other_values.index.is_unique:
        other_values = other_values.reindex(values.index)
    return bool(values.nunique() > 1 and values.astype(object).equals(other_values.astype(object)))


def _make_flat_table_error(term: Term, flat: UserTable, advice: str | None) -> SpecError:
    """Return the error for a term that names a block, when the data is one flat table."""
    names = [quote_name(name) for name in flat.column_names] or ["x1"]
    example = shorten(f"A({term.name or 'name'} = {names[0]}:{names[len(names) // 2]})", 90)
    return SpecError(
        f"the data is one flat table, so each term must choose its columns, as in {example}. "
        + (advice or "Or pass a mapping of block names to tables, or see rcpca.from_wide."),
        term.span,
    )


class _ColumnLookup:
    """Evaluates column selections, such as ``a:f - c + gene_*``, over all columns of the data."""

    def __init__(self, user_data: UserData) -> None:
        self.user_data = user_data

    @cached_property
    def columns(self) -> list[tuple[str, str, int]]:
        """For every column in order: its name, the key of its table, and its position there."""
        columns = []
        for table_name, table in self.user_data.tables.items():
            columns += [(name, table_name, j) for j, name in enumerate(table.column_names)]
        return columns

    @cached_property
    def positions_by_name(self) -> dict[str, list[int]]:
        """The positions in `columns` at which each name occurs."""
        positions: dict[str, list[int]] = {}
        for position, (name, _, _) in enumerate(self.columns):
            positions.setdefault(name, []).append(position)
        return positions

    def select(self, term: Term) -> UserTable:
        """Return a table of the columns that a term selects, which must be in a single table."""
        selected: dict[int, None] = {}  # an ordered set
        for selection in term.selections:
            positions = self._find_positions(selection.columns)
            if not selection.remove:
                selected.update(dict.fromkeys(positions))
                continue
            if selected.keys().isdisjoint(positions):
                raise SpecError(
                    f"{shorten(str(selection.columns), 60)} is not among the columns before it, "
                    "so it cannot be taken out; remove it from the spec.",
                    selection.columns.span,
                )
            for position in positions:
                selected.pop(position, None)
        if not selected:
            raise SpecError("this block has no column left; take fewer out.", term.span)
        columns = [self.columns[position] for position in selected]
        table_names = list(dict.fromkeys(table_name for _, table_name, _ in columns))
        if len(table_names) > 1:
            raise SpecError(
                f"this term takes columns from the blocks {join_labels(table_names)}. "
                "Take them from one table, or join the tables first.",
                term.span,
            )
        table = self.user_data.tables[table_names[0]].take_columns([j for _, _, j in columns])
        return table if self.user_data.flat else replace(table, origin=table_names[0])

    def _find_positions(self, selector: Name | ColumnRange | ColumnPattern) -> Sequence[int]:
        """Return the positions in `columns` that a name, a range or a wildcard pattern matches."""
        if isinstance(selector, Name):
            return [self._find_position(selector)]
        if isinstance(selector, ColumnRange):
            first = self._find_position(selector.first)
            last = self._find_position(selector.last)
            if first > last:
                raise SpecError(
                    f"{quote_label(selector.first.text)} comes after "
                    f"{quote_label(selector.last.text)} in the data; write "
                    f"{selector.last}:{selector.first}.",
                    selector.span,
                )
            return range(first, last + 1)
        pattern = re.compile(fnmatch.translate("*".join(map(glob.escape, selector.pieces))))
        positions = [k for k, (name, _, _) in enumerate(self.columns) if pattern.match(name)]
        if not positions:
            text = "*".join(selector.pieces)
            names = list(self.positions_by_name)
            # Only a pattern of the form prefix* is compared with the starts of the names.
            prefix = text.removesuffix("*")
            patterns = [] if "*" in prefix else [f"{name[: len(prefix)]}*" for name in names]
            raise SpecError(
                f"no column matches {quote_label(text)}"
                f"{did_you_mean(text, patterns, list_choices=False)} The data has "
                f"{join_labels(names, 8)}.",
                selector.span,
            )
        return positions

    def _find_position(self, name: Name) -> int:
        """Return the position in `columns` of a name, which must occur exactly once."""
        positions = self.positions_by_name.get(name.text, [])
        if not positions:
            suggestion = _suggest_and_list(name.text, list(self.positions_by_name))
            raise SpecError(f"unknown column {quote_label(name.text)}{suggestion}", name.span)
        if len(positions) > 1:
            raise SpecError(
                f"the data has {len(positions)} columns called {quote_label(name.text)}. Rename "
                "them, or give the term the name of the block to take it from.",
                name.span,
            )
        return positions[0]


def find_long_format_hint(user_data: UserData) -> str | None:
    """Return advice to use `from_long`, if the data is one table that seems to be in long format.

    A long table has two crossed key columns, one for the individuals and one for the blocks. But a
    factorial experiment has crossed columns too. So a pair counts only if the column names suggest
    a long table, or if the table is fitted as one block and has no row labels.
    """
    if user_data.flat is None and len(user_data.blocks) != 1:
        return None
    frame = user_data.flat.values if user_data.flat else next(iter(user_data.blocks.values()))
    if not isinstance(frame, pd.DataFrame):
        return None
    index = frame.index
    has_row_labels = index.is_unique and not isinstance(index, pd.RangeIndex | pd.MultiIndex)
    is_unlabelled_block = user_data.flat is None and not has_row_labels

    codes = _factorize_key_columns(frame)
    n_levels = {name: int(column.max()) + 1 for name, column in codes.items()}
    block_keys = [name for name in codes if spellings.BLOCK_HEADER.fullmatch(name)]
    variable_key = next(filter(spellings.VARIABLE_HEADER.fullmatch, block_keys), None)
    candidates = [
        name
        for name in codes
        if name != variable_key and not spellings.REPLICATE_HEADER.fullmatch(name)
    ]
    # For the blocks, prefer a column with a suggestive name, and then one with few levels.
    pairs = sorted(
        permutations(candidates, 2), key=lambda pair: (pair[0] not in block_keys, n_levels[pair[0]])
    )
    for block_key, row_key in pairs:
        has_suggestive_names = block_key in block_keys or variable_key is not None
        is_key_fitted = is_unlabelled_block and block_key not in index.names
        if not (has_suggestive_names or is_key_fitted):
            continue
        n_blocks = n_levels[block_key]
        n_rows = n_levels[row_key]
        n_combinations = len(pd.unique(codes[block_key] * n_rows + codes[row_key]))
        if n_rows >= 3 and n_combinations >= _MIN_KEY_COVERAGE * n_blocks * n_rows:
            return _format_long_advice(row_key, block_key, variable_key)
    return None


def _factorize_key_columns(frame: pd.DataFrame) -> dict[str, Indices]:
    """Return integer codes for the first few index levels and columns whose values repeat."""
    index = frame.index
    candidates: list[tuple[object, pd.Index | pd.Series]] = [
        (name, index.get_level_values(k)) for k, name in enumerate(index.names) if name is not None
    ]
    leading = frame.iloc[:, : 2 * _MAX_KEY_COLUMNS]
    for j, (name, dtype) in enumerate(zip(leading.columns, leading.dtypes, strict=True)):
        is_numeric_key = dtype.kind in "iuf" and spellings.KEY_HEADER.fullmatch(str(name))
        if dtype.kind == "O" or is_numeric_key:
            candidates.append((name, leading.iloc[:, j]))
    codes_by_name = {}
    for label, values in candidates[:_MAX_KEY_COLUMNS]:
        try:
            codes, levels = pd.factorize(values, use_na_sentinel=False)
        except TypeError:  # an unhashable value, which is rejected when the column is converted
            continue
        if 1 < len(levels) <= len(frame) / 2:
            codes_by_name[str(label)] = codes
    return codes_by_name


def _format_long_advice(row_key: str, block_key: str, variable_key: str | None) -> str:
    keys = {"rows": row_key, "blocks": block_key, "variables": variable_key}
    arguments = {role: quote_label(name) for role, name in keys.items() if name}
    keywords = ", ".join(f"{role}={name}" for role, name in arguments.items())
    flags = " ".join(f"--{role} {name}" for role, name in arguments.items())
    return (
        f"The table looks long: each {quote_label(row_key)} is repeated for each "
        f"{quote_label(block_key)}. For a block for each, use rcpca.from_long(table, {keywords}), "
        f"or in the command {flags}."
    )
