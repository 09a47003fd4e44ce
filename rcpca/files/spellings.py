"""How numbers, missing values, dates and identifiers look when they arrive as text."""

import re

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "(null)"}

# These can be real levels of a category, so they mean "missing" only among numbers.
_MISSING_NUMBER = {"none", "missing", "n.a", ".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_WORDS = {"Na", "Nan"}

NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I | re.ASCII)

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
ID_HEADER = re.compile(r"(?i:|(?:.*[ _.-])?id|unnamed: 0|\.\.\.1|row[ _.]?names?)|.*[a-z](?:ID|Id)")
LABEL_HEADER = re.compile(
    rf"{_INDIVIDUAL}|(?:obs|observation|case|row|index|name|label|no|nr|#){_SUFFIX}", re.I
)
INDIVIDUAL_HEADER = re.compile(_INDIVIDUAL, re.I)


def is_missing(text: str, among_numbers: bool) -> bool:
    """Whether trimmed text stands for a missing value."""
    folded = text.casefold()
    if among_numbers:
        return folded in _MISSING or folded in _MISSING_NUMBER
    return folded in _MISSING and text not in _WORDS
