"""Small pieces of wording and layout that messages and reports share."""

import difflib
import re
import sys
from collections.abc import Iterable, Sequence

from wcwidth import wcwidth

# Spaces, joiners and marks of direction are not among these: names in many languages have them.
_CONTROLS = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028\u2029"  # move the cursor, or end the line
    r"\u202a-\u202e\u2066-\u206f\ufff9-\ufffb"  # reorder, reshape or hide the text that follows
    r"\ud800-\udfff\ufffe\uffff]"  # are no characters, and cannot be written to a file
)


def printable(text: str) -> str:
    """Write control characters as escapes, so that a name cannot change the text around it."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def for_console(text: str) -> str:
    """Write as escapes the characters that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def width(text: str) -> int:
    """Return the terminal columns that printable text takes."""
    return len(text) if text.isascii() else sum(max(wcwidth(c), 0) for c in text)


def shorten(text: str, limit: int) -> str:
    """Fit text into `limit` columns by cutting its middle: names often differ only at the end."""
    if width(text) <= limit:
        return text
    keep = min(limit - 3, len(text) - 1)
    while True:
        short = text[: keep - keep // 2] + "..." + text[len(text) - keep // 2 :]
        if width(short) <= limit or keep <= 0:
            return short
        keep -= 1


def shared_start(texts: Sequence[str]) -> str:
    """Return the longest text with which all of them start."""
    first, last = min(texts), max(texts)
    return first[: next((k for k, c in enumerate(first) if c != last[k]), len(first))]


def text_of(label: object) -> str:
    """Return a label as tables and plots show it: a tuple's parts without NumPy's type names."""
    if not isinstance(label, tuple):
        return str(label)
    return "(" + ", ".join(f"'{p}'" if isinstance(p, str) else text_of(p) for p in label) + ")"


def show(label: object) -> str:
    """Return a label as a message shows it: text in quotes, numbers without."""
    if isinstance(label, tuple):
        return "(" + ", ".join(map(show, label)) + ")"
    text = shorten(printable(str(label)[:1000]), 60)
    return f"'{text}'" if isinstance(label, str) else text


def listing(labels: Iterable[object], limit: int = 5) -> str:
    """Return "'a', 'b' and 'c'", or the first `limit` labels and a count of the others."""
    items = list(labels)
    shown = [show(label) for label in items[:limit]]
    if len(items) > limit:
        shown.append(f"{len(items) - limit:,} more")
    return series(shown)


def at_most(words: Sequence[str], limit: int, noun: str) -> str:
    """Return a series of the first `limit` words, with a count such as "2 more blocks"."""
    if len(words) <= limit:
        return series(words)
    return series([*words[:limit], count(len(words) - limit, f"more {noun}")])


def series(words: Sequence[str], last: str = "and") -> str:
    """Join words with commas, and the last two with `last`."""
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def count(number: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def nearest(word: str, candidates: Iterable[str]) -> str | None:
    """Return the candidate most like `word`, whatever its case; None if there are none."""
    # difflib is quadratic in the length, and a name's start is enough to tell.
    folded = {candidate[:80].casefold(): candidate for candidate in candidates}
    for cutoff in (0.6, 0.0):
        if matches := difflib.get_close_matches(word[:80].casefold(), folded, 1, cutoff):
            return folded[matches[0]]
    return None


def did_you_mean(word: str, candidates: Iterable[str]) -> str:
    """Return the end of a sentence about an unknown word, with the nearest known one."""
    match = nearest(word, candidates)
    return "." if match is None else f"; did you mean {show(match)}?"
