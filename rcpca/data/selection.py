"""Find the blocks, columns and covariates that a spec names in the user's data."""

import contextlib
import fnmatch
import glob
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import pandas as pd
from pandas.api.types import infer_dtype

from rcpca._text import did_you_mean, escape_controls, join_labels, quote_label, shorten
from rcpca.data.containers import (
    SelectedTables,
    UserData,
    UserTable,
    is_equal_to_value,
    is_streamed,
)
from rcpca.data.limits import check_transform_support
from rcpca.data.long_format import find_long_format_hint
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
from rcpca.spec.synonyms import INTERCEPT_ADVICE
from rcpca.spec.terms import SUPER, ColumnPattern, ColumnRange, ColumnSelection, Name, Term
from rcpca.spec.transforms import TransformCall
from rcpca.spec.values import quote_name, unwrap_factor

# A float64 holds every integer below this exactly.
_MAX_EXACT_INTEGER = 2**53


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
        elif block == resolved.response:
            tables[block] = _select_response_column(term.name or Name(block), user_data)
        else:
            tables[block] = lookup.select_column(term.name or Name(block))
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
    """Raise a SpecError unless the data has every block that the model names as a whole.

    If the data is one table, a name may also be a column, which is a block of one variable.
    """
    # The response is not checked here, because it may be a column of any table.
    block_terms = [
        term
        for term in get_terms(model)
        if not term.selections and (not term.name or term.name.text != model.response)
    ]
    unknown = [
        term for term in block_terms if not term.name or term.name.text not in user_data.blocks
    ]
    sole_table = _find_sole_table(model, user_data) if unknown else None
    columns = sole_table.column_names if sole_table else []
    column_set = set(columns)
    for term in unknown:
        if term.name and term.name.text in column_set:
            continue
        if user_data.flat is not None:
            raise _make_flat_table_error(term, model, user_data)
        if term.name:
            raise _make_unknown_block_error(term.name, user_data, columns)
    for name in get_excluded_blocks(model):
        if name.text not in user_data.blocks:
            raise _make_unknown_block_error(name, user_data)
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
    return lookup.select_column(Name(name))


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


def _find_sole_table(model: Model, user_data: UserData) -> UserTable | None:
    """Return the flat table, or the data's only table of predictors if no term takes it whole.

    The command and the scikit-learn estimators pass a single table in the second way.
    """
    if user_data.flat is not None:
        return user_data.flat
    covariates = [name for _, name in get_covariate_references(model)]
    names = [name for name in user_data.blocks if name not in (model.response, *covariates)]
    has_dot = any(term.name is None for term in get_terms(model))
    if len(names) != 1 or has_dot or names[0] in model.blocks:
        return None
    try:
        table = user_data.get_table(names[0])
    except DataError:  # it is not a table, and the spec does not name it
        return None
    return table if table.has_column_labels else None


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
    word = SUPER if name.text.lower() == "superblock" else name.text
    ending = suggest_name(word, [SUPER, *iter_data_names(user_data)], list_choices=False)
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
                alternative = f", or the column: ({remedy})" if len(table.columns) > 1 else ""
                raise SpecError(
                    f"block {quote_label(name)} holds the column {quote_label(column)} of the "
                    f"response, which would then predict itself. Leave the block out{alternative}.",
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


def _make_unknown_block_error(
    name: Name, user_data: UserData, columns: Sequence[str] = ()
) -> SpecError:
    """Return the error for a name that is no block. `columns` are those that a term could name."""
    cause = f"unknown block {quote_label(name.text)}"
    blocks = f"The data has {join_labels(user_data.blocks, 8)}"
    if user_data.metadata and name.text in user_data.metadata.column_names:
        message = (
            f"{cause}: that is a column of the metadata. Add it to the data as a block, or "
            f"regress it out with adjust={name}."
        )
    elif name.text in iter_data_names(user_data):
        message = (
            f"{cause}: that is a column. Choose columns as in (name = {name}), and leave one out "
            f"as in (block = * - {name}). {blocks}."
        )
    elif name.text in ("0", "1"):
        message = f"{cause}. {INTERCEPT_ADVICE} {blocks}."
    else:
        ending = suggest_name(name.text, [*user_data.blocks, *columns], list_choices=False)
        message = f"{cause}{ending} {blocks}"
        message += f", with the columns {join_labels(columns, 8)}." if columns else "."
    return SpecError(message, name.span)


def _make_flat_table_error(term: Term, model: Model, user_data: UserData) -> SpecError:
    """Return the error for the dot, or for a name that is no column, on a flat table."""
    columns = user_data.tables[""].column_names
    cause = "'.' stands for the other blocks, and the data has none."
    if term.name:
        name = term.name.text
        cause = f"unknown column {quote_label(name)}"
        if name in ("0", "1"):
            return SpecError(f"{cause}. {INTERCEPT_ADVICE}", term.span)
        cause += _suggest_and_list(name, columns)
    example = f"A({term.name or 'name'} = {_suggest_selection(model, columns)})"
    advice = find_long_format_hint(user_data)
    return SpecError(
        f"{cause} In one flat table, each term is a column or chooses its columns, as in "
        f"{shorten(escape_controls(example), 200)}. "
        + (advice or "Or pass a mapping of block names to tables, or see rcpca.from_wide."),
        term.span,
    )


def _suggest_selection(model: Model, columns: Sequence[str]) -> str:
    """Return a selection of a flat table's columns, without those that the model already names."""
    named = [*model.blocks, *(name.text for name in get_excluded_blocks(model))]
    named += [unwrap_factor(name) or name for _, name in get_covariate_references(model)]
    removed = [quote_name(name) for name in named if name in columns]
    for term in get_terms(model):
        removed += [str(part.columns) for part in term.selections if not part.remove]
    if removed or not columns:
        return " - ".join(["*", *dict.fromkeys(removed)])
    return f"{quote_name(columns[0])}:{quote_name(columns[len(columns) // 2])}"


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

    def select_column(self, name: Name) -> UserTable:
        """Return a table of the one column with this name."""
        return self.select(Term(None, None, (ColumnSelection(name),)))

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
