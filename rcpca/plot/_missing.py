"""Which rows have which blocks, and where the gaps are."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca._memory import within_memory
from rcpca._text import count
from rcpca.model.record import FitRecord
from rcpca.plot import _style
from rcpca.result import Result, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond these, several rows or variables share a cell of the picture.
_MOST_ACROSS, _MOST_DOWN = 400, 30

_NAMED_ROWS, _NAMED_BLOCKS = 50, 40


def missing_height(blocks: int) -> float:
    """Return the inches that so many blocks need."""
    return min(1.7 + 0.6 * blocks, 9)


@within_memory
def missing(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot a band for each block, with its variables down and the rows across. Gaps are dark.

    Rows that lack the same blocks stand together. Those that ``na`` left out come last, hatched.
    A fit that was saved without its data shows only the blocks of which a row lacks half or more.

    Parameters
    ----------
    result
        A fit, such as one with ``na=model``.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        What it was drawn on.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> blocks = {"gene": mice["gene"][:34], "lipid": mice["lipid"][3:]}
    >>> ax = rcpca.plot.missing(rcpca.fit("super ~ . | na=model, scale=true", blocks))
    """
    record = record_of(result, "plot.missing")
    rows, names = record.rows, record.model.blocks
    gaps = _gaps(record)
    absent = np.array([each.all(axis=1) for each in gaps])
    n, left_out = len(rows), rows.given[~rows.kept]
    order = np.lexsort([*absent, absent.sum(axis=0)])

    ax = _style.axes(ax, 8.5, missing_height(len(names)))
    for b, colour in enumerate(_style.block_colours(len(names))):
        cells, extent = _picture(gaps[b][order].T, colour), (0, n, b + 0.45, b - 0.45)
        ax.imshow(cells, extent=extent, aspect="auto", interpolation="nearest")
    total = n + len(left_out)
    if len(left_out):
        ax.axvspan(n, total, facecolor="white", edgecolor=_style.GREY, hatch="///", linewidth=0)
    ax.set(xlim=(0, total), ylim=(len(names) - 0.5, -0.5))
    step = math.ceil(len(names) / _NAMED_BLOCKS)
    between = "\n" if len(names) <= 12 else ": "
    labels = [
        name + between + _in_words(record, b, gaps[b]) for b, name in enumerate(_style.names(names))
    ]
    ax.set_yticks(range(len(names))[::step], labels[::step], fontsize=8, **_style.LITERAL)
    if total <= _NAMED_ROWS:
        row_names = _style.names([*rows.labels[order], *left_out], 14)
        ax.set_xticks(np.arange(total) + 0.5, row_names, rotation=90, size=7.5, **_style.LITERAL)
    ax.set_xlabel("rows, sorted by the blocks that they lack")
    ax.set_title(_title(record, absent), fontsize="medium")
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    return ax


def _gaps(record: FitRecord) -> list[Mask]:
    """Return each block's rows x variables; one column where only the whole block is known."""
    rows, training = record.rows, record.training
    if training is None and rows.observed is not None:
        return list(~rows.observed.T[..., None])
    none = np.zeros((len(rows), 1), dtype=bool)
    cells = None if training is None else training.gaps
    return [
        none if cells is None or p.stop == p.start else cells[:, p] for p in record.schema.places
    ]


def _picture(gaps: Mask, colour: object) -> Array:
    """Return a pale picture with dark gaps. Where cells are merged, a single gap still shows."""
    from matplotlib.colors import to_rgb

    shares: Array = gaps.astype(np.float32)
    for axis, most in enumerate((_MOST_DOWN, _MOST_ACROSS)):
        length = shares.shape[axis]
        starts = np.arange(min(length, most)) * length // min(length, most)
        sizes = np.expand_dims(np.diff(starts, append=length), 1 - axis)
        shares = np.add.reduceat(shares, starts, axis) / sizes
    darkness = np.where(shares > 0, 0.25 + 0.75 * shares, 0)[..., None]
    pale = 0.65 + 0.35 * np.array(to_rgb(colour))  # type: ignore[arg-type]
    return np.asarray(pale + darkness * (np.array(to_rgb(_style.INK)) - pale)).clip(0, 1)


def _in_words(record: FitRecord, b: int, gaps: Mask) -> str:
    counted = record.rows.gaps
    cells = 0 if counted is None else counted.cells.get(record.model.blocks[b], 0)
    if not cells:
        return "no gaps"
    if lacking := int(gaps.all(axis=1).sum()):
        return f"absent from {count(lacking, 'row')}"
    return count(cells, "gap")


def _title(record: FitRecord, absent: Mask) -> str:
    rows = record.rows
    title = f"{int(np.sum(~absent.any(axis=0))):,} of {len(rows):,} fitted rows have every block"
    if left_out := len(rows.given) - len(rows):
        title += f"; {left_out:,} more left out (hatched)"
    if rows.gaps is None or record.model.options.na == "drop":
        return title
    if record.training is None:
        return f"{title}\nSaved without its data: dark where a row lacks half of a block or more"
    return f"{title}\nGaps are dark"
