"""Several tables that were read, as blocks about the same rows."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations, product

import pandas as pd

from rcpca._text import count, listing, show
from rcpca.data.containers import by_first_level
from rcpca.errors import DataError
from rcpca.io.sheet import Table
from rcpca.io.values import with_booleans


def as_one_block(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop a row of block names, or put them before the variables' if those repeat."""
    if frame.columns.nlevels == 1:
        return frame
    names = frame.columns.get_level_values(1)
    if names.has_duplicates:
        names = frame.columns.map(lambda pair: f"{pair[0]}.{pair[1]}")
    return frame.set_axis(names, axis=1)


def split(frame: pd.DataFrame, before: str = "") -> dict[str, pd.DataFrame]:
    """Return the blocks of a frame with two-level columns, each name with a text `before` it."""
    return {f"{before}{name}": block for name, block in by_first_level(frame).items()}


def by_position(tables: Mapping[str, Table]) -> dict[str, Table]:
    """Give all the tables the labels of the first that has any."""
    labelled = {name: table.frame.index for name, table in tables.items() if is_labelled(table)}
    lead = next(iter(labelled or tables))
    rows = tables[lead].frame.index
    for name, table in tables.items():
        if len(table.frame) != len(rows):
            raise DataError(
                f"{show(lead)} has {count(len(rows), 'row')} and {show(name)} has "
                f"{len(table.frame):,}, so they cannot be matched by position. Give both their "
                "row labels, or the same rows."
            )
    for (a, ours), (b, theirs) in combinations(labelled.items(), 2):
        ours, theirs = ours.map(str), theirs.map(str)
        is_shared = ours.isin(theirs)
        moved = is_shared & (ours != theirs)
        if is_shared.mean() > 0.5 and moved.any():
            raise DataError(
                f"{show(a)} and {show(b)} have the same row labels in another order "
                f"({listing(ours[moved], 2)}), so matching by position would pair different "
                "individuals. Match them by label."
            )
    return {name: with_rows(table, rows) for name, table in tables.items()}


def by_label(tables: Mapping[str, Table]) -> dict[str, Table]:
    """A file cannot say whether 7 is a number or a name, so if any label is text, all are."""
    if all(table.frame.index.dtype.kind == "i" for table in tables.values()):
        return dict(tables)
    return {
        name: with_rows(table, table.frame.index.map(str))
        if is_labelled(table) and table.frame.index.nlevels == 1
        else table
        for name, table in tables.items()
    }


def check_unlabelled(tables: Mapping[str, Table]) -> None:
    """Refuse to match rows by position where the files show that it would go wrong."""
    bare = {name: table.frame for name, table in tables.items() if not is_labelled(table)}
    codes = {name: _codes(frame) for name, frame in bare.items()}
    for (a, one), (b, other) in combinations(bare.items(), 2):
        if one.attrs["skipped"] != other.attrs["skipped"]:
            raise DataError(
                f"{show(a)} and {show(b)} have no row labels, and have empty rows in different "
                "places, so their rows may not line up. Write NA in such rows, or remove them."
            )
        for (ours, x), (theirs, y) in product(codes[a].items(), codes[b].items()):
            leads_both = ours == theirs == one.columns[0] == other.columns[0]
            # Ranks and scores have the same values by nature.
            are_spread = x.dtype.kind == "i" and len(x) >= 5 and x.max() - x.min() > 2 * len(x)
            is_reordered = are_spread and x.isin(y).mean() > 0.8 and not x.equals(y)
            if is_reordered or (leads_both and x.isin(y).mean() > 0.5):
                raise DataError(
                    f"{show(a)} and {show(b)} have no row labels, but their columns {show(ours)} "
                    f"and {show(theirs)} have the same values, as labels would."
                )


def _codes(frame: pd.DataFrame) -> dict[object, pd.Series]:
    """Return the first column, and any of whole numbers near either side, if their cells differ."""
    places = [j for j in range(frame.shape[1]) if j < 3 or j == frame.shape[1] - 1]
    columns = {j: frame.iloc[:, j] for j in places}
    return {
        column.name: column
        for j, column in columns.items()
        if (j == 0 or column.dtype.kind == "i") and column.is_unique
    }


def joint_metadata(parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame | None:
    """Join what was set aside from each table. Where two disagree, the later is `table.name`."""
    joint: pd.DataFrame | None = None
    for table, part in parts.items():
        if not part.shape[1]:
            continue
        if joint is None:
            joint = part.copy()
            continue
        if not joint.index.equals(part.index):
            if not (joint.index.is_unique and part.index.is_unique):
                raise DataError(
                    f"the descriptions in {show(table)} cannot be matched with the others, since "
                    "row labels repeat. Give each row its own label."
                )
            rows = joint.index.append(part.index[~part.index.isin(joint.index)])
            joint, part = joint.reindex(rows), part.reindex(rows)
        for name, column in part.items():
            if name not in joint:
                joint[name] = column.array
                continue
            ours, theirs = joint[name].astype(object), column.astype(object)
            both = (ours.notna() & theirs.notna()).to_numpy()
            if (ours[both] != theirs[both]).any():
                joint[f"{table}.{name}"] = column.array
            elif (ours.isna() & theirs.notna()).any():
                joint[name] = ours.where(ours.notna(), theirs).infer_objects()
    return None if joint is None else with_booleans(joint)


def is_labelled(table: Table) -> bool:
    """Whether the table came with row labels."""
    return not isinstance(table.frame.index, pd.RangeIndex)


def with_rows(table: Table, rows: pd.Index) -> Table:
    """Return the table under other labels."""
    return replace(table, frame=table.frame.set_axis(rows), metadata=table.metadata.set_axis(rows))
