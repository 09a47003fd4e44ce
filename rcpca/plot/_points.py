"""Rows as points, coloured by their groups or by a number."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions
from rcpca.data.align.outside import along, is_quantity
from rcpca.errors import DataError
from rcpca.inference.bootstrap import ellipses_of
from rcpca.model.record import FitRecord
from rcpca.model.signature import observed_response
from rcpca.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_GROUPS = 2 * _style.MOST_IN_LEGEND


def colouring_of(record: FitRecord, by: object) -> pd.Series | None:
    """Return `by` for the fit's rows, or else any response that colours can tell apart."""
    if by is not None:
        return along(by, record.rows, "by")
    response = observed_response(record)
    if response is None or is_quantity(response) or response.nunique() <= _MOST_GROUPS:
        return response
    return None


def by_or_classes(record: FitRecord, by: object) -> pd.Series | None:
    """Return the same, but of a response only classes that are in memory."""
    training, response = record.training, record.model.response
    is_at_hand = response is not None and training is not None and training.source is None
    if by is None and not (is_at_hand and 0 in record.schema.encodings[str(response)].categories):
        return None
    return colouring_of(record, by)


def categories_in(values: pd.Series) -> tuple[list[Any], Positions]:
    """Return the groups, and each row's number among them; -1 if it has none."""
    grouped = values.astype("category").cat.remove_unused_categories()
    return list(grouped.cat.categories), np.asarray(grouped.cat.codes, np.intp)


def groups_in(values: pd.Series) -> tuple[list[Any], Positions]:
    """Return the same, if colours can tell them apart."""
    categories, codes = categories_in(values)
    if len(categories) > _MOST_GROUPS:
        raise DataError(f"by has {len(categories):,} groups, too many to tell apart. Merge some.")
    return categories, codes


def draw_points(
    ax: Axes,
    points: Array,
    groups: pd.Series | None,
    ellipses: bool,
    shown: Mask | None = None,
    bar: bool = True,
) -> list[_style.Entry]:
    """Draw rows, coloured by any groups, and return the entries of their legend.

    Where only some rows are `shown`, the colours are still those of all.
    """
    shown = np.ones(len(points), dtype=bool) if shown is None else shown
    style: dict[str, Any] = _style.point_style(len(points)) | {"zorder": 3}
    if groups is None:
        ax.scatter(*points[shown].T, color=_style.INK, **style)
        return []
    if is_quantity(groups):
        numbers = groups.to_numpy(dtype=float, na_value=np.nan)
        ax.scatter(*points[np.isnan(numbers) & shown].T, color=_style.GREY, **style)
        style |= {"cmap": "viridis", "vmin": np.nanmin(numbers), "vmax": np.nanmax(numbers)}
        dots = ax.scatter(points[shown, 0], points[shown, 1], c=numbers[shown], **style)
        if bar:
            scale = ax.figure.colorbar(dots, ax=ax)
            name = "" if groups.name is None else _style.name(groups.name)
            scale.set_label(name, **_style.LITERAL)
            if scale.solids is not None:
                scale.solids.set_alpha(1)
        return []
    categories, codes = groups_in(groups)
    entries = _style.group_entries(categories)
    for code, (_, colour, marker) in enumerate(entries):
        own = points[(codes == code) & shown]
        ax.scatter(*own.T, color=colour, marker=marker, **style)
        if ellipses and len(own) > 2:
            shape = ellipses_of(np.cov(own.T)[None], -2 * np.log(0.05))
            draw_ellipse(ax, own.mean(axis=0), [each[0] for each in shape], colour, 0.07)
    if (codes < 0).any():
        ax.scatter(*points[(codes < 0) & shown].T, color=_style.GREY, **style)
        entries.append(("missing", _style.GREY, "o"))
    return entries


def draw_ellipse(ax: Axes, centre: Any, shape: Any, colour: Any, shade: float) -> None:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Ellipse

    width, height, angle = shape
    colours = {"facecolor": to_rgba(colour, shade), "edgecolor": to_rgba(colour, 0.7)}
    ax.add_patch(Ellipse(centre, width, height, angle=angle, zorder=3.5, linewidth=0.8, **colours))
