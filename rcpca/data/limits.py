"""Problems too small to mean anything, or too large for the machine."""

from collections.abc import Mapping

import numpy as np

from rcpca._memory import require_memory
from rcpca._text import count, show
from rcpca.data.backends.kinds import is_lazy, kind_of
from rcpca.data.containers import UserTable
from rcpca.data.context import Context
from rcpca.data.copies import how_to_shrink, size_in_words
from rcpca.data.rows import Rows
from rcpca.data.schema import Schema
from rcpca.engine import needs_only_products
from rcpca.errors import DataError
from rcpca.spec.model import (
    Model,
    kernels_of,
    named_beside,
    tau_super_of,
    taus_of,
    terms_of,
    transforms_of,
)
from rcpca.spec.options import GIVEN_KERNELS, MOST_KERNEL_ROWS, fills_gaps
from rcpca.spec.support import not_on_dask
from rcpca.spec.terms import Term
from rcpca.spec.values import quote

LEAST_ROWS = 3

# The float64 copies of data in memory that a fit holds at once.
_COPIES, _COPIES_TO_IMPUTE, _COPIES_TO_ADJUST = 1.5, 6.0, 4.0

# The regression on covariates holds this many arrays of their size, most of them for its SVD.
_COPIES_OF_COVARIATES = 8

_LARGE_BOTH_WAYS = (
    "a dense form of data that is large both ways, except for sparse blocks in Mode A with "
    "tau_super=1, or with tau_super=0 and a deflation other than own"
)


def check_tables(tables: Mapping[str, UserTable], model: Model, streams: bool) -> None:
    """Refuse training tables by their shapes alone, before anything is allocated."""
    for name, table in tables.items():
        if not len(table.rows) or not len(table.columns):
            raise DataError(
                f"block {show(name)} is empty: it has {count(len(table.rows), 'row')} and "
                f"{count(len(table.columns), 'column')}. Leave it out of the spec."
            )
    n = min(len(table.rows) for table in tables.values())
    widths = {name: len(table.columns) for name, table in tables.items()}
    for name, term in kernels_of(model).items():
        if term.kernel in GIVEN_KERNELS:
            _check_kernel(name, term, n)
            widths[name] = 1
    _check_memory(n, widths, 0, tables, model, streams)


def check_encoded(
    schema: Schema,
    rows: Rows,
    context: Context,
    tables: Mapping[str, UserTable],
    model: Model,
    streams: bool,
) -> None:
    """Refuse them again, once it is known which rows are kept and how many levels there are."""
    if context.weights is not None and (counted := np.count_nonzero(context.weights)) < LEAST_ROWS:
        raise DataError(
            f"there are {counted:,} rows with a weight above 0, and a fit needs {LEAST_ROWS}. "
            "Check row_weights."
        )
    for name, term in kernels_of(model).items():
        _check_kernel(name, term, len(rows))
    _check_memory(len(rows), schema.widths, int(schema.indicators.sum()), tables, model, streams)


def check_rows(n: int, dropped: int) -> None:
    """Refuse fewer than three rows."""
    if n >= LEAST_ROWS:
        return
    if dropped:
        raise DataError(
            f"na=drop left {count(n, 'row')} of {n + dropped:,}, and a fit needs at least "
            f"{LEAST_ROWS}. Use na=model, or leave out the emptiest columns, as "
            "prevalent(X, share=0.9) does."
        )
    raise DataError(
        f"the data has {count(n, 'row')}, and a fit needs at least {LEAST_ROWS}. Add rows."
    )


def check_covariates(name: str, n: int, width: int) -> None:
    """Refuse covariates that the memory cannot hold, with a column for each level."""
    require_memory(
        _COPIES_OF_COVARIATES * n * width,
        f"the {width:,} columns of adjust={name}, one for each number or level, on {n:,} rows",
        "Merge some levels. For a single column of levels, use groups= instead, which needs none.",
    )


def _kernel_width(term: Term, n: int) -> int:
    """Return the most columns that a kernel on n rows adds to its block's variables."""
    if (rank := term.option("rank")) is not None:
        return min(int(rank), n)
    return 0 if term.kernel == "linear" else n


def _check_kernel(name: str, term: Term, n: int) -> None:
    """Refuse an exact kernel on more rows than an eigendecomposition can serve."""
    if _kernel_width(term, n) > MOST_KERNEL_ROWS:
        kernel = "" if term.kernel == "rbf" else f", kernel={term.kernel}"
        raise DataError(
            f"an exact kernel takes at most {MOST_KERNEL_ROWS:,} rows, and block {show(name)} has "
            f"{n:,}. Ask for a low-rank one with rank=, as in K({quote(name)}{kernel}, rank=500)."
        )


def _check_memory(
    n: int,
    widths: Mapping[str, int],
    indicators: int,
    tables: Mapping[str, UserTable],
    model: Model,
    streams: bool,
) -> None:
    """The data takes some float64 copies, and the engine about ten of its reduced form."""
    kernels = {name: _kernel_width(term, n) for name, term in kernels_of(model).items()}
    # A kernel on too many rows is refused for that, once it is known which rows are kept.
    kernels = {name: width for name, width in kernels.items() if 0 < width <= MOST_KERNEL_ROWS}
    what, remedy = size_in_words(n, widths), how_to_shrink(widths)
    if indicators:
        what += f" ({indicators:,} of them indicators of levels)"
    if kernels:
        what += f", and {count(sum(kernels.values()), 'column')} of kernels,"
        remedy = f"Give the kernels a lower rank, as in K(X, rank=100). {remedy}"
        widths = {name: width + kernels.get(name, 0) for name, width in widths.items()}
    if streams:
        copies, remedy = 0.0, f"It takes {_LARGE_BOTH_WAYS}. {remedy}"
    else:
        copies = _COPIES_TO_IMPUTE if fills_gaps(model.options.na) else _COPIES
        if transforms_of(model):
            copies += 1
        if named_beside(model):
            copies += _COPIES_TO_ADJUST
    reduced = _reduced_cells(n, widths, tables if streams else {}, model)
    require_memory(copies * n * sum(widths.values()) + 10 * reduced, what, remedy)


def _reduced_cells(
    n: int, widths: Mapping[str, int], streamed: Mapping[str, UserTable], model: Model
) -> int:
    """Return the size of the engine's reduced form of the data."""
    options, width = model.options, sum(widths.values())
    only_multiplied = {
        name
        for (name, table), tau in zip(streamed.items(), taus_of(model), strict=False)
        if kind_of(table.values) == "sparse"
        and needs_only_products(tau, tau_super_of(model), options.deflation, options.ncomp)
    }
    if n >= 2 * width and not only_multiplied:
        return width * width
    selecting = {name for name, term in zip(widths, terms_of(model), strict=True) if term.sparse}
    if selecting and any(is_lazy(table.values) for table in streamed.values()):
        raise not_on_dask("S(...) with fewer than twice as many rows as variables")
    columns = sum(min(w, 50 if name in only_multiplied else n) for name, w in widths.items())
    # A block that selects variables is never narrowed, and is held about twice more.
    return n * columns + n * sum(widths[name] for name in selecting - only_multiplied) // 5
