"""Greedy placement of point labels, so that they neither overlap nor leave the axes.

This module subclasses a matplotlib class, so it is imported only when a plot needs it.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PathCollection
from matplotlib.text import Annotation, Text

from rcpca._linalg import Array

# A candidate position is a direction, in order of preference, and a distance in points.
_ANGLES = np.radians([0, 180, 90, 270, 40, 140, 320, 220, 20, 160, 340, 200, 65, 115, 295, 245])
_DISTANCES = (4, 10, 18, 28, 40)

_MAX_SAMPLED_POINTS = 4000


class LabelPlacer(Artist):
    """An invisible artist that moves annotations at draw time, when the size of the axes is final.

    The annotations are placed in order. With `above`, each must lie above its point.
    """

    zorder = 4  # below the annotations, so that it runs before they are drawn

    def __init__(self, annotations: Sequence[Annotation], above: bool) -> None:
        super().__init__()
        self.annotations = annotations
        self.above = above
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        """Move each annotation to its cheapest free position, or hide it if it has none."""
        if not isinstance(self.axes, Axes):
            return
        # All lengths are in pixels, and a box is (left, bottom, right, top).
        pixels_per_point = float(np.asarray(renderer.points_to_pixels(1.0)))
        anchors = self.axes.transData.transform([label.xy for label in self.annotations])
        axes_box = self.axes.bbox.extents
        clearance = 2.5 * pixels_per_point
        occupied = np.hstack([anchors - clearance, anchors + clearance])
        points = _sample_plotted_points(self.axes)

        unit_vectors = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
        directions = np.tile(unit_vectors, (len(_DISTANCES), 1))
        distances = np.repeat(_DISTANCES, len(_ANGLES))
        # The directions, scaled to end on the edge of the square [-1, 1]².
        edge_directions = directions / np.abs(directions).max(axis=1, keepdims=True)

        for label, anchor in zip(self.annotations, anchors, strict=True):
            label.set(visible=True, horizontalalignment="center", verticalalignment="center")
            size = np.array(Text.get_window_extent(label, renderer).size)
            half_size = size / 2 + 0.5 * pixels_per_point
            offsets = directions * distances[:, None] * pixels_per_point
            offsets += edge_directions * half_size
            lower = anchor + offsets - half_size
            upper = anchor + offsets + half_size

            is_allowed = ((lower >= axes_box[:2]) & (upper <= axes_box[2:])).all(axis=1)
            if self.above:
                is_allowed &= lower[:, 1] >= anchor[1]
            overlaps = (lower[:, None] < occupied[:, 2:]) & (upper[:, None] > occupied[:, :2])
            free = np.flatnonzero(is_allowed & ~overlaps.all(axis=2).any(axis=1))
            if not len(free):
                label.set_visible(False)
                continue

            # Covering an unlabelled point is allowed, but costs as much as 20 points of distance.
            covers = ((lower[free, None] < points) & (upper[free, None] > points)).all(axis=2)
            costs = np.minimum(covers.sum(axis=1), 3) + distances[free] / 20
            best = free[costs.argmin()]
            label.xyann = tuple(offsets[best] / pixels_per_point)
            occupied = np.vstack([occupied, np.append(lower[best], upper[best])])
            if label.arrow_patch is not None:
                label.arrow_patch.set_visible(bool(distances[best] > _DISTANCES[0]))


def _sample_plotted_points(ax: Axes) -> Array:
    """Return the pixel coordinates of the scatter points, thinned evenly if they are many."""
    offsets = [c.get_offsets() for c in ax.collections if isinstance(c, PathCollection)]
    points = np.vstack([np.empty((0, 2)), *map(np.asarray, offsets)])
    step = 1 + len(points) // _MAX_SAMPLED_POINTS
    return ax.transData.transform(points[::step])
