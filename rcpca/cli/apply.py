"""`rcpca apply`: score and predict new rows with a stored fit, and write them as one table."""

import argparse
import contextlib
import csv
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rcpca._extras import import_optional
from rcpca._text import (
    escape_controls,
    escape_for_console,
    join_labels,
    join_words,
    label_to_text,
    quote_label,
)
from rcpca._writing import open_atomic, resolve_output_path
from rcpca.cli.console import print_note
from rcpca.cli.data import has_data, load_inputs
from rcpca.cli.files import Expectations, check_no_overwrite
from rcpca.cli.inputs import Inputs
from rcpca.data import containers
from rcpca.data.labels import list_label_variants, normalize_label
from rcpca.data.spellings import normalize_name
from rcpca.errors import DataError, SpecError
from rcpca.inference.validation_summary import tabulate_scores
from rcpca.io.matching import relabel_rows, to_label_set
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Sheet, SheetLoader, Table
from rcpca.io.table import parse_sheet
from rcpca.model.prediction import resolve_target_block
from rcpca.model.record import FitRecord
from rcpca.model.scoring import score_predictions
from rcpca.report.document import Document
from rcpca.report.text import render_text
from rcpca.report.workbook import render_workbook
from rcpca.result import Result, get_record
from rcpca.spec.model import Model
from rcpca.spec.terms import SUPER
from rcpca.spec.values import as_name_tuple
from rcpca.storing import load

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_OUTPUT_SUFFIXES = [*_SEPARATORS, ".xlsx"]

# A spreadsheet evaluates a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def run_apply(arguments: argparse.Namespace) -> str | None:
    """Return the table of scores and predictions as CSV, or None if --out writes it to files."""
    targets = [_check_output_file(out) for out in arguments.out]
    check_no_overwrite(targets, arguments, arguments.fit)
    result = load(arguments.fit)
    if not has_data(arguments):
        raise DataError("there is no data. Name its files after the stored fit.")
    table = _load_and_apply(result, arguments)

    if arguments.out:
        sheet_name = "predictions" if _is_predicting(result.model, arguments) else "scores"
        for out in arguments.out:
            _write_table(table, str(result.model), out, sheet_name)
            print_note(f"wrote {out}")
        return None
    text = _to_delimited(table).removesuffix("\n")
    if sys.stdout is not None and sys.stdout.isatty():  # a pipe gets the labels unescaped
        text = "\n".join(map(escape_controls, text.split("\n")))
    return escape_for_console(text)


def _is_predicting(model: Model, arguments: argparse.Namespace) -> bool:
    """Return True if there is a block to predict: the response, or that of --predict."""
    return arguments.predict is not None or model.response is not None


# Reading the files


class FitExpectations(Expectations):
    """The variables, categories and row labels of a stored fit, which the reader need not guess.

    Attributes
    ----------
    index_names : the name of each level of the fit's row labels; "" for one without a name.
    index_kinds : the NumPy dtype kind of each of those levels.
    block_names : the fit's blocks, and the tables that their columns were selected from.
    covariates : the categories of the groups and of each one-column covariate, by name in the spec.
    categories : the categories of each variable, by every spelling of its name. A numeric variable
        has none.
    """

    def __init__(self, record: FitRecord) -> None:
        pipeline = record.pipeline
        index = record.rows.labels
        self.index_names = tuple(
            "" if name is None else normalize_label(name) for name in index.names
        )
        self.index_kinds = [index.get_level_values(k).dtype.kind for k in range(index.nlevels)]

        block_encodings = list(pipeline.encoded_schema.input_encodings.values())
        origins = [encoding.origin for encoding in block_encodings if encoding.origin is not None]
        self.block_names = set(map(normalize_label, [*record.model.blocks, *origins]))

        self.covariates = {
            name: encoding.categories.get(0, [])
            for name, encoding in pipeline.schema.covariate_encodings.items()
            if len(encoding.columns) == 1
        }
        self.covariates |= pipeline.schema.get_group_levels(
            as_name_tuple(record.model.options.groups)
        )

        self.categories = {
            normalize_label(name): list(levels) for name, levels in self.covariates.items()
        }
        for encoding in (*block_encodings, *pipeline.schema.covariate_encodings.values()):
            for j, column in enumerate(encoding.columns):
                for spelling in list_label_variants(column):
                    self.categories.setdefault(spelling, []).extend(encoding.categories.get(j, ()))

    def is_one_block(self, name: str, frame: pd.DataFrame) -> bool:
        """Return True if the first of a table's two header rows names none of the fit's blocks."""
        return self.block_names.isdisjoint(map(normalize_label, frame.columns.get_level_values(0)))

    def read_table(self, scopes: Sequence[str], load: SheetLoader, options: ReadOptions) -> Table:
        """Load and interpret a sheet, recognising the fit's variables and row labels in it."""
        options = replace(options, known_variables=self.categories)
        if options.transpose or options.long:  # the variables need not be in the header
            return parse_sheet(load(options), options)

        options = replace(options, index_names=self.index_names)
        sheet = self._load_with_best_header(load, options)
        variables = self._find_variables(sheet)
        if not sheet.is_typed:
            self._restore_index_names(sheet, variables)
        # In a file that is named after a covariate, its one column may have any name.
        for name in self.covariates.keys() & scopes:
            if not variables and len(sheet.header) <= len(self.index_names) + 1:
                variables[sheet.header[-1]] = self.covariates[name]
        # `parse_sheet` normalises the header's names before it looks them up.
        normalized = {normalize_name(name): levels for name, levels in variables.items()}
        table = parse_sheet(sheet, replace(options, known_variables=normalized | variables))
        table = relabel_rows(table, self._normalize_labels(table.frame.index))

        columns = table.frame.columns
        if columns.nlevels == 2 and any(
            self.categories.keys() & list_label_variants(c) for c in columns
        ):
            # The pairs are the names of the fit's variables, and not blocks.
            return replace(table, frame=table.frame.set_axis(columns.to_flat_index(), axis=1))
        return table

    def _load_with_best_header(self, load: SheetLoader, options: ReadOptions) -> Sheet:
        """Load a sheet. If the detected header has no variable of the fit, try the top rows."""
        if options.header is not None or options.header_rows:
            return load(options)
        try:
            detected: Sheet | DataError = load(options)
        except DataError as error:
            detected = error
        if isinstance(detected, Sheet) and self._find_variables(detected):
            return detected

        top = options.skip + 1
        for header_rows in ((top, top + 1), (top,)):
            with contextlib.suppress(DataError):
                sheet = load(replace(options, header_rows=header_rows))
                # A row of numbers may hold one or two of the names by chance, but not most.
                names = set(sheet.header) - {"", *self.index_names}
                if 2 * len(self._find_variables(sheet)) > len(names):
                    return sheet
        if isinstance(detected, DataError):
            raise detected
        return detected

    def _find_variables(self, sheet: Sheet) -> dict[str, list[object]]:
        """Return the categories of each of the fit's variables in a header, by its name there."""
        variables: dict[str, list[object]] = {}
        blocks = sheet.blocks or [""] * len(sheet.header)
        for block, name in zip(blocks, sheet.header, strict=True):
            labels = [name, (block, name), f"{block}.{name}"] if block else [name]
            spellings = set().union(*map(list_label_variants, labels))
            for spelling in self.categories.keys() & spellings:
                variables.setdefault(name, []).extend(self.categories[spelling])
        return variables

    def _restore_index_names(self, sheet: Sheet, variables: Collection[str]) -> None:
        """Give the columns of row labels the fit's names, in a sheet with two header rows.

        pandas writes the names of the column levels there, and the index names in the row below.
        """
        n_levels = len(self.index_names)
        first_variable = next((j for j, name in enumerate(sheet.header) if name in variables), None)
        if not sheet.blocks or first_variable != n_levels:
            return
        if n_levels == 1 and self.index_kinds != ["f"]:
            return  # the reader finds one column of text or integers under any name
        sheet.header[:n_levels] = self.index_names
        sheet.blocks[:n_levels] = [""] * n_levels
        first_cells = sheet.body.iloc[:1, :n_levels].to_numpy().ravel()
        if (
            tuple("" if pd.isna(cell) else normalize_label(cell) for cell in first_cells)
            == self.index_names
        ):
            sheet.body = sheet.body.iloc[1:]

    def _normalize_labels(self, index: pd.Index) -> pd.Index:
        """Give row labels that are floats, dates or durations one spelling in all file formats."""
        if isinstance(index, pd.RangeIndex) or index.nlevels != len(self.index_kinds):
            return index
        levels = []
        for k, fitted_kind in enumerate(self.index_kinds):
            level = index.get_level_values(k)
            if fitted_kind in "fMm" or level.dtype.kind in "fMm":
                level = level.map(normalize_label)
            levels.append(level)
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


# Scores and predictions


def _load_and_apply(result: Result, arguments: argparse.Namespace) -> pd.DataFrame:
    """Read the files, and return the table of their rows' scores and any predictions."""
    expectations = FitExpectations(get_record(result))
    apply_fit = partial(_apply_fit, result, expectations)
    with load_inputs(arguments, expectations, apply_fit) as inputs:
        return apply_fit(inputs, arguments)


def _apply_fit(
    result: Result, expectations: FitExpectations, inputs: Inputs, arguments: argparse.Namespace
) -> pd.DataFrame:
    """Return the table of the scores and any predictions of the inputs' rows."""
    has_no_header = any(flags.get("header") == "no" for flags in arguments.reading.values())
    if has_no_header and "V1" not in expectations.categories:
        # The reader's names V1, V2, ... mean nothing to the fit, so the columns go by position.
        inputs.blocks = {name: _drop_default_names(block) for name, block in inputs.blocks.items()}
    # A single file that is named after no block is one flat table with the columns of them all.
    input_names = set(map(normalize_label, inputs.blocks))
    is_flat = len(inputs.blocks) == 1 and input_names.isdisjoint(
        map(normalize_label, result.model.blocks)
    )

    try:
        data = inputs.to_user_data(is_flat)
        used = {
            name: data.get_table(name)
            for name in data.blocks
            if normalize_label(name) in expectations.block_names
        }
        if len(used) > 1:
            inputs.check_row_match(used, expectations.covariates, "impute")
        if _is_predicting(result.model, arguments):
            return _predict_and_score(get_record(result), data, arguments.predict)
        return _join_columns(result.transform(data, partial=arguments.partial))
    except DataError as error:
        raise DataError(_add_file_advice(str(error), result.model, inputs, is_flat)) from error


def _drop_default_names(block: object) -> object:
    """Mark a block as having no column names, if the reader made them up."""
    if not isinstance(block, pd.DataFrame) or block.columns[0] not in ("V1", "V2"):
        return block
    return replace(containers.as_table(block, "the file"), has_column_labels=False)


def _add_file_advice(message: str, model: Model, inputs: Inputs, is_flat: bool) -> str:
    """Return the message of an error about the new rows, in terms of files and flags."""
    message = message.replace("pass partial=True", "add --partial")
    indexes = [table.frame.index for name, table in inputs.tables.items() if name in inputs.blocks]
    if len(indexes) > 1 and to_label_set(indexes[0]).isdisjoint(to_label_set(indexes[1])):
        message += " If the files are of different individuals, apply the fit to each alone."
    input_names = set(map(normalize_label, inputs.blocks))
    absent = [
        b for b in model.blocks if b != model.response and normalize_label(b) not in input_names
    ]
    if absent and not is_flat:
        message += f"\nA file is named for its block as in {absent[0]}=FILE."
    return message


def _predict_and_score(record: FitRecord, data: object, block: str | None) -> pd.DataFrame:
    """Return a block's predictions, each level's probability as p.column[level], and the scores.

    If the data has the response, print how well it was predicted.
    """
    position = resolve_target_block(record.fitted, "apply", block)
    new_data = record.fitted.match_new_data(data, target=position)
    tables = new_data.select_available_predictors()
    new = record.fitted.preprocess(tables)
    encoding = record.predictor.get_target(position).encoding
    for message in new.rows.warnings:
        print_note(f"warning: {message}")
    predictors = join_labels(new.schema.block_names, 8)
    print_note(f"predicting {quote_label(record.model.blocks[position])} from {predictors}")

    # The expected value of a level's indicator is the probability of that level.
    expected = record.predict(position, new)
    expected_table = pd.DataFrame(expected, new.labels, encoding.variable_labels)
    probabilities = expected_table.loc[:, encoding.is_indicator].add_prefix("p.")
    if record.model.blocks[position] == record.model.response:
        try:
            _print_performance(score_predictions(record, new_data, tables, new, expected))
        except DataError as error:  # the predictions do not depend on the response
            print_note(f"warning: The predictions are not scored: {error}")

    scores = record.compute_scores(new, partial=True)
    names = [*new.schema.block_names, SUPER]
    score_tables = {
        name: pd.DataFrame(values, new.labels, record.component_names)
        for name, values in zip(names, [*scores.blocks, scores.consensus], strict=True)
    }
    return _join_columns(score_tables, [encoding.decode_table(expected, new.labels), probabilities])


def _print_performance(scores: pd.DataFrame | None) -> None:
    """Print any table of `Result.score` to standard error, since standard output is for CSV."""
    if scores is not None:
        table = tabulate_scores("Scores of the rows whose response is given", scores)
        print_note(render_text(Document("Predictive performance", tables=[table])))


def _join_columns(
    scores: Mapping[str, pd.DataFrame], predictions: Sequence[pd.DataFrame] = ()
) -> pd.DataFrame:
    """Return any predictions, the consensus as comp1, ..., then each block's as block.comp1, ..."""
    blocks = [table.add_prefix(f"{name}.") for name, table in scores.items() if name != SUPER]
    table = pd.concat([*predictions, scores[SUPER], *blocks], axis=1)
    if table.index.nlevels == 1:
        return table.rename_axis(
            "row" if table.index.name is None else label_to_text(table.index.name)
        )
    names = [
        f"row{k}" if name is None else label_to_text(name)
        for k, name in enumerate(table.index.names, 1)
    ]
    return table.rename_axis(names)


# Writing the table


def _check_output_file(path: str) -> Path:
    """Return the real path of a file of --out, or raise if it could not be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in _OUTPUT_SUFFIXES:
        raise SpecError(
            f"the name of a file of scores ends in {join_words(_OUTPUT_SUFFIXES, 'or')}, not "
            f"{quote_label(path)}."
        )
    if suffix == ".xlsx":
        import_optional("openpyxl", "excel", "Writing a workbook")
    return resolve_output_path(path)


def _write_table(table: pd.DataFrame, spec: str, path: str, sheet_name: str) -> None:
    """Write the table in the format that the file's suffix names."""
    target = _check_output_file(path)
    suffix = Path(path).suffix.lower()
    if suffix in _SEPARATORS:
        content = _to_delimited(table, _SEPARATORS[suffix]).encode(errors="backslashreplace")
    else:
        content = render_workbook(Document(sheet_name.capitalize()), spec, {sheet_name: table})
    with open_atomic(target) as file:
        file.write(content)


def _to_delimited(table: pd.DataFrame, separator: str = ",") -> str:
    """Return the table as delimited text, with any cell that looks like a formula escaped."""
    escaped = table.reset_index(allow_duplicates=True)
    escaped.columns = pd.Index([_escape_formula(label_to_text(name)) for name in escaped.columns])
    for j, dtype in enumerate(escaped.dtypes):
        if dtype.kind not in "biuf":
            escaped.isetitem(j, escaped.iloc[:, j].map(_escape_formula).array)
    text = escaped.to_csv(sep=separator, index=False, lineterminator="\n")
    if "\r" in text:  # the csv module quotes only the line endings that it writes itself
        text = escaped.to_csv(
            sep=separator, index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
        )
    return text


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would evaluate (CSV injection)."""
    if isinstance(cell, tuple):
        return label_to_text(cell)
    is_formula = isinstance(cell, str) and cell.startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
