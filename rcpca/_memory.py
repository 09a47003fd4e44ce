"""The memory that is free, and the DataError for work that it cannot hold.

Where the need is known, `require_memory` refuses before anything is allocated. Wherever else the
memory runs out, `within_memory`, which is on every public function, gives the same kind of error.
"""

import contextlib
import posixpath
from collections.abc import Callable, Iterator
from functools import cached_property, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, ParamSpec, TypeVar

from rcpca.errors import DataError

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

# Below this no machine is short, and the question is not worth asking.
_SMALL = 200_000_000


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse work on more floats than the memory can hold. `what` is in the plural."""
    needed = 8 * numbers
    if needed > _SMALL and needed > (memory := available_memory()):
        raise DataError(
            f"{what} need about {needed / 1e9:,.1f} GB of memory, and {memory / 1e9:,.1f} GB is "
            f"available. {remedy}"
        )


def within_memory(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Make a public function raise a DataError in place of a MemoryError."""

    @wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except MemoryError as error:
            figures = f" ({error})" if str(error) else ""
        # Raised out here, the error does not keep the arrays of the failed call alive.
        raise DataError(
            f"the memory ran out in {function.__name__}{figures}. Use fewer rows, variables, "
            "levels or components, or a machine with more memory."
        )

    return guarded


def members_within_memory(owner: type[T]) -> type[T]:
    """Do the same for a class's public methods, and for the tables that it makes on request."""
    members: dict[str, Any] = {k: v for k, v in vars(owner).items() if not k.startswith("_")}
    for name, member in members.items():
        if isinstance(member, cached_property):
            member.func = within_memory(member.func)
        elif isinstance(member, FunctionType):
            setattr(owner, name, within_memory(member))
    return owner


def available_memory() -> int:
    """Return the bytes that this process can still use, within any container's or job's limit."""
    import psutil

    limits = [psutil.virtual_memory().available]
    used = psutil.Process().memory_info()
    for group in _control_groups():
        with contextlib.suppress(OSError, ValueError):
            limits.append(_left_in(group, used.rss - getattr(used, "shared", 0)))
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - used.vms)
    return max(min(limits), 0)


class _ControlGroup(NamedTuple):
    """The folder of a Linux control group, and what its version calls the figures in it."""

    folder: str
    limit: str
    usage: str
    prefix: str

    def read(self, name: str) -> str:
        return Path("/sys/fs/cgroup", posixpath.join(self.folder, name)).read_text()


def _control_groups() -> Iterator[_ControlGroup]:
    """Yield this process's control group and every one above it, since each can have a limit."""
    paths = {""}
    with contextlib.suppress(OSError):
        for line in Path("/proc", "self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                parts = path.strip("/").split("/")
                paths.update("/".join(parts[: k + 1]) for k in range(len(parts)))
    for path in paths:
        yield _ControlGroup(path, "memory.max", "memory.current", "")
        yield _ControlGroup(
            f"memory/{path}", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
        )


def _left_in(group: _ControlGroup, own_use: int) -> int:
    """Return a group's limit less its use; if that is not told, less this process's `own_use`.

    Pages of files, a memmap's among them, count as free: the system drops them when it needs room.
    """
    limit, used = int(group.read(group.limit)), own_use
    with contextlib.suppress(OSError):
        used = int(group.read(group.usage))
        figures = dict(line.split() for line in group.read("memory.stat").splitlines())
        used -= sum(int(figures.get(f"{group.prefix}{k}_file", 0)) for k in ("active", "inactive"))
    return limit - used
