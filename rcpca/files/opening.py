"""From a path to the tables in its file: find the format, and hand over to its reader.

A reader gives a Sheet, whose cells are as they were saved; framing.py makes that a Table.
"""

import os
from functools import partial
from pathlib import Path

from rcpca._text import did_you_mean, show
from rcpca.errors import DataError
from rcpca.files.delimited import read_delimited
from rcpca.files.formats import unpack
from rcpca.files.grid import tables_in
from rcpca.files.r_objects import read_r
from rcpca.files.sheet import Sheets
from rcpca.files.typed import read_hdf5, read_parquet
from rcpca.files.workbooks import read_grids

_PACKED = (".gz", ".bz2", ".xz", ".zip")


def open_sheets(path: str | os.PathLike[str], encoding: str | None = None) -> Sheets:
    """Return the tables in a file, by their names in it or else by the file's stem."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read takes the path of a file, not {type(path).__name__}.")
    file, where = Path(os.path.expanduser(path)), show(str(path))
    try:
        raw = file.read_bytes()
    except (OSError, ValueError) as error:
        near = (
            [p.name for p in file.parent.glob("*")] if isinstance(error, FileNotFoundError) else []
        )
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"cannot open {where}: {reason}{did_you_mean(file.name, near)}") from None
    kind, content = unpack(raw, where)
    plain, raw = file if content is raw and file.is_file() else None, content
    match kind:
        case "text":
            return {stem_of(file): partial(read_delimited, raw, where, plain)}
        case "xlsx" | "xls" | "ods":
            return tables_in(read_grids(raw, where, kind), where)
        case "parquet":
            return {stem_of(file): partial(read_parquet, raw, where)}
        case "hdf5":
            return read_hdf5(raw, where, stem_of(file))
        case "r":
            return read_r(raw, where, stem_of(file), encoding)


def stem_of(path: str | os.PathLike[str]) -> str:
    """Return "genes" for genes.csv and for genes.tsv.gz."""
    file = Path(path)
    return Path(file.stem).stem if file.suffix.lower() in _PACKED else file.stem


def chosen(sheets: Sheets, names: tuple[str, ...], path: str | os.PathLike[str]) -> Sheets:
    """Return the sheets of these names, or all if there are none."""
    for name in names:
        if name not in sheets:
            raise DataError(
                f"{show(str(path))} has no sheet {show(name)}{did_you_mean(name, sheets)}"
            )
    return {name: sheets[name] for name in names} or sheets
