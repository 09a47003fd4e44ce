"""How numbers, missing values, dates and identifiers look when they arrive as text."""

import re

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "(null)"}

# These can be real levels of a category, so they mean "missing" only among numbers.
_MISSING_NUMBER = {"none", "missing", "n.a", ".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}

NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I | re.ASCII)

# 1,5 or 12% or <0.1 or $3: a quantity that needs cleaning.
DRESSED_NUMBER = re.compile(r"[<>≤≥~=$€£(']*\s*[+\N{MINUS SIGN}-]?[$€£]?\d[\d.,'\s]*[%$€£)*-]?")
NUMBER_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s*(°?[^\W\d_][\w/]*)")

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}|(?:19|20)\d\d-[01]\d"
    rf"|\d\d?[ -]{_MONTH}[ -]\d{{2,4}}|{_MONTH}[ -](?:\d\d?,? )?\d{{4}}|\d\d?:\d\d(?::\d\d)?)"
    r"(?:[ T]\d\d?:\d\d.*)?",
    re.I,
)

# Headers that say "this column labels the rows", outright or probably.
ID_HEADER = re.compile(r"(?i:|(?:.*[ _.-])?id|unnamed: 0|\.\.\.1|row[ _.]?names?)|.*[a-z](?:ID|Id)")
LABEL_HEADER = re.compile(
    r"(?:sample|subject|patient|participant|individual|specimen|obs|observation|case|row|index"
    r"|name|label|no|nr|#)(?:[ _.-]?(?:id|name|no|nr|number|code))?\.?",
    re.I,
)


def is_missing(text: str, among_numbers: bool) -> bool:
    """Whether trimmed text stands for a missing value."""
    folded = text.casefold()
    return folded in _MISSING or (among_numbers and folded in _MISSING_NUMBER)
