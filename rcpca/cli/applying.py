"""rcpca apply: the scores and predictions of new rows, as one table."""

import argparse
import csv
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rcpca._extras import require
from rcpca._text import for_console, listing, printable, series, show, text_of
from rcpca._writing import replacing, target_of
from rcpca.cli.console import say
from rcpca.cli.files import check_not_inputs, read_inputs
from rcpca.cli.recognising import Recogniser
from rcpca.cli.remedies import offering_remedies
from rcpca.data.containers import as_table
from rcpca.data.select.respelling import plain
from rcpca.errors import DataError, SpecError
from rcpca.io.meeting import labels_of
from rcpca.io.remedies.attempt import Attempt
from rcpca.model.prediction import block_to_predict
from rcpca.model.record import FitRecord
from rcpca.report.document import Document
from rcpca.report.workbook import workbook
from rcpca.result import Result, record_of
from rcpca.spec.terms import SUPER
from rcpca.storing import load

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_ENDINGS = [*_SEPARATORS, ".xlsx"]


def run_apply(arguments: argparse.Namespace) -> str | None:
    """Return the table, unless it is written to files."""
    targets = [_check_target(out) for out in arguments.out]
    check_not_inputs(targets, arguments, arguments.fit)
    result = load(arguments.fit)
    predicts = arguments.predict is not None or result.model.response is not None
    applied = partial(_applied, result, predicts)
    with offering_remedies(arguments, applied) as attempt:
        table = applied(arguments, attempt)
    for out in arguments.out:
        _write(table, str(result.model), out, "predictions" if predicts else "scores")
        say(f"wrote {out}")
    if arguments.out:
        return None
    text = _as_delimited(table).removesuffix("\n")
    if sys.stdout is not None and sys.stdout.isatty():  # a pipe gets the labels as they are
        text = "\n".join(map(printable, text.split("\n")))
    return for_console(text)


def _applied(
    result: Result, predicts: bool, arguments: argparse.Namespace, attempt: Attempt
) -> pd.DataFrame:
    """Read the files, and return the table of their rows."""
    known = Recogniser(record_of(result))
    inputs = read_inputs(arguments, attempt, known.stays_whole, known.read)
    if inputs is None:
        raise DataError("there is no data. Name its files after the stored fit.")
    blocks = inputs.blocks
    is_headless = any(said.get("header") == "no" for said in arguments.reading.values())
    if is_headless and "V1" not in known.levels:  # so the columns go by position
        blocks.update({name: _without_names(block) for name, block in blocks.items()})
    # A lone file that is named after no block is one flat table with the columns of them all.
    given = set(map(plain, blocks))
    is_flat = len(blocks) == 1 and given.isdisjoint(map(plain, result.model.blocks))
    labels = [labels_of(t.frame.index) for name, t in inputs.tables.items() if name in blocks]
    are_apart = len(labels) > 1 and labels[0].isdisjoint(labels[1])
    try:
        new = inputs.as_data(is_flat)
        used = {name: new.table(name) for name in new.blocks if plain(name) in known.blocks}
        if len(used) > 1:
            inputs.match(used, known.beside, "impute")
        if predicts:
            table = _with_predictions(record_of(result), new, arguments.predict)
        else:
            table = _side_by_side(result.transform(new, partial=arguments.partial))
    except DataError as error:
        attempt.stopped_by(error)
        message = str(error).replace("pass partial=True", "add --partial")
        if are_apart:
            message += " If the files are of different individuals, apply the fit to each alone."
        if not is_flat:
            predictors = (b for b in result.model.blocks if b != result.model.response)
            if absent := [b for b in predictors if plain(b) not in given]:
                message += f"\nA file is named for its block as in {absent[0]}=FILE."
        raise DataError(message) from None
    return table


def _without_names(block: object) -> object:
    if not isinstance(block, pd.DataFrame) or block.columns[0] not in ("V1", "V2"):
        return block
    return replace(as_table(block, "the file"), has_columns=False)


def _side_by_side(
    scores: Mapping[str, pd.DataFrame], predictions: Sequence[pd.DataFrame] = ()
) -> pd.DataFrame:
    """Return any predictions, the consensus as comp1, ..., then each block's as block.comp1, ..."""
    blocks = [table.add_prefix(f"{name}.") for name, table in scores.items() if name != SUPER]
    table = pd.concat([*predictions, scores[SUPER], *blocks], axis=1)
    if table.index.nlevels == 1:
        return table.rename_axis("row" if table.index.name is None else text_of(table.index.name))
    keys = enumerate(table.index.names, 1)
    return table.rename_axis([f"row{k}" if name is None else text_of(name) for k, name in keys])


def _with_predictions(record: FitRecord, new_data: object, block: str | None) -> pd.DataFrame:
    """Return a block's predictions, each level's probability as p.column[level], and the scores."""
    b = block_to_predict(record.fitted, "apply", block)
    new = record.fitted.prepare(record.fitted.find(new_data, without=b).any_wanted())
    encoding = record.predictor.target(b).encoding
    for message in new.rows.warnings:
        say(f"warning: {message}")
    say(f"predicting {show(record.model.blocks[b])} from {listing(new.schema.names, 8)}")
    expected = record.expected(b, new)
    chances = pd.DataFrame(expected, new.labels, encoding.variables).loc[:, encoding.indicators]
    scores = record.scores_of(new, partial=True)
    pairs = zip([*new.schema.names, SUPER], [*scores.blocks, scores.consensus], strict=True)
    tables = {name: pd.DataFrame(values, new.labels, record.components) for name, values in pairs}
    return _side_by_side(tables, [encoding.table(expected, new.labels), chances.add_prefix("p.")])


def _as_delimited(table: pd.DataFrame, separator: str = ",") -> str:
    """Return the table as text. An apostrophe goes before any text that a spreadsheet runs."""
    inert = table.reset_index(allow_duplicates=True)
    inert.columns = pd.Index([_inert(text_of(name)) for name in inert.columns])
    for j, dtype in enumerate(inert.dtypes):
        if dtype.kind not in "biuf":
            inert.isetitem(j, inert.iloc[:, j].map(_inert).array)
    text = inert.to_csv(sep=separator, index=False, lineterminator="\n")
    if "\r" in text:  # the csv module quotes only the line endings that it writes itself
        text = inert.to_csv(
            sep=separator, index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
        )
    return text


def _check_target(path: str) -> Path:
    """Refuse, before any work is done, a file of scores that could not be written."""
    if Path(path).suffix.lower() not in _ENDINGS:
        raise SpecError(
            f"the name of a file of scores ends in {series(_ENDINGS, 'or')}, not {show(path)}."
        )
    if Path(path).suffix.lower() == ".xlsx":
        require("openpyxl", "excel", "Writing a workbook")
    return target_of(path)


def _write(table: pd.DataFrame, spec: str, path: str, what: str) -> None:
    """Write the table in the format that the file's ending names; `what` names its sheet."""
    target, ending = _check_target(path), Path(path).suffix.lower()
    if ending in _SEPARATORS:
        content = _as_delimited(table, _SEPARATORS[ending]).encode(errors="backslashreplace")
    else:
        content = workbook(Document(what.capitalize()), spec, {what: table})
    with replacing(target) as file:
        file.write(content)


def _inert(label: Any) -> Any:
    if isinstance(label, tuple):
        return text_of(label)
    is_formula = isinstance(label, str) and label.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{label}" if is_formula else label
