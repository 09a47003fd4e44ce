"""How numbers, missing values, dates and identifiers look when they arrive as text."""

import re

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "(null)"}

# These can be real levels of a category, so they mean "missing" only among numbers.
_MISSING_NUMBER = {"none", "missing", "n.a", ".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_WORDS = {"Na", "Nan"}

BOOLEANS = {"true": True, "false": False}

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


def is_missing(text: str, among_numbers: bool) -> bool:
    """Whether trimmed text stands for a missing value."""
    folded = text.casefold()
    if among_numbers:
        return folded in _MISSING or folded in _MISSING_NUMBER
    return folded in _MISSING and text not in _WORDS
