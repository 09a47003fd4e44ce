"""How numbers, missing values, dates and identifiers look when they arrive as text."""

import re
import unicodedata
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "(null)"}

# These can be real levels of a category, so they mean "missing" only among numbers.
_MISSING_NUMBER = {"none", "missing", "n.a", ".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_WORDS = {"Na", "Nan"}

BOOLEANS = {"true": True, "false": False}

NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I | re.ASCII)

_SPACES = (
    " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+)"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf|infinity"
    return re.compile(rf"[+\N{{MINUS SIGN}}-]?(?:{number})", re.IGNORECASE | re.ASCII)


# By decimal mark: a number, perhaps with its thousands set apart.
_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    decimal: str.maketrans({**dict.fromkeys(_SPACES + other), decimal: ".", "\N{MINUS SIGN}": "-"})
    for decimal, other in (".,", ",.")
}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(33, 127)}  # as typed in East Asia

# 1,5 or 12% or <0.1 or $3: a quantity that needs cleaning.
DRESSED_NUMBER = re.compile(
    r"[<>≤≥~=$€£(']*\s*[+\N{MINUS SIGN}-]?[$€£]?\d[\d.,'\s]*(?:[eE][+-]?\d+)?[%$€£)*-]?"
)
CENSORED = re.compile(r"[<>]\s*[lu]?lo[dq]|n\.d\.?|b[dq]l|#(?:div/0|value|num|ref)!", re.I)
NUMBER_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s*(°?[^\W\d_][\w/]*)")

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)\.?"
)
DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}|(?:19|20)\d\d-[01]\d"
    rf"|\d\d?[ -]?{_MONTH}[ -]?\d{{2,4}}|{_MONTH}[ -](?:\d\d?,? )?(?:\d\d){{1,2}}"
    r"|[01]\d/(?:19|20)\d\d|\d\d:[0-5]\d|\d\d?:[0-5]\d:[0-5]\d)"
    r"(?:[ T]\d\d?:\d\d.*)?",
    re.I,
)

_SUFFIX = r"(?:[ _.-]?(?:id|name|no|nr|number|code))?\.?"
_INDIVIDUAL = rf"(?:sample|subject|patient|participant|individual|specimen){_SUFFIX}"

# Headers that say "this column labels the rows", outright or probably.
ID_HEADER = re.compile(
    r"(?i:|(?:.*[ _.-])?id|id_ref|unnamed: 0|\.\.\.1|row[ _.]?names?)|.*[a-z](?:ID|Id)"
)
LABEL_HEADER = re.compile(
    rf"{_INDIVIDUAL}|(?:obs|observation|case|row|index|name|label|no|nr|#){_SUFFIX}", re.I
)
INDIVIDUAL_HEADER = re.compile(_INDIVIDUAL, re.I)

# pandas writes no name over its index, and "Unnamed: 0" once such a file has been read and saved.
UNNAMED = ("", "Unnamed: 0")

# What pandas calls a header cell that was empty.
NO_NAME = re.compile(r"^Unnamed: \d+_level_\d+$")

UNITS_HEADER = re.compile(
    r"[(\[]?(?:units?|uom|einheit(?:en)?|unités?|unidad(?:es)?)[)\]]?:?", re.I
)
_BASE = r"[pnuµμmcdkMG]?(?:g|[lL]|m|mol|M|s|Pa|J|W|V|A|S|Hz|eq|cal|U|IU|bar)"
UNIT = re.compile(
    rf"[(\[].*[)\]]|(?![nN]/[dDaA]$).*[%‰°/].*|{_BASE}(?:\^?-?[123²³])?|(?i:pp[mbt]|a\.?u\.?|min|h|d|days?|years?"
    r"|K|N|pH|mmHg|counts?|score|EUR|USD|-)"
)
_AXIS = (
    r"wave ?(?:numbers?|lengths?)|nm|cm\^?-1|1/cm|ppm|m[/.]?z|(?:raman|chemical) shift"
    r"|r\.?t\.?|retention[ _.]?(?:time|index)|frequency"
)
AXIS = re.compile(rf"(?:{_AXIS})(?: ?[(\[/].*|[ _,]+(?:nm|cm\^?-1|min)\.?)?", re.I)

# Numbers that describe a feature, and those that describe an individual, in a transposed table.
ANNOTATION_HEADER = re.compile(
    rf"(?:row )?(?:{_AXIS}|(?:gene|transcript)?[ _.]?length|start|end|strand|chr(?:om(?:osome)?)?"
    r"|pos(?:ition)?|mass|mw|charge|(?:mz|rt)(?:med|min|max)|entrez.*|pubchem.*|id)(?: ?[(\[].*)?",
    re.I,
)
DESCRIPTION_LABEL = re.compile(
    r"(?:sample[ _.]?)?"
    r"(?:label|class|group|batch|condition|treatment|(?:run|injection)[ _.]?order)",
    re.I,
)

# The columns of a long table that count the repeats, and those that name its blocks or variables.
REPLICATE_HEADER = re.compile(
    r"(?:rep(?:licate|lication|etition|eat)?|séance|session|trial|run|day|date|ran[gk]"
    rf"|(?:(?:serving|design|sample)[ _.]?)?(?:order|position)|blinding){_SUFFIX}",
    re.I,
)
_VARIABLE = r"feature|variable|attribute|descriptor"
_BLOCK = rf"judge|assessor|panell?ist|taster|consumer|view|modality|{_VARIABLE}"
VARIABLE_HEADER = re.compile(rf"(?:{_VARIABLE}){_SUFFIX}", re.I)
BLOCK_HEADER = re.compile(rf"(?:{_BLOCK}){_SUFFIX}", re.I)
KEY_HEADER = re.compile(rf"(?:{_BLOCK}|product|sample){_SUFFIX}", re.I)


def names_rows(header: str) -> bool:
    """Whether a header says outright that its column labels the rows."""
    return bool(ID_HEADER.fullmatch(header) or INDIVIDUAL_HEADER.fullmatch(header))


def may_name_rows(header: str) -> bool:
    """Whether a header suggests so."""
    return bool(ID_HEADER.fullmatch(header) or LABEL_HEADER.fullmatch(header))


def is_missing(text: str, among_numbers: bool) -> bool:
    """Whether trimmed text stands for a missing value."""
    folded = text.casefold()
    if among_numbers:
        return folded in _MISSING or folded in _MISSING_NUMBER
    return folded in _MISSING and text not in _WORDS


def looks_numeric(text: str) -> bool:
    """Whether text is a number under either convention."""
    return any(pattern.fullmatch(text.strip()) for pattern in _NUMBER.values())


def is_word(text: str) -> bool:
    """Whether trimmed text is no number, nor stands for one that is missing or too small."""
    return not (
        is_missing(text, True)
        or looks_numeric(text)
        or DRESSED_NUMBER.fullmatch(text)
        or CENSORED.fullmatch(text)
    )


def proved_marks(values: Iterable[object]) -> set[str]:
    """Return the decimal marks of the numbers that can be read only one way."""
    texts = [v.strip() for v in values if isinstance(v, str) and ("," in v or "." in v)]
    return {
        mark
        for mark, other in (".,", ",.")
        if any(
            mark in t and _NUMBER[mark].fullmatch(t) and not _NUMBER[other].fullmatch(t)
            for t in texts
        )
        or any(t.count(other) > 1 and _NUMBER[mark].fullmatch(t) for t in texts)
    }


def number_in(text: str, mark: str) -> float | None:
    """Return the number that trimmed text spells with this decimal mark, if it spells one."""
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    return float(text.translate(_PLAIN[mark])) if _NUMBER[mark].fullmatch(text) else None


def tidy(text: str) -> str:
    """Trim text, and write alike what looks alike: accents, and spaces that do not break."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
        text = text.replace("\N{ZERO WIDTH SPACE}", "").replace("\ufeff", "")
    return text.strip()


def tidy_name(text: str) -> str:
    """Tidy a column's name, and write each line break or run of spaces in it as one space."""
    return " ".join(tidy(text).split())
