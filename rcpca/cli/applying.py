"""rcpca apply."""

import argparse
import sys
from dataclasses import replace

import pandas as pd

from rcpca._text import for_console, printable
from rcpca.cli.console import say
from rcpca.cli.files import check_not_inputs, read_inputs
from rcpca.cli.recognising import Recogniser
from rcpca.data.containers import as_table
from rcpca.data.respelling import plain
from rcpca.errors import DataError
from rcpca.exporting.scores import (
    as_delimited,
    check_scores_target,
    side_by_side,
    with_predictions,
    write_scores,
)
from rcpca.result import record_of
from rcpca.storing import load


def run_apply(arguments: argparse.Namespace) -> str | None:
    """Return the table, unless it is written to files."""
    targets = [check_scores_target(out) for out in arguments.out]
    check_not_inputs(targets, arguments, arguments.fit)
    result = load(arguments.fit)
    known = Recogniser(record_of(result))
    inputs = read_inputs(arguments, known.stays_whole, known.read)
    if inputs is None:
        raise DataError("there is no data. Name its files after the stored fit.")
    blocks = inputs.blocks
    is_headless = any(said.get("header") == "no" for said in arguments.reading.values())
    if is_headless and "V1" not in known.levels:  # so the columns go by position
        blocks.update({name: _without_names(block) for name, block in blocks.items()})
    # A lone file that is named after no block is one flat table with the columns of them all.
    given = set(map(plain, blocks))
    is_flat = len(blocks) == 1 and given.isdisjoint(map(plain, result.model.blocks))
    predicts = arguments.predict is not None or result.model.response is not None
    try:
        new = inputs.as_data(is_flat)
        if predicts:
            table = with_predictions(record_of(result), new, arguments.predict, say)
        else:
            table = side_by_side(result.transform(new, partial=arguments.partial))
    except DataError as error:
        message = str(error).replace("pass partial=True", "add --partial")
        absent = [b for b in result.model.blocks if plain(b) not in given]
        absent = [b for b in absent if b != result.model.response]
        if absent and not is_flat:
            message += f"\nA file is named for its block as in {absent[0]}=FILE."
        frames = [block for block in blocks.values() if isinstance(block, pd.DataFrame)]
        if any(len(known.levels.keys() & map(plain, frame.index)) > 1 for frame in frames):
            message += (
                "\nThe variables are in the rows, so the file looks transposed: add --transpose."
            )
        raise DataError(message) from None
    for out in arguments.out:
        write_scores(table, str(result.model), out, "predictions" if predicts else "scores")
        say(f"wrote {out}")
    if arguments.out:
        return None
    text = as_delimited(table).removesuffix("\n")
    if sys.stdout is not None and sys.stdout.isatty():  # a pipe gets the labels as they are
        text = "\n".join(map(printable, text.split("\n")))
    return for_console(text)


def _without_names(block: object) -> object:
    if not isinstance(block, pd.DataFrame) or block.columns[0] not in ("V1", "V2"):
        return block
    return replace(as_table(block, "the file"), has_columns=False)
