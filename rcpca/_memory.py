"""Measure the available memory, and raise a DataError for work that would exceed it.

Where the need is known, `require_memory` refuses before anything is allocated. Wherever else the
memory runs out, `reports_memory_error`, which is on every public function, gives the same kind of
error.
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

# Requests for fewer bytes than this are not checked.
_MIN_CHECKED_BYTES = 200_000_000


def require_memory(n_floats: float, what: str, remedy: str) -> None:
    """Raise a DataError if this many floats do not fit. `what` names them, in the plural."""
    needed = 8 * n_floats
    if needed <= _MIN_CHECKED_BYTES:
        return
    memory = available_memory()
    if needed > memory:
        raise DataError(
            f"{what} need about {needed / 1e9:,.1f} GB of memory, and {memory / 1e9:,.1f} GB is "
            f"available. {remedy}"
        )


def reports_memory_error(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Make a public function raise a DataError in place of a MemoryError."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except MemoryError as error:
            details = f" ({error})" if str(error) else ""
        # Raised out here, the error does not keep the arrays of the failed call alive.
        raise DataError(
            f"the memory ran out in {function.__name__}{details}. Use fewer rows, variables, "
            "levels or components, or a machine with more memory."
        )

    return wrapper


def members_report_memory_error(cls: type[T]) -> type[T]:
    """Make a class's public methods and cached properties turn a MemoryError into a DataError."""
    members: dict[str, Any] = {k: v for k, v in vars(cls).items() if not k.startswith("_")}
    for name, member in members.items():
        if isinstance(member, cached_property):
            member.func = reports_memory_error(member.func)
        elif isinstance(member, FunctionType):
            setattr(cls, name, reports_memory_error(member))
    return cls


def available_memory() -> int:
    """Return the bytes that this process can still use, within any container's or job's limit."""
    import psutil

    limits = [psutil.virtual_memory().available]
    used = psutil.Process().memory_info()
    for group in _iter_control_groups():
        with contextlib.suppress(OSError, ValueError):
            limits.append(_compute_free_bytes(group, used.rss - getattr(used, "shared", 0)))
    if hasattr(psutil, "RLIMIT_AS"):
        max_address_space, _ = psutil.Process().rlimit(psutil.RLIMIT_AS)
        if max_address_space > 0:
            limits.append(max_address_space - used.vms)
    return max(min(limits), 0)


class _ControlGroup(NamedTuple):
    """The folder of a Linux control group, and the names of its files in its cgroup version."""

    folder: str
    limit_file: str
    usage_file: str
    stat_prefix: str

    def read(self, name: str) -> str:
        return Path("/sys/fs/cgroup", posixpath.join(self.folder, name)).read_text()


def _iter_control_groups() -> Iterator[_ControlGroup]:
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


def _compute_free_bytes(group: _ControlGroup, process_usage: int) -> int:
    """Return a group's limit minus its usage, or minus `process_usage` if it reports none.

    Pages of files, a memmap's among them, count as free: the system drops them when it needs room.
    """
    limit = int(group.read(group.limit_file))
    used = process_usage
    with contextlib.suppress(OSError):
        used = int(group.read(group.usage_file))
        stats = dict(line.split() for line in group.read("memory.stat").splitlines())
        used -= int(stats.get(f"{group.stat_prefix}active_file", 0))
        used -= int(stats.get(f"{group.stat_prefix}inactive_file", 0))
    return limit - used
