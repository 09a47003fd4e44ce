"""Bytes to text."""

import codecs
import re

from rcpca._text import show
from rcpca.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

# In order of preference where the detector cannot tell them apart.
_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256"),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850"),
)
_WESTERN = (
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜßàáâãäåæçèéêëìíîïñòóôõöøùúûüÿŒœ°µ±²³¼½¾·ºª€£‰®©™«»“”…"
    "\xa0\xd7\u2013\u2014\u2018\u2019"
)


def decode(raw: bytes, where: str, encoding: str | None) -> tuple[str, str | None]:
    """Return the text, and a note if its encoding had to be guessed."""
    note = None
    encoding = encoding or _evident(raw, where)
    if encoding is None:
        encoding = _guess(raw)
        note = f"not UTF-8, so read as {encoding}; if names look wrong, give the encoding"
    try:
        text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise DataError(f"unknown encoding {show(encoding)}. Use one like cp1252.") from None
    except UnicodeError as error:
        raise DataError(
            f"{where} is not {encoding} text ({error}). Give its encoding (--encoding), "
            "or save it as CSV UTF-8."
        ) from None
    if "\0" in text:
        raise DataError(f"{where} is not a text file. Save it as CSV, TSV or xlsx.")
    return text, note


def _evident(raw: bytes, where: str) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 8:  # digits and separators have a zero byte in UTF-16
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        # Text in a code page is seldom valid UTF-8 by chance, so this much of it means a mixture.
        others = re.sub(r"[\x00-\x7f]+", "", raw.decode("utf-8", "replace"))
        if others.count("\ufffd") >= len(others) / 2:
            return None
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{where} is UTF-8 text, except for a byte in line {line}. Retype that line, or give "
            "the file's encoding (--encoding)."
        ) from None
    return "utf-8"


def _guess(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    # A table is mostly digits, which drown what little the words say. Show it the words alone.
    cells = dict.fromkeys(re.split(rb'[,;\t\r\n"]+', raw[:5_000_000]))
    words = b" ".join([cell for cell in cells if not cell.isascii()][:2000]) or raw
    if _looks_western(words.decode("cp1252", "replace")):
        return "cp1252"
    matches = list(from_bytes(words, cp_isolation=list(_CODE_PAGES)))
    for match in matches:  # a page that reads these bytes just as cp1252 does is no better
        names = match.could_be_from_charset
        if str(match) != words.decode("cp1252", "replace"):
            return next((name for name in _CODE_PAGES if name in names), match.encoding)
    return "cp1252"


def _looks_western(text: str) -> bool:
    """Western words have an accent here and there, and none of the page's odd signs."""
    odd = set(text) - set(_WESTERN) - set(map(chr, range(128)))
    return not odd and not re.search(r"[^\x00-\x7f]{3}|[^\W\d_][£³][^\W\d_]", text)
