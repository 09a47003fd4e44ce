"""The container of a stored fit: a zip of JSON and .npy files, with a format version and checksums.

Reading runs no code and unpickles nothing. It trusts no size that the file declares.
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

FORMAT_VERSION = 3

_MANIFEST_NAME = "rcpca.json"
_DOCUMENT_NAME = "fit.json"
_ZIP_MAGIC = b"PK"
_NPY_VERSION = (1, 0)
_NUMERIC_KINDS = "biuf"

# Saving does not compress. To guard against zip bombs, a recompressed file may unpack to this many
# bytes, or to this multiple of its size if that is more.
_MAX_UNPACKED_BYTES = 100_000_000
_MAX_COMPRESSION_RATIO = 10

# Everything that Python's readers of zip, JSON and .npy raise on corrupt input.
_CORRUPTION_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, tokenize.TokenError, SyntaxError),
    *(EOFError, OSError, RuntimeError, ValueError, TypeError, LookupError, OverflowError),
)


class ArchiveError(Exception):
    """A file cannot be read. The message gives the cause and a remedy, after the file's name."""


def make_corruption_error(reason: str) -> ArchiveError:
    """Return the error for a stored fit that is corrupt."""
    return ArchiveError(
        f"has been truncated or altered ({reason}). Use another copy, or save the fit again."
    )


def write_archive(file: IO[bytes], document: Any) -> None:
    """Write a document of dicts, lists, JSON scalars and NumPy arrays.

    Each array becomes a .npy member, and the JSON refers to it as {"array": name}.
    """
    checksums: dict[str, str] = {}
    with zipfile.ZipFile(file, "w") as archive:

        def open_member(name: str) -> IO[bytes]:
            # ZipInfo's default date is fixed, so the same fit always gives the same bytes.
            return archive.open(zipfile.ZipInfo(name), "w", force_zip64=True)

        def write_array(value: Any) -> dict[str, str]:
            if not isinstance(value, np.ndarray):
                raise TypeError(f"{type(value).__name__} cannot be written to a stored fit")
            name = f"arrays/{len(checksums)}.npy"
            with open_member(name) as stream:
                writer = _HashingWriter(stream)
                np.lib.format.write_array(writer, value, _NPY_VERSION, allow_pickle=False)
            checksums[name] = writer.checksum.hexdigest()
            return {"array": name}

        text = json.dumps(document, default=write_array, allow_nan=False).encode()
        checksums[_DOCUMENT_NAME] = hashlib.sha256(text).hexdigest()
        manifest = json.dumps({"format": FORMAT_VERSION, "sha256": checksums}, indent=1).encode()
        for name, content in ((_DOCUMENT_NAME, text), (_MANIFEST_NAME, manifest)):
            with open_member(name) as stream:
                stream.write(content)


def simulate_round_trip(document: Any) -> Any:
    """Return a document as `read_archive` would after `write_archive`, without a file.

    The arrays are copied, because loading preprocesses the training rows in place.
    """
    arrays: list[Any] = []

    def make_reference(value: Any) -> dict[str, int]:
        if not isinstance(value, np.ndarray) or value.dtype.kind not in _NUMERIC_KINDS:
            raise make_corruption_error("an array does not hold numbers")
        arrays.append(value.copy())
        return {"array": len(arrays) - 1}

    def resolve_reference(node: dict[str, Any]) -> Any:
        return arrays[node["array"]] if node.keys() == {"array"} else node

    return json.loads(json.dumps(document, default=make_reference), object_hook=resolve_reference)


def read_archive(file: IO[bytes]) -> tuple[Any, int]:
    """Return an archive's document and its format version, or raise an ArchiveError."""
    if not file.read(4).startswith(_ZIP_MAGIC):
        raise ArchiveError("is not a stored fit. Pass a file that rcpca.save wrote.")
    try:
        with zipfile.ZipFile(file) as archive:
            if _MANIFEST_NAME not in archive.namelist():
                raise ArchiveError(
                    f"is a zip file without {_MANIFEST_NAME}, so it is not a stored fit. Pass a "
                    "file that rcpca.save wrote."
                )
            _check_unpacked_size(archive, file_size=file.seek(0, os.SEEK_END))
            manifest = json.loads(_read_member(archive, _MANIFEST_NAME))
            _check_version(manifest["format"])
            return _read_document(archive, manifest["sha256"]), manifest["format"]
    except _CORRUPTION_ERRORS as error:
        raise make_corruption_error(type(error).__name__) from None


class _HashingWriter:
    """Writes to a stream, and computes the checksum of what it writes."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        self.checksum = hashlib.sha256()

    def write(self, content: bytes) -> int:
        self.checksum.update(content)
        return self.stream.write(content)


def _check_unpacked_size(archive: zipfile.ZipFile, file_size: int) -> None:
    """Refuse an archive that is compressed too much, or does not fit into memory."""
    unpacked_size = sum(info.file_size for info in archive.infolist())
    if unpacked_size <= _MAX_UNPACKED_BYTES:
        return
    if unpacked_size > _MAX_COMPRESSION_RATIO * file_size:
        raise ArchiveError(
            f"would unpack to {unpacked_size / 1e6:,.0f} MB, past the limit of "
            f"{_MAX_UNPACKED_BYTES // 10**6} MB or {_MAX_COMPRESSION_RATIO} times its own size. "
            "Use the file as rcpca.save wrote it."
        )
    required_memory = 2 * unpacked_size
    available_memory = _memory.available_memory()
    if required_memory > available_memory:
        raise ArchiveError(
            f"needs about {required_memory / 1e9:,.1f} GB of memory to load, and "
            f"{available_memory / 1e9:,.1f} GB is available. Save the fit without its data."
        )


def _check_version(version: object) -> None:
    if type(version) is not int or version < 1:
        raise make_corruption_error("it has no format number")
    if version > FORMAT_VERSION:
        raise ArchiveError(
            f"is in format {version}, from a newer rcpca; this one reads up to format "
            f"{FORMAT_VERSION}. Upgrade rcpca."
        )


def _read_document(archive: zipfile.ZipFile, checksums: dict[str, str]) -> Any:
    """Parse the JSON document, replacing each array reference by its array."""
    loaded_arrays = set()

    def read_verified(name: str) -> bytes:
        content = _read_member(archive, name)
        if hashlib.sha256(content).hexdigest() != checksums[name]:
            raise make_corruption_error(f"the checksum of {name} is wrong")
        return content

    def resolve_reference(node: dict[str, Any]) -> Any:
        if node.keys() != {"array"}:
            return node
        name = node["array"]
        if name in loaded_arrays:  # repeated references would let a small file exhaust the memory
            raise make_corruption_error("an array is used twice")
        loaded_arrays.add(name)
        return _parse_array(read_verified(name))

    return json.loads(read_verified(_DOCUMENT_NAME), object_hook=resolve_reference)


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Read a member, but never much more than its declared size."""
    info = archive.getinfo(name)
    # Python limits how much it decompresses at a time only for these two methods.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise make_corruption_error("it is compressed by another method than deflate")
    with archive.open(info) as stream:
        return stream.read(info.file_size + 1)


def _parse_array(content: bytes) -> Any:
    """Parse a numeric .npy file, after checking its header against its length."""
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != _NPY_VERSION:
        raise make_corruption_error("an array is in another version of .npy")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in _NUMERIC_KINDS:
        raise make_corruption_error("an array does not hold numbers")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise make_corruption_error("an array's length does not match its header")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
