"""What the readers of the file formats take and give."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Hints:
    """What the user said about a file; None leaves it to be found out. No `ids` means no labels.

    `variables` are the columns that are known to be variables, each with its known categories.
    """

    ids: tuple[str, ...] | None = None
    header: bool | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0
    variables: Mapping[str, Sequence[object]] = field(default_factory=dict)


@dataclass
class Sheet:
    """One table of a file, before its cells are interpreted.

    Attributes
    ----------
    where : how messages name it.
    header : a name for each column of `body`; "" where there is none.
    body : the cells below the header, indexed by their line in the file.
    separator : that of a text file.
    notes : what was decided on the way, to tell the user.
    warnings : the same, for rows that were left out.
    """

    where: str
    header: list[str]
    body: pd.DataFrame
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def tidy(text: str) -> str:
    """Trim text, and write alike what looks alike: accents, and spaces that do not break."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
        text = text.replace("\N{ZERO WIDTH SPACE}", "").replace("\ufeff", "")
    return text.strip()
