"""Writing a file so that a failure leaves an existing one as it was."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from rcpca._text import show
from rcpca.errors import RcpcaError, SpecError


class WriteError(RcpcaError, OSError):
    """A file cannot be written where it was asked for."""


def target_of(path: object) -> Path:
    """Return the file that a path leads to, and refuse one whose folder does not exist."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise SpecError(f"path must be the name of a file, not {show(path)}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not os.path.isdir(target.parent):
        raise WriteError(
            f"there is no folder {show(str(target.parent))}. Make it, or choose another."
        )
    if os.path.exists(target) and not os.path.isfile(target):
        raise WriteError(
            f"cannot write {show(str(target))}: it is not a file. Choose another name."
        )
    return target


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """Write beside the target and then rename, so that no one ever sees half a file."""
    temporary = target.with_name(f".rcpca-{uuid.uuid4().hex}")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise WriteError(
            f"cannot write {show(str(target))}: {error.strerror or error}. Close it if it is open, "
            "or choose another place."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
