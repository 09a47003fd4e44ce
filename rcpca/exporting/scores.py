"""Scores as one table, in a file that a spreadsheet can open."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rcpca._extras import require
from rcpca._text import series, show
from rcpca._writing import replacing, target_of
from rcpca.errors import SpecError
from rcpca.report.document import Document
from rcpca.report.workbook import workbook
from rcpca.spec.terms import SUPER

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_ENDINGS = [*_SEPARATORS, ".xlsx"]


def side_by_side(scores: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the consensus as comp1, comp2, ..., then each block's scores as block.comp1, ..."""
    blocks = [table.add_prefix(f"{name}.") for name, table in scores.items() if name != SUPER]
    table = pd.concat([scores[SUPER], *blocks], axis=1)
    return table.rename_axis(str(table.index.name or "row"))


def as_delimited(table: pd.DataFrame, separator: str = ",") -> str:
    """Return the table as text. An apostrophe goes before a label that a spreadsheet runs."""
    inert = table.rename(index=_inert, columns=_inert).rename_axis(_inert(table.index.name))
    return inert.to_csv(sep=separator, lineterminator="\n")


def check_scores_target(path: str | os.PathLike[str]) -> Path:
    """Refuse, before any work is done, a file of scores that could not be written."""
    if Path(path).suffix.lower() not in _ENDINGS:
        raise SpecError(
            f"the name of a file of scores ends in {series(_ENDINGS, 'or')}, not {show(str(path))}."
        )
    if Path(path).suffix.lower() == ".xlsx":
        require("openpyxl", "excel", "Writing a workbook")
    return target_of(path)


def write_scores(table: pd.DataFrame, spec: str, path: str | os.PathLike[str]) -> None:
    """Write the table in the format that the file's ending names."""
    target, ending = check_scores_target(path), Path(path).suffix.lower()
    if ending in _SEPARATORS:
        content = as_delimited(table, _SEPARATORS[ending]).encode(errors="backslashreplace")
    else:
        content = workbook(Document("Scores"), spec, {"scores": table})
    with replacing(target) as file:
        file.write(content)


def _inert(label: Any) -> Any:
    is_formula = isinstance(label, str) and label.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{label}" if is_formula else label
