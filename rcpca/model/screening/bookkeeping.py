"""A few columns that are unlike the rest of their block, by their names or by counting the rows."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca._text import listing, show
from rcpca.data.schema import Schema
from rcpca.model.screening.evidence import Column, Prepared, Raw, column_of, label_of, leave_out
from rcpca.spec.model import Model

# The rest of a block is at least so many columns, and three quarters of it.
_MANY = 10

# In fewer rows a column may count up by chance. It takes twice as many if they are out of order.
_FEW_ROWS = 8

# More columns that count are measurements of that kind, such as ranks.
_MOST_COUNTING = 3

_NUMBER = re.compile(r"\d+(?:[.,]\d+)?(?:e[+-]\d+)?")
_NO_DIGITS = str.maketrans("", "", "0123456789")
_TAXON = re.compile(
    r"""\b[dkpcofgs]__ | D_\d__ | ^(?:bacteria|archaea|eukaryota|fungi)[;|]  # a lineage
    | ^(?:z?otu|asv)[\W_]*\d | ^[0-9a-f]{32}$ | ^[acgt]{30,}$  # a sequence, or its number or hash
    """,
    re.IGNORECASE | re.VERBOSE,
)
_NO_TAXON = re.compile(
    r"unassigned|unclassified|unidentified|unknown|unmapped|other|bacteria|archaea", re.IGNORECASE
)
_OF_THE_LAB = re.compile(
    r"(?<![a-z])(?:qc|flag|plate|well|batch|run|operator)(?![a-z])", re.IGNORECASE
)


def unlike_the_rest(raw: Raw) -> Iterator[str]:
    """Warn of the columns that are named apart from the rest, or that count the rows."""
    schema, counting = raw.blocks.schema, _counting(raw)
    for block in schema.names:
        if block != raw.model.response:
            kind, named = _named_apart(raw, block)
            counts = [column for column in counting if column.block == block]
            yield from _warning(kind, named, counts, schema, raw.model)


def counting_in_a_source(prepared: Prepared) -> Iterator[str]:
    """Warn of a column that has just the variance of 1, 2, ..., n, since no more is known of it."""
    blocks, schema, model = prepared.blocks, prepared.blocks.schema, prepared.model
    if blocks.source is None or (n := len(blocks)) < 2 * _FEW_ROWS:
        return
    for block, place, moments in zip(
        schema.names, schema.places, blocks.source.moments, strict=True
    ):
        found = np.flatnonzero(np.abs(moments.spreads / np.sqrt((n * n - 1) / 12) - 1) < 1e-10)
        if block != model.response:
            counts = [column_of(schema, place.start + j) for j in found]
            yield from _warning("", [], counts, schema, model)


def _warning(
    kind: str, named: list[Column], counts: list[Column], schema: Schema, model: Model
) -> Iterator[str]:
    if counts and len(counts) > min(_MOST_COUNTING, (schema.widths[counts[0].block] - 1) / 2):
        counts = []
    faults = []
    if named:
        verb = "is" if len(named) == 1 else "are"
        labels = listing((label_of(schema, column) for column in named), 10)
        faults.append(f"{labels} {verb} named unlike the other columns, which look like {kind}")
    if counts:
        verb = "counts" if len(counts) == 1 else "count"
        labels = listing(label_of(schema, column) for column in counts)
        faults.append(f"column {labels} {verb} the rows")
    if faults:
        columns = [*named, *counts]
        yield (
            f"In block {show(columns[0].block)}, {', and '.join(faults)}. Bookkeeping that stays "
            "among the variables can make a component, and cross-validation rewards it. If that is "
            f"what it is, {leave_out(columns, schema, model)}."
        )


def _named_apart(raw: Raw, block: str) -> tuple[str, list[Column]]:
    """Return what most of a block's columns are, and the few whose names say otherwise."""
    if raw.blocks.schema.widths[block] <= _MANY or not (names := raw.names.get(block)):
        return "", []
    if len(set("\n".join(names).translate(_NO_DIGITS).split("\n"))) == 1:  # which is quick to see
        return "", []
    kind, odd = "taxa", _among_taxa(names)
    if not odd:
        kind, odd = "wavelengths", _among_wavelengths(raw, block)
    if not odd:
        kind, odd = "measurements", _among_numbers(raw, block)
    return kind, [Column(block, j) for j in odd]


def _are_the_rest(number: int, names: dict[str, int]) -> bool:
    return number >= max(_MANY, 0.75 * len(names))


def _among_taxa(names: dict[str, int]) -> list[int]:
    if not any(map(_TAXON.search, list(names)[:: len(names) // 3 + 1])):
        return []
    odd = [j for name, j in names.items() if not (_TAXON.search(name) or _NO_TAXON.match(name))]
    return odd if _are_the_rest(len(names) - len(odd), names) else []


def _among_numbers(raw: Raw, block: str) -> list[int]:
    """A laboratory's notes, such as a QC flag, are categories in a block of numbers."""
    names, categories = raw.names[block], raw.blocks.schema.encodings[block].categories
    if not categories or not _are_the_rest(len(names) - len(categories), names):
        return []
    return [j for name, j in names.items() if j in categories and _OF_THE_LAB.search(name)]


def _among_wavelengths(raw: Raw, block: str) -> list[int]:
    """Most names differ only in a number, which runs along an axis: X900, X902, or 900 nm."""
    names = raw.names[block]
    shapes = [_NUMBER.sub("0", name) for name in names]
    sizes = Counter(shapes)
    usual = max(sizes, key=sizes.__getitem__)
    if len(sizes) == 1 or "0" not in usual:
        return []
    odd = [j for j, shape in zip(names.values(), shapes, strict=True) if sizes[shape] < _MANY]
    if not odd or not _are_the_rest(len(names) - len(odd), names):
        return []
    along = [name for name, shape in zip(names, shapes, strict=True) if shape == usual]
    axis = np.array([float(_NUMBER.findall(name)[-1].replace(",", ".")) for name in along])
    steps = np.diff(axis)
    if not ((steps > 0).all() or (steps < 0).all()):
        return []
    only_numbers_them = axis.min() < 100 and np.median(np.abs(steps)) == 1  # as in gene1, gene2
    return odd if not only_numbers_them or _is_smooth(raw, block, [names[a] for a in along]) else []


def _is_smooth(raw: Raw, block: str, along: list[int]) -> bool:
    """Whether neighbouring columns are nearly the same, as they are in a spectrum."""
    if raw.blocks.source is not None:
        return False
    x = np.column_stack([raw.values_of(Column(block, j))[:200, 0] for j in along[:_MANY]])
    return bool(np.median(np.diagonal(np.corrcoef(x.T), 1)) > 0.98)


def _counting(raw: Raw) -> list[Column]:
    """Return the columns that number the rows, or sets of as many replicates."""
    blocks, probe, n = raw.blocks, raw.probe, len(raw.blocks)
    if n < _FEW_ROWS or (fractional := np.abs(probe[1] - np.rint(probe[1])) > 0).all():
        return []
    ranges = np.fmax.reduce(probe) - np.fmin.reduce(probe)
    suspects = np.flatnonzero(~fractional & (ranges >= _FEW_ROWS - 3) & (ranges < 2 * n))
    if len(suspects) > 2 * _MANY:  # counts or ratings, of which only each block's ends are read
        owners = np.searchsorted([place.stop for place in blocks.schema.places], suspects, "right")
        is_inside = owners[:-6] == owners[6:]
        suspects = np.delete(suspects, 3 + np.flatnonzero(is_inside))
    counts = _count_in_order(blocks.values[:200, suspects])
    if n >= 2 * _FEW_ROWS and (wide := ranges[suspects] > n / 4).any():
        ordered = np.sort(blocks.values[:, suspects[wide]], axis=0)
        counts[wide] |= (ordered[1:] - ordered[:-1] == 1).all(axis=0)
    return [column_of(blocks.schema, j) for j in suspects[counts]]


def _count_in_order(x: Array) -> Mask:
    """Whether each column goes 1, 2, 3 or 1, 1, 2, 2, but for a few skips or new starts."""
    steps = x[1:] - x[:-1]
    ones = np.abs(np.where(np.abs(steps) == 1, steps, 0).sum(axis=0))  # up or down, but not both
    counts = (ones >= _FEW_ROWS - 1) & (ones >= 0.75 * (steps != 0).sum(axis=0))
    for j in np.flatnonzero(counts):  # a measurement by which the rows are sorted repeats unevenly
        runs = np.diff(np.flatnonzero(steps[:, j]))
        counts[j] = np.bincount(runs).max() >= 0.9 * len(runs)
    return np.asarray(counts)
