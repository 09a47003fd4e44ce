"""Telling a file's format by its first bytes, and unpacking it if it is compressed."""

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

from rcpca._text import listing, show
from rcpca.errors import DataError

Format = Literal["text", "xlsx", "xls", "ods", "parquet", "hdf5", "r"]

# A small file can stand for far more than any memory holds.
UNPACKED_LIMIT = 10**9

_READABLE: dict[bytes, Format] = {
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\x89HDF\r\n|MuData \(format": "hdf5",
    rb"RD[AXB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0": "r",
    rb"A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": "r",
}
_COMPRESSED = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\0": lzma}

_EXPORT = "Export its table as CSV or xlsx"
DAMAGED = "It may be damaged or cut short; save or fetch it again."
_UNPACK = "Unpack it first"
_OTHERS = {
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
_ZIPPED_OTHERS = {
    r"xl/workbook\.bin": "a binary Excel workbook (xlsb). Save it as xlsx",
    r"word/.*|ppt/.*": f"a Word or PowerPoint document. {_EXPORT}",
    r"Index/.*\.iwa": f"a document of Apple's Numbers. {_EXPORT}",
    r".*\.npy": "an archive of NumPy arrays (for numpy.load), or a stored fit (for rcpca.load)",
    r"content\.xml": f"an OpenDocument file, but no spreadsheet. {_EXPORT}",
}


def unpack(raw: bytes, where: str) -> tuple[Format, bytes]:
    """Return the format of a file, and its content without any compression around it."""
    for _ in range(3):  # a zip archive may hold a .gz file
        module = next((m for sign, m in _COMPRESSED.items() if re.match(sign, raw)), None)
        if raw.startswith(b"PK\x03\x04"):
            kind, raw = _from_zip(raw, where)
            if kind:
                return kind, raw
        elif module:
            raw = _decompress(module, raw, where)
        else:
            return _plain_format(raw, where), raw
    raise DataError(f"{where} is an archive within archives. {_UNPACK}.")


def check_size(size: float, where: str, remedy: str) -> None:
    """Refuse a file that stands for more than the limit."""
    if size > UNPACKED_LIMIT:
        raise DataError(
            f"{where} would unpack to more than the limit of {UNPACKED_LIMIT / 1e9:g} GB. {remedy}"
        )


@contextlib.contextmanager
def opening(where: str, kind: str, remedy: str = DAMAGED) -> Iterator[None]:
    """Turn any failure of a format's library into a refusal. Damage can show as any error."""
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        reason = show(str(error) or type(error).__name__)
        raise DataError(f"{where} cannot be opened as {kind}: {reason}. {remedy}") from None


def _plain_format(raw: bytes, where: str) -> Format:
    for sign, kind in _READABLE.items():
        if re.match(sign, raw):
            return kind
    for sign, (name, remedy) in _OTHERS.items():
        if re.match(sign, raw):
            raise DataError(f"{where} is {name}, which is not read here. {remedy}.")
    return "text"


def _decompress(module: ModuleType, raw: bytes, where: str) -> bytes:
    # A gzip file ends with its size, unless it was cut short. Tell which without filling memory.
    if module is gzip and int.from_bytes(raw[-4:], "little") > UNPACKED_LIMIT:
        for _ in _pieces(module, raw, where):
            pass
    content = io.BytesIO()
    content.writelines(_pieces(module, raw, where))
    return content.getvalue()


def _pieces(module: ModuleType, raw: bytes, where: str) -> Iterator[bytes]:
    remedy = "If it is that large, unpack it first: a plain text file has no limit."
    with opening(where, "a compressed file"), module.open(io.BytesIO(raw)) as file:
        while piece := file.read(2**24):
            check_size(file.tell(), where, remedy)
            yield piece


def _from_zip(raw: bytes, where: str) -> tuple[Format | None, bytes]:
    """Return a workbook as it is, with its format, or else the one file in the archive."""
    with opening(where, "an xlsx workbook or zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not re.search(r"^__MACOSX/|\.DS_Store$", member.filename)
        ]
        names = [member.filename for member in members]
        # zipfile reads no more of a member than the archive states.
        size = sum(member.file_size for member in members)
        check_size(size, where, "If it is that large, save its tables as plain CSV files.")
        if "mimetype" in names and b"spreadsheet" in archive.read("mimetype"):
            return "ods", raw
        for pattern, what in _ZIPPED_OTHERS.items():
            if any(re.fullmatch(pattern, name) for name in names):
                raise DataError(f"{where} is {what}.")
        if "[Content_Types].xml" in names:
            return "xlsx", raw
        if len(members) != 1:
            raise DataError(f"{where} is a zip archive of {listing(names)}. {_UNPACK}.")
        return None, archive.read(members[0])
