"""Text in any encoding to UTF-8, which is what pandas parses."""

import codecs
import re

from rcpca._text import series, show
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


def as_utf8(raw: bytes, where: str, encoding: str | None) -> tuple[bytes, list[str], list[str]]:
    """Return the text, a note if its encoding had to be guessed, and a warning if that was weak."""
    notes, doubts = list[str](), list[str]()
    if encoding is None:
        encoding = _evident(raw, where)
        is_marked = raw.startswith(codecs.BOM_UTF8) or raw.endswith(b"\x1a")
        if encoding == "utf-8" and not is_marked and b"\0" not in raw:
            return raw, notes, doubts
    if encoding is None:
        words = _words(raw)
        encoding, rivals = _guess(words)
        notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, give the encoding")
        if rivals:
            readings = [
                f"{show(words.decode(page, 'replace')[:16])} in {page}"
                for page in (encoding, *rivals)
            ]
            doubts.append(
                f"The encoding of {where} is a weak guess: its text was read as {readings[0]}, and "
                f"could be {series(readings[1:], 'or')}. Give the right one with encoding= "
                "(--encoding), or save the file as CSV UTF-8."
            )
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
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"{where} is damaged, or not a text file: line {line} has a zero byte.")
    return text.encode(errors="replace"), notes, doubts


def _evident(raw: bytes, where: str) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    # In UTF-16, digits and separators have a zero byte, always on the same side.
    if max(even, odd) > max(len(raw[:2000]) / 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", raw[:2000].rstrip(b"\0"))) > len(raw[:2000]) / 50:
        raise DataError(
            f"{where} is not a text file, nor of a binary format known here. Export its table as "
            "CSV or xlsx."
        )
    if raw.isascii():
        return "utf-8"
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


def _words(raw: bytes) -> bytes:
    """A table is mostly digits, which drown what little the words say. Return the words alone."""
    cells = dict.fromkeys(re.split(rb'[,;\t\r\n"]+', raw[:5_000_000]))
    return b" ".join([cell for cell in cells if not cell.isascii()][:2000]) or raw


def _guess(words: bytes) -> tuple[str, list[str]]:
    """Return the likeliest code page, and those that read the words otherwise and about as well."""
    from charset_normalizer import CharsetMatch, from_bytes

    def page(match: CharsetMatch) -> str:
        names = match.could_be_from_charset
        return next((name for name in _CODE_PAGES if name in names), match.encoding)

    western = words.decode("cp1252", "replace")
    if _looks_western(western):
        return "cp1252", []
    # A page that reads these bytes just as cp1252 does is no better.
    matches = [m for m in from_bytes(words, cp_isolation=list(_CODE_PAGES)) if str(m) != western]
    if not matches:
        return "cp1252", ["cp1250", "cp1251", "gb18030"]
    best, *others = matches
    # Chaos measures unlikely characters, and coherence the likeness to a language.
    rivals = [
        match
        for match in others
        if match.chaos < best.chaos + 0.05
        and (best.coherence < 0.35 or match.coherence > best.coherence - 0.1)
    ]
    return page(best), [page(match) for match in rivals[:4]]


def _looks_western(text: str) -> bool:
    """Western words have an accent here and there, and none of the page's odd signs."""
    odd = set(text) - set(_WESTERN) - set(map(chr, range(128)))
    return not odd and not re.search(r"[^\x00-\x7f]{3}|[^\W\d_][£³][^\W\d_]", text)
