"""The command's files as a mapping of blocks."""

import os
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from pathlib import Path

import pandas as pd

from rcpca._text import show
from rcpca.errors import DataError
from rcpca.files.opening import open_tables
from rcpca.files.sheet import Hints


def read_blocks(
    arguments: Sequence[str], hints: Hints, say: Callable[[str], None]
) -> dict[str, object]:
    """Read each FILE or NAME=FILE, and `say` what was decided.

    A sheet that cannot be read stands as its error, which is raised only if the spec uses it.
    """
    blocks: dict[str, object] = {}
    for argument in arguments:
        name, equals, path = argument.partition("=")
        if not equals or os.path.exists(argument):
            name, path = "", argument
        tables = open_tables(path, hints)
        if name and len(tables) > 1:
            raise DataError(
                f"{show(path)} has several sheets, which name its blocks; drop {name}=."
            )
        for sheet, load in tables.items():
            block = sheet if len(tables) > 1 else name or Path(path).stem
            if block in blocks:
                raise DataError(f"two tables are called {show(block)}. Name them as NAME=FILE.")
            try:
                frame = load()
            except DataError as error:
                if len(tables) == 1:
                    raise
                blocks[block] = error
                continue
            for note in frame.attrs["notes"]:
                say(f"read {note}")
            blocks[block] = frame
    frames = {name: block for name, block in blocks.items() if isinstance(block, pd.DataFrame)}
    if hints.ids != ():
        _check_unlabelled(frames)
    return blocks | _with_comparable_labels(frames)


def _check_unlabelled(frames: Mapping[str, pd.DataFrame]) -> None:
    """Refuse to match rows by position where the files show that it would go wrong."""
    bare = {name: f for name, f in frames.items() if isinstance(f.index, pd.RangeIndex)}
    for (a, one), (b, other) in combinations(bare.items(), 2):
        if one.attrs["skipped"] != other.attrs["skipped"]:
            raise DataError(
                f"{show(a)} and {show(b)} have no row labels, and have empty rows in different "
                "places, so their rows may not line up. Write NA in such rows, or remove them."
            )
        for column in one.columns[:1].intersection(other.columns[:1]):
            ours, theirs = one[column], other[column]
            if ours.is_unique and theirs.is_unique and ours.isin(theirs).mean() > 0.5:
                raise DataError(
                    f"{show(a)} and {show(b)} both start with the column {show(column)}, which "
                    "looks like their row labels. Say so with --id, or deny it with --no-id."
                )


def _with_comparable_labels(frames: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """A file cannot say whether 7 is a number or a name, so if any label is text, all are."""
    if all(frame.index.dtype.kind == "i" for frame in frames.values()):
        return dict(frames)
    return {
        name: frame
        if isinstance(frame.index, pd.RangeIndex)
        else frame.set_axis(frame.index.map(str))
        for name, frame in frames.items()
    }
