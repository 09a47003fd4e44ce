"""One reader for each format. All give a Sheet, whose cells are as they were saved."""

import os
from functools import partial
from pathlib import Path

from rcpca._text import did_you_mean, show
from rcpca.errors import DataError
from rcpca.io.formats.geo import TABLE_BEGINS, read_series
from rcpca.io.formats.hdf5 import read_hdf5
from rcpca.io.formats.parquet import read_parquet
from rcpca.io.formats.r import read_r
from rcpca.io.formats.text import read_text
from rcpca.io.formats.unpacking import unpack
from rcpca.io.formats.workbook import read_workbook
from rcpca.io.sheet import Sheets, typed_sheet

_PACKED = (".gz", ".bz2", ".xz", ".zip")


def open_sheets(path: str | os.PathLike[str], encoding: str | None = None) -> Sheets:
    """Return the tables in a file, by their names in it or else by the file's stem."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read takes the path of a file, not {type(path).__name__}.")
    file, where = Path(os.path.expanduser(path)), show(str(path))
    try:
        raw = file.read_bytes()
    except (OSError, ValueError) as error:
        is_absent = isinstance(error, FileNotFoundError)
        near = [other.name for other in file.parent.glob("*")] if is_absent else []
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"cannot open {where}: {reason}{did_you_mean(file.name, near)}") from None
    kind, content = unpack(raw, where)
    plain = file if content is raw and file.is_file() else None
    raw = content
    match kind:
        case "text" if raw.startswith(b"!Series_") and TABLE_BEGINS in raw:
            return {stem_of(file): partial(read_series, raw, where)}
        case "text":
            return {stem_of(file): partial(read_text, raw, where, plain)}
        case "xlsx" | "xls" | "ods":
            return read_workbook(raw, where, kind)
        case "parquet":
            return {stem_of(file): partial(typed_sheet, read_parquet(raw, where), where, {})}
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
