"""Problems too small to mean anything, or too large for the machine."""

import contextlib
from collections.abc import Mapping
from pathlib import Path

from rcpca._text import count, show
from rcpca.data.containers import Table
from rcpca.errors import DataError

LEAST_ROWS = 3

# Below this no machine is short, and the question is not worth asking.
_SMALL = 200_000_000


def check_not_empty(tables: Mapping[str, Table]) -> None:
    """Refuse a block without rows or columns."""
    for name, table in tables.items():
        if not len(table.rows) or not len(table.columns):
            raise DataError(
                f"block {show(name)} is empty: it has {count(len(table.rows), 'row')} and "
                f"{count(len(table.columns), 'column')}. Leave it out of the spec."
            )


def check_rows(n: int, dropped: int) -> None:
    """Refuse fewer than three rows."""
    if n < LEAST_ROWS:
        cause = f"na=drop left {count(n, 'row')} of {n + dropped:,}" if dropped else ""
        remedy = "Use na=impute, or leave out the emptiest columns." if dropped else "Add rows."
        raise DataError(
            f"{cause or 'the data has ' + count(n, 'row')}, and a fit needs at least "
            f"{LEAST_ROWS}. {remedy}"
        )


def check_memory(n: int, widths: Mapping[str, int], impute: bool, indicators: int = 0) -> None:
    """Refuse, before anything is allocated, a fit that the memory cannot hold."""
    width = sum(widths.values())
    reduced = width * width if n >= 2 * width else n * sum(min(w, n) for w in widths.values())
    # A float64 copy of the data and room to work on it; the engine holds about ten reduced arrays.
    _check(8 * ((6 if impute else 1.5) * n * width + 10 * reduced), n, widths, indicators)


def check_copy(n: int, widths: Mapping[str, int]) -> None:
    """Refuse new rows of which the memory cannot hold a dense copy."""
    _check(8 * 1.5 * n * sum(widths.values()), n, widths, 0)


def _check(needed: float, n: int, widths: Mapping[str, int], indicators: int) -> None:
    width = sum(widths.values())
    if needed > _SMALL and needed > (memory := available_memory()):
        widest = max(widths, key=lambda name: widths[name])
        among = f" ({indicators:,} of them indicators of levels)" if indicators else ""
        raise DataError(
            f"{count(n, 'row')} by {count(width, 'variable')}{among} need about "
            f"{needed / 1e9:,.1f} GB of memory, and {memory / 1e9:,.1f} GB is available. Use fewer "
            f"rows or variables; the widest block is {show(widest)}, with {widths[widest]:,}."
        )


def available_memory() -> int:
    """Return the bytes that this process can still use, within any container's limit."""
    import psutil

    limits = [psutil.virtual_memory().available]
    used = psutil.Process().memory_info()
    for path in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", path).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - used.vms)
    return max(min(limits), 0)
