"""Formatting of labels, lists and counts for messages and reports."""

import difflib
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

from wcwidth import wcwidth

# Control characters. Spaces, joiners and direction marks are not among them, since names in many
# languages have those.
_CONTROLS = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028\u2029"  # move the cursor, or end the line
    r"\u202a-\u202e\u2066-\u206f\ufff9-\ufffb"  # reorder, reshape or hide the text that follows
    r"\ud800-\udfff\ufffe\uffff]"  # are no characters, and cannot be written to a file
)

_ELLIPSIS = "..."

_NUMBER_IN_NAME = re.compile(r"(?:^-)?[0-9]+(?:\.[0-9]+)?")

# difflib is quadratic in the length, so only this many characters of a name are compared.
_MAX_COMPARED_LENGTH = 200


def escape_controls(text: str) -> str:
    """Write control characters as escapes, so that a name cannot change the text around it."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def escape_for_console(text: str) -> str:
    """Write as escapes the characters that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def display_width(text: str) -> int:
    """Return the number of terminal columns that text without control characters takes."""
    return len(text) if text.isascii() else sum(max(wcwidth(c), 0) for c in text)


def common_prefix(texts: Sequence[str]) -> str:
    """Return the longest text with which all of them start."""
    first = min(texts)
    last = max(texts)
    for k, character in enumerate(first):
        if character != last[k]:
            return first[:k]
    return first


def label_to_text(label: object) -> str:
    """Return a label as tables and plots show it: a tuple's parts without NumPy's type names."""
    if not isinstance(label, tuple):
        return str(label)
    parts = []
    for part in label:
        parts.append(f"'{part}'" if isinstance(part, str) else label_to_text(part))
    return f"({', '.join(parts)})"


def quote_label(label: object) -> str:
    """Return a label as a message shows it: text in quotes, numbers without."""
    if isinstance(label, tuple):
        return "(" + ", ".join(map(quote_label, label)) + ")"
    text = shorten(escape_controls(str(label)[:1000]), 60)
    return f"'{text}'" if isinstance(label, str) else text


def join_labels(labels: Iterable[object], limit: int = 5) -> str:
    """Return "'a', 'b' and 'c'", or the first `limit` labels and a count of the others."""
    items = list(labels)
    shown = [quote_label(label) for label in items[:limit]]
    if len(items) > limit:
        shown.append(f"{len(items) - limit:,} more")
    return join_words(shown)


def join_first(words: Sequence[str], limit: int, noun: str) -> str:
    """Join the first `limit` words, and count the others, as in "a, b and 2 more blocks"."""
    if len(words) <= limit:
        return join_words(words)
    return join_words([*words[:limit], pluralize(len(words) - limit, f"more {noun}")])


def join_words(words: Sequence[str], conjunction: str = "and") -> str:
    """Join words with commas, and the last two with the `conjunction`."""
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"


def pluralize(number: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


# Suggestions. A distant word is worse than none, since it may ask for another valid analysis.


def did_you_mean(word: str, candidates: Iterable[str], list_choices: bool = True) -> str:
    """Return the end of a sentence about an unknown word: a near miss, or else the candidates.

    Turn `list_choices` off if the message names the candidates anyway.
    """
    choices = list(dict.fromkeys(candidates))
    match = find_near_miss(word, choices)
    if match is not None:
        return f"; did you mean {quote_label(match)}?"
    if not choices or not list_choices:
        return "."
    if len(choices) == 1:
        return f". The only choice is {quote_label(choices[0])}."
    return f". The choices are {join_labels(choices, 8)}."


def find_near_miss(word: str, candidates: Iterable[str]) -> str | None:
    """Return the candidate that `word` misspells or abbreviates; None if none does, or several.

    Case and punctuation are ignored. A misspelling differs in one letter, or two in a long word.
    Names with different numbers, such as two wavelengths, are never misspellings of each other.
    """
    letters, numbers = _split_name(word)
    matches: dict[tuple[int, bool], set[str]] = {}
    for candidate in candidates:
        other_letters, other_numbers = _split_name(candidate)
        if numbers and other_numbers and numbers != other_numbers:
            continue
        n_typos = _count_typos(letters, other_letters)
        if n_typos is not None:
            # Between equally near candidates, swapped letters are the likelier mistake.
            has_other_letters = sorted(letters) != sorted(other_letters)
            matches.setdefault((n_typos, has_other_letters), set()).add(candidate)
    best = matches[min(matches)] if matches else set()
    return best.pop() if len(best) == 1 else None


def _split_name(name: str) -> tuple[str, list[str]]:
    """Return a name without case or punctuation, and its numbers. 950.0 and 0950 become 950."""

    def normalize_number(match: re.Match[str]) -> str:
        return format(Decimal(match[0]).normalize(), "f")

    text = _NUMBER_IN_NAME.sub(normalize_number, name[:_MAX_COMPARED_LENGTH].casefold())
    return re.sub(r"[\W_]", "", text) or text, _NUMBER_IN_NAME.findall(text)


def _count_typos(word: str, candidate: str) -> int | None:
    """Return the number of letters in which two words differ; None if they are different words."""
    if word == candidate:
        return 0
    length = max(len(word), len(candidate))
    max_typos = 1 if length < 9 else 2
    if length >= 3 and abs(len(word) - len(candidate)) <= max_typos:
        runs = difflib.SequenceMatcher(None, word, candidate, autojunk=False).get_matching_blocks()
        n_typos = length - sum(run.size for run in runs)
        if n_typos <= max_typos:
            return n_typos
    if len(word) >= 3 and candidate.startswith(word):
        return 3  # an abbreviation ranks after any misspelling
    return None


# Shortening. Long names, such as those of taxa, often differ only in the middle.


def shorten(text: str, limit: int) -> str:
    """Fit text into `limit` columns by cutting its middle: names often differ only at the end."""
    if display_width(text) <= limit:
        return text
    n_kept = min(limit - len(_ELLIPSIS), len(text) - 1)
    while True:
        n_tail = n_kept // 2
        short = text[: n_kept - n_tail] + _ELLIPSIS + text[len(text) - n_tail :]
        if display_width(short) <= limit or n_kept <= 0:
            return short
        n_kept -= 1


def shorten_labels(labels: Iterable[object], limit: int, peers: Iterable[object] = ()) -> list[str]:
    """Return labels for a plot or a sentence, distinct from each other and from any `peers`."""
    texts = [escape_controls(label_to_text(label)) for label in labels]
    peer_texts = (escape_controls(label_to_text(peer)) for peer in peers)
    return shorten_distinctly(texts, limit, peer_texts, prefer_last_ranks=True)


def shorten_distinctly(
    texts: Sequence[str], limit: int, peers: Iterable[str] = (), prefer_last_ranks: bool = False
) -> list[str]:
    """Fit each text into `limit` columns, keeping what distinguishes it from others and `peers`.

    With `prefer_last_ranks`, a taxonomic lineage keeps only its last ranks, if those identify it.
    """
    long_texts = [text for text in dict.fromkeys(texts) if display_width(text) > limit]
    if not long_texts:
        return list(texts)
    all_texts = {*texts, *peers}
    in_use = set(texts)
    abbreviations = {}
    for text in long_texts:
        similar = [other for other in all_texts if other[:3] == text[:3] and other != text]
        best = _keep_last_ranks(text, limit) if prefer_last_ranks else None
        if best is None or _find_matches(best, similar):
            best = _choose_abbreviation(text, similar, limit)
        abbreviation = best
        number = 1
        while abbreviation in in_use:  # the texts differ in more places than there is room for
            number += 1
            suffix = f" #{number}"
            abbreviation = shorten(best, limit - len(suffix)) + suffix
        abbreviations[text] = abbreviation
        in_use.add(abbreviation)
    return [abbreviations.get(text, text) for text in texts]


def _choose_abbreviation(text: str, similar: list[str], limit: int) -> str:
    """Return the first abbreviation that matches none of the similar texts, or else the fewest."""
    best = shorten(text, limit)
    confusable = _find_matches(best, similar)
    min_matches = len(confusable)
    for candidate in _generate_abbreviations(text, confusable, limit):
        n_matches = len(_find_matches(candidate, similar))
        if n_matches < min_matches:
            best = candidate
            min_matches = n_matches
        if min_matches == 0:
            break
    return best


def _keep_last_ranks(text: str, limit: int) -> str | None:
    """Return the end of a lineage such as Bacteria;Firmicutes;Clostridia;Blautia, if it is one."""
    rank_starts = [separator.end() for separator in re.finditer(r"[;|] ?(?=.)", text)]
    if len(rank_starts) < 3:
        return None
    max_width = limit - len(_ELLIPSIS)
    for start in rank_starts:
        tail = text[start:]
        if display_width(tail) <= max_width:
            break
    if not re.search(r"[^\W_]{3}", tail):  # an end such as g__;s__ names nothing
        return None
    return _ELLIPSIS + shorten(tail, max_width)


def _find_matches(abbreviation: str, texts: list[str]) -> list[str]:
    """Return the texts for which an abbreviation could stand, with any text for each ellipsis."""
    pieces = abbreviation.split(_ELLIPSIS)
    if len(pieces) == 1:
        pieces.append("")
    head, *middle, tail = pieces

    def matches_after_head(text: str) -> bool:
        start = len(head)
        for piece in middle:
            start = text.find(piece, start)
            if start < 0:
                return False
            start += len(piece)
        return text.endswith(tail, start)

    return [text for text in texts if text.startswith(head) and matches_after_head(text)]


def _generate_abbreviations(text: str, others: list[str], limit: int) -> Iterator[str]:
    """Yield abbreviations that show where the text first differs from each of the others.

    Each shows one such position, starting with the last, or else the last and one more.
    """
    first_differences = {len(common_prefix([text, other])) for other in others}
    positions = sorted(first_differences, reverse=True)[:6]
    choices = [[position] for position in positions]
    choices += [[position, positions[0]] for position in positions[1:]]
    for shown in choices:
        for length in range(limit, 4 * len(shown) + 8, -2):  # some characters take two columns
            abbreviation = _abbreviate(text, shown, length)
            if display_width(abbreviation) <= limit:
                yield abbreviation
                break


def _abbreviate(text: str, positions: list[int], length: int) -> str:
    """Return the text's start and an excerpt at each position, from a word's start if possible."""
    end = max(3, length // 5)
    excerpt_length = (length - end - len(_ELLIPSIS) * (len(positions) + 1)) // len(positions)
    abbreviation = text[:end]
    for position in positions:
        earliest = max(position - excerpt_length // 2, 0)
        word_starts = [match.end() for match in re.finditer(r"[\s;|,/:]", text[earliest:position])]
        start = earliest + max(word_starts, default=0)
        start = max(min(start, len(text) - excerpt_length), end)
        if start > end:
            abbreviation += _ELLIPSIS
        end = start + excerpt_length
        abbreviation += text[start:end]
    return abbreviation + _ELLIPSIS if end < len(text) else abbreviation
