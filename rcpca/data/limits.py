"""Problems too small to mean anything, or too large for the machine."""

from collections.abc import Mapping, Set

from rcpca._memory import require_memory
from rcpca._text import count, show
from rcpca.data.containers import UserTable
from rcpca.errors import DataError

LEAST_ROWS = 3

# The regression on covariates holds this many arrays of their size, most of them for its SVD.
_COPIES_OF_COVARIATES = 8

_LARGE_BOTH_WAYS = (
    "a dense form of data that is large both ways, except for sparse blocks in Mode A with "
    "tau_super=1, or with tau_super=0 and a deflation other than own"
)


def check_not_empty(tables: Mapping[str, UserTable]) -> None:
    """Refuse a block without rows or columns."""
    for name, table in tables.items():
        if not len(table.rows) or not len(table.columns):
            raise DataError(
                f"block {show(name)} is empty: it has {count(len(table.rows), 'row')} and "
                f"{count(len(table.columns), 'column')}. Leave it out of the spec."
            )


def check_rows(n: int, dropped: int) -> None:
    """Refuse fewer than three rows."""
    if n >= LEAST_ROWS:
        return
    if dropped:
        raise DataError(
            f"na=drop left {count(n, 'row')} of {n + dropped:,}, and a fit needs at least "
            f"{LEAST_ROWS}. Use na=impute, or leave out the emptiest columns."
        )
    raise DataError(
        f"the data has {count(n, 'row')}, and a fit needs at least {LEAST_ROWS}. Add rows."
    )


def check_memory(
    n: int,
    widths: Mapping[str, int],
    kernels: Mapping[str, int],
    copies: float,
    products: Set[str],
    whole: Set[str],
    indicators: int = 0,
) -> None:
    """Refuse, before anything is allocated, a fit that the memory cannot hold.

    The data takes so many float64 `copies`, and the engine about ten of its reduced form. The
    sparse blocks named in `products` have no reduced form, and other blocks that stay `whole` are
    held about twice more. The columns of `kernels` are kept beside their blocks' variables.
    """
    what, remedy = _size(n, widths), _fewer(widths)
    if indicators:
        what += f" ({indicators:,} of them indicators of levels)"
    if kernels:
        what += f", and {count(sum(kernels.values()), 'column')} of kernels,"
        remedy = f"Give the kernels a lower rank, as in K(X, rank=100). {remedy}"
    if not copies:
        remedy = f"It takes {_LARGE_BOTH_WAYS}. {remedy}"
    widths = {name: width + kernels.get(name, 0) for name, width in widths.items()}
    width = sum(widths.values())
    if n >= 2 * width and not products:
        reduced = width * width
    else:
        reduced = n * sum(min(w, 50 if name in products else n) for name, w in widths.items())
        reduced += n * sum(widths[name] for name in whole - products) // 5
    require_memory(copies * n * width + 10 * reduced, what, remedy)


def check_copy(n: int, widths: Mapping[str, int], purpose: str = "") -> None:
    """Refuse data of which the memory cannot hold a dense copy."""
    cause = f"It takes a dense copy for {purpose}. " if purpose else ""
    require_memory(1.5 * n * sum(widths.values()), _size(n, widths), cause + _fewer(widths))


def check_covariates(name: str, n: int, width: int) -> None:
    """Refuse covariates that the memory cannot hold, with a column for each level."""
    require_memory(
        _COPIES_OF_COVARIATES * n * width,
        f"the {width:,} columns of adjust={name}, one for each number or level, on {n:,} rows",
        "Merge some levels. For a single column of levels, use groups= instead, which needs none.",
    )


def _size(n: int, widths: Mapping[str, int]) -> str:
    return f"{count(n, 'row')} by {count(sum(widths.values()), 'variable')}"


def _fewer(widths: Mapping[str, int]) -> str:
    name = max(widths, key=lambda name: widths[name])
    return f"Use fewer rows or variables; the widest block is {show(name)}, with {widths[name]:,}."
