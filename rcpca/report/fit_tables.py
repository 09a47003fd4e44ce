"""The summary of a fit: its tables, and the whole put together."""

from collections.abc import Iterable

import numpy as np

from rcpca._linalg import strongest
from rcpca._text import count, text_of
from rcpca.model.record import FitRecord
from rcpca.report import fit_facts
from rcpca.report.document import Document, TextTable, decimals, figure, percent, tiny
from rcpca.report.fit_notes import notes
from rcpca.report.prediction_tables import links_table, response_tables
from rcpca.report.preparation import groups_table
from rcpca.spec.model import terms_of
from rcpca.spec.terms import SUPER, Term, mode_of

MAX_BLOCKS = 12
MAX_COMPONENTS = 3
_VARIABLE_ROWS = 15
_COMPONENT_ROWS = 20


def fit_document(
    record: FitRecord,
    top: int | None = None,
    max_blocks: int = MAX_BLOCKS,
    max_components: int = MAX_COMPONENTS,
) -> Document:
    """Return the report of a fit, cut to the given sizes."""
    ncomp = record.settings.ncomp
    tables = [_components(record, max(max_components, _COMPONENT_ROWS))]
    tables += [*response_tables(record), *groups_table(record, max_components)]
    if not record.settings.design.has_superblock:
        tables.append(links_table(record, max_components))
    for h in range(min(ncomp, max_components)):
        shown = shown_blocks(record, h, max_blocks)
        tables += [_blocks(record, h, shown), _variables(record, h, shown, top)]
    if record.rows.observed is not None and len(record.model.blocks) > 1:
        tables.insert(1, _observed(record, max_blocks, max_components))
    remarks = notes(record)
    if min(ncomp, max_components) > 1 and _is_inflated(record):
        remarks.append(
            "After comp1, global deflation has put part of the earlier components into every "
            "block, which inflates its correlation. Undeflated is that of the block as it came."
        )
    if ncomp > max_components:
        remarks.append(f"summary(max_components={ncomp}) gives the tables of every component.")
    if len(record.model.blocks) > max_blocks:
        remarks.append(
            f"The {max_blocks} blocks that contribute most are shown; "
            f"summary(max_blocks={len(record.model.blocks)}) shows all."
        )
    return Document(
        fit_facts.TITLE,
        fit_facts.alerts(record),
        fit_facts.facts(record),
        [t for t in tables if t.rows],
        remarks,
        variable_names(record),
    )


def variable_names(record: FitRecord) -> list[Iterable[object]]:
    """Return the labels of each block's variables."""
    return [record.pipeline.varying_labels(b) for b in range(len(record.model.blocks))]


def shown_blocks(record: FitRecord, h: int, most: int) -> list[int]:
    """Return any response and the blocks that contribute most to a component, in order."""
    shares = record.solution.contributions[:, h].copy()
    if record.model.response is not None:
        shares[0] = 2 * np.abs(shares).max()
    return sorted(strongest(shares, most))


def shown_variables(
    record: FitRecord, h: int, blocks: list[int], top: int | None = None
) -> list[tuple[str, str, int]]:
    """Return the strongest variables: the block's name (once), the label and the position.

    Those of a sparse block are among the ones that the component uses.
    """
    pipeline, listed = record.pipeline, []
    each = top or min(max(_VARIABLE_ROWS // len(blocks), 1), 3)
    for b in blocks:
        place, labels = pipeline.varying_places[b], pipeline.varying_labels(b)
        candidates = np.arange(len(labels))
        if b in record.settings.sparse_blocks and record.solution.weights.blocks[b][:, h].any():
            candidates = np.flatnonzero(record.solution.weights.blocks[b][:, h])
        strengths = record.solution.loadings.consensus[place, h][candidates]
        for rank, j in enumerate(candidates[strongest(strengths, each)].tolist()):
            listed.append(
                ("" if rank else record.model.blocks[b], text_of(labels[j]), place.start + j)
            )
    return listed


def _components(record: FitRecord, most: int) -> TextTable:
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
            record.optima[h],
            figure(record.upper_bounds[h] if 0 < record.upper_bounds[h] < np.inf else np.nan),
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
    return TextTable(f"Components{cut}", headers, rows)


def _blocks(record: FitRecord, h: int, shown: list[int]) -> TextTable:
    solution, settings, names = record.solution, record.settings, record.model.blocks
    widths = np.array(list(record.schema.widths.values()))
    terms, predictors = terms_of(record.model), settings.design.predictors
    headers = ["block", "variables", "mode", "covariance", "correlation"]
    rows = [
        {
            "block": names[b],
            "variables": _used(record, b, h) + (f"{widths[b]:,}" if widths[b] else "-"),
            "mode": _mode_of_term(terms[b], settings.taus[b]),
            "covariance": figure(solution.covariances[b, h]),
            "correlation": decimals(solution.correlations[b, h]),
            "contribution": percent(solution.contributions[b, h]) if b in predictors else "",
            "explained": percent(solution.explained[b, h]),
            "residual": tiny(solution.residuals[b, h]),
        }
        for b in shown
    ]
    if h > 0 and _is_inflated(record):
        headers.append("undeflated")
        for b, row in zip(shown, rows, strict=True):
            row["undeflated"] = decimals(record.undeflated_correlations[b, h])
    headers += ["contribution", "explained", "residual"]
    if len(rest := np.delete(np.arange(len(names)), shown)):
        rows.append(
            {
                "block": f"({count(len(rest), 'other')})",
                "variables": f"{widths[rest].sum():,}",
                "contribution": percent(solution.contributions[rest, h].sum()),
                "residual": tiny(solution.residuals[rest, h].max()),
            }
        )
    rows.append(
        {
            "block": SUPER,
            "variables": f"{widths[predictors].sum():,}",
            "mode": _mode(settings.tau_super) if settings.design.has_superblock else "",
            "explained": percent(solution.explained[-1, h]),
            "residual": tiny(solution.residuals[-1, h]),
        }
    )
    cells = [[row.get(header, "") for header in headers] for row in rows]
    return TextTable(f"Blocks, {record.components[h]}", headers, cells)


def _observed(record: FitRecord, most_pairs: int, most_components: int) -> TextTable:
    """Show the pairs of blocks that were observed together least."""
    names, components = record.model.blocks, record.components[:most_components]
    pairs, counts, correlations = record.observed_pairs
    rows = [
        [*(names[b] for b in pairs[k]), f"{counts[k]:,}", *map(decimals, correlations[k])]
        for k in sorted(np.argsort(counts, kind="stable")[:most_pairs])
    ]
    headers = ["block", "other block", "rows", *components]
    caption = "Correlations between two blocks' components, on the rows observed in both"
    if len(pairs) > most_pairs:
        caption += f" (the {most_pairs} pairs with the fewest)"
    return TextTable(caption, headers, [row[: len(headers)] for row in rows], labels=2)


def _variables(record: FitRecord, h: int, shown: list[int], top: int | None) -> TextTable:
    weights, loadings = record.solution.weights, record.solution.loadings
    own_weights, own_loadings = np.concatenate(weights.blocks), np.concatenate(loadings.blocks)
    lacking = np.where(record.pipeline.has_weight[record.pipeline.varying], 0.0, np.nan)
    rows = [
        [
            block,
            variable,
            figure(own_weights[j, h] + lacking[j]),
            decimals(own_loadings[j, h]),
            decimals(loadings.consensus[j, h]),
            figure(weights.consensus[j, h] + lacking[j]),
        ]
        for block, variable, j in shown_variables(record, h, shown, top)
    ]
    headers = ["block", "variable", "weight", "cor block", "cor super", "super weight"]
    if record.settings.tau_super == 0:  # its weights are then unstable, or not unique
        headers, rows = headers[:-1], [row[:-1] for row in rows]
    consensus = "superblock component" if record.settings.design.has_superblock else "consensus"
    caption = f"Strongest variables, {record.components[h]}, by correlation with the {consensus}"
    return TextTable(caption, headers, rows, labels=2)


def _is_inflated(record: FitRecord) -> bool:
    return record.settings.deflation == "global" and record.settings.design.has_superblock


def _used(record: FitRecord, b: int, h: int) -> str:
    if b not in record.sparse_terms:
        return ""
    return f"{np.count_nonzero(record.solution.weights.blocks[b][:, h]):,} of "


def _mode_of_term(term: Term, tau: float) -> str:
    if term.bound:
        return str(term.bound)
    return f"K, {_mode(tau)}" if term.kernel else _mode(tau)


def _mode(tau: float) -> str:
    if mode_of(tau) != "R":
        return mode_of(tau)
    return f"tau={tau:.3g}" if f"{tau:.3g}" != "1" else f"tau=1-{1 - tau:.0e}"
