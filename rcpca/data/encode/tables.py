"""The training tables checked, matched by row and encoded: all that comes before any learning."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca._text import listing, show
from rcpca.data import limits, streaming
from rcpca.data.containers import UserTable
from rcpca.data.context import Context
from rcpca.data.encode import matrices
from rcpca.data.encode.context import ContextEncoding, ContextReader, ContextTables, check_groups
from rcpca.data.encode.gaps import Gathered, Matched, gather
from rcpca.data.recipe import Recipe, kernels_for, scaler_for
from rcpca.data.schema import Encoding
from rcpca.data.steps import Preparer
from rcpca.data.training import Rows
from rcpca.engine import needs_only_products
from rcpca.errors import DataError
from rcpca.spec.model import Model, tau_super_of, taus_of, terms_of
from rcpca.spec.options import MOST_KERNEL_ROWS

_NO_VARIABLES = Encoding(pd.Index([], dtype=object), {}, np.empty(0), None)


@dataclass(frozen=True)
class Assembled:
    """The blocks aligned and encoded, but neither completed nor scaled. A response comes first."""

    gathered: Gathered
    encodings: dict[str, Encoding]
    matrices: dict[str, Encoding]
    context: Context
    context_encoding: ContextEncoding
    preparer: Preparer

    def side_by_side(self) -> Array:
        """Return a new array of all the variables."""
        return self.gathered.side_by_side(self.encodings)

    def rows(self) -> Rows:
        """Return what is known of the rows so far."""
        gathered, context = self.gathered, self.context
        return Rows(
            gathered.rows.copy(deep=True),
            gathered.offered.labelled,
            gathered.gaps,
            None,
            [],
            gathered.label_warning,
            context.groups,
            context.weights,
        )

    def learn(self, x: Array) -> tuple[Recipe, Array]:
        """Return the recipe and the columns, from `side_by_side`, which is written to."""
        names, rows, preparer = list(self.encodings), self.gathered.rows, self.preparer
        matrices.check_signs(x, preparer.scaler.blocks, preparer.kernels, names, rows)
        with matrices.naming_the_row(names, rows):
            steps, columns = preparer.learn(x, self.context)
        if steps.freedom(len(x), self.context.weights) < limits.LEAST_ROWS - 1:
            raise _used_up(len(x), self.context, steps.freedom_used)
        return Recipe.of(steps, self.encodings, self.matrices, self.context_encoding), columns


def assemble(
    tables: Mapping[str, UserTable], beside: ContextTables, model: Model, streams: bool = False
) -> Assembled:
    """Check, align and encode the blocks, and what is named `beside` them."""
    options, names, kinds = model.options, list(tables), kernels_for(model)
    limits.check_not_empty(tables)
    fewest = min(len(table.rows) for table in tables.values())
    given = {b: kind for b, kind in kinds.items() if kind.is_given}
    for b, kind in given.items():
        matrices.check_rows(names[b], kind, fewest)
    squares = {
        b: matrices.square_matrix(names[b], tables[names[b]], k.name) for b, k in given.items()
    }
    read = {**tables, **{names[b]: matrices.as_positions(tables[names[b]]) for b in given}}
    _check_memory(
        fewest, {name: len(table.columns) for name, table in read.items()}, read, model, streams
    )

    matched = Matched.of(read, options.na)
    reader = ContextReader(beside, matched.offered)
    gathered = gather(matched, response=model.response, incomplete=reader.incomplete(options.na))
    n = len(gathered.rows)
    limits.check_rows(n, len(gathered.offered.kept) - n if options.na == "drop" else 0)
    context, context_encoding = reader.read(gathered.offered.kept)
    check_groups(str(options.groups), context, context_encoding.groups or [])
    if context.weights is not None and np.count_nonzero(context.weights) < limits.LEAST_ROWS:
        raise _used_up(n, context, 1)
    encodings = {
        name: Encoding(
            table.own_columns, gathered.cells[name].categories, table.rounding, table.origin
        )
        for name, table in read.items()
    }
    columns = {}
    for b, square in squares.items():
        name, table = names[b], tables[names[b]]
        kept = matrices.rows_at(name, gathered.cells[name].values, gathered.rows)
        squares[b], encodings[name] = square[np.ix_(kept, kept)], _NO_VARIABLES
        columns[name] = Encoding(table.rows[kept], {}, np.zeros(n), table.origin)
    for b, kind in kinds.items():
        matrices.check_rows(names[b], kind, n)
    scaler = scaler_for(encodings, model)
    widths = {name: encoding.width for name, encoding in encodings.items()}
    _check_memory(n, widths, read, model, streams, int(scaler.indicators.sum()))
    _check_distinct(encodings, read)
    response_width = 0 if model.response is None else widths[model.response]
    # It imputes even with nothing missing, since new rows may have gaps.
    preparer = Preparer(scaler, options.na == "impute", None, response_width, kinds)
    context = replace(context, matrices=squares)
    return Assembled(gathered, encodings, columns, context, context_encoding, preparer)


def _check_memory(
    n: int,
    widths: dict[str, int],
    tables: Mapping[str, UserTable],
    model: Model,
    streams: bool,
    indicators: int = 0,
) -> None:
    options, terms = model.options, dict(zip(tables, terms_of(model), strict=True))
    copies = 0 if streams else 6 if options.na == "impute" else 1.5
    if options.groups or options.adjust or options.row_weights:
        copies += 4
    products = {
        name
        for (name, table), tau in zip(tables.items(), taus_of(model), strict=True)
        if streams
        and streaming.kind_of(table.values) == "sparse"
        and needs_only_products(tau, tau_super_of(model), options.deflation, options.ncomp)
    }
    sparse = {name for name, term in terms.items() if term.sparse}
    kernels = {  # one on too many rows is refused for that, once it is known which rows are kept
        model.blocks[b]: min(kind.rank or n, n)
        for b, kind in kernels_for(model).items()
        if not kind.is_identity and kind.landmarks_of(n) <= MOST_KERNEL_ROWS
    }
    limits.check_memory(n, widths, kernels, copies, products, sparse, indicators)
    is_dask = any(streaming.kind_of(table.values) == "Dask" for table in tables.values())
    if sparse and is_dask and n < 2 * sum(widths.values()):  # only tall data has a small stand-in
        raise streaming.unsupported("S(...) with fewer than twice as many rows as variables")


def _used_up(n: int, context: Context, used: int) -> DataError:
    counted = n if context.weights is None else int(np.count_nonzero(context.weights))
    rows = f"{counted:,} rows" + (" with a weight above 0" if counted < n else "")
    if used == 1:
        return DataError(
            f"there are {rows}, and a fit needs {limits.LEAST_ROWS}. Check row_weights."
        )
    named = [("groups", context.groups), ("covariates", context.covariates)]
    causes = " and the ".join(name for name, values in named if values is not None)
    return DataError(
        f"the {causes} use up {used:,} degrees of freedom of the {rows}, and a fit needs "
        f"{limits.LEAST_ROWS - 1} more. Use fewer covariates, merge some levels, or add rows."
    )


def _check_distinct(encodings: Mapping[str, Encoding], tables: Mapping[str, UserTable]) -> None:
    for name, encoding in encodings.items():
        for labels in (tables[name].columns, encoding.variables)[: 1 + bool(encoding.categories)]:
            if labels.has_duplicates:
                raise DataError(
                    f"block {show(name)} has more than one column called "
                    f"{listing(labels[labels.duplicated()].unique())}. Give each its own name."
                )
