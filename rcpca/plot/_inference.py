"""Plots of a permutation test, a tuning grid, a selection's stability and a diagnosis."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rcpca._arguments import choice, component_at, instance, whole
from rcpca._linalg import strongest
from rcpca._memory import within_memory
from rcpca._text import count
from rcpca.errors import DataError
from rcpca.inference.diagnose import Diagnosis
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.stability import STABLE, Stability
from rcpca.inference.tune import Tuning, choices_of
from rcpca.plot import _style
from rcpca.report.document import probability
from rcpca.result import record_of
from rcpca.spec.values import write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALARM = "#882255"
_STATISTICS = {"t2": "T²", "spe": "SPE"}


@within_memory
def permutation(test: PermutationTest, component: int = 1, *, ax: Axes | None = None) -> Axes:
    """Plot the statistic for at least `component` shared dimensions against its null.

    Parameters
    ----------
    test
        What `rcpca.permutation_test` returned.
    component
        The number of shared dimensions to test for.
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
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.permutation(rcpca.permutation_test(result, n=99))
    """
    test = instance(test, PermutationTest, "plot.permutation", "permutation_test")
    record = record_of(test.result)
    h = component_at(component, len(record.components))
    null = test.null.iloc[:, h].dropna().to_numpy()
    if not len(null):
        raise DataError(
            f"{record.components[h]} has no permutations to plot. Choose an earlier one."
        )
    ax = _style.axes(ax, 6.5, 4)
    margin = max(np.ptp(null), 1e-6 * abs(null[0])) / 60
    ax.hist(null, 30, range=(null.min() - margin, null.max() + margin), color=_style.GREY)
    ax.axvline(test.statistics.iloc[h], color=_ALARM)
    ax.set_xlabel(f"statistic for at least {count(h + 1, 'shared dimension')}")
    ax.set_ylabel("permutations")
    p = probability(test.pvalues.iloc[h])
    observed = f"data, p = {p}" if p[0].isdigit() else f"data, p {p}"
    _style.legend(ax, [(observed, _ALARM, "|"), ("null", _style.GREY, "s")])
    return ax


@within_memory
def tuning(tuning: Tuning, *, ax: Axes | None = None) -> Axes:
    """Plot the scores along the option with the most values, with a line for each other setting.

    The bars are one standard error each way. A ring marks the best, and a square the simplest.

    Parameters
    ----------
    tuning
        What `rcpca.tune` returned.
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
    >>> ax = rcpca.plot.tuning(rcpca.tune("super ~ . | scale=true", wine, tau=[0.1, 0.5, 1]))
    """
    table = instance(tuning, Tuning, "plot.tuning", "tune").table
    choices = choices_of(tuning)
    varied = sorted(choices.varied, key=lambda name: -table[name].nunique())
    texts = table[varied].map(write)
    values = list(dict.fromkeys(texts[varied[0]]))
    settings = [", ".join(f"{k}={row[k]}" for k in varied[1:]) for row in texts.to_dict("records")]
    lines = list(dict.fromkeys(settings))
    line = np.array([lines.index(setting) for setting in settings])
    apart = 0.3 * (line - line.mean()) / len(lines)  # so that the bars do not hide each other
    x = texts[varied[0]].map(values.index).to_numpy(dtype=float) + apart
    ax = _style.axes(ax, 7, 4.2)
    entries = _style.group_entries(lines)
    for k, (_, colour, marker) in enumerate(entries):
        own = line == k
        scores, errors = table["score"][own], table["std_error"][own]
        ax.errorbar(x[own], scores, errors, color=colour, marker=marker, elinewidth=0.6)
    entries = entries if 1 < len(lines) <= 2 * _style.MOST_IN_LEGEND - 2 else []
    for k, marker, size in ((choices.best, "o", 220), (choices.simplest, "s", 330)):
        style: dict[str, Any] = {"marker": marker, "facecolor": "none", "edgecolor": _style.INK}
        ax.scatter(x[k], table["score"].iloc[k], size, **style)
    entries += [("best", None, "o"), ("simplest within 1 SE", None, "s")]
    ticks = range(0, len(values), 1 + (len(values) - 1) // 12)
    ax.set_xticks(
        ticks, [f"{float(values[k]):.3g}" if values[k][0].isdigit() else values[k] for k in ticks]
    )
    ax.set_xlabel(_style.name(varied[0], 60), **_style.LITERAL)
    ax.set_ylabel(f"held-out {tuning.metric}")
    _style.legend(ax, entries, limit=40)
    return ax


@within_memory
def stability(
    stability: Stability, component: int = 1, *, top: int = 50, ax: Axes | None = None
) -> Axes:
    """Plot how often the `top` steadiest variables were selected for one component.

    The bar of a variable that the fit itself does not use is pale.

    Parameters
    ----------
    stability
        What `rcpca.stability` returned.
    component
        Which one, counted from 1.
    top
        How many variables to draw.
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
    >>> result = rcpca.fit("genotype ~ S(., keep=3) | scale=true", mice)
    >>> ax = rcpca.plot.stability(rcpca.stability(result, n=20), top=10)
    """
    record = record_of(instance(stability, Stability, "plot.stability", "stability").result)
    h = component_at(component, len(record.components))
    shares = stability.frequencies.iloc[:, h]
    shown = shares.iloc[strongest(shares.to_numpy(), whole("top", top, 1))]
    shown = shown[shown > 0]
    ax = _style.axes(ax, 7, max(1.2 + 0.19 * len(shown), 2.8))
    names = record.model.blocks
    colours = dict(zip(names, _style.block_colours(len(names)), strict=True))
    weights = record.block_weights[:, h]
    used = weights[record.schema.variable_index.get_indexer(shown.index)] != 0
    for k, (block, _) in enumerate(shown.index):
        ax.barh(k, shown.iloc[k], color=colours[block], alpha=1 if used[k] else 0.35)
    labels = _style.names(shown.index.get_level_values(1), peers=shares.index.get_level_values(1))
    ax.set_yticks(range(len(shown)), labels, fontsize=8, **_style.LITERAL)
    cut = max(STABLE, stability.threshold or 0)
    ax.axvline(cut, color=_style.INK, linestyle="--", linewidth=0.8)
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6))
    ax.set_xlabel(f"share of half-samples that select it for {record.components[h]}")
    present = set(shown.index.get_level_values(0))
    entries = [entry for entry in _style.block_entries(record) if entry[0] in present]
    if not used.all():
        entries.append(("pale: not in the fit", "#DDDDDD", "s"))
    _style.legend(ax, [*entries, (f"stable: {cut:.0%}", _style.INK, "|")])
    return ax


@within_memory
def control_chart(
    diagnosis: Diagnosis, statistic: str = "spe", *, block: str = "super", ax: Axes | None = None
) -> Axes:
    """Plot ``"t2"`` or ``"spe"`` of each row in order, for one block or overall, with its limit.

    Parameters
    ----------
    diagnosis
        What `rcpca.diagnose` returned.
    statistic
        ``"t2"`` for how far out a row lies along the components, or ``"spe"`` for how far from
        them.
    block
        A block's name, or ``"super"`` for all together.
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
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.control_chart(rcpca.diagnose(result), "t2")
    """
    record = record_of(instance(diagnosis, Diagnosis, "plot.control_chart", "diagnose").result)
    statistic = choice("statistic", statistic, list(_STATISTICS))
    b = _style.block_position(record, choice("block", block, list(diagnosis.limits.columns)))
    values = getattr(diagnosis, statistic)[block].to_numpy()
    limit = diagnosis.limits[block].loc[statistic]
    colour = _style.INK if b < 0 else _style.block_colours(len(record.model.blocks))[b]
    x, above = np.arange(1, len(values) + 1), values > limit
    ax = _style.axes(ax, 8.5, 3.6)
    style = _style.point_style(4 * len(values))
    if len(values) <= 500:
        ax.plot(x, values, color=colour, linewidth=0.6, alpha=0.6)
    ax.scatter(x[~above], values[~above], color=colour, **style)
    ax.scatter(x[above], values[above], color=_ALARM, marker="D", **style)
    ax.axhline(limit, color=_ALARM, linestyle="--", linewidth=1)
    worst = [i for i in strongest(values, 5) if above[i]]
    named = np.column_stack([x, values])[worst]
    _style.mark(ax, named, len(values), _ALARM)
    ax.locator_params(axis="x", integer=True)
    _style.label_points(ax, named, list(diagnosis.t2.index[worst]))
    whose = "all blocks" if b < 0 else _style.name(block, 20)
    ax.set_ylabel(f"{_STATISTICS[statistic]}, {whose}", **_style.LITERAL)
    ax.set(xlabel="row number", ylim=(0, 1.12 * max(values.max(initial=0), limit) or 1))
    level = f"{100 * diagnosis.level:g}% limit"
    _style.legend(ax, [(level, _ALARM, "_"), ("above it", _ALARM, "D")])
    return ax
