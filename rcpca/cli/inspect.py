"""`rcpca inspect`: show what is read from the files and what looks wrong, without fitting."""

import argparse
import math
import shlex

import pandas as pd

from rcpca._text import join_labels, label_to_text, quote_label, shorten
from rcpca.cli.console import write_output
from rcpca.cli.data import SelectedData, encode_selected, has_data, load_inputs, select_data
from rcpca.cli.files import Expectations
from rcpca.cli.inputs import Inputs
from rcpca.data.selection import find_long_format_hint
from rcpca.errors import DataError, RcpcaError
from rcpca.io.matching import find_unmatched_tables
from rcpca.io.table import is_symmetric
from rcpca.model.screening import screen_blocks
from rcpca.report.document import Document, TextTable, format_count
from rcpca.report.summary import Summary
from rcpca.spec.terms import SUPER
from rcpca.spec.values import quote_name

# The top left corner of each block is shown, for a limited number of blocks.
_N_PREVIEW_ROWS = 4
_N_PREVIEW_COLUMNS = 5
_MAX_PREVIEWS = 12

# Multiple factor analysis gives every variable, and every block, the same weight.
_SUGGESTED_METHOD = "method=mfa"


def run_inspect(arguments: argparse.Namespace) -> str:
    """Return the report on the data, with a command that fits it."""
    if not has_data(arguments):
        raise DataError("there is no data. Name its files, or try --dataset wine.")
    with load_inputs(arguments, Expectations(), _dry_run) as inputs:
        try:
            spec, warnings = _screen_and_suggest_spec(inputs, arguments)
        except RcpcaError:
            # Seeing what was read helps most when a fit would refuse it.
            write_output(f"{Summary(_make_report(inputs, []))}\n")
            raise
    command = f"rcpca fit {shlex.join([spec, *arguments.argv])}"
    return f"{Summary(_make_report(inputs, warnings))}\n\nTo start from:\n{command}"


def _dry_run(inputs: Inputs, arguments: argparse.Namespace) -> None:
    """Raise if the blocks cannot all be matched and encoded."""
    encode_selected(_select_all_blocks(inputs, arguments))


def _select_all_blocks(inputs: Inputs, arguments: argparse.Namespace) -> SelectedData:
    """Select every block. The blocks may lack some rows, but must be about the same individuals."""
    tables = {
        name: table
        for name, table in inputs.tables.items()
        if name in inputs.blocks and name not in inputs.auxiliary_sheets
    }
    na = "error" if find_unmatched_tables(tables) else "model"
    return select_data(inputs, arguments, f"{_make_formula(inputs)} | {_SUGGESTED_METHOD}, na={na}")


def _screen_and_suggest_spec(
    inputs: Inputs, arguments: argparse.Namespace
) -> tuple[str, list[str]]:
    """Return a spec that suits the data, and the warnings that screening the data gives."""
    selected = _select_all_blocks(inputs, arguments)
    blocks = encode_selected(selected)
    warnings = screen_blocks(blocks, selected.model, selected.tables.blocks)
    if hint := find_long_format_hint(selected.data):
        warnings.append(hint)
    options = [_SUGGESTED_METHOD]
    if min(blocks.values.shape) > 2 or blocks.kernel_inputs:
        options.append("ncomp=2")
    if blocks.missing is not None:
        options.append("na=model")
    return f"{_make_formula(inputs)} | {', '.join(options)}", warnings


def _make_formula(inputs: Inputs) -> str:
    """Return the formula of a consensus of all the blocks, with a kernel for a distance matrix."""
    terms = [
        f"K({quote_name(name)}, kernel=distance)"
        for name, frame in inputs.frames.items()
        if is_symmetric(frame) and not frame.to_numpy().diagonal().any()
    ]
    n_blocks = len(inputs.blocks.keys() - inputs.auxiliary_sheets.keys())
    if not terms or len(terms) < n_blocks:
        terms.append(".")
    return f"{SUPER} ~ {' + '.join(terms)}"


def _make_report(inputs: Inputs, warnings: list[str]) -> Document:
    """Return the report: the warnings, the facts, the blocks' sizes, and their previews."""
    frames = inputs.frames
    headers = ["block", "rows", "columns", "numeric", "text", "other", "missing", "incomplete rows"]
    sizes = [[name, *_count_contents(frame)] for name, frame in frames.items()]
    previews = [_make_preview(name, frames[name]) for name in list(frames)[:_MAX_PREVIEWS]]
    tables = [TextTable("Blocks", headers, sizes), *previews]
    return Document("What was read", warnings, _list_facts(inputs), tables)


def _list_facts(inputs: Inputs) -> list[tuple[str, str]]:
    """Return (heading, text) for the matching, the metadata, skipped sheets and text columns."""
    facts = []
    if inputs.match_note:
        facts.append(("Rows", inputs.match_note))
    if inputs.metadata is not None:
        columns = join_labels(inputs.metadata.columns, 20)
        facts.append(("Metadata", f"{columns}, for --by, a response, groups or adjust"))
    for name, reason in inputs.auxiliary_sheets.items():
        facts.append(("Skipped", f"the sheet {quote_label(name)}, which {reason}"))
    for name, frame in inputs.frames.items():
        text_columns = [column for column, dtype in frame.dtypes.items() if dtype.kind == "O"]
        if text_columns:
            facts.append(("Text", f"{join_labels(text_columns, 8)} in {quote_label(name)}"))
    return facts


def _count_contents(frame: pd.DataFrame) -> list[str]:
    """Return the formatted counts in one block's row of the table "Blocks"."""
    n_rows, n_columns = frame.shape
    kinds = [dtype.kind for dtype in frame.dtypes]
    n_numeric = sum(kind in "iuf" for kind in kinds)
    n_text = kinds.count("O")
    n_other = n_columns - n_numeric - n_text
    is_missing = frame.isna().to_numpy()
    n_missing = int(is_missing.sum())
    n_incomplete_rows = int(is_missing.any(axis=1).sum())
    counts = [n_rows, n_columns, n_numeric, n_text, n_other, n_missing, n_incomplete_rows]
    return [format_count(n) for n in counts]


def _make_preview(name: str, frame: pd.DataFrame) -> TextTable:
    """Return the top left corner of a block."""
    corner = frame.iloc[:_N_PREVIEW_ROWS, :_N_PREVIEW_COLUMNS]
    rows = [
        [label_to_text(label), *map(_format_cell, cells)]
        for label, cells in zip(corner.index, corner.to_numpy(object), strict=True)
    ]
    index_name = "(no labels)" if isinstance(frame.index, pd.RangeIndex) else frame.index.name
    headers = [label_to_text(index_name or ""), *map(label_to_text, corner.columns)]
    return TextTable(f"Top left of {quote_label(name)}", headers, rows)


def _format_cell(value: object) -> str:
    """Return a cell as short text, and "-" for a missing value."""
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.6g}"
    return "-" if value is None or value is pd.NA else shorten(str(value), 20)
