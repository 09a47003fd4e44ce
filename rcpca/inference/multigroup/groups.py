"""One table as the groups that a spec names, each centred and scaled on its own."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Positions, dense
from rcpca._text import count, listing, show, text_of
from rcpca.data.align.outside import along
from rcpca.data.backends.kinds import refuse_if_lazy
from rcpca.data.blocks import Blocks
from rcpca.data.containers import Tables, UserTable, as_user_data
from rcpca.data.encode.context import numbered_groups
from rcpca.data.encode.tables import encode
from rcpca.data.limits import LEAST_ROWS
from rcpca.data.select.by_spec import column_called
from rcpca.engine import Group, singular_basis
from rcpca.errors import DataError, SpecError
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model, excluded_from, override, scalings_of, spell_out, terms_of
from rcpca.spec.parser import parse
from rcpca.spec.syntax import suggest
from rcpca.spec.terms import SUPER
from rcpca.spec.values import quote

# The model by which the table is read and a group is scaled: as one block.
_ONE_BLOCK = "super ~ table | na=drop"


class Grouped(NamedTuple):
    """The spelled-out model, and for each of its groups the label, the rows and their positions."""

    model: Model
    labels: list[Hashable]
    groups: list[Group]
    positions: list[Positions]
    rows: pd.Index
    variables: pd.Index
    warnings: list[str]


def read_groups(asked: Model, data: object, by: object) -> Grouped:
    """Return the groups of a table. Those that the spec does not name are left out."""
    table, by = _table_and_grouping(data, by)
    blocks = encode(Tables({"table": table}, {}), parse(_ONE_BLOCK), dense_for="multigroup")
    rows = blocks.rows
    if np.ndim(np.asarray(by, dtype=object)) == 1 and not isinstance(by, pd.Series):
        by = pd.Series(by, rows.given) if len(by) == len(rows.given) else by
    grouping = along(by, rows, "by")
    warnings = list(rows.warnings)
    if gaps := [*(() if rows.gaps is None else rows.gaps.rows), *grouping.index[grouping.isna()]]:
        if asked.options.na != "drop":
            raise DataError(
                f"a value or the group is missing in the row {listing(gaps)}. Fill it in, or use "
                "na=drop to leave such rows out."
            )
        warnings.append(f"na=drop left out {count(len(gaps), 'row')}: {listing(gaps)}.")

    known = np.flatnonzero(grouping.notna())
    codes, labels = numbered_groups(grouping.iloc[known], [])
    names = [text_of(label) for label in labels]
    model = _spelled_out(asked, names)
    numbers = [names.index(name) for name in model.blocks]
    positions = [known[codes == g] for g in numbers]
    groups = [_prepared(blocks, own, model, g) for g, own in enumerate(positions)]
    variables = blocks.schema.encodings["table"].variables
    in_order = [labels[g] for g in numbers]
    return Grouped(model, in_order, groups, positions, rows.labels, variables, warnings)


def _table_and_grouping(data: object, by: object) -> tuple[UserTable, Any]:
    """Return the variables, and the values of `by`. A column that has those is no variable."""
    user_data = as_user_data(data)
    tables = [table for name, table in user_data.tables.items() if name != str(by)]
    if len(tables) != 1:
        raise DataError(
            f"multigroup takes one table, and the data has the blocks {listing(user_data.blocks)}. "
            "Pass one of them, or join them with pandas.concat."
        )
    (table,) = tables
    refuse_if_lazy(table.values, "multigroup")
    if isinstance(name := by, str):
        column = (
            user_data.table(name) if name in user_data.blocks else column_called(name, user_data)
        )
        if column is None:
            raise SpecError(
                f"by names {show(name)}, which is no column of the table"
                f"{suggest(name, table.names)} Name a column, or pass a value for each row."
            )
        by = _values_of(column)
    elif isinstance(by, pd.DataFrame):
        by = by.squeeze(axis=1)
    if not isinstance(by, pd.Series) or str(by.name) not in table.names:
        return table, by
    # Classes that were cut from a variable have its name too, and it stays.
    place = table.names.index(str(by.name))
    if not set(_values_of(table.take([place])).dropna()) <= set(by.dropna()):
        return table, by
    if len(table.names) == 1:
        raise DataError(f"the table has no column but {show(by.name)}. Add the variables.")
    return table.take([j for j in range(len(table.names)) if j != place]), by


def _values_of(column: UserTable) -> Any:
    frame = pd.DataFrame(dense(column.values))
    return frame.set_axis(column.rows).set_axis(column.names, axis=1).squeeze(axis=1)


def _spelled_out(asked: Model, names: list[str]) -> Model:
    if len(names) < 2:
        raise DataError(
            f"by has {count(len(names), 'group')}, and multigroup needs two or more. For the "
            "components of one table, use rcpca.fit with method=pca."
        )
    if SUPER in names or len(set(names)) < len(names):
        twice = next(name for name in names if [SUPER, *names].count(name) > 1)
        raise DataError(f"{show(twice)} cannot name a group, since it is taken. Rename the group.")
    for name in (*(term.name for term in terms_of(asked) if term.name), *excluded_from(asked)):
        if name.text not in names:
            raise SpecError(
                f"unknown group {show(name.text)}{suggest(name.text, names)} The spec's blocks are "
                f"the groups: {listing(names, 8)}.",
                name.span,
            )
    return spell_out(asked, names)


def _prepared(blocks: Blocks, rows: Positions, model: Model, g: int) -> Group:
    name, ncomp = model.blocks[g], model.options.ncomp
    if len(rows) < LEAST_ROWS:
        raise DataError(
            f"the group {show(name)} has {count(len(rows), 'row')}, and needs at least "
            f"{LEAST_ROWS}. Merge it with another, or leave it out: . - {quote(name)}"
        )
    scale, block_scale = scalings_of(model)[g]
    one_block = override(parse(_ONE_BLOCK), {"scale": scale, "block_scale": block_scale})
    pipeline, prepared = Pipeline.learn(blocks.take(rows, rows), one_block)
    if not pipeline.varying.all():
        variables = blocks.schema.encodings["table"].variables[~pipeline.varying]
        raise DataError(
            f"the variable {listing(variables)} is constant in the group {show(name)}, so it "
            "cannot load there. Drop its column, or leave the group out or merge it with another."
        )
    list(pipeline.check(prepared, one_block))  # which refuses extreme units
    group = Group(prepared.values, pipeline.column_sizes[1])
    if (rank := len(singular_basis(group.x / np.sqrt(len(rows)), group.magnitudes).values)) < ncomp:
        raise DataError(
            f"the group {show(name)}, with {count(len(rows), 'row')} and "
            f"{count(group.x.shape[1], 'variable')}, holds at most {count(rank, 'component')}, not "
            f"{ncomp:,}. Use ncomp={rank} or fewer."
        )
    return group
