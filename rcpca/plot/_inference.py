"""Plots of a permutation test, tuning, stability selection, diagnosis and multigroup analysis."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rcpca._arguments import check_choice, check_instance, check_integer, parse_component
from rcpca._linalg import find_largest_abs
from rcpca._memory import reports_memory_error
from rcpca._text import pluralize
from rcpca.errors import DataError
from rcpca.inference.diagnose import Diagnosis
from rcpca.inference.multigroup import Multigroup, collect_loadings, find_top_variables
from rcpca.inference.original import get_original
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.stability import MIN_STABLE_FREQUENCY, Stability
from rcpca.inference.tune import Tuning, get_choices
from rcpca.plot import _style
from rcpca.plot._style import LITERAL_TEXT, LegendEntry
from rcpca.report.document import format_p_value
from rcpca.result import get_record
from rcpca.spec.terms import SUPER
from rcpca.spec.values import format_spec_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATISTIC_LABELS = {"t2": "T²", "spe": "SPE"}

# A control chart of more rows does not join its points by a line.
_MAX_JOINED_ROWS = 500


@reports_memory_error
def permutation(test: PermutationTest, component: int = 1, *, ax: Axes | None = None) -> Axes:
    """Plot the statistic for at least `component` shared dimensions on its null distribution.

    Parameters
    ----------
    test
        The result of `rcpca.permutation_test`.
    component
        The number of shared dimensions to test for.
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
    >>> ax = rcpca.plot.permutation(rcpca.permutation_test(result, n=99))
    """
    test = check_instance(test, PermutationTest, "plot.permutation", "permutation_test")
    test = get_original(test)
    record = get_record(test.result)
    h = parse_component(component, len(record.component_names))
    null = test.null.iloc[:, h].dropna().to_numpy()
    if not len(null):
        raise DataError(
            f"{record.component_names[h]} has no permutations to plot. Choose an earlier component."
        )

    ax = _style.prepare_axes(ax, 6.5, 4)
    margin = max(np.ptp(null), 1e-6 * abs(null[0])) / 60  # positive even if the null is constant
    ax.hist(null, 30, range=(null.min() - margin, null.max() + margin), color=_style.GREY)
    ax.axvline(test.statistics.iloc[h], color=_style.DARK_RED, marker="")
    ax.set_xlabel(f"statistic for at least {pluralize(h + 1, 'shared dimension')}")
    ax.set_ylabel("permutations")
    p_value = format_p_value(test.pvalues.iloc[h])
    p_text = f"p = {p_value}" if p_value[0].isdigit() else f"p {p_value}"
    entries = [
        LegendEntry(f"observed, {p_text}", _style.DARK_RED, "|"),
        LegendEntry("null distribution", _style.GREY, "s"),
    ]
    _style.add_legend(ax, entries)
    return ax


@reports_memory_error
def tuning(tuning: Tuning, *, ax: Axes | None = None) -> Axes:
    """Plot the cross-validated scores against the option that has the most values.

    There is a line for each combination of the other options, with error bars of one standard
    error. A circle marks the best candidate, and a square the simplest within one standard error.

    Parameters
    ----------
    tuning
        The result of `rcpca.tune`.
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
    >>> ax = rcpca.plot.tuning(rcpca.tune("super ~ . | scale=true", wine, tau=[0.1, 0.5, 1]))
    """
    tuning = get_original(check_instance(tuning, Tuning, "plot.tuning", "tune"))
    table = tuning.table
    choices = get_choices(tuning)
    x_option, *other_options = sorted(
        choices.varied_options, key=lambda name: -table[name].nunique()
    )
    settings = table[[x_option, *other_options]].map(format_spec_value)
    x_values = list(dict.fromkeys(settings[x_option]))
    combinations = []
    for candidate in settings.to_dict("records"):
        combinations.append(", ".join(f"{name}={candidate[name]}" for name in other_options))
    line_labels = list(dict.fromkeys(combinations))
    line_codes = np.array([line_labels.index(combination) for combination in combinations])
    # The lines are shifted sideways, so that their error bars do not hide each other.
    offsets = 0.3 * (line_codes - line_codes.mean()) / len(line_labels)
    x = settings[x_option].map(x_values.index).to_numpy(dtype=float) + offsets

    ax = _style.prepare_axes(ax, 7, 4.2)
    entries = _style.make_group_entries(line_labels)
    for code, entry in enumerate(entries):
        on_line = line_codes == code
        y = table["score"][on_line]
        errors = table["std_error"][on_line]
        ax.errorbar(x[on_line], y, errors, color=entry.colour, marker=entry.marker, elinewidth=0.6)
    outline: dict[str, Any] = {"facecolor": "none", "edgecolor": _style.BLACK}
    for k, marker, size in ((choices.best, "o", 220), (choices.simplest, "s", 330)):
        ax.scatter(x[k], table["score"].iloc[k], size, marker=marker, **outline)
    ticks = range(0, len(x_values), math.ceil(len(x_values) / 12))
    ax.set_xticks(ticks, [_round_option_value(x_values[k]) for k in ticks])
    ax.set_xlabel(_style.format_label(x_option, 60), **LITERAL_TEXT)
    ax.set_ylabel(f"held-out {tuning.metric}")
    outline_entries = [
        LegendEntry("best", None, "o"),
        LegendEntry("simplest within 1 SE", None, "s"),
    ]
    if not 1 < len(entries) <= _style.MAX_LEGEND_ENTRIES - len(outline_entries):
        entries = []
    _style.add_legend(ax, entries + outline_entries, max_length=40)
    return ax


def _round_option_value(text: str) -> str:
    """Round a numeric option value to three significant digits, and leave a word as it is."""
    return f"{float(text):.3g}" if text[0].isdigit() else text


@reports_memory_error
def stability(
    stability: Stability, component: int = 1, *, top: int = 50, ax: Axes | None = None
) -> Axes:
    """Plot the `top` highest selection frequencies of one component.

    The bar of a variable that the fit itself does not select is pale.

    Parameters
    ----------
    stability
        The result of `rcpca.stability`.
    component
        The component, counted from 1.
    top
        How many variables to draw.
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
    >>> result = rcpca.fit("genotype ~ S(., keep=3) | scale=true", mice)
    >>> ax = rcpca.plot.stability(rcpca.stability(result, n=20), top=10)
    """
    stability = get_original(check_instance(stability, Stability, "plot.stability", "stability"))
    record = get_record(stability.result)
    h = parse_component(component, len(record.component_names))
    frequencies = stability.frequencies.iloc[:, h]
    shown = frequencies.iloc[find_largest_abs(frequencies.to_numpy(), check_integer("top", top, 1))]
    shown = shown[shown > 0]
    blocks = shown.index.get_level_values(0)
    positions = record.schema.variable_index.get_indexer(shown.index)
    is_selected = record.block_weights[positions, h] != 0
    threshold = max(MIN_STABLE_FREQUENCY, stability.threshold or 0)

    ax = _style.prepare_axes(ax, 7, max(1.2 + 0.19 * len(shown), 2.8))
    colours = dict(zip(record.model.blocks, _style.get_block_colours(record), strict=True))
    for k, block in enumerate(blocks):
        ax.barh(k, shown.iloc[k], color=colours[block], alpha=1 if is_selected[k] else 0.35)
    all_variables = frequencies.index.get_level_values(1)
    labels = _style.format_labels(shown.index.get_level_values(1), peers=all_variables)
    ax.set_yticks(range(len(shown)), labels, fontsize=8, **LITERAL_TEXT)
    ax.axvline(threshold, color=_style.BLACK, linestyle="--", marker="", linewidth=0.8)
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6))
    ax.set_xlabel(f"selection frequency for {record.component_names[h]}")
    entries = [entry for entry in _style.make_block_entries(record) if entry.label in blocks]
    if not is_selected.all():
        label = f"pale: not selected for {record.component_names[h]}"
        entries.append(LegendEntry(label, _style.LIGHT_GREY, "s"))
    entries.append(LegendEntry(f"stable: {threshold:.0%}", _style.BLACK, "|"))
    _style.add_legend(ax, entries)
    return ax


@reports_memory_error
def control_chart(
    diagnosis: Diagnosis, statistic: str = "spe", *, block: str = "super", ax: Axes | None = None
) -> Axes:
    """Plot each row's T² or SPE in row order, for one block or overall, with its control limit.

    Parameters
    ----------
    diagnosis
        The result of `rcpca.diagnose`.
    statistic
        ``"t2"`` for Hotelling's T², a row's distance within the space of the components, or
        ``"spe"`` for the squared prediction error, its distance from that space.
    block
        A block's name, or ``"super"`` for all blocks together.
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
    >>> ax = rcpca.plot.control_chart(rcpca.diagnose(result), "t2")
    """
    diagnosis = get_original(check_instance(diagnosis, Diagnosis, "plot.control_chart", "diagnose"))
    record = get_record(diagnosis.result)
    statistic = check_choice("statistic", statistic, list(_STATISTIC_LABELS))
    b = _style.get_block_index(record, check_choice("block", block, list(diagnosis.limits.columns)))
    values = getattr(diagnosis, statistic)[block].to_numpy()
    limit = diagnosis.limits[block].loc[statistic]
    exceeds = values > limit
    x = np.arange(1, len(values) + 1)
    if b < 0:
        colour = _style.BLACK
        block_label = "all blocks"
    else:
        colour = _style.get_block_colours(record)[b]
        block_label = _style.format_label(block, 20)

    ax = _style.prepare_axes(ax, 8.5, 3.6)
    style = _style.get_point_style(4 * len(values))
    outlier_style = _style.get_point_style(4 * len(values), marker="D")
    if len(values) <= _MAX_JOINED_ROWS:
        _style.draw_line(ax, x, values, color=colour, linewidth=0.6, alpha=0.6)
    ax.scatter(x[~exceeds], values[~exceeds], color=colour, **style)
    ax.scatter(x[exceeds], values[exceeds], color=_style.DARK_RED, **outlier_style)
    ax.axhline(limit, color=_style.DARK_RED, linestyle="--", marker="", linewidth=1)
    labelled = [i for i in np.argsort(-values, kind="stable")[:5] if exceeds[i]]
    anchors = np.column_stack([x, values])[labelled]
    _style.highlight_points(ax, anchors, len(values), _style.DARK_RED)
    ax.locator_params(axis="x", integer=True)
    _style.label_points(ax, anchors, list(diagnosis.t2.index[labelled]))
    ax.set_ylabel(f"{_STATISTIC_LABELS[statistic]}, {block_label}", **LITERAL_TEXT)
    y_max = 1.12 * max(values.max(initial=0), limit)
    ax.set(xlabel="row number", ylim=(0, y_max or 1))
    entries = [
        LegendEntry(f"{100 * diagnosis.level:g}% limit", _style.DARK_RED, "_"),
        LegendEntry("above the limit", _style.DARK_RED, "D"),
    ]
    _style.add_legend(ax, entries)
    return ax


@reports_memory_error
def multigroup(
    result: Multigroup, component: int | str = 1, *, top: int = 30, ax: Axes | None = None
) -> Axes:
    """Plot each variable's loading in each group. Similar loadings give markers that lie together.

    Parameters
    ----------
    result
        The result of `rcpca.multigroup`.
    component
        The component, counted from 1.
    top
        The maximum number of variables to show: those with the largest loading in any group.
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
    >>> groups = rcpca.multigroup(". ~~ . | scale=true", mice["lipid"], mice.metadata["genotype"])
    >>> ax = rcpca.plot.multigroup(groups)
    """
    result = get_original(check_instance(result, Multigroup, "plot.multigroup", "multigroup"))
    components = result.criterion.index
    name = components[parse_component(component, len(components))]
    table = collect_loadings(result, name)
    shown = table.iloc[find_top_variables(table, check_integer("top", top, 1))]
    shown = shown.iloc[np.argsort(shown.to_numpy().mean(axis=1))]
    values = shown.to_numpy()
    y = np.arange(len(shown))

    ax = _style.prepare_axes(ax, 7.0, min(max(1.2 + 0.22 * len(shown), 3), 40))
    ax.hlines(y, values.min(axis=1), values.max(axis=1), _style.GREY, linewidth=1, zorder=1)
    entries = []
    for g, entry in enumerate(_style.make_group_entries(list(shown.columns))):
        if entry.label == SUPER:
            entry = LegendEntry(SUPER, _style.BLACK, "x")
        ax.scatter(values[:, g], y, 28, [entry.colour], marker=entry.marker, alpha=0.85)
        entries.append(entry)
    labels = _style.format_labels(shown.index, peers=table.index)
    ax.set_yticks(y, labels, fontsize="small", **LITERAL_TEXT)
    ax.set(xlabel=f"loading on {name}", ylim=(-0.7, len(shown) - 0.3))
    if len(shown) < len(table):
        ax.set_title(f"The strongest {len(shown):,} of {len(table):,} variables", fontsize="small")
    _style.draw_origin_lines(ax, horizontal=False)
    _style.add_legend(ax, entries)
    return ax
