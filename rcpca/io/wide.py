"""Blocks from the columns of one table: every few of them, or those that start alike."""

import re

import pandas as pd

from rcpca._text import count, did_you_mean, listing, shared_start, show
from rcpca.errors import DataError
from rcpca.io.hints import Grouping
from rcpca.io.sheet import text_columns
from rcpca.io.values import share_of_numbers

_SIGNS = " _.:-"


def blocks_of(frame: pd.DataFrame, grouping: Grouping, where: str) -> list[str]:
    """Return the block of each column; "" for one that is in none."""
    names = [str(name) for name in frame.columns]
    if isinstance(grouping, tuple):
        return _by_prefix(names, grouping, where)
    # Text is no coordinate, but a few cells of it among numbers are for `fit` to point out.
    texts = {j for j in text_columns(frame) if share_of_numbers(frame.iloc[:, j]) < 0.5}
    places, size = [j for j in range(len(names)) if j not in texts], grouping
    if not places or len(places) % size:
        raise DataError(
            f"{where} has {count(len(places), 'column')} of numbers "
            f"({listing(names[j] for j in places)}), which do not make blocks of {size}. Exclude "
            "those that are in no block."
        )
    groups = [places[k : k + size] for k in range(0, len(places), size)]
    blocks = [""] * len(names)
    for group, block in zip(groups, _named([[names[j] for j in g] for g in groups]), strict=True):
        for j in group:
            blocks[j] = block
    return blocks


def _named(groups: list[list[str]]) -> list[str]:
    """Name each block by what its columns share, as Anna in X_Anna and Y_Anna, or by number."""
    starts = [shared_start(names) for names in groups]
    ends = [shared_start([name[::-1] for name in names])[::-1] for names in groups]
    first_words = [re.sub(rf"[^{_SIGNS}]*$", "", start) for start in starts]
    for shared in (first_words, starts, ends):
        names = [name.strip(_SIGNS) for name in shared]
        if len(set(names)) == len(names) and all(name[:1].isalpha() for name in names):
            return names
    return [f"block{k}" for k in range(1, len(groups) + 1)]


def _by_prefix(names: list[str], prefixes: tuple[str, ...], where: str) -> list[str]:
    if len(prefixes) == 1 and not re.search(r"[^\W_]", sign := prefixes[0]):
        blocks = [name.partition(sign)[0] if sign in name else "" for name in names]
        if not any(blocks):
            raise DataError(
                f"no column of {where} has {show(sign)} in its name ({listing(names, 3)}). Give "
                "as prefix the sign that ends the name of a block, or a list of those names."
            )
        return blocks
    longest_first = sorted(prefixes, key=len, reverse=True)
    found = [next((p for p in longest_first if name.startswith(p)), "") for name in names]
    for prefix in prefixes:
        if prefix not in found:
            raise DataError(
                f"no column of {where} starts with {show(prefix)}{did_you_mean(prefix, names)}"
            )
    return [prefix.rstrip(_SIGNS) or prefix for prefix in found]
