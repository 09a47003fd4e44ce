"""Detecting the encoding of a text file, and converting it to UTF-8 for pandas to parse."""

import codecs
import re

from rcpca._text import join_words, quote_label
from rcpca.errors import DataError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

# In order of preference where charset-normalizer cannot distinguish them.
_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256"),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850"),
)

# The non-ASCII characters of cp1252 that are usual in Western European text.
_WESTERN_CHARACTERS = (
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜßàáâãäåæçèéêëìíîïñòóôõöøùúûüÿŒœ°µ±²³¼½¾·ºª€£‰®©™«»“”…"
    "\xa0\xd7\u2013\u2014\u2018\u2019"
)


def to_utf8(raw: bytes, origin: str, encoding: str | None) -> tuple[bytes, list[str], list[str]]:
    """Return the text as UTF-8, with a list of notes and a list of warnings.

    There is a note if the encoding had to be guessed, and a warning if others are about as likely.
    Plain UTF-8 is returned as the same object.
    """
    notes: list[str] = []
    warnings: list[str] = []
    if encoding is None:
        encoding = _detect_unicode(raw, origin)
        has_marker = raw.startswith(codecs.BOM_UTF8) or raw.endswith(b"\x1a")  # DOS's end of file
        if encoding == "utf-8" and not has_marker and b"\0" not in raw:
            return raw, notes, warnings
    if encoding is None:
        sample = _sample_non_ascii_cells(raw)
        encoding, alternatives = _guess_code_page(sample)
        notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, give the encoding")
        if alternatives:
            decodings = [
                f"{quote_label(sample.decode(code_page, 'replace')[:16])} in {code_page}"
                for code_page in (encoding, *alternatives)
            ]
            warnings.append(
                f"The encoding of {origin} is uncertain: its text was read as {decodings[0]}, and "
                f"could be {join_words(decodings[1:], 'or')}. Give the right one with encoding= "
                "(--encoding), or save the file as CSV UTF-8."
            )
    try:
        text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise DataError(f"unknown encoding {quote_label(encoding)}. Use one like cp1252.") from None
    except UnicodeError as error:
        raise DataError(
            f"{origin} is not {encoding} text ({error}). Give its encoding (--encoding), "
            "or save it as CSV UTF-8."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"{origin} is damaged, or not a text file: line {line} has a zero byte.")
    return text.encode(errors="replace"), notes, warnings


def _detect_unicode(raw: bytes, origin: str) -> str | None:
    """Return the Unicode encoding of a file, or None if it is in a legacy code page.

    Raise a DataError for binary data, and for UTF-8 with a few invalid bytes.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # In UTF-16, digits and separators have a zero byte, always on the same side.
    head = raw[:2000]
    n_even_zeros = head[0::2].count(0)
    n_odd_zeros = head[1::2].count(0)
    if max(n_even_zeros, n_odd_zeros) > max(len(head) / 8, 4 * min(n_even_zeros, n_odd_zeros)):
        return "utf-16-le" if n_odd_zeros > n_even_zeros else "utf-16-be"
    n_control_bytes = len(re.findall(rb"[\0-\x08\x0e-\x19]", head.rstrip(b"\0")))
    if n_control_bytes > len(head) / 50:
        raise DataError(
            f"{origin} is not a text file, nor of a binary format known here. Export its table as "
            "CSV or xlsx."
        )
    if raw.isascii():
        return "utf-8"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        # Text in a code page is seldom valid UTF-8 by chance, so a valid majority means a mixture.
        non_ascii = re.sub(r"[\x00-\x7f]+", "", raw.decode("utf-8", "replace"))
        if non_ascii.count("\ufffd") >= len(non_ascii) / 2:
            return None
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{origin} is UTF-8 text, except for a byte in line {line}. Retype that line, or give "
            "the file's encoding (--encoding)."
        ) from None
    return "utf-8"


def _sample_non_ascii_cells(raw: bytes) -> bytes:
    """Return the distinct cells that are not ASCII, since a table's digits would swamp them."""
    cells = dict.fromkeys(re.split(rb'[,;\t\r\n"]+', raw[:5_000_000]))
    non_ascii = [cell for cell in cells if not cell.isascii()]
    return b" ".join(non_ascii[:2000]) or raw


def _guess_code_page(sample: bytes) -> tuple[str, list[str]]:
    """Return the most likely code page, and those that decode differently and about as well."""
    from charset_normalizer import CharsetMatch, from_bytes

    def get_code_page(match: CharsetMatch) -> str:
        equivalents = match.could_be_from_charset
        return next((name for name in _CODE_PAGES if name in equivalents), match.encoding)

    western = sample.decode("cp1252", "replace")
    if _looks_western(western):
        return "cp1252", []
    # A code page that decodes the sample exactly as cp1252 does is no better.
    matches = from_bytes(sample, cp_isolation=list(_CODE_PAGES))
    candidates = [match for match in matches if str(match) != western]
    if not candidates:
        return "cp1252", ["cp1250", "cp1251", "gb18030"]
    best, *others = candidates
    # Chaos measures unlikely characters, and coherence the similarity to a language.
    alternatives = [
        match
        for match in others
        if match.chaos < best.chaos + 0.05
        and (best.coherence < 0.35 or match.coherence > best.coherence - 0.1)
    ]
    return get_code_page(best), [get_code_page(match) for match in alternatives[:4]]


def _looks_western(text: str) -> bool:
    """Return True if text has only occasional accents, and none of cp1252's rare symbols."""
    rare_characters = set(text) - set(_WESTERN_CHARACTERS) - set(map(chr, range(128)))
    # Inside a word, £ and ³ are the Polish letters Ł and ł of cp1250.
    return not rare_characters and not re.search(r"[^\x00-\x7f]{3}|[^\W\d_][£³][^\W\d_]", text)
