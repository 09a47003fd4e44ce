"""The plot of a fit's pattern of missing values and missing blocks."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca._memory import reports_memory_error
from rcpca._text import pluralize
from rcpca.model.record import FitRecord
from rcpca.plot import _style
from rcpca.plot._style import LITERAL_TEXT
from rcpca.result import Result, get_record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The largest image of a block, variables x rows. In a larger block several values share a pixel.
_MAX_IMAGE_SHAPE = (30, 400)

_MAX_ROW_LABELS = 50
_MAX_BLOCK_LABELS = 40


@reports_memory_error
def missing(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the missing values, dark, in a band of variables x rows for each block.

    Rows that lack the same blocks are adjacent. Rows that ``na`` excluded come last, hatched. A fit
    that was saved without its data shows only where a row lacks a block.

    Parameters
    ----------
    result
        A fit, such as one with ``na=model``.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> blocks = {"gene": mice["gene"][:34], "lipid": mice["lipid"][3:]}
    >>> ax = rcpca.plot.missing(rcpca.fit("super ~ . | na=model, scale=true", blocks))
    """
    record = get_record(result, "plot.missing")
    rows = record.rows
    masks = _get_missing_masks(record)
    is_absent = np.zeros((len(masks), len(rows)), dtype=bool)
    if rows.observed_blocks is not None:
        is_absent = ~rows.observed_blocks.T
    order = np.lexsort([*is_absent, is_absent.sum(axis=0)])
    excluded = rows.all_labels[~rows.is_retained]
    n_blocks = len(masks)
    n_fitted = len(rows)
    n_rows = n_fitted + len(excluded)

    ax = _style.prepare_axes(ax, 8.5, compute_missing_height(n_blocks))
    for b, colour in enumerate(_style.get_block_colours(record)):
        image = _mask_to_image(masks[b][order].T, colour)
        extent = (0, n_fitted, b + 0.45, b - 0.45)
        ax.imshow(image, extent=extent, **_style.CELL_IMAGE)
    if len(excluded):
        ax.axvspan(
            n_fitted, n_rows, facecolor="white", edgecolor=_style.GREY, hatch="///", linewidth=0
        )
    ax.set(xlim=(0, n_rows), ylim=(n_blocks - 0.5, -0.5))

    names = _style.format_labels(record.model.blocks)
    separator = "\n" if n_blocks <= _style.MAX_DISTINCT_BLOCKS else ": "
    ticks = range(0, n_blocks, math.ceil(n_blocks / _MAX_BLOCK_LABELS))
    labels = [names[b] + separator + _describe_missing(record, b, is_absent[b]) for b in ticks]
    ax.set_yticks(ticks, labels, fontsize=8, **LITERAL_TEXT)
    if n_rows <= _MAX_ROW_LABELS:
        row_labels = _style.format_labels([*rows.labels[order], *excluded], 14)
        ax.set_xticks(np.arange(n_rows) + 0.5, row_labels, rotation=90, size=7.5, **LITERAL_TEXT)
    ax.set_xlabel("rows, sorted by their missing blocks")
    ax.set_title(_format_title(record, is_absent), fontsize="medium")
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    return ax


def compute_missing_height(n_blocks: int) -> float:
    """Return the height, in inches, of the figure of `missing`."""
    return min(1.7 + 0.6 * n_blocks, 9)


def _get_missing_masks(record: FitRecord) -> list[Mask]:
    """Return each block's mask of missing values, rows x variables.

    A mask has a single column if the block has no variables, if nothing in the fit is missing, or
    if the fit was saved without its data.
    """
    rows = record.rows
    if record.training is None and rows.observed_blocks is not None:
        return list(~rows.observed_blocks.T[..., None])
    is_missing = None if record.training is None else record.training.missing
    masks = []
    for block_slice in record.schema.block_slices:
        if is_missing is None or block_slice.start == block_slice.stop:
            masks.append(np.zeros((len(rows), 1), dtype=bool))
        else:
            masks.append(is_missing[:, block_slice])
    return masks


def _mask_to_image(is_missing: Mask, colour: Any) -> Array:
    """Return an RGB image of a mask: a tint of `colour`, dark where values are missing.

    A large mask is averaged in bins, in which even a single missing value stays visible.
    """
    from matplotlib.colors import to_rgb

    proportions: Array = is_missing.astype(np.float32)
    for axis, max_bins in enumerate(_MAX_IMAGE_SHAPE):
        length = proportions.shape[axis]
        n_bins = min(length, max_bins)
        starts = np.arange(n_bins) * length // n_bins
        bin_sizes = np.expand_dims(np.diff(starts, append=length), 1 - axis)
        proportions = np.add.reduceat(proportions, starts, axis) / bin_sizes
    darkness = np.where(proportions > 0, 0.25 + 0.75 * proportions, 0)[..., None]
    tint = 0.65 + 0.35 * np.array(to_rgb(colour))
    black = np.array(to_rgb(_style.BLACK))
    return np.asarray(tint + darkness * (black - tint)).clip(0, 1)


def _describe_missing(record: FitRecord, b: int, is_absent: Mask) -> str:
    """Return how many rows lack block b or, if none does, how many values it lacks."""
    counts = record.rows.missing_counts
    n_missing = 0 if counts is None else counts.n_missing_by_block.get(record.model.blocks[b], 0)
    if not n_missing:
        return "complete"
    n_absent = int(is_absent.sum())
    if n_absent:
        return f"absent from {pluralize(n_absent, 'row')}"
    return pluralize(n_missing, "missing value")


def _format_title(record: FitRecord, is_absent: Mask) -> str:
    """Return the title: how many rows have every block, and what the shading means."""
    rows = record.rows
    n_complete = int(np.sum(~is_absent.any(axis=0)))
    n_excluded = len(rows.all_labels) - len(rows)
    title = f"{n_complete:,} of {len(rows):,} fitted rows have every block"
    if n_excluded:
        title += f"; {n_excluded:,} more excluded (hatched)"
    if rows.missing_counts is None or record.model.options.na == "drop":
        return title
    if record.training is None:
        return f"{title}\nSaved without its data: dark where a row lacks a block"
    return f"{title}\nMissing values are dark"
