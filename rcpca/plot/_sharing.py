"""Which blocks share which rotated component."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rcpca._arguments import instance
from rcpca._memory import within_memory
from rcpca.inference.rotate import Rotation
from rcpca.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In inches: the least cell that holds its number, and the least line that holds a name.
_CELL, _LINE = np.array([0.4, 0.17]), 0.14


def sharing_size(rotation: Rotation) -> tuple[float, float]:
    """Return the inches that its table needs."""
    blocks, components = rotation.active.shape
    return min(3.8 + 0.62 * components, 12), min(2 + 0.32 * blocks, 12)


@within_memory
def sharing(rotation: Rotation, *, ax: Axes | None = None) -> Axes:
    """Plot the share of each block's variance that each rotated component explains.

    A cell is shaded only where the component is active in the block.

    Parameters
    ----------
    rotation
        What `rcpca.rotate` returned.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        What it was drawn on.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> ax = rcpca.plot.sharing(rcpca.rotate(rcpca.fit("super ~ . | method=mfa, ncomp=3", wine)))
    """
    table = instance(rotation, Rotation, "plot.sharing", "rotate").explained_variance
    shares, active = table.to_numpy(), rotation.active.to_numpy()
    ax = _style.axes(ax, *sharing_size(rotation))
    from matplotlib import colormaps, colors, ticker

    # The scale starts at a clear blue, so that the weakest active cell differs from a blank one.
    blues = colors.ListedColormap(colormaps["Blues"](np.linspace(0.25, 1, 200)))
    cells, most = np.ma.masked_where(~active, shares), shares.max() or 1
    image = ax.imshow(cells, blues, vmin=0, vmax=most, aspect="auto", interpolation="nearest")
    scale = ax.figure.colorbar(image, ax=ax, format=ticker.PercentFormatter(1))
    scale.set_label("of the block's variance")
    cell = np.subtract(_style.inches(ax), (2.2, 1.1)).clip(0.5) / shares.shape[::-1]
    if (cell >= _CELL).all():
        for b, h in np.ndindex(shares.shape):
            text, ink = f"{shares[b, h]:.{int(shares[b, h] < 0.095)}%}", _style.INK
            if not active[b, h]:
                ink = "#777777"
            elif shares[b, h] > 0.5 * most:
                ink = "white"
            ax.text(h, b, text, ha="center", va="center", color=ink, fontsize=8.5)
        ax.hlines(np.arange(1, len(shares)) - 0.5, -0.5, shares.shape[1] - 0.5, "white")
        ax.vlines(np.arange(1, shares.shape[1]) - 0.5, -0.5, len(shares) - 0.5, "white")
    across, down = np.ceil(_LINE / cell).astype(int)
    turn = 0 if cell[0] > 0.55 else 90
    ax.set_xticks(range(shares.shape[1])[::across], table.columns[::across], rotation=turn)
    ax.set_yticks(range(len(shares))[::down], _style.names(table.index)[::down], **_style.LITERAL)
    ax.tick_params(length=0, labelsize="small")
    ax.spines[:].set_visible(False)
    ax.set_title("Rotated components, shaded where active", fontsize="medium")
    return ax
