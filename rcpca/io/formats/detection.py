"""Identifying a file's format by its first bytes, after unpacking any compression around it.

The size limit and the error handling that all the readers share are here too.
"""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from types import ModuleType
from typing import Literal

from rcpca._text import join_labels, quote_label
from rcpca.errors import DataError

FileFormat = Literal["text", "xlsx", "xls", "ods", "parquet", "hdf5", "r"]

# A small file can unpack to far more than any memory holds.
_MAX_UNPACKED_BYTES = 10**9

# A zip archive may hold a .gz file, which holds the table.
_MAX_LAYERS = 3

_CHUNK_BYTES = 2**24

# The keys of these tables are signatures: regular expressions for the start of a file.
_SUPPORTED: dict[bytes, FileFormat] = {
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\x89HDF\r\n|MuData \(format": "hdf5",
    rb"RD[AXB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0": "r",
    rb"A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": "r",
}
# A web server's script may have written a byte order mark or empty lines before a workbook.
_ZIP_SIGNATURE = re.compile(rb"(?:\xef\xbb\xbf|\s){0,100}PK\x03\x04")
_COMPRESSORS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\0": lzma}

DAMAGED_FILE_REMEDY = "It may be damaged or truncated; save or fetch it again."
_EXPORT = "Export its table as CSV or xlsx"
_UNPACK = "Unpack it first"

# Formats that are recognised only to refuse them: a description and a remedy for each.
_UNSUPPORTED = {
    rb"%PDF-": ("a PDF document", "Get its table as CSV or xlsx"),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": ("a picture", "Get its data as CSV"),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", "Open it with scipy.io.loadmat, or export CSV"),
    rb"\$FL[23]@": ("an SPSS file", "Open it with pandas.read_spss, or export CSV"),
    rb"<stata_dta>|[qrs][\x01\x02]\x01\0": (
        "a Stata file",
        "Open it with pandas.read_stata, or export CSV",
    ),
    rb"\0{12}\xc2\xea\x81`|HEADER RECORD\*{7}": ("a SAS file", "Open it with pandas.read_sas"),
    rb"\x93NUMPY": ("a NumPy array", "Open it with numpy.load"),
    rb"ARROW1\0|FEA1\0": ("a Feather file", "Open it with pandas.read_feather, or save Parquet"),
    rb"SQLite format 3\0": ("an SQLite database", _EXPORT),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", _EXPORT),
    rb"\x80[\x04\x05]\x95|\x80[\x02\x03][c}\]]": ("a Python pickle", _EXPORT),
    rb"\n\n\xfe\xfe": ("a Bruker OPUS spectrum", _EXPORT),
    rb"Spectral (?:Data|Exte) File": ("a Thermo OMNIC spectrum", _EXPORT),
    rb"FCS[23]\.\d {4}": ("a flow cytometry (FCS) file", _EXPORT),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7-Zip or RAR archive", _UNPACK),
    rb"(?s:.{257})ustar": ("a tar archive", _UNPACK),
    rb'\s*\{\s*"\w+"\s*:': ("JSON", f"{_EXPORT}; from BIOM, with biom convert --to-tsv"),
    rb"%%MatrixMarket": ("a Matrix Market file", "Open it with scipy.io.mmread"),
    rb"(?i:\s*<(?:\?xml|!doctype html|html))": ("an HTML or XML document", _EXPORT),
}

# Unsupported formats that are zip archives, by a pattern for the name of one of their members.
_UNSUPPORTED_ARCHIVES = {
    r"xl/workbook\.bin": "a binary Excel workbook (xlsb). Save it as xlsx",
    r"word/.*|ppt/.*": f"a Word or PowerPoint document. {_EXPORT}",
    r"index/.*\.iwa": f"a document of Apple's Numbers. {_EXPORT}",
    r".*\.npy": "an archive of NumPy arrays (for numpy.load), or a stored fit (for rcpca.load)",
    r"content\.xml": f"an OpenDocument file, but no spreadsheet. {_EXPORT}",
}


def unpack_and_identify(raw: bytes, origin: str) -> tuple[FileFormat, bytes]:
    """Return a file's format and its uncompressed content, which is `raw` itself if possible."""
    for _ in range(_MAX_LAYERS):
        if _ZIP_SIGNATURE.match(raw):
            workbook_format, raw = _open_zip(raw, origin)
            if workbook_format:
                return workbook_format, raw
        elif compressor := _find_compressor(raw):
            raw = _decompress(compressor, raw, origin)
        else:
            return _identify_format(raw, origin), raw
    raise DataError(f"{origin} is an archive within archives. {_UNPACK}.")


def check_unpacked_size(n_bytes: float, origin: str, remedy: str) -> None:
    """Raise a DataError if the content of a file would take more memory than the limit."""
    if n_bytes > _MAX_UNPACKED_BYTES:
        limit = f"{_MAX_UNPACKED_BYTES / 1e9:g} GB"
        raise DataError(f"{origin} would unpack to more than the limit of {limit}. {remedy}")


def normalize_member_name(name: str) -> str:
    """Return a name in a zip archive as calamine compares it: in lower case, with slashes."""
    return name.replace("\\", "/").lower()


@contextlib.contextmanager
def translate_errors(
    origin: str, format_name: str, remedy: str = DAMAGED_FILE_REMEDY
) -> Iterator[None]:
    """Re-raise a format library's exception as a DataError. A damaged file can cause any type."""
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        reason = quote_label(str(error) or type(error).__name__)
        raise DataError(f"{origin} cannot be opened as {format_name}: {reason}. {remedy}") from None


def _identify_format(raw: bytes, origin: str) -> FileFormat:
    """Return the format of uncompressed content. Without a known signature, it is text."""
    for signature, file_format in _SUPPORTED.items():
        if re.match(signature, raw):
            return file_format
    for signature, (description, remedy) in _UNSUPPORTED.items():
        if re.match(signature, raw):
            raise DataError(f"{origin} is {description}, which is not read here. {remedy}.")
    return "text"


def _find_compressor(raw: bytes) -> ModuleType | None:
    for signature, compressor in _COMPRESSORS.items():
        if re.match(signature, raw):
            return compressor
    return None


def _decompress(compressor: ModuleType, raw: bytes, origin: str) -> bytes:
    """Decompress with the module gzip, bz2 or lzma, within the size limit."""
    # A gzip file ends with its uncompressed size, unless it is truncated. If that size is over the
    # limit, a pass that keeps nothing raises the right error without using the memory.
    if compressor is gzip and int.from_bytes(raw[-4:], "little") > _MAX_UNPACKED_BYTES:
        for _ in _iter_chunks(compressor, raw, origin):
            pass
    content = io.BytesIO()
    content.writelines(_iter_chunks(compressor, raw, origin))
    return content.getvalue()


def _iter_chunks(compressor: ModuleType, raw: bytes, origin: str) -> Iterator[bytes]:
    remedy = "If it is that large, unpack it first: a plain text file has no limit."
    with translate_errors(origin, "a compressed file"), compressor.open(io.BytesIO(raw)) as file:
        while chunk := file.read(_CHUNK_BYTES):
            check_unpacked_size(file.tell(), origin, remedy)
            yield chunk


def _open_zip(raw: bytes, origin: str) -> tuple[FileFormat | None, bytes]:
    """Return a workbook's format and its unchanged bytes, or None and an archive's only file."""
    with translate_errors(origin, "an xlsx workbook or zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not re.search(r"^__MACOSX/|\.DS_Store$", member.filename)
        ]
        names = [normalize_member_name(member.filename) for member in members]
        # The stated sizes can be trusted, since zipfile reads no more of a member than that.
        n_bytes = sum(member.file_size for member in members)
        remedy = "If it is that large, save its tables as plain CSV files."
        check_unpacked_size(n_bytes, origin, remedy)
        if "mimetype" in archive.namelist() and b"spreadsheet" in archive.read("mimetype"):
            return "ods", raw
        if "xl/workbook.xml" in names:
            return "xlsx", raw
        for pattern, description in _UNSUPPORTED_ARCHIVES.items():
            if any(re.fullmatch(pattern, name) for name in names):
                raise DataError(f"{origin} is {description}.")
        if "_rels/.rels" in names or "[content_types].xml" in names:  # its parts have other names
            return "xlsx", raw
        if len(members) != 1:
            contents = join_labels(member.filename for member in members)
            raise DataError(f"{origin} is a zip archive of {contents}. {_UNPACK}.")
        return None, archive.read(members[0])
