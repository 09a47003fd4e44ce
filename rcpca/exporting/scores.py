"""Scores and predictions as one table, in a file that a spreadsheet can open."""

import csv
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from rcpca._extras import require
from rcpca._text import listing, series, show, text_of
from rcpca._writing import replacing, target_of
from rcpca.errors import SpecError
from rcpca.model.fitted import scores_of
from rcpca.model.prediction import block_to_predict
from rcpca.model.record import FitRecord
from rcpca.report.document import Document
from rcpca.report.workbook import workbook
from rcpca.spec.terms import SUPER

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_ENDINGS = [*_SEPARATORS, ".xlsx"]


def side_by_side(
    scores: Mapping[str, pd.DataFrame], predictions: Sequence[pd.DataFrame] = ()
) -> pd.DataFrame:
    """Return any predictions, the consensus as comp1, ..., then each block's as block.comp1, ..."""
    blocks = [table.add_prefix(f"{name}.") for name, table in scores.items() if name != SUPER]
    table = pd.concat([*predictions, scores[SUPER], *blocks], axis=1)
    if table.index.nlevels == 1:
        return table.rename_axis("row" if table.index.name is None else text_of(table.index.name))
    keys = enumerate(table.index.names, 1)
    return table.rename_axis([f"row{k}" if name is None else text_of(name) for k, name in keys])


def with_predictions(
    record: FitRecord, new_data: object, block: str | None, say: Callable[[str], None]
) -> pd.DataFrame:
    """Return a block's predictions, each level's probability as p.column[level], and the scores."""
    fitted, b = record.fitted, block_to_predict(record.fitted, "apply", block)
    new, target = fitted.prepare_given(fitted.find(new_data, without=b)), record.predictor.target(b)
    for message in new.warnings:
        say(f"warning: {message}")
    say(f"predicting {show(record.model.blocks[b])} from {listing(new.recipe.encodings, 8)}")
    expected, encoding = record.predictor.expected(b, new), target.encoding
    chances = pd.DataFrame(expected, new.rows, encoding.variables).loc[:, encoding.indicators]
    scores = scores_of(new, record.projection_for(new))
    pairs = zip([*new.recipe.encodings, SUPER], [*scores.blocks, scores.consensus], strict=True)
    tables = {name: pd.DataFrame(values, new.rows, record.components) for name, values in pairs}
    return side_by_side(tables, [target.table(expected, new.rows), chances.add_prefix("p.")])


def as_delimited(table: pd.DataFrame, separator: str = ",") -> str:
    """Return the table as text. An apostrophe goes before any text that a spreadsheet runs."""
    inert = table.reset_index(allow_duplicates=True)
    inert.columns = pd.Index([_inert(text_of(name)) for name in inert.columns])
    for j in (j for j, dtype in enumerate(inert.dtypes) if dtype.kind not in "biuf"):
        inert.isetitem(j, inert.iloc[:, j].map(_inert).array)
    text = inert.to_csv(sep=separator, index=False, lineterminator="\n")
    if "\r" in text:  # the csv module quotes only the line endings that it writes itself
        text = inert.to_csv(
            sep=separator, index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
        )
    return text


def check_scores_target(path: str | os.PathLike[str]) -> Path:
    """Refuse, before any work is done, a file of scores that could not be written."""
    if Path(path).suffix.lower() not in _ENDINGS:
        raise SpecError(
            f"the name of a file of scores ends in {series(_ENDINGS, 'or')}, not {show(str(path))}."
        )
    if Path(path).suffix.lower() == ".xlsx":
        require("openpyxl", "excel", "Writing a workbook")
    return target_of(path)


def write_scores(table: pd.DataFrame, spec: str, path: str | os.PathLike[str], what: str) -> None:
    """Write the table in the format that the file's ending names; `what` names its sheet."""
    target, ending = check_scores_target(path), Path(path).suffix.lower()
    if ending in _SEPARATORS:
        content = as_delimited(table, _SEPARATORS[ending]).encode(errors="backslashreplace")
    else:
        content = workbook(Document(what.capitalize()), spec, {what: table})
    with replacing(target) as file:
        file.write(content)


def _inert(label: Any) -> Any:
    is_formula = isinstance(label, str) and label.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{label}" if is_formula else label
