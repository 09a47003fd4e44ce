"""`rcpca inspect`: show what is read from the files and what looks wrong, without fitting."""

import argparse
import math

import pandas as pd

from rcpca._text import join_labels, label_to_text, quote_label, shorten
from rcpca.cli.console import escape_lines, format_command, write_output
from rcpca.cli.data import SelectedData, encode_selected, has_data, load_inputs, select_data
from rcpca.cli.files import Expectations
from rcpca.cli.inputs import Inputs
from rcpca.cli.layouts import Advice, advise_on_features, advise_on_long_table, make_joining_code
from rcpca.data.blocks import Blocks
from rcpca.data.encoding import encode
from rcpca.data.long_format import find_long_format_hint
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
    """Return the report on the data, with a command that fits it or that mends its layout."""
    if not has_data(arguments):
        raise DataError("there is no data. Name its files, or try --dataset wine.")
    with load_inputs(arguments, Expectations(), _dry_run) as inputs:
        # A long table is not screened, since that would encode its identifiers as categories.
        advice = {
            name: advise_on_long_table(name, frame, arguments.by)
            for name, frame in _get_file_blocks(inputs).items()
        }
        if any(advice.values()):
            return _format_advice(inputs, arguments, advice)

        joining_advice = _advise_on_joining(inputs)
        try:
            spec, warnings = _screen_and_suggest_spec(inputs, arguments)
        except RcpcaError:
            # Seeing what was read helps most when a fit would refuse it.
            write_output(escape_lines(f"{Summary(_make_report(inputs, []))}{joining_advice}\n"))
            raise

    advice = {
        name: advise_on_features(name, frame) for name, frame in _get_file_blocks(inputs).items()
    }
    if any(advice.values()) and not joining_advice:
        return _format_advice(inputs, arguments, advice)
    command = format_command(["rcpca", "fit", spec, *arguments.argv])
    report = Summary(_make_report(inputs, warnings))
    return f"{report}{joining_advice}\n\nTo start from:\n{command}"


def _get_file_blocks(inputs: Inputs) -> dict[str, pd.DataFrame]:
    """Return the blocks that were read from files, without any sheets of notes."""
    return {
        name: frame
        for name, frame in inputs.frames.items()
        if name in inputs.tables and name not in inputs.auxiliary_sheets
    }


def _format_advice(
    inputs: Inputs, arguments: argparse.Namespace, advice: dict[str, Advice | None]
) -> str:
    """Return the report with the advice on each block, and a command that follows the advice."""
    needs_scope = len(inputs.blocks) > 1 or arguments.scope
    messages = []
    flags = []
    for name, block_advice in advice.items():
        if block_advice is None:
            continue
        messages.append(block_advice.message)
        if block_advice.flags and needs_scope:
            flags += ["--for", name]
        flags += block_advice.flags
    report = Summary(_make_report(inputs, messages))
    if not flags:
        return str(report)
    command = format_command(["rcpca", "inspect", *arguments.argv, *flags])
    return f"{report}\n\nTo look again:\n{command}"


def _advise_on_joining(inputs: Inputs) -> str:
    """Return a paragraph on how to join files of one sample each, or "" for other files."""
    code = None if inputs.files is None else make_joining_code(inputs.files)
    if code is None:
        return ""
    return (
        "\n\nIf each file has the counts of one sample, the rows above are features, and not\n"
        f"individuals. Join the files in Python, and inspect 'joined_counts.csv':\n{code}"
    )


def _dry_run(inputs: Inputs, arguments: argparse.Namespace) -> None:
    """Raise if the blocks cannot all be matched and encoded."""
    _encode(_select_all_blocks(inputs, arguments))


def _encode(selected: SelectedData) -> Blocks:
    """Encode the blocks, with the missing values that the suggested model will have."""
    if selected.model.options.na == "drop":
        return encode(selected.tables, selected.model, dense_reason=None)
    return encode_selected(selected)


def _select_all_blocks(inputs: Inputs, arguments: argparse.Namespace) -> SelectedData:
    """Select every block. The blocks may lack some rows, but must be about the same individuals."""
    tables = {
        name: table
        for name, table in inputs.tables.items()
        if name in inputs.blocks and name not in inputs.auxiliary_sheets
    }
    if find_unmatched_tables(tables):
        na = "error"
    elif _has_incomplete_distances(inputs):
        na = "drop"  # a distance matrix cannot be imputed
    else:
        na = "model"
    return select_data(inputs, arguments, f"{_make_formula(inputs)} | {_SUGGESTED_METHOD}, na={na}")


def _has_incomplete_distances(inputs: Inputs) -> bool:
    """Return True if a distance matrix lacks a row that another block has."""
    frames = _get_file_blocks(inputs).values()
    for matrix in filter(_is_distance_matrix, frames):
        if not all(frame.index.isin(matrix.index).all() for frame in frames):
            return True
    return False


def _is_distance_matrix(frame: pd.DataFrame) -> bool:
    return is_symmetric(frame) and not frame.to_numpy().diagonal().any()


def _screen_and_suggest_spec(
    inputs: Inputs, arguments: argparse.Namespace
) -> tuple[str, list[str]]:
    """Return a spec that suits the data, and the warnings that screening the data gives."""
    selected = _select_all_blocks(inputs, arguments)
    blocks = _encode(selected)
    warnings = screen_blocks(blocks, selected.model, selected.tables.blocks)
    if hint := find_long_format_hint(selected.data):
        warnings.append(hint)
    options = [_SUGGESTED_METHOD]
    if min(blocks.values.shape) > 2 or blocks.kernel_inputs:
        options.append("ncomp=2")
    if selected.model.options.na == "drop":
        options.append("na=drop")
    elif blocks.missing is not None:
        options.append("na=model")
    return f"{_make_formula(inputs)} | {', '.join(options)}", warnings


def _make_formula(inputs: Inputs) -> str:
    """Return the formula of a consensus of all the blocks, with a kernel for a distance matrix."""
    terms = [
        f"K({quote_name(name)}, kernel=distance)"
        for name, frame in inputs.frames.items()
        if _is_distance_matrix(frame)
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
