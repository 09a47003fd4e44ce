"""Patterns that recognise numbers, missing values, dates, units and common headers in text.

The file readers and the encoder share them, so that both interpret a cell in the same way.
"""

import re
import unicodedata
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "(null)"}

# These can be real levels of a category, so they mean "missing" only in a numeric column.
_MISSING_NUMBER = {"none", "missing", "n.a", ".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}

# With exactly this capitalisation they are names, such as the symbol of sodium.
_NOT_MISSING = {"Na", "Nan"}

BOOLEANS = {"true": True, "false": False}

# A number as float() reads it: with a decimal point, and no thousands separator.
NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I | re.ASCII)

# Spaces and apostrophes can separate thousands under either decimal mark.
_GROUP_SEPARATORS = (
    " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"
)

# The thousands separator that goes with each decimal mark.
THOUSANDS_MARK = {".": ",", ",": "."}


def _compile_number_pattern(decimal: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and optional thousands separators."""
    separators = THOUSANDS_MARK[decimal] + _GROUP_SEPARATORS
    integer = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+)"
    number = rf"(?:{integer}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf|infinity"
    return re.compile(rf"[+\N{{MINUS SIGN}}-]?(?:{number})", re.IGNORECASE | re.ASCII)


# By decimal mark: the pattern of a number, and the translation that rewrites one for float().
_LOCAL_NUMBER = {decimal: _compile_number_pattern(decimal) for decimal in THOUSANDS_MARK}
_TO_FLOAT_SYNTAX = {
    decimal: str.maketrans(
        {**dict.fromkeys(_GROUP_SEPARATORS + thousands), decimal: ".", "\N{MINUS SIGN}": "-"}
    )
    for decimal, thousands in THOUSANDS_MARK.items()
}

# East Asian keyboards type the full-width forms of the ASCII characters.
_FULL_WIDTH_TO_ASCII = {code + 0xFEE0: code for code in range(33, 127)}

# A number that needs cleaning before it can be parsed, such as 1,5 or 12% or <0.1 or $3.
FORMATTED_NUMBER = re.compile(
    r"[<>≤≥~=$€£(']*\s*[+\N{MINUS SIGN}-]?[$€£]?\d[\d.,'\s]*(?:[eE][+-]?\d+)?[%$€£)*-]?"
)

# A value beyond a limit of detection or quantification, or a spreadsheet's error code.
CENSORED = re.compile(r"[<>]\s*[lu]?lo[dq]|n\.d\.?|b[dq]l|#(?:div/0|value|num|ref)!", re.I)
NUMBER_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s*(°?[^\W\d_][\w/]*)")

# The start of a measurement that is written with a bound or a unit, such as <0.1 mg/L, 5 % or <LOD.
# Units such as 1/cm and 10^9/L start with a number too, but an operator follows it.
MEASUREMENT = re.compile(
    rf"[(\[]?(?:[<>≤≥~]|(?:{CENSORED.pattern})(?!\w)|[+-]?\d[\d.,]*+(?!\s*[/^*x⁰-⁹¹²³]|e\d))",
    re.I,
)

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

# Headers of a column of row labels. ID_HEADER and INDIVIDUAL_HEADER are explicit, whereas
# LABEL_HEADER also matches words that could name a variable.
ID_HEADER = re.compile(
    r"(?i:|(?:.*[ _.-])?id|id_ref|unnamed: 0|\.\.\.1|row[ _.]?names?)|.*[a-z](?:ID|Id)"
)
LABEL_HEADER = re.compile(
    rf"{_INDIVIDUAL}|(?:obs|observation|case|row|index|name|label|no|nr|#){_SUFFIX}", re.I
)
INDIVIDUAL_HEADER = re.compile(_INDIVIDUAL, re.I)

# pandas leaves the header of its index empty, and writes "Unnamed: 0" if that file is saved again.
UNNAMED = ("", "Unnamed: 0")

# The name that pandas gives to an empty cell of a two-row header.
UNNAMED_LEVEL = re.compile(r"^Unnamed: \d+_level_\d+$")

# The label of a row of units, and a unit of measurement.
UNITS_HEADER = re.compile(
    r"[(\[]?(?:units?|uom|einheit(?:en)?|unités?|unidad(?:es)?)[)\]]?:?", re.I
)
_BASE_UNIT = r"[pnuµμmcdkMG]?(?:g|[lL]|m|mol|M|s|Pa|J|W|V|A|S|Hz|eq|cal|U|IU|bar)"
UNIT = re.compile(
    rf"[(\[].*[)\]]|(?![nN]/[dDaA]$).*[%‰°/].*|{_BASE_UNIT}(?:\^?-?[123²³])?"
    r"|(?i:pp[mbt]|a\.?u\.?|min|h|d|days?|years?|K|N|pH|mmHg|counts?|score|EUR|USD|-)"
)

# The name of the axis of a spectrum or a chromatogram.
_AXIS = (
    r"wave ?(?:numbers?|lengths?)|nm|cm\^?-1|1/cm|ppm|m[/.]?z|(?:raman|chemical) shift"
    r"|r\.?t\.?|retention[ _.]?(?:time|index)|frequency"
)
AXIS = re.compile(rf"(?:{_AXIS})(?: ?[(\[/].*|[ _,]+(?:nm|cm\^?-1|min)\.?)?", re.I)

# In a transposed table: the header of a numeric column that annotates the features, and the label
# of a row of metadata about the individuals.
ANNOTATION_HEADER = re.compile(
    rf"(?:row )?(?:{_AXIS}|(?:gene|transcript)?[ _.]?length|start|end|strand|chr(?:om(?:osome)?)?"
    r"|pos(?:ition)?|mass|mw|charge|(?:mz|rt)(?:med|min|max)|entrez.*|pubchem.*|id)(?: ?[(\[].*)?",
    re.I,
)
# Those annotations that, unlike a length or a mass, are never measured on an individual.
_FEATURE_HEADER = re.compile(r"(?:row )?(?:chr(?:om(?:osome)?)?|strand|m[/.]?z(?:med)?)", re.I)
METADATA_LABEL = re.compile(
    r"(?:sample[ _.]?)?"
    r"(?:label|class|group|batch|condition|treatment|(?:run|injection)[ _.]?order)",
    re.I,
)

# In a long table: the headers of the columns that number the replicates, or that name the
# variables, the blocks or any other key.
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


def is_explicit_label_header(header: str) -> bool:
    """Return True if a header explicitly names a column of row labels, such as "sample_id"."""
    return bool(ID_HEADER.fullmatch(header) or INDIVIDUAL_HEADER.fullmatch(header))


def is_possible_label_header(header: str) -> bool:
    """Return True if a header could name a column of row labels, such as "id", "name" or "no"."""
    return bool(ID_HEADER.fullmatch(header) or LABEL_HEADER.fullmatch(header))


def find_feature_annotations(headers: Iterable[object]) -> list[str]:
    """Return the headers that show a table's rows to be features, such as "Chr" with "Start"."""
    annotations = list(filter(ANNOTATION_HEADER.fullmatch, map(str, headers)))
    is_evident = len(annotations) > 1 and any(map(_FEATURE_HEADER.fullmatch, annotations))
    return annotations if is_evident else []


def resembles_labels(label: str, others: Iterable[str]) -> bool:
    """Return True if a label differs from one of the others only in its numbers, as s1 from s12."""
    templates = {re.sub(r"\d+", "0", other) for other in others}
    return bool(label) and re.sub(r"\d+", "0", label) in templates


def is_missing(text: str, numeric_column: bool) -> bool:
    """Return True if stripped text denotes a missing value.

    More spellings count in a numeric column, such as "-" and "none".
    """
    folded = text.casefold()
    if numeric_column:
        return folded in _MISSING or folded in _MISSING_NUMBER
    return folded in _MISSING and text not in _NOT_MISSING


def looks_numeric(text: str) -> bool:
    """Return True if text is a number, with either a decimal point or a decimal comma."""
    return any(pattern.fullmatch(text.strip()) for pattern in _LOCAL_NUMBER.values())


def is_word(text: str) -> bool:
    """Return True if stripped text is not a number, a missing value or a censored value."""
    return not (
        is_missing(text, numeric_column=True)
        or looks_numeric(text)
        or FORMATTED_NUMBER.fullmatch(text)
        or CENSORED.fullmatch(text)
    )


def infer_decimal_marks(values: Iterable[object]) -> set[str]:
    """Return the decimal marks that unambiguous numbers among the values imply.

    "1,5" and "1.200.000" both imply a decimal comma. "1,200" is ambiguous, and implies nothing.
    """
    texts = [
        value.strip()
        for value in values
        if isinstance(value, str) and ("," in value or "." in value)
    ]
    return {decimal for decimal in THOUSANDS_MARK if _has_unambiguous_number(texts, decimal)}


def _has_unambiguous_number(texts: list[str], decimal: str) -> bool:
    """Return True if one of the texts is a number only under this decimal mark."""
    thousands = THOUSANDS_MARK[decimal]
    matches = _LOCAL_NUMBER[decimal].fullmatch
    matches_other = _LOCAL_NUMBER[thousands].fullmatch
    if any(decimal in text and matches(text) and not matches_other(text) for text in texts):
        return True
    return any(text.count(thousands) > 1 and matches(text) for text in texts)


def parse_number(text: str, decimal: str) -> float | None:
    """Parse stripped text with this decimal mark, or return None if it is not a number."""
    if not text.isascii():
        text = text.translate(_FULL_WIDTH_TO_ASCII)
    if not _LOCAL_NUMBER[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_FLOAT_SYNTAX[decimal]))


def normalize_text(text: str) -> str:
    """Strip text, compose its accents (NFC), and replace no-break and zero-width spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
        text = text.replace("\N{ZERO WIDTH SPACE}", "").replace("\ufeff", "")
    return text.strip()


def normalize_name(text: str) -> str:
    """Normalise a column name, and collapse each line break or run of spaces to one space."""
    return " ".join(normalize_text(text).split())
