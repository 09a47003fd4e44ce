"""Shortening long names so that they can still be told apart, as taxa differ only in the middle."""

import re
from collections.abc import Iterable, Iterator, Sequence

from rcpca._text import printable, shared_start, shorten, text_of, width

_CUT = "..."


def short_names(labels: Iterable[object], limit: int, peers: Iterable[object] = ()) -> list[str]:
    """Return labels for a plot or a sentence: distinct from each other and from any `peers`."""
    texts = [printable(text_of(label)) for label in labels]
    return shorten_apart(texts, limit, (printable(text_of(peer)) for peer in peers), by_ranks=True)


def shorten_apart(
    texts: Sequence[str], limit: int, peers: Iterable[str] = (), by_ranks: bool = False
) -> list[str]:
    """Fit each text into `limit` columns, keeping what sets it apart from others and `peers`.

    With `by_ranks`, a lineage keeps only its last ranks, if those set it apart.
    """
    long = [text for text in dict.fromkeys(texts) if width(text) > limit]
    if not long:
        return list(texts)
    known, taken = {*texts, *peers}, set(texts)
    short = {}
    for text in long:
        rivals = [other for other in known if other[:3] == text[:3] and other != text]
        best = _last_ranks(text, limit) if by_ranks else None
        if best is None or _could_mean(best, rivals):
            best = _most_telling(text, rivals, limit)
        short[text], number = best, 1
        while short[text] in taken:  # they differ in more places than there is room for
            number += 1
            short[text] = f"{shorten(best, limit - len(f' #{number}'))} #{number}"
        taken.add(short[text])
    return [short.get(text, text) for text in texts]


def _most_telling(text: str, rivals: list[str], limit: int) -> str:
    """Return the first short form that could stand for no rival, or else for the fewest."""
    plain = shorten(text, limit)
    best, confused = plain, _could_mean(plain, rivals)
    fewest = len(confused)
    for form in _forms(text, confused, limit):
        if (number := len(_could_mean(form, rivals))) < fewest:
            best, fewest = form, number
        if not fewest:
            break
    return best


def _last_ranks(text: str, limit: int) -> str | None:
    """Return the end of a lineage such as Bacteria;Firmicutes;Clostridia;Blautia, if it is one."""
    starts = [mark.end() for mark in re.finditer(r"[;|] ?(?=.)", text)]
    if len(starts) < 3:
        return None
    room = limit - len(_CUT)
    end = next((text[k:] for k in starts if width(text[k:]) <= room), text[starts[-1] :])
    # An end such as g__;s__ names nothing.
    return _CUT + shorten(end, room) if re.search(r"[^\W_]{3}", end) else None


def _could_mean(form: str, names: list[str]) -> list[str]:
    head, *middle, tail = form.split(_CUT) if _CUT in form else (form, "")

    def fits(name: str) -> bool:
        start = len(head)
        for piece in middle:
            if (start := name.find(piece, start)) < 0:
                return False
            start += len(piece)
        return name.endswith(tail, start)

    return [name for name in names if name.startswith(head) and fits(name)]


def _forms(text: str, confused: list[str], limit: int) -> Iterator[str]:
    """Yield forms that show where the text parts from others: the last place first, then pairs."""
    places = sorted({len(shared_start([text, other])) for other in confused})[::-1][:6]
    for shown in (*([p] for p in places), *([p, places[0]] for p in places[1:])):
        for room in range(limit, 4 * len(shown) + 8, -2):  # some characters take two columns
            if width(form := _around(text, shown, room)) <= limit:
                yield form
                break


def _around(text: str, places: list[int], room: int) -> str:
    """Return the text's start, and a piece at each place that begins with a word if it can."""
    end = max(3, room // 5)
    size, form = (room - end - len(_CUT) * (len(places) + 1)) // len(places), text[:end]
    for place in places:
        earliest = max(place - size // 2, 0)
        gaps = [gap.end() for gap in re.finditer(r"[\s;|,/:]", text[earliest:place])]
        start = max(min(earliest + max(gaps, default=0), len(text) - size), end)
        if start > end:
            form += _CUT
        form += text[start : start + size]
        end = start + size
    return form + _CUT if end < len(text) else form
