"""What the user says about a file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from rcpca._arguments import flag, whole
from rcpca._text import show
from rcpca.errors import SpecError

Names = tuple[str, ...]

# How the columns of one table form blocks: so many each, or by how their names start.
Grouping = int | Names


@dataclass(frozen=True)
class Long:
    """The columns of a long table, as `rcpca.from_long` takes them."""

    rows: Names
    blocks: Names
    variables: Names = ()
    values: Names = ()
    average: bool = False


@dataclass(frozen=True)
class Hints:
    """The keywords of `rcpca.read`; None leaves a thing to be found out.

    Attributes
    ----------
    ids : empty if there are no labels.
    header_rows : one line or two, counted from 1; empty if they are to be found.
    variables : the columns that are known to be variables, each with its known categories.
    row_names : what a stored fit calls each key of its row labels; "" for one without a name.
    most_bytes : how much of a text file is enough, when a remedy is tried.
    """

    ids: Names | None = None
    header: bool | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0
    header_rows: tuple[int, ...] = ()
    transpose: bool = False
    exclude: Names = ()
    only: Names = ()
    label_pattern: re.Pattern[str] | None = None
    number_names: bool = False
    grouping: Grouping | None = None
    long: Long | None = None
    variables: Mapping[str, Sequence[object]] = field(default_factory=dict)
    row_names: Names = ()
    most_bytes: int | None = None

    @property
    def keys(self) -> Names:
        """The columns whose cells are names, however much they look like numbers."""
        if self.long is None:
            return ()
        named = self.long.variables if len(self.long.variables) == 1 else ()
        return (*self.long.rows, *self.long.blocks, *named)


def make_hints(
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
    long: Long | None = None,
) -> Hints:
    """Check what the user says about a file."""
    sep = "\t" if sep in ("tab", "\\t") else sep
    if sep is not None and (
        not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n' or not sep.isascii()
    ):
        raise SpecError(f"sep must be one character such as ';', or 'tab', not {show(sep)}.")
    if header is not None and not isinstance(header, bool):
        raise SpecError(f"header must be True or False, not {show(header)}.")
    if decimal is not None and decimal not in (".", ","):
        raise SpecError(f"decimal must be '.' or ',', not {show(decimal)}.")
    ids: Names | None = None
    if id is False:
        ids = ()
    elif id is not None and id is not True:
        ids = as_names(id)
    skip, grouping = whole("skip", skip or 0, 0), make_grouping(every, prefix)
    if long is not None and (ids or grouping or transpose):
        raise SpecError(
            "a long table gets its labels and blocks from its own columns, so --rows and --blocks "
            "do not go with --id, --transpose, --every or --prefix. Leave those out."
        )
    try:
        pattern = None if label_pattern is None else re.compile(label_pattern)
    except (re.error, TypeError) as error:
        raise SpecError(f"label_pattern must be a regular expression: {error}.") from None
    return Hints(
        ids=() if long else ids,
        header=header,
        sep=sep,
        decimal=decimal,
        encoding=None if encoding is None else str(encoding),
        skip=skip,
        header_rows=_header_rows(header_row, header, skip),
        transpose=flag("transpose", transpose),
        exclude=as_names(exclude),
        only=as_names(only),
        label_pattern=pattern,
        number_names=flag("number_names", number_names),
        grouping=grouping,
        long=long,
    )


def make_grouping(every: object, prefix: object) -> Grouping | None:
    """Check the keywords that make blocks of the columns; None if neither is given."""
    if every is not None and prefix is not None:
        raise SpecError("every and prefix are two ways to make the blocks. Give one of them.")
    if every is not None:
        return whole("every", every, 1)
    if prefix is None:
        return None
    if not isinstance(prefix, str | list | tuple) or not all(as_names(prefix) or [""]):
        raise SpecError(
            "prefix must be the sign that ends a block's name, such as '_', or a list of the "
            f"names, not {show(prefix)}."
        )
    return as_names(prefix)


def make_long(
    rows: object = None,
    blocks: object = None,
    variables: object = None,
    values: object = None,
    average: object = False,
) -> Long:
    """Check the names of a long table's columns."""
    names = as_names(rows), as_names(blocks), as_names(variables), as_names(values)
    long, named = Long(*names, flag("average", average)), [name for role in names for name in role]
    if not long.rows or len(long.blocks) > 1 or not (long.blocks or long.variables or average):
        raise SpecError(
            "a long table needs rows (--rows), the column of the individuals, and what to do with "
            "their lines: the one column of blocks (--blocks), that of the variables' names "
            "(--variables), or average=True (--average)."
        )
    if twice := [name for name in named if named.count(name) > 1]:
        raise SpecError(f"the column {show(twice[0])} is named twice. Give each column one role.")
    return long


def as_names(value: object) -> Names:
    """Return one name, several or none as a tuple."""
    if value is None:
        return ()
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return (str(value),)
    return tuple(map(str, value))


def matching(patterns: Sequence[str], names: Iterable[str]) -> dict[str, list[str]]:
    """Return the names that each pattern matches, if any; ``*`` stands for any text."""
    known = list(names) if patterns else []
    found = {}
    for pattern in patterns:
        matches = re.compile(".*".join(map(re.escape, pattern.split("*"))), re.DOTALL).fullmatch
        matched = [pattern] if pattern in known else list(filter(matches, known))
        if matched:
            found[pattern] = matched
    return found


def _header_rows(value: object, header: bool | None, skip: int) -> tuple[int, ...]:
    if value is None:
        return ()
    if header is False:
        raise SpecError("header_row names a header, and header=False denies one. Give one of them.")
    given = value if isinstance(value, list | tuple) else [value]
    rows = tuple(whole("header_row", row, skip + 1) for row in given)
    if len(rows) not in (1, 2) or rows != tuple(sorted(set(rows))):
        raise SpecError(
            "header_row must be one row, or two such as (1, 2): the blocks, and below them the "
            f"variables. It is {show(rows)}."
        )
    return rows
