"""rcpca inspect: what is read from the files, and what looks wrong, with no fit."""

import argparse
import math
import shlex
from collections.abc import Iterator

import pandas as pd

from rcpca._text import listing, shorten, show, text_of
from rcpca.cli.console import put
from rcpca.cli.files import read_inputs
from rcpca.cli.inputs import Inputs
from rcpca.cli.remedies import offering_remedies
from rcpca.cli.selecting import Selection, encoded, select_from
from rcpca.data.select.long_tables import long_hint
from rcpca.errors import DataError, RcpcaError
from rcpca.io.meeting import strangers
from rcpca.io.names import is_symmetric
from rcpca.io.remedies.attempt import Attempt
from rcpca.model.screening import screen_blocks
from rcpca.report.document import Document, TextTable, whole_number
from rcpca.report.summary import Summary
from rcpca.spec.terms import SUPER
from rcpca.spec.values import quote

# The size of the corner that is shown, and the number of blocks that it is shown of.
_ROWS, _COLUMNS, _CORNERS = 4, 5, 12

# Every variable, and every block, gets the same weight: a multiple factor analysis.
_OPTIONS = "method=mfa"


def run_inspect(arguments: argparse.Namespace) -> str:
    """Return the report. What was read is shown also if a fit would refuse it."""
    with offering_remedies(arguments, _rehearse) as attempt:
        inputs = _inputs(arguments, attempt)
        try:
            spec, warnings = _screened(inputs, arguments)
        except RcpcaError:
            put(f"{Summary(_document(inputs, []))}\n")
            raise
    command = f"rcpca fit {shlex.join([spec, *arguments.words])}"
    return f"{Summary(_document(inputs, warnings))}\n\nTo start from:\n{command}"


def _inputs(arguments: argparse.Namespace, attempt: Attempt) -> Inputs:
    if (inputs := read_inputs(arguments, attempt)) is None:
        raise DataError("there is no data. Name its files, or try --dataset wine.")
    return inputs


def _rehearse(arguments: argparse.Namespace, trial: Attempt) -> None:
    encoded(_selected(_inputs(arguments, trial), arguments))


def _selected(inputs: Inputs, arguments: argparse.Namespace) -> Selection:
    """Take all the blocks. They may lack a few rows, but must be about the same individuals."""
    names = (inputs.blocks.keys() & inputs.tables.keys()) - inputs.asides.keys()
    na = "error" if strangers({name: inputs.tables[name] for name in names}) else "model"
    return select_from(inputs, arguments, f"{_formula(inputs)} | {_OPTIONS}, na={na}")


def _screened(inputs: Inputs, arguments: argparse.Namespace) -> tuple[str, list[str]]:
    """Return a spec that the data allows, and the warnings that a fit of it would give first."""
    selection = _selected(inputs, arguments)
    blocks = encoded(selection)
    warnings = screen_blocks(blocks, selection.model, selection.tables.blocks)
    if hint := long_hint(selection.data):
        warnings.append(hint)
    options = [_OPTIONS]
    if min(blocks.values.shape) > 2 or blocks.apart:
        options.append("ncomp=2")
    if blocks.gaps is not None:
        options.append("na=model")
    return f"{_formula(inputs)} | {', '.join(options)}", warnings


def _formula(inputs: Inputs) -> str:
    """Return a consensus of all the blocks, of which any distances are taken as such."""
    terms = [
        f"K({quote(name)}, kernel=distance)"
        for name, frame in _frames(inputs).items()
        if is_symmetric(frame) and not frame.to_numpy().diagonal().any()
    ]
    if len(terms) < len(inputs.blocks.keys() - inputs.asides.keys()):
        terms.append(".")
    return f"{SUPER} ~ {' + '.join(terms) or '.'}"


def _frames(inputs: Inputs) -> dict[str, pd.DataFrame]:
    return {name: b for name, b in inputs.blocks.items() if isinstance(b, pd.DataFrame)}


def _document(inputs: Inputs, warnings: list[str]) -> Document:
    frames = _frames(inputs)
    headers = [
        "block",
        "rows",
        "columns",
        "of numbers",
        "of text",
        "other",
        "gaps",
        "rows with gaps",
    ]
    tables = [TextTable("Blocks", headers, [_sizes(name, f) for name, f in frames.items()])]
    tables += [_corner(name, frame) for name, frame in list(frames.items())[:_CORNERS]]
    return Document("What was read", warnings, list(_facts(inputs)), tables)


def _facts(inputs: Inputs) -> Iterator[tuple[str, str]]:
    if inputs.meeting:
        yield "Rows", inputs.meeting
    if inputs.metadata is not None:
        yield (
            "Set aside",
            f"{listing(inputs.metadata.columns, 20)}, for --by, a response, groups or adjust",
        )
    for name, why in inputs.asides.items():
        yield "Passed over", f"the sheet {show(name)}, which {why}"
    for name, frame in _frames(inputs).items():
        if texts := [column for column, dtype in frame.dtypes.items() if dtype.kind == "O"]:
            yield "Text", f"{listing(texts, 8)} in {show(name)}"


def _sizes(name: str, frame: pd.DataFrame) -> list[str]:
    kinds, gaps = [dtype.kind for dtype in frame.dtypes], frame.isna().to_numpy()
    numbers, texts = sum(kind in "iuf" for kind in kinds), kinds.count("O")
    sizes = [*frame.shape, numbers, texts, len(kinds) - numbers - texts]
    return [name, *map(whole_number, [*sizes, int(gaps.sum()), int(gaps.any(axis=1).sum())])]


def _corner(name: str, frame: pd.DataFrame) -> TextTable:
    corner = frame.iloc[:_ROWS, :_COLUMNS]
    lines = zip(corner.index, corner.to_numpy(object), strict=True)
    rows = [[text_of(label), *map(_cell, cells)] for label, cells in lines]
    lead = "(no labels)" if isinstance(frame.index, pd.RangeIndex) else frame.index.name or ""
    headers = [text_of(lead), *map(text_of, corner.columns)]
    return TextTable(f"Top left of {show(name)}", headers, rows)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.6g}"
    return "-" if value is None or value is pd.NA else shorten(str(value), 20)
