"""Whether the memory can hold a dense copy of some blocks, and what to say if not."""

from collections.abc import Mapping

from rcpca._memory import require_memory
from rcpca._text import count, show


def check_copy(n: int, widths: Mapping[str, int], purpose: str = "") -> None:
    """Refuse data of which the memory cannot hold a dense copy."""
    cause = f"It takes a dense copy for {purpose}. " if purpose else ""
    cells = 1.5 * n * sum(widths.values())
    require_memory(cells, size_in_words(n, widths), cause + how_to_shrink(widths))


def size_in_words(n: int, widths: Mapping[str, int]) -> str:
    return f"{count(n, 'row')} by {count(sum(widths.values()), 'variable')}"


def how_to_shrink(widths: Mapping[str, int]) -> str:
    name = max(widths, key=lambda name: widths[name])
    return f"Use fewer rows or variables; the widest block is {show(name)}, with {widths[name]:,}."
