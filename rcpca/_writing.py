"""Atomic writing of files, so that a failure leaves an existing file unchanged."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

from rcpca._text import quote_label
from rcpca.errors import RcpcaError, SpecError


class WriteError(RcpcaError, OSError):
    """A file cannot be written where it was asked for."""


def resolve_output_path(path: object) -> Path:
    """Return the real path of an output file, or raise an error if it cannot be a file there."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise SpecError(f"path must be the name of a file, not {quote_label(path)}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not os.path.isdir(target.parent):
        raise WriteError(
            f"there is no folder {quote_label(str(target.parent))}. Make it, or choose another."
        )
    if os.path.exists(target) and not os.path.isfile(target):
        raise WriteError(
            f"cannot write {quote_label(str(target))}: it is not a file. Choose another name."
        )
    return target


@contextlib.contextmanager
def open_atomic(target: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file in the same folder, and rename it to `target` once it is complete.

    The replacement of an existing file is private until then, and gets that file's permissions.
    """
    temporary = target.with_name(f".rcpca-{uuid.uuid4().hex}")
    try:
        mode = 0o600 if target.is_file() else 0o666
        with open(temporary, "xb", opener=partial(os.open, mode=mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            _copy_permissions(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise make_write_error(quote_label(str(target)), error) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def make_write_error(what: str, error: OSError) -> WriteError:
    """Return the error for a write that the system refused."""
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "Make room there" if is_full else "Close it if it is open"
    return WriteError(
        f"cannot write {what}: {error.strerror or error}. {remedy}, or choose another place."
    )


def _copy_permissions(old: Path, new: Path) -> None:
    """Give the new file the old one's group, mode and access list, and never more readers."""
    old_stat = old.stat()
    if new.stat().st_gid != old_stat.st_gid:
        try:
            os.chown(new, -1, old_stat.st_gid)
        except OSError:  # another group must not inherit the old group's permissions
            new.chmod(old_stat.st_mode & 0o707)
            return
    shutil.copystat(old, new)
    os.utime(new)  # copystat brought the old file's times too
