"""A reader for each file format. Each gives `Sheet`s: a header, and the cells below it."""

import os
from functools import partial
from pathlib import Path

from rcpca._text import did_you_mean, quote_label
from rcpca.errors import DataError
from rcpca.io.formats.detection import unpack_and_identify
from rcpca.io.formats.geo import is_series_matrix, read_series_matrix
from rcpca.io.formats.hdf5 import open_hdf5
from rcpca.io.formats.parquet import read_parquet
from rcpca.io.formats.r import open_r_file
from rcpca.io.formats.recipes import describe_10x_folder
from rcpca.io.formats.text import read_text
from rcpca.io.formats.workbook import open_workbook
from rcpca.io.sheet import SheetLoaders, make_typed_sheet

_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")


def open_sheets(path: str | os.PathLike[str], encoding: str | None = None) -> SheetLoaders:
    """Return a loader for each table in a file, by its name there or else by the file's stem.

    The format is identified from the content, whatever the suffix. `encoding` is for R files; a
    text file takes it from the options with which it is loaded.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read takes the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    origin = quote_label(str(path))
    stem = get_stem(file)
    if remedy := describe_10x_folder(file):
        raise DataError(f"{origin} is in the format of 10x Genomics, which is not read. {remedy}")
    raw = _read_bytes(file, origin)
    file_format, content = unpack_and_identify(raw, origin)
    # pandas can read an uncompressed regular file by its path, but a pipe cannot be read twice.
    reusable_path = file if content is raw and file.is_file() else None
    del raw  # the compressed bytes
    match file_format:
        case "text" if is_series_matrix(content):
            return {stem: partial(read_series_matrix, content, origin)}
        case "text":
            return {stem: partial(read_text, content, origin, reusable_path)}
        case "xlsx" | "xls" | "ods":
            return open_workbook(content, origin, file_format)
        case "parquet":
            return {stem: partial(make_typed_sheet, read_parquet(content, origin), origin, {})}
        case "hdf5":
            return open_hdf5(content, origin, stem, file)
        case "r":
            return open_r_file(content, origin, stem, encoding)


def select_sheets(
    loaders: SheetLoaders, names: tuple[str, ...], path: str | os.PathLike[str]
) -> SheetLoaders:
    """Return the sheets with these names, or all of them if `names` is empty."""
    if not names:
        return loaders
    for name in names:
        if name not in loaders:
            raise DataError(
                f"{quote_label(str(path))} has no sheet "
                f"{quote_label(name)}{did_you_mean(name, loaders)}"
            )
    return {name: loaders[name] for name in names}


def get_stem(path: str | os.PathLike[str]) -> str:
    """Return a file's name without its suffixes: "genes" for genes.csv and for genes.tsv.gz."""
    file = Path(path)
    return Path(file.stem).stem if file.suffix.lower() in _COMPRESSION_SUFFIXES else file.stem


def _read_bytes(file: Path, origin: str) -> bytes:
    """Read a file, or raise a DataError that suggests a similar name if it does not exist."""
    try:
        return file.read_bytes()
    except (OSError, ValueError) as error:
        siblings = []
        if isinstance(error, FileNotFoundError):
            siblings = [sibling.name for sibling in file.parent.glob("*")]
        reason = getattr(error, "strerror", None) or error
        suggestion = did_you_mean(file.name, siblings, list_choices=False)
        raise DataError(f"cannot open {origin}: {reason}{suggestion}") from None
