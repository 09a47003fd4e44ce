"""The container of a stored fit: a zip of JSON and .npy files, with a format number and checksums.

Reading runs no code and unpickles nothing. It trusts no size that the file states.
"""

import hashlib
import io
import json
import lzma
import math
import os
import tokenize
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from rcpca import _memory

FORMAT = 2

_MANIFEST, _DOCUMENT = "rcpca.json", "fit.json"

# Nothing is compressed on saving. A file that was zipped again may unpack to this many bytes, or to
# this many times its own size if that is more.
MOST_BYTES = 100_000_000
MOST_TIMES = 10

# All that Python's readers of zip, JSON and .npy raise on damaged input.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, tokenize.TokenError, SyntaxError),
    *(EOFError, OSError, RuntimeError, ValueError, TypeError, LookupError, OverflowError),
)


class ArchiveError(Exception):
    """A file cannot be read. The text says why and what to do, to follow the file's name."""


def damaged(how: object) -> ArchiveError:
    """Return the error for a file that was a stored fit once."""
    return ArchiveError(
        f"has been cut short or altered ({how}). Use another copy, or save the fit again."
    )


def write(file: IO[bytes], document: Any) -> None:
    """Write a document of dicts, lists, JSON's scalars and NumPy arrays."""
    checksums: dict[str, str] = {}
    with zipfile.ZipFile(file, "w") as archive:

        def member(name: str) -> IO[bytes]:
            # ZipInfo's own date is fixed, so the same fit always gives the same bytes.
            return archive.open(zipfile.ZipInfo(name), "w", force_zip64=True)

        def put_aside(value: Any) -> dict[str, str]:
            if not isinstance(value, np.ndarray):
                raise TypeError(f"{type(value).__name__} has no place in a stored fit")
            name = f"arrays/{len(checksums)}.npy"
            with member(name) as stream:
                summing = _Summing(stream)
                np.lib.format.write_array(summing, value, (1, 0), allow_pickle=False)
            checksums[name] = summing.checksum.hexdigest()
            return {"array": name}

        text = json.dumps(document, default=put_aside, allow_nan=False).encode()
        checksums[_DOCUMENT] = hashlib.sha256(text).hexdigest()
        manifest = json.dumps({"format": FORMAT, "sha256": checksums}, indent=1).encode()
        for name, content in ((_DOCUMENT, text), (_MANIFEST, manifest)):
            with member(name) as stream:
                stream.write(content)


def read(file: IO[bytes]) -> tuple[Any, int]:
    """Return the document that `write` was given and its format, or raise an ArchiveError."""
    if not file.read(4).startswith(b"PK"):
        raise ArchiveError("is not a stored fit. Pass a file that rcpca.save wrote.")
    try:
        with zipfile.ZipFile(file) as archive:
            if _MANIFEST not in archive.namelist():
                raise ArchiveError(
                    f"is a zip file without {_MANIFEST}, so it is not a stored fit. Pass a file "
                    "that rcpca.save wrote."
                )
            _check_size(archive, file.seek(0, os.SEEK_END))
            manifest = json.loads(_content(archive, _MANIFEST))
            _check_format(manifest["format"])
            checksums, arrays = manifest["sha256"], set()

            def checked(name: str) -> bytes:
                content = _content(archive, name)
                if hashlib.sha256(content).hexdigest() != checksums[name]:
                    raise damaged(f"the checksum of {name} is wrong")
                return content

            def bring_back(entry: dict[str, Any]) -> Any:
                if entry.keys() != {"array"}:
                    return entry
                if entry["array"] in arrays:  # or a small file could fill any memory
                    raise damaged("an array is used twice")
                arrays.add(entry["array"])
                return _array(checked(entry["array"]))

            return json.loads(checked(_DOCUMENT), object_hook=bring_back), manifest["format"]
    except _DAMAGE as error:
        raise damaged(type(error).__name__) from None


class _Summing:
    """Passes bytes on, and keeps their checksum."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.checksum = stream, hashlib.sha256()

    def write(self, content: bytes) -> int:
        self.checksum.update(content)
        return self.stream.write(content)


def _check_size(archive: zipfile.ZipFile, own_size: int) -> None:
    unpacked = sum(info.file_size for info in archive.infolist())
    if unpacked > max(MOST_BYTES, MOST_TIMES * own_size):
        raise ArchiveError(
            f"would unpack to {unpacked / 1e6:,.0f} MB, past the limit of {MOST_BYTES // 10**6} MB "
            f"or {MOST_TIMES} times its own size. Use the file as rcpca.save wrote it."
        )
    if unpacked > MOST_BYTES and 2 * unpacked > (memory := _memory.available_memory()):
        raise ArchiveError(
            f"needs about {2 * unpacked / 1e9:,.1f} GB of memory to load, and {memory / 1e9:,.1f} "
            "GB is available. Save the fit without its data."
        )


def _check_format(number: object) -> None:
    if type(number) is not int or number < 1:
        raise damaged("it has no format number")
    if number > FORMAT:
        raise ArchiveError(
            f"is in format {number}, from a newer rcpca; this one reads up to format {FORMAT}. "
            "Upgrade rcpca."
        )


def _content(archive: zipfile.ZipFile, name: str) -> bytes:
    info = archive.getinfo(name)
    # Python bounds what it unpacks at a time for these two methods alone.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise damaged("it is compressed by another method than deflate")
    with archive.open(info) as stream:
        return stream.read(info.file_size + 1)


def _array(content: bytes) -> Any:
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise damaged("an array is of another version of .npy")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise damaged("an array does not hold numbers")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise damaged("an array is not as long as it says")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
