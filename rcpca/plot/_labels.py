"""Placing the names of points so that they neither overlap nor leave the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PathCollection
from matplotlib.text import Annotation, Text

# Directions in order of preference, and distances in points.
_ANGLES = np.radians([0, 180, 90, 270, 40, 140, 320, 220, 20, 160, 340, 200, 65, 115, 295, 245])
_DISTANCES = (4, 10, 18, 28, 40)


class Placer(Artist):
    """Moves annotations just before they are drawn, when the size of the axes is known at last."""

    zorder = 4

    def __init__(self, notes: Sequence[Annotation], above: bool) -> None:
        super().__init__()
        self.notes, self.above = notes, above
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        if not isinstance(self.axes, Axes):
            return
        pixel = float(np.asarray(renderer.points_to_pixels(1.0)))
        anchors = self.axes.transData.transform([note.xy for note in self.notes])
        frame = self.axes.bbox.extents
        taken = np.hstack([anchors - 2.5 * pixel, anchors + 2.5 * pixel])
        dots = self._dots(self.axes)
        directions = np.tile(
            np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_DISTANCES), 1)
        )
        distances = np.repeat(_DISTANCES, len(_ANGLES))[:, None]
        sides = directions / np.abs(directions).max(axis=1, keepdims=True)
        for note, anchor in zip(self.notes, anchors, strict=True):
            note.set(visible=True, horizontalalignment="center", verticalalignment="center")
            half = np.array(Text.get_window_extent(note, renderer).size) / 2 + 0.5 * pixel
            offsets = directions * distances * pixel + sides * half
            low, high = anchor + offsets - half, anchor + offsets + half
            inside = ((low >= frame[:2]) & (high <= frame[2:])).all(axis=1)
            inside &= (low[:, 1] >= anchor[1]) | (not self.above)
            hits = ((low[:, None] < taken[:, 2:]) & (high[:, None] > taken[:, :2])).all(axis=2)
            free = np.flatnonzero(inside & ~hits.any(axis=1))
            note.set_visible(len(free) > 0)
            if len(free):
                # Covering a point that has no name is allowed, but is worth a longer line to avoid.
                covered = ((low[free, None] < dots) & (high[free, None] > dots)).all(axis=2)
                costs = np.minimum(covered.sum(axis=1), 3) + distances[free, 0] / 20
                best = free[costs.argmin()]
                note.xyann = tuple(offsets[best] / pixel)
                taken = np.vstack([taken, np.append(low[best], high[best])])
                if note.arrow_patch is not None:
                    note.arrow_patch.set_visible(bool(distances[best, 0] > _DISTANCES[0]))

    @staticmethod
    def _dots(ax: Axes) -> Any:
        """Return where the plotted points are, in pixels; a sample of them if they are many."""
        clouds = [c.get_offsets() for c in ax.collections if isinstance(c, PathCollection)]
        points = np.vstack([np.empty((0, 2)), *map(np.asarray, clouds)])
        return ax.transData.transform(points[:: 1 + len(points) // 4000])
