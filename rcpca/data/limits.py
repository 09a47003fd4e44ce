"""Problems too small to mean anything, or too large for the machine."""

import contextlib
import posixpath
from collections.abc import Iterator, Mapping, Set
from pathlib import Path
from typing import NamedTuple

from rcpca._text import count, show
from rcpca.data.containers import UserTable
from rcpca.errors import DataError

LEAST_ROWS = 3

# Below this no machine is short, and the question is not worth asking.
_SMALL = 200_000_000

_LARGE_BOTH_WAYS = (
    "a dense form of data that is large both ways, except for sparse blocks in Mode A with "
    "tau_super=1, or with tau_super=0 and a deflation other than own"
)


def check_not_empty(tables: Mapping[str, UserTable]) -> None:
    """Refuse a block without rows or columns."""
    for name, table in tables.items():
        if not len(table.rows) or not len(table.columns):
            raise DataError(
                f"block {show(name)} is empty: it has {count(len(table.rows), 'row')} and "
                f"{count(len(table.columns), 'column')}. Leave it out of the spec."
            )


def check_rows(n: int, dropped: int) -> None:
    """Refuse fewer than three rows."""
    if n >= LEAST_ROWS:
        return
    if dropped:
        raise DataError(
            f"na=drop left {count(n, 'row')} of {n + dropped:,}, and a fit needs at least "
            f"{LEAST_ROWS}. Use na=impute, or leave out the emptiest columns."
        )
    raise DataError(
        f"the data has {count(n, 'row')}, and a fit needs at least {LEAST_ROWS}. Add rows."
    )


def check_memory(
    n: int,
    widths: Mapping[str, int],
    copies: float,
    products: Set[str],
    whole: Set[str],
    indicators: int = 0,
) -> None:
    """Refuse, before anything is allocated, a fit that the memory cannot hold.

    The data takes so many float64 `copies`, and the engine about ten of its reduced form. The
    sparse blocks named in `products` have no reduced form, and other blocks that stay `whole` are
    held about twice more.
    """
    width = sum(widths.values())
    if n >= 2 * width and not products:
        reduced = width * width
    else:
        reduced = n * sum(min(w, 50 if name in products else n) for name, w in widths.items())
        reduced += n * sum(widths[name] for name in whole - products) // 5
    cause = "" if copies else _LARGE_BOTH_WAYS
    _check(8 * (copies * n * width + 10 * reduced), n, widths, indicators, cause)


def check_copy(n: int, widths: Mapping[str, int], purpose: str = "") -> None:
    """Refuse data of which the memory cannot hold a dense copy."""
    _check(
        8 * 1.5 * n * sum(widths.values()), n, widths, 0, purpose and f"a dense copy for {purpose}"
    )


def _check(needed: float, n: int, widths: Mapping[str, int], indicators: int, cause: str) -> None:
    if needed > _SMALL and needed > (memory := available_memory()):
        widest = max(widths, key=lambda name: widths[name])
        among = f" ({indicators:,} of them indicators of levels)" if indicators else ""
        raise DataError(
            f"{count(n, 'row')} by {count(sum(widths.values()), 'variable')}{among} need about "
            f"{needed / 1e9:,.1f} GB of memory, and {memory / 1e9:,.1f} GB is available. "
            + (f"It takes {cause}. " if cause else "")
            + f"Use fewer rows or variables; the widest block is {show(widest)}, with "
            f"{widths[widest]:,}."
        )


def check_draws(draws: int, numbers: int) -> None:
    """Refuse so many draws that the memory cannot hold the `numbers` which are kept of them."""
    needed = 8 * numbers
    if needed > _SMALL and needed > (memory := available_memory()):
        raise DataError(
            f"n={draws:,} draws of this fit need about {needed / 1e9:,.1f} GB of memory, and "
            f"{memory / 1e9:,.1f} GB is available. Use a smaller n."
        )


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
