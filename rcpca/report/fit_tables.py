"""The summary of a fit: its tables, and the whole put together."""

import numpy as np

from rcpca._linalg import Array
from rcpca._text import count
from rcpca.report import fit_facts
from rcpca.report.document import Document, Table, decimals, figure, percent, tiny
from rcpca.report.fit_notes import notes
from rcpca.report.record import FitRecord
from rcpca.spec.terms import SUPER, mode_of

_VARIABLE_ROWS = 15
_COMPONENT_ROWS = 20


def fit_document(
    record: FitRecord, top: int | None, max_blocks: int, max_components: int
) -> Document:
    """Return the report of a fit, cut to the given sizes."""
    ncomp = record.settings.ncomp
    tables = [_components(record, max(max_components, _COMPONENT_ROWS))]
    for h in range(min(ncomp, max_components)):
        shown = strongest(record.solution.contributions[:, h], max_blocks)
        shown.sort()
        each = top or min(max(_VARIABLE_ROWS // len(shown), 1), 3)
        tables += [_blocks(record, h, shown), _variables(record, h, shown, each)]
    remarks = notes(record)
    if ncomp > max_components:
        remarks.append(f"summary(max_components={ncomp}) gives the tables of every component.")
    if len(record.model.blocks) > max_blocks:
        remarks.append(
            f"The {max_blocks} blocks that contribute most are shown; "
            f"summary(max_blocks={len(record.model.blocks)}) shows all."
        )
    return Document(
        fit_facts.TITLE, fit_facts.alerts(record), fit_facts.facts(record), tables, remarks
    )


def strongest(values: Array, number: int) -> list[int]:
    """Return the positions of the values largest in size; near ties keep their order."""
    return [int(j) for j in np.argsort(-np.abs(values).round(9), kind="stable")[:number]]


def _components(record: FitRecord, most: int) -> Table:
    solution = record.solution
    explained = solution.explained[-1]
    rows = [
        [
            record.components[h],
            fit_facts.criterion(record, h),
            percent(explained[h]),
            percent(explained[: h + 1].sum()),
            str(len(search.history) - 1),
            str(search.starts),
            "-" if record.settings.scheme else "global" if record.proved[h] else "best found",
            figure(record.upper_bounds[h] or np.nan),
        ]
        for h, search in enumerate(solution.searches[:most])
    ]
    headers = [
        "",
        "criterion",
        "explained",
        "cumulative",
        "iterations",
        "starts",
        "optimum",
        "upper bound",
    ]
    cut = f" (the first {most} of {record.settings.ncomp})" if record.settings.ncomp > most else ""
    return Table(f"Components{cut}", headers, rows)


def _blocks(record: FitRecord, h: int, shown: list[int]) -> Table:
    solution, settings, names = record.solution, record.settings, record.model.blocks
    widths = np.array([encoding.width for encoding in record.prepared.recipe.encodings.values()])
    rows = [
        [
            names[b],
            f"{widths[b]:,}",
            _mode(settings.taus[b]),
            figure(solution.covariances[b, h]),
            decimals(solution.correlations[b, h]),
            percent(solution.contributions[b, h]),
            percent(solution.explained[b, h]),
            tiny(solution.residuals[b, h]),
        ]
        for b in shown
    ]
    rest = np.delete(np.arange(len(names)), shown)
    if len(rest):
        share, worst = solution.contributions[rest, h].sum(), solution.residuals[rest, h].max()
        label = f"({count(len(rest), 'other')})"
        rows.append([label, f"{widths[rest].sum():,}", "", "", "", percent(share), "", tiny(worst)])
    last = [percent(solution.explained[-1, h]), tiny(solution.residuals[-1, h])]
    rows.append([SUPER, f"{widths.sum():,}", _mode(settings.tau_super), "", "", "", *last])
    headers = [
        "block",
        "variables",
        "mode",
        "covariance",
        "correlation",
        "contribution",
        "explained",
        "residual",
    ]
    return Table(f"Blocks, {record.components[h]}", headers, rows)


def _variables(record: FitRecord, h: int, shown: list[int], each: int) -> Table:
    solution, recipe = record.solution, record.prepared.recipe
    with_weights = record.settings.tau_super > 0
    rows = []
    for b in shown:
        name, place = record.model.blocks[b], recipe.blocks[b]
        labels = recipe.encodings[name].variables[recipe.scaling.varying[recipe.places[b]]]
        with_super = solution.loadings.superblock[place, h]
        for rank, j in enumerate(strongest(with_super, each)):
            row = [
                "" if rank else name,
                str(labels[j]),
                figure(solution.weights.blocks[b][j, h]),
                decimals(solution.loadings.blocks[b][j, h]),
                decimals(with_super[j]),
            ]
            rows.append(row + [figure(solution.weights.superblock[place, h][j])] * with_weights)
    headers = ["block", "variable", "weight", "cor block", "cor super"] + [
        "super weight"
    ] * with_weights
    caption = (
        f"Strongest variables, {record.components[h]}, by correlation with the superblock component"
    )
    return Table(caption, headers, rows, labels=2)


def _mode(tau: float) -> str:
    if mode_of(tau) != "R":
        return mode_of(tau)
    return f"tau={tau:.3g}" if f"{tau:.3g}" != "1" else f"tau=1-{1 - tau:.0e}"
