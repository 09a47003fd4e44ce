"""The user's options for reading a file, and their validation."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from rcpca._arguments import check_boolean, check_integer
from rcpca._text import quote_label
from rcpca.errors import SpecError

# How the columns of a wide table form blocks: a block size (`every`), or name prefixes (`prefix`).
Grouping = int | tuple[str, ...]


@dataclass(frozen=True)
class LongLayout:
    """The role of each named column of a long table. `rcpca.from_long` documents the fields."""

    rows: tuple[str, ...]
    blocks: tuple[str, ...]
    variables: tuple[str, ...] = ()
    values: tuple[str, ...] = ()
    average: bool = False


@dataclass(frozen=True)
class ReadOptions:
    """The validated keywords of `rcpca.read`, which documents most of them. None means "infer".

    Attributes
    ----------
    id_columns : candidate names of the column of row labels; empty if there are no labels.
    header_rows : one or two line numbers, counted from 1; empty to infer them.
    grouping : how the columns are split into blocks, from the keyword `every` or `prefix`.
    long : the roles of the columns, if the table is in long format.
    known_variables : the variables of a stored fit, each with its categories, if it has any.
    index_names : the name of each level of a stored fit's row index; "" for an unnamed level.
    max_bytes : read only about this much of a text file. It is set while a remedy is tried.
    """

    id_columns: tuple[str, ...] | None = None
    header: bool | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0
    header_rows: tuple[int, ...] = ()
    transpose: bool = False
    exclude: tuple[str, ...] = ()
    only: tuple[str, ...] = ()
    label_pattern: re.Pattern[str] | None = None
    number_names: bool = False
    grouping: Grouping | None = None
    long: LongLayout | None = None
    known_variables: Mapping[str, Sequence[object]] = field(default_factory=dict)
    index_names: tuple[str, ...] = ()
    max_bytes: int | None = None

    @property
    def key_columns(self) -> tuple[str, ...]:
        """The key columns of a long table. Their cells are names, even if they look numeric."""
        if self.long is None:
            return ()
        keys = (*self.long.rows, *self.long.blocks)
        if len(self.long.variables) == 1:  # several would be columns of values
            keys += self.long.variables
        return keys

    @property
    def n_leading_lines(self) -> int:
        """The number of lines at the top of the file that `skip` and `header_rows` account for."""
        return max((self.skip, *self.header_rows))


def make_read_options(
    *,
    id: object = None,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    header_row: object = None,
    transpose: object = False,
    exclude: object = None,
    only: object = None,
    label_pattern: str | None = None,
    number_names: object = False,
    every: object = None,
    prefix: object = None,
    long: LongLayout | None = None,
) -> ReadOptions:
    """Validate the keywords of `rcpca.read`, or the command's flags of the same names."""
    if sep in ("tab", "\\t"):
        sep = "\t"
    if sep is not None and not _is_valid_separator(sep):
        raise SpecError(f"sep must be one character such as ';', or 'tab', not {quote_label(sep)}.")
    if header is not None and not isinstance(header, bool):
        raise SpecError(f"header must be True or False, not {quote_label(header)}.")
    if decimal is not None and decimal not in (".", ","):
        raise SpecError(f"decimal must be '.' or ',', not {quote_label(decimal)}.")
    id_columns: tuple[str, ...] | None = None
    if id is False:
        id_columns = ()
    elif id is not None and id is not True:
        id_columns = as_names(id)
    skip = check_integer("skip", skip or 0, 0)
    grouping = make_grouping(every, prefix)
    if long is not None and (id_columns or grouping or transpose):
        raise SpecError(
            "a long table gets its labels and blocks from its own columns, so --rows and --blocks "
            "cannot be combined with --id, --transpose, --every or --prefix. Leave those out."
        )
    try:
        pattern = None if label_pattern is None else re.compile(label_pattern)
    except (re.error, TypeError) as error:
        raise SpecError(f"label_pattern must be a regular expression: {error}.") from None
    return ReadOptions(
        id_columns=() if long else id_columns,
        header=header,
        sep=sep,
        decimal=decimal,
        encoding=None if encoding is None else str(encoding),
        skip=skip,
        header_rows=_validate_header_rows(header_row, header, skip),
        transpose=check_boolean("transpose", transpose),
        exclude=as_names(exclude),
        only=as_names(only),
        label_pattern=pattern,
        number_names=check_boolean("number_names", number_names),
        grouping=grouping,
        long=long,
    )


def _is_valid_separator(sep: object) -> bool:
    return isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n' and sep.isascii()


def _validate_header_rows(header_row: object, header: bool | None, skip: int) -> tuple[int, ...]:
    """Return the keyword `header_row` as a tuple of at most two increasing line numbers."""
    if header_row is None:
        return ()
    if header is False:
        raise SpecError(
            "header_row names a header, and header=False says that there is none. Give one of them."
        )
    requested = header_row if isinstance(header_row, list | tuple) else [header_row]
    rows = tuple(check_integer("header_row", row, skip + 1) for row in requested)
    if len(rows) not in (1, 2) or rows != tuple(sorted(set(rows))):
        raise SpecError(
            "header_row must be one row, or two such as (1, 2): the blocks, and below them the "
            f"variables. It is {quote_label(rows)}."
        )
    return rows


def make_grouping(every: object, prefix: object) -> Grouping | None:
    """Validate the keywords `every` and `prefix`. Return None if neither is given."""
    if every is not None and prefix is not None:
        raise SpecError("every and prefix are two ways to make the blocks. Give one of them.")
    if every is not None:
        return check_integer("every", every, 1)
    if prefix is None:
        return None
    prefixes = as_names(prefix) if isinstance(prefix, str | list | tuple) else ()
    if not prefixes or "" in prefixes:
        raise SpecError(
            "prefix must be the separator that ends a block's name, such as '_', or a list of the "
            f"names, not {quote_label(prefix)}."
        )
    return prefixes


def make_long_layout(
    rows: object = None,
    blocks: object = None,
    variables: object = None,
    values: object = None,
    average: object = False,
) -> LongLayout:
    """Validate the arguments of `rcpca.from_long` that give the columns their roles."""
    layout = LongLayout(
        rows=as_names(rows),
        blocks=as_names(blocks),
        variables=as_names(variables),
        values=as_names(values),
        average=check_boolean("average", average),
    )
    has_action = layout.blocks or layout.variables or layout.average
    if not layout.rows or len(layout.blocks) > 1 or not has_action:
        raise SpecError(
            "a long table needs rows (--rows), the column of the individuals, and what to do with "
            "their lines: the one column of blocks (--blocks), that of the variables' names "
            "(--variables), or average=True (--average)."
        )
    names = [*layout.rows, *layout.blocks, *layout.variables, *layout.values]
    for name in names:
        if names.count(name) > 1:
            raise SpecError(
                f"the column {quote_label(name)} is named twice. Give each column one role."
            )
    return layout


def as_names(value: object) -> tuple[str, ...]:
    """Convert None, one name or an iterable of names to a tuple of strings."""
    if value is None:
        return ()
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return (str(value),)
    return tuple(map(str, value))


def match_patterns(patterns: Sequence[str], names: Iterable[str]) -> dict[str, list[str]]:
    """Map each pattern that matches any of the names to its matches.

    The only wildcard is ``*``, for any text. A pattern that is itself one of the names matches only
    that name.
    """
    if not patterns:
        return {}
    candidates = list(names)
    matches = {}
    for pattern in patterns:
        if pattern in candidates:
            matches[pattern] = [pattern]
            continue
        regex = re.compile(".*".join(map(re.escape, pattern.split("*"))), re.DOTALL)
        matched = list(filter(regex.fullmatch, candidates))
        if matched:
            matches[pattern] = matched
    return matches
