"""Problems too small to mean anything, or too large for the machine."""

import contextlib
from collections.abc import Mapping, Set
from pathlib import Path

from rcpca._text import count, show
from rcpca.data.containers import Table
from rcpca.errors import DataError

LEAST_ROWS = 3

# Below this no machine is short, and the question is not worth asking.
_SMALL = 200_000_000

_LARGE_BOTH_WAYS = (
    "a dense form of data that is large both ways, except for sparse blocks in Mode A with "
    "tau_super=1, or with tau_super=0 and a deflation other than own"
)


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
    n: int, widths: Mapping[str, int], copies: float, products: Set[str], indicators: int = 0
) -> None:
    """Refuse, before anything is allocated, a fit that the memory cannot hold.

    The data takes so many float64 `copies`, and the engine about ten of its reduced form. The
    sparse blocks named in `products` have no reduced form.
    """
    width = sum(widths.values())
    if n >= 2 * width and not products:
        reduced = width * width
    else:
        reduced = n * sum(min(w, 50 if name in products else n) for name, w in widths.items())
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
