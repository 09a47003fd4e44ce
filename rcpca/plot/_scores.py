"""Score plots: the rows as points, coloured by group or by a numeric variable."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcpca._arguments import check_integer, parse_component, parse_component_pair
from rcpca._linalg import Array, Indices, Mask, find_largest_abs, safe_divide
from rcpca._memory import reports_memory_error
from rcpca._text import quote_label
from rcpca.data.alignment import align_variable, is_quantitative
from rcpca.errors import DataError, SpecError
from rcpca.inference.bootstrap import Bootstrap, check_bootstrap
from rcpca.inference.display_statistics import EllipseGeometry, compute_data_ellipse, correlate_pair
from rcpca.inference.original import get_original
from rcpca.inference.rotate import Rotation
from rcpca.model.record import FitRecord
from rcpca.model.signature import get_observed_response
from rcpca.plot import _style
from rcpca.plot._style import LITERAL_TEXT, LegendEntry
from rcpca.report.document import format_percent
from rcpca.result import Result, get_record
from rcpca.spec.terms import SUPER

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_HUE_GROUPS = _style.MAX_LEGEND_ENTRIES
_MAX_PANELS = 24

# The number of grid columns, by number of panels. Any other number of panels gets four columns.
_PANEL_COLUMNS = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 9: 3}


@reports_memory_error
def scores(
    result: Result | Rotation,
    components: tuple[int, int] | None = None,
    *,
    by: object = None,
    ellipses: bool = True,
    partial: bool = False,
    bootstrap: Bootstrap | None = None,
    block: str = "super",
    labels: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the rows' scores on two components, or a fit's only component against row order.

    Parameters
    ----------
    result
        A fit, or a Rotation.
    components
        The two components, counted from 1. By default, the first two.
    by
        A value for each row, as a Series matched by label or a sequence in row order. A numeric
        variable with more than ten distinct values gives a colour scale, and any other gives
        groups. By default, the classes of the response, if there is one.
    ellipses
        Whether to draw each group's data ellipse, which would hold 95% of its rows if they were
        normally distributed. It uses the row weights.
    partial
        Whether to join each row to its partial points, one for each block, whose mean it is. With
        more than 40 rows, only the labelled rows get partial points.
    bootstrap
        A bootstrap of blocks, whose confidence regions are drawn.
    block
        The block whose components are plotted, or ``"super"`` for the consensus.
    labels
        How many of the outermost rows to label. By default all of up to 40 rows, and otherwise 10.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.scores(result, by=wine.metadata["Label"])
    """
    rotation = None
    if isinstance(result, Rotation):
        if partial or bootstrap is not None or block != SUPER:
            raise SpecError(
                "partial, bootstrap and block apply only to the unrotated fit: pass "
                "rotation.result."
            )
        rotation = get_original(result)
        result = rotation.result
    record = get_record(result, "plot.scores")
    b = _style.get_block_index(record, block)
    values, axis_labels = get_scores(record, b, rotation)
    component_indices = _choose_components(components, values.shape[1])
    is_1d = len(component_indices) == 1
    if (partial or bootstrap is not None) and (b >= 0 or is_1d):
        raise SpecError(
            "partial points and confidence regions need two components of the superblock."
        )
    n_rows = len(record.rows)
    has_few_rows = n_rows <= _style.MAX_LABELLED_ROWS
    if labels is None:
        labels = n_rows if has_few_rows else 10
    n_labels = check_integer("labels", labels, 0)
    hue = _resolve_score_hue(record, by)
    regions = None
    if bootstrap is not None:
        component_numbers = (component_indices[0] + 1, component_indices[1] + 1)
        regions = check_bootstrap(bootstrap, result).regions(component_numbers)
    partial_scores = None
    if partial:
        partial_scores = record.row_statistics.partial_scores[:, :, component_indices]

    points = values[:, component_indices]
    standardized = _scale_scores(points, record)
    labelled = find_largest_abs(np.hypot.reduce(np.abs(standardized), axis=1), n_labels)
    # The rows that get partial points or a confidence region.
    detailed = list(range(n_rows)) if has_few_rows else labelled
    if is_1d:
        points = _append_row_numbers(points)

    ax = _style.prepare_axes(ax, 7, 5.2)
    entries = draw_points(ax, points, hue)
    if ellipses and not is_1d:
        _draw_group_ellipses(ax, points, hue, record.rows.sample_weight)
    if partial_scores is not None:
        _draw_partial_points(ax, record, partial_scores[:, detailed], points[detailed])
        entries += _style.make_predictor_entries(record, ".")
    if regions is not None:
        for region in regions.to_numpy()[detailed]:
            _draw_ellipse(ax, EllipseGeometry(*region), _style.BLACK, face_alpha=0.03)
    _style.draw_origin_lines(ax, horizontal=not is_1d)
    _style.add_legend(ax, entries, None if hue is None or partial else hue.name)
    _style.highlight_points(ax, points[labelled], n_rows)
    _style.label_points(ax, points[labelled], list(record.rows.labels[labelled]))
    ax.set_xlabel(axis_labels[component_indices[0]], **LITERAL_TEXT)
    ax.set_ylabel("row" if is_1d else axis_labels[component_indices[1]], **LITERAL_TEXT)
    ax.margins(0.08)
    if is_1d:
        ax.locator_params(axis="y", integer=True)
    ax.autoscale_view()
    return ax


@reports_memory_error
def block_scores(
    result: Result,
    blocks: tuple[str, str] | None = None,
    component: int = 1,
    *,
    by: object = None,
    ellipses: bool = True,
    labels: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """Plot one block's component against another block's, with their correlation.

    Parameters
    ----------
    result
        A fit.
    blocks
        Two block names, of which one may be ``"super"``. By default, the first two predictors.
    component
        The component, counted from 1.
    by, ellipses
        As for `scores`.
    labels
        How many rows to label: those on which the two blocks disagree most.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.block_scores(result, ("rest", "taste"))
    """
    record = get_record(result, "plot.block_scores")
    h = parse_component(component, len(record.component_names))
    if blocks is None:
        candidates = [record.model.blocks[b] for b in record.fitted.predictor_blocks]
        candidates.append(record.model.response or SUPER)
        blocks = (candidates[0], candidates[1])
    if not isinstance(blocks, list | tuple) or len(blocks) != 2 or blocks[0] == blocks[1]:
        raise SpecError(f"blocks must be two different names, not {quote_label(blocks)}.")
    pair = [_style.get_block_index(record, block) for block in blocks]
    all_scores = [*record.scores.blocks, record.scores.consensus]
    points = np.column_stack([all_scores[b][:, h] for b in pair])
    r = correlate_pair(points, record.rows.sample_weight)
    contrast = [1, -1] if r >= 0 else [1, 1]
    disagreement = _scale_scores(points, record) @ contrast
    labelled = find_largest_abs(disagreement, check_integer("labels", labels, 0))
    hue = _resolve_score_hue(record, by)

    ax = _style.prepare_axes(ax, 6.5, 5)
    entries = draw_points(ax, points, hue)
    if ellipses:
        _draw_group_ellipses(ax, points, hue, record.rows.sample_weight)
    _style.draw_origin_lines(ax)
    _style.add_legend(ax, entries, None if hue is None else hue.name)
    _style.highlight_points(ax, points[labelled], len(points))
    _style.label_points(ax, points[labelled], list(record.rows.labels[labelled]))
    ax.set_xlabel(_style.format_component_label(record, h, pair[0]), **LITERAL_TEXT)
    ax.set_ylabel(_style.format_component_label(record, h, pair[1]), **LITERAL_TEXT)
    ax.set_title(f"r = {r:.2f}, on the training rows", fontsize="medium")
    ax.margins(0.08)
    ax.autoscale_view()
    return ax


@reports_memory_error
def group_scores(
    result: Result,
    components: tuple[int, int] | None = None,
    *,
    by: object = None,
    panels: object = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot the scores in one panel for each group, on shared axes and with the other rows in grey.

    Parameters
    ----------
    result
        A fit.
    components, by
        As for `scores`.
    panels
        Each row's group, in the same form as `by`. By default, the groups of the option `groups`.
    ax
        Axes that the panels replace in their figure; by default, a new figure is created.

    Returns
    -------
    Figure
        The figure with the panels.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> figure = rcpca.plot.group_scores(result, panels=wine.metadata["Label"])
    """
    record = get_record(result, "plot.group_scores")
    values = record.scores.consensus
    component_indices = _choose_components(components, values.shape[1])
    is_1d = len(component_indices) == 1
    points = _append_row_numbers(values) if is_1d else values[:, component_indices]
    groups = record.schema.group_labels
    codes = record.rows.groups
    explained = None
    if panels is not None:
        groups, codes = _factorize(
            align_variable(panels, record.rows, "panels", require_complete=True)
        )
    elif codes is not None:
        explained = record.group_tables.explained_variance[:, component_indices]
    if codes is None or groups is None:
        raise SpecError("this fit has no groups. Add groups=NAME to its spec, or pass panels=.")
    n_groups = len(groups)
    if n_groups > _MAX_PANELS:
        raise DataError(
            f"{n_groups:,} groups are too many for one panel each; the limit is {_MAX_PANELS}. "
            "Pass fewer as panels=, or colour them with plot.scores(by=)."
        )
    hue = None if by is None else align_variable(by, record.rows, "by")

    n_grid_columns = _PANEL_COLUMNS.get(n_groups, 4)
    n_grid_rows = math.ceil(n_groups / n_grid_columns)
    size = (3.3 * n_grid_columns + 1.2, 3 * n_grid_rows + 0.3)
    figure, grid = _style.create_panel_grid(ax, size, n_grid_rows, n_grid_columns)
    first = None
    for g, label in enumerate(_style.format_labels(groups, 24)):
        panel = _style.prepare_axes(figure.add_subplot(grid[g], sharex=first, sharey=first))
        if first is None:
            first = panel
        in_group = codes == g
        is_top_right = g == n_grid_columns - 1
        panel.scatter(*points[~in_group].T, color="#E2E2E2", **_style.get_point_style(len(points)))
        entries = draw_points(panel, points, hue, visible=in_group, colourbar=is_top_right)
        _style.draw_origin_lines(panel, horizontal=not is_1d)
        title = f"{label}, n = {in_group.sum():,}"
        if explained is not None:
            title += "\nexplains " + " and ".join(map(format_percent, explained[g]))
        panel.set_title(title, fontsize="medium", **LITERAL_TEXT)
        if g + n_grid_columns >= n_groups:  # no panel lies below it
            panel.set_xlabel(record.component_names[component_indices[0]])
        if g % n_grid_columns == 0:
            panel.set_ylabel("row" if is_1d else record.component_names[component_indices[1]])
        if is_top_right:
            _style.add_legend(panel, entries, None if hue is None else hue.name)
    root_figure: Figure = figure.figure
    return root_figure


def get_scores(record: FitRecord, b: int, rotation: Rotation | None) -> tuple[Array, list[str]]:
    """Return the scores of block b (-1: the consensus) or of a rotation, and their axis labels."""
    if rotation is not None:
        return rotation.scores.to_numpy(), [f"rotated {name}" for name in rotation.scores]
    values = record.scores.consensus if b < 0 else record.scores.blocks[b]
    return values, [_style.format_component_label(record, h, b) for h in range(values.shape[1])]


def _choose_components(components: tuple[int, int] | None, ncomp: int) -> list[int]:
    """Return the indices of the two components to plot, or by default of a fit's only one."""
    if components is None and ncomp == 1:
        return [0]
    return parse_component_pair(components or (1, 2), ncomp)


def _scale_scores(points: Array, record: FitRecord) -> Array:
    """Divide each column of scores, whose weighted mean is 0, by its standard deviation."""
    return safe_divide(points, np.sqrt(record.rows.sample_weight @ points**2))


def _append_row_numbers(values: Array) -> Array:
    return np.column_stack([values, np.arange(1, len(values) + 1)])


def resolve_hue(record: FitRecord, by: object) -> pd.Series | None:
    """Return the hue, the variable that colours the rows: `by`, or by default the response.

    The result is None if there is neither, or if the response has too many classes for a legend.
    """
    if by is not None:
        return align_variable(by, record.rows, "by")
    response = get_observed_response(record)
    if response is None or is_quantitative(response) or response.nunique() <= _MAX_HUE_GROUPS:
        return response
    return None


def _resolve_score_hue(record: FitRecord, by: object) -> pd.Series | None:
    """Return `by`, or by default the response if it is categorical and the data is in memory."""
    if by is None:
        response = record.model.response
        if response is None or record.training is None or record.training.source is not None:
            return None
        if 0 not in record.schema.encodings[response].categories:
            return None
    return resolve_hue(record, by)


def _factorize(values: pd.Series) -> tuple[list[Any], Indices]:
    """Return the categories that occur, and each row's code, which is -1 for a missing value."""
    categorical = values.astype("category").cat.remove_unused_categories()
    return list(categorical.cat.categories), np.asarray(categorical.cat.codes, np.intp)


def factorize_hue(hue: pd.Series) -> tuple[list[Any], Indices]:
    """Return the groups of a categorical hue and each row's code. Too many groups are an error."""
    groups, codes = _factorize(hue)
    if len(groups) > _MAX_HUE_GROUPS:
        raise DataError(f"by has {len(groups):,} groups, too many to tell apart. Merge some.")
    return groups, codes


def draw_points(
    ax: Axes,
    points: Array,
    hue: pd.Series | None,
    *,
    visible: Mask | None = None,
    colourbar: bool = True,
) -> list[LegendEntry]:
    """Draw rows x 2 points, coloured by `hue`, and return the legend entries of any groups.

    Only the `visible` rows are drawn, but the colours are assigned from all rows. `colourbar`
    applies to a numeric hue.
    """
    if visible is None:
        visible = np.ones(len(points), dtype=bool)
    style: dict[str, Any] = _style.get_point_style(len(points)) | {"zorder": 3}
    if hue is None:
        ax.scatter(*points[visible].T, color=_style.BLACK, **style)
        return []

    if is_quantitative(hue):
        values = hue.to_numpy(dtype=float, na_value=np.nan)
        ax.scatter(*points[np.isnan(values) & visible].T, color=_style.GREY, **style)
        style |= {"cmap": "viridis", "vmin": np.nanmin(values), "vmax": np.nanmax(values)}
        collection = ax.scatter(points[visible, 0], points[visible, 1], c=values[visible], **style)
        if colourbar:
            bar = ax.figure.colorbar(collection, ax=ax)
            bar.set_label("" if hue.name is None else _style.format_label(hue.name), **LITERAL_TEXT)
            if bar.solids is not None:
                bar.solids.set_alpha(1)
        return []

    groups, codes = factorize_hue(hue)
    entries = _style.make_group_entries(groups)
    for code, entry in enumerate(entries):
        group_points = points[(codes == code) & visible]
        group_style: dict[str, Any] = {**style, "color": entry.colour, "marker": entry.marker}
        ax.scatter(*group_points.T, **group_style)
    if (codes < 0).any():
        ax.scatter(*points[(codes < 0) & visible].T, color=_style.GREY, **style)
        entries.append(LegendEntry("missing", _style.GREY, "o"))
    return entries


def _draw_group_ellipses(
    ax: Axes, points: Array, hue: pd.Series | None, sample_weight: Array
) -> None:
    """Draw the weighted data ellipse of each group of a categorical hue."""
    if hue is None or is_quantitative(hue):
        return
    groups, codes = factorize_hue(hue)
    for code, colour in enumerate(_style.get_group_colours(len(groups))):
        in_group = codes == code
        ellipse = compute_data_ellipse(points[in_group], sample_weight[in_group])
        if ellipse is not None:
            _draw_ellipse(ax, ellipse, colour, face_alpha=0.07)


def _draw_ellipse(ax: Axes, ellipse: EllipseGeometry, colour: Any, face_alpha: float) -> None:
    """Draw an ellipse with a translucent face, above the points."""
    from matplotlib.patches import Ellipse

    patch = Ellipse(
        (ellipse.x, ellipse.y),
        ellipse.width,
        ellipse.height,
        angle=ellipse.angle,
        facecolor=(colour, face_alpha),
        edgecolor=(colour, 0.7),
        linewidth=0.8,
        zorder=3.5,
    )
    ax.add_patch(patch)


def _draw_partial_points(
    ax: Axes, record: FitRecord, partial_scores: Array, consensus: Array
) -> None:
    """Draw predictors x rows x 2 partial scores, each joined to its row's consensus point."""
    from matplotlib.collections import LineCollection

    colours = _style.get_block_colours(record)
    for points, b in zip(partial_scores, record.fitted.predictor_blocks, strict=True):
        segments = list(np.stack([consensus, points], axis=1))
        ax.add_collection(LineCollection(segments, colors=[colours[b]], linewidths=0.7, alpha=0.7))
        ax.scatter(
            points[:, 0], points[:, 1], color=colours[b], s=10, marker="o", linewidths=0, zorder=2
        )
