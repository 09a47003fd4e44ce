"""The tables of a fit's summary, and `make_fit_document`, which assembles the whole summary."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, find_largest_abs
from rcpca._text import label_to_text, pluralize
from rcpca.data.schema import Encoding
from rcpca.model.record import FitRecord
from rcpca.model.summary_statistics import (
    compute_accuracy,
    compute_canonical_correlations,
    compute_recall,
    compute_training_rmse,
    count_canonical_pairs,
)
from rcpca.report.document import (
    Document,
    TextTable,
    format_caption,
    format_count,
    format_decimal,
    format_number,
    format_percent,
    format_residual,
    table_from_columns,
)
from rcpca.report.fit_facts import TITLE, describe_non_convergence, format_criterion, make_facts
from rcpca.report.fit_notes import make_notes
from rcpca.spec.model import get_links, get_terms, is_multilevel
from rcpca.spec.terms import SUPER, Term, get_mode_letter
from rcpca.spec.values import format_spec_value

# By default a summary shows this many blocks, and has tables for this many components.
MAX_BLOCKS = 12
MAX_COMPONENTS = 3

_MAX_COMPONENT_ROWS = 20
_MAX_CANONICAL_CORRELATIONS = 12
_MAX_VARIABLE_ROWS = 15
_MAX_VARIABLES_PER_BLOCK = 3
_MAX_RESPONSE_ROWS = 15
_MAX_LINK_ROWS = 15
_MAX_GROUP_ROWS = 12
_MAX_CONFUSION_TABLES = 3
_MAX_CONFUSION_ROWS = 30
_MAX_CONFUSION_COLUMNS = 8


def make_fit_document(
    record: FitRecord,
    top: int | None = None,
    max_blocks: int = MAX_BLOCKS,
    max_components: int = MAX_COMPONENTS,
) -> Document:
    """Return the summary of a fit. The arguments are those of `Result.summary`."""
    n_components = record.settings.ncomp
    n_blocks = len(record.model.blocks)
    tables = _generate_tables(record, top, max_blocks, max_components)
    non_empty = [table for table in tables if table.rows]
    notes = make_notes(record)
    if min(n_components, max_components) > 1 and _has_inflated_correlations(record):
        notes.append(
            "Global deflation puts part of the earlier components into every block, which inflates "
            'its correlation after comp1. "Undeflated" is the correlation for the original block.'
        )
    if n_components > max_components:
        notes.append(
            f"Only {max_components} of the {n_components} components are shown in detail; "
            f"summary(max_components={n_components}) shows all."
        )
    if n_blocks > max_blocks:
        notes.append(
            f"The {max_blocks} blocks that contribute most are shown; "
            f"summary(max_blocks={n_blocks}) shows all."
        )
    warnings = describe_non_convergence(record)
    facts = make_facts(record)
    return Document(TITLE, warnings, facts, non_empty, notes, get_variable_labels(record))


def _generate_tables(
    record: FitRecord, top: int | None, max_blocks: int, max_components: int
) -> Iterator[TextTable]:
    """Yield the tables that apply to a fit, in the order in which they are shown."""
    yield _tabulate_components(record, max(max_components, _MAX_COMPONENT_ROWS))
    yield _tabulate_canonical_correlations(record, max(max_components, _MAX_CANONICAL_CORRELATIONS))
    if record.rows.observed_blocks is not None and len(record.model.blocks) > 1:
        yield _tabulate_observed_correlations(record, max_blocks, max_components)
    if record.model.response is not None:
        encoding = record.schema.encodings[record.model.response]
        if len(encoding.categories) < len(encoding.columns):  # some column is numeric
            yield _tabulate_training_errors(record)
        yield from tabulate_confusions(encoding, record.confusion_matrices, "training rows")
    yield from _tabulate_groups(record, max_components)
    if not record.settings.design.has_superblock:
        yield _tabulate_links(record, max_components)
    for h in range(min(record.settings.ncomp, max_components)):
        blocks = select_top_blocks(record, h, max_blocks)
        yield _tabulate_blocks(record, h, blocks)
        yield _tabulate_variables(record, h, blocks, top)


def get_variable_labels(record: FitRecord) -> list[Iterable[object]]:
    """Return the labels of each block's non-constant variables."""
    return [record.pipeline.get_varying_labels(b) for b in range(len(record.model.blocks))]


def select_top_blocks(record: FitRecord, h: int, max_blocks: int) -> list[int]:
    """Return any response and the blocks that contribute most to component h, in model order."""
    contributions = record.solution.contributions[:, h].copy()
    if record.model.response is not None:
        contributions[0] = 2 * np.abs(contributions).max()  # so that it is always shown
    return sorted(find_largest_abs(contributions, max_blocks))


class VariableRow(NamedTuple):
    """A variable that a table shows.

    Attributes
    ----------
    block : the name of its block on the block's first row, and "" on the others.
    label : its label as text.
    position : its position among the non-constant variables of all the blocks.
    """

    block: str
    label: str
    position: int


def select_top_variables(
    record: FitRecord, h: int, blocks: list[int], top: int | None = None
) -> list[VariableRow]:
    """Return each block's `top` variables, by their correlation with consensus component h.

    In a sparse block, only the variables selected for that component are considered.
    """
    if top is None:
        top = min(max(_MAX_VARIABLE_ROWS // len(blocks), 1), _MAX_VARIABLES_PER_BLOCK)
    rows = []
    for b in blocks:
        block_slice = record.pipeline.varying_slices[b]
        labels = record.pipeline.get_varying_labels(b)
        weights = record.solution.weights.blocks[b][:, h]
        candidates = np.arange(len(labels))
        if b in record.settings.sparse_blocks and weights.any():
            candidates = np.flatnonzero(weights)
        loadings = record.solution.loadings.consensus[block_slice, h][candidates]
        for rank, j in enumerate(candidates[find_largest_abs(loadings, top)].tolist()):
            block = record.model.blocks[b] if rank == 0 else ""
            rows.append(VariableRow(block, label_to_text(labels[j]), block_slice.start + j))
    return rows


def _tabulate_components(record: FitRecord, max_rows: int) -> TextTable:
    """Return the table of the components: criterion, explained variance and optimisation."""
    reports = record.solution.reports[:max_rows]
    n_rows = len(reports)
    explained = record.solution.explained_variance[-1, :n_rows]

    columns: dict[str, Iterable[str]] = {"": record.component_names[:n_rows]}
    if record.model.options.scheme is None:
        columns["criterion"] = [format_criterion(record, h) for h in range(n_rows)]
    if record.eigenvalues is not None:
        columns["eigenvalue"] = map(format_number, record.eigenvalues[:n_rows])
    columns["explained"] = map(format_percent, explained)
    columns["cumulative"] = map(format_percent, explained.cumsum())
    columns["iterations"] = [str(len(report.history) - 1) for report in reports]
    columns["optimum"] = record.optimum_labels[:n_rows]
    if not all(record.certified[:n_rows]):
        columns["starts"] = [str(report.n_starts) for report in reports]
        bounds = record.upper_bounds[:n_rows]
        is_bounded = (bounds > 0) & (bounds < np.inf)
        if is_bounded.any():
            columns["upper bound"] = map(format_number, np.where(is_bounded, bounds, np.nan))
    caption = format_caption("Components", "first", n_rows, record.settings.ncomp)
    return table_from_columns(caption, columns.items())


def _tabulate_canonical_correlations(record: FitRecord, max_columns: int) -> TextTable:
    """Return the canonical correlations of two blocks in Mode B; otherwise a table without rows."""
    cells = list(map(format_decimal, compute_canonical_correlations(record)[:max_columns]))
    caption = "Canonical correlations between the two blocks"
    caption = format_caption(caption, "first", len(cells), count_canonical_pairs(record))
    headers = ["pair", *map(str, range(1, len(cells) + 1))]
    return TextTable(caption, headers, [["correlation", *cells]] if cells else [])


def _tabulate_observed_correlations(
    record: FitRecord, max_pairs: int, max_components: int
) -> TextTable:
    """Return the correlations on jointly observed rows, for the pairs with the fewest such rows."""
    pairs, row_counts, correlations = record.observed_agreement
    rows = []
    for k in sorted(np.argsort(row_counts, kind="stable")[:max_pairs]):
        names = [record.model.blocks[b] for b in pairs[k]]
        cells = map(format_decimal, correlations[k, :max_components])
        rows.append([*names, format_count(row_counts[k]), *cells])
    headers = ["block", "other block", "rows", *record.component_names[:max_components]]
    caption = "Correlations between two blocks' components, on the rows observed in both"
    if len(pairs) > max_pairs:
        caption += f" (the {max_pairs} of {len(pairs):,} pairs with the fewest)"
    return TextTable(caption, headers, rows, n_label_columns=2)


def _tabulate_training_errors(record: FitRecord) -> TextTable:
    """Return the explained variance and the RMSE of the response's numeric variables."""
    target = record.predictor.get_target(0)
    explained = record.response_r2
    rmse = compute_training_rmse(record)
    numeric = np.flatnonzero(~target.encoding.is_indicator & target.scaling.varying)
    rows = [
        [
            label_to_text(target.encoding.variable_labels[j]),
            format_percent(explained[j]),
            format_number(rmse[j]),
        ]
        for j in numeric[:_MAX_RESPONSE_ROWS]
    ]
    if len(numeric) > 1:
        rows.append([f"(mean of {len(numeric):,})", format_percent(explained[numeric].mean()), ""])
    caption = "Prediction of the response, on the training rows"
    caption = format_caption(caption, "first", _MAX_RESPONSE_ROWS, len(numeric))
    return TextTable(caption, ["variable", "variance explained", "RMSE"], rows)


def tabulate_confusions(
    encoding: Encoding, confusions: list[Array], row_description: str
) -> list[TextTable]:
    """Return the confusion matrices of a block's first categorical columns.

    `confusions` has one matrix for each such column. `row_description`, such as "training rows",
    goes into the captions.
    """
    columns = list(zip(encoding.categories.items(), confusions, strict=True))
    tables = []
    for number, ((j, levels), confusion) in enumerate(columns[:_MAX_CONFUSION_TABLES], 1):
        caption = (
            f"Confusion matrix of {label_to_text(encoding.columns[j])}, on the {row_description}"
        )
        if len(columns) > _MAX_CONFUSION_TABLES:
            caption += f" (categorical column {number} of {len(columns):,})"
        tables.append(_tabulate_confusion(caption, list(map(label_to_text, levels)), confusion))
    return tables


def _tabulate_confusion(caption: str, levels: list[str], confusion: Array) -> TextTable:
    """Return one confusion matrix, with each level's size and recall, and the overall accuracy."""
    n_columns = len(levels)
    if len(levels) <= _MAX_CONFUSION_COLUMNS:
        caption += ", with the predicted classes as columns"
    else:
        n_columns = 0
        caption += f": totals only, since {len(levels):,} classes leave no room for the columns"
    caption = format_caption(caption, "first", _MAX_CONFUSION_ROWS, len(levels))
    rows = []
    for k, level in enumerate(levels[:_MAX_CONFUSION_ROWS]):
        counts = [f"{n:,.0f}" for n in [*confusion[k, :n_columns], confusion[k].sum()]]
        rows.append([level, *counts, format_percent(compute_recall(confusion, k))])
    accuracy = format_percent(compute_accuracy(confusion))
    rows.append(["(all)", *[""] * n_columns, f"{confusion.sum():,.0f}", accuracy])
    predicted = [f"as {level}" for level in levels[:n_columns]]
    return TextTable(caption, ["observed", *predicted, "rows", "correct"], rows)


def _tabulate_groups(record: FitRecord, max_components: int) -> list[TextTable]:
    """Return the table of explained variance within each group; no table if there are no groups."""
    labels = record.schema.group_labels
    codes = record.rows.groups
    if labels is None or codes is None or is_multilevel(record.model):
        return []
    sizes = np.bincount(codes)
    explained = record.group_tables.explained_variance[:, :max_components]
    rows = [
        [label_to_text(labels[g]), format_count(sizes[g]), *map(format_percent, explained[g])]
        for g in range(min(len(labels), _MAX_GROUP_ROWS))
    ]
    caption = "Variance explained within each group"
    caption = format_caption(caption, "first", len(rows), len(labels))
    return [TextTable(caption, ["group", "rows", *record.component_names[:max_components]], rows)]


def _tabulate_links(record: FitRecord, max_components: int) -> TextTable:
    """Return the correlations across the links. Of many links, show the strongest on comp1."""
    links = get_links(record.model)
    correlations = record.solution.link_correlations[:, :max_components]
    rows = []
    for k in sorted(np.argsort(-np.abs(correlations[:, 0]), kind="stable")[:_MAX_LINK_ROWS]):
        link = links[k]
        cells = map(format_decimal, correlations[k])
        rows.append([link.first, link.second, format_spec_value(link.weight), *cells])
    caption = "Links: the correlation between the two blocks' components"
    caption = format_caption(caption, "strongest", len(rows), len(links))
    headers = ["block", "other block", "weight", *record.component_names[:max_components]]
    return TextTable(caption, headers, rows, n_label_columns=2)


def _tabulate_blocks(record: FitRecord, h: int, blocks: list[int]) -> TextTable:
    """Return component h's table: a row for each of `blocks`, for all the others, and for super."""
    solution = record.solution
    settings = record.settings
    block_sizes = np.array(list(record.schema.block_sizes.values()))
    terms = get_terms(record.model)
    predictors = settings.design.predictors
    shows_undeflated = h > 0 and _has_inflated_correlations(record)

    rows = []
    for b in blocks:
        row = {
            "block": record.model.blocks[b],
            "variables": format_count(block_sizes[b]) if block_sizes[b] else "-",
            "mode": _format_block_mode(terms[b], settings.taus[b]),
            "covariance": format_number(solution.covariances[b, h]),
            "correlation": format_decimal(solution.correlations[b, h]),
            "explained": format_percent(solution.explained_variance[b, h]),
            "residual": format_residual(solution.residuals[b, h]),
        }
        if b in record.declared_sparse_blocks:
            n_selected = np.count_nonzero(solution.weights.blocks[b][:, h])
            row["variables"] = f"{n_selected:,} of {row['variables']}"
        if b in predictors:
            row["contribution"] = format_percent(solution.contributions[b, h])
        if shows_undeflated:
            row["undeflated"] = format_decimal(record.undeflated_correlations[b, h])
        rows.append(row)
    omitted = np.delete(np.arange(len(block_sizes)), blocks)
    if len(omitted):
        rows.append(
            {
                "block": f"({pluralize(len(omitted), 'other')})",
                "variables": format_count(block_sizes[omitted].sum()),
                "contribution": format_percent(solution.contributions[omitted, h].sum()),
                "residual": format_residual(solution.residuals[omitted, h].max()),
            }
        )
    rows.append(
        {
            "block": SUPER,
            "variables": format_count(block_sizes[predictors].sum()),
            "mode": _format_mode(settings.tau_super) if settings.design.has_superblock else "",
            "explained": format_percent(solution.explained_variance[-1, h]),
            "residual": format_residual(solution.residuals[-1, h]),
        }
    )

    headers = ["block", "variables", "mode", "covariance", "correlation"]
    if shows_undeflated:
        headers.append("undeflated")
    headers += ["contribution", "explained", "residual"]
    columns = {}
    for header in headers:
        columns[header] = [row.get(header, "") for row in rows]
    return table_from_columns(
        f"Blocks, {record.component_names[h]}, each in relation to super", columns.items()
    )


def _tabulate_variables(record: FitRecord, h: int, blocks: list[int], top: int | None) -> TextTable:
    """Return the weights and loadings of the strongest variables of `blocks` on component h."""
    weights = record.solution.weights
    loadings = record.solution.loadings
    variables = select_top_variables(record, h, blocks, top)
    rows = [variable.position for variable in variables]
    has_weight = record.pipeline.is_non_kernel[record.pipeline.varying][rows]  # not so in a kernel

    def format_weights(all_weights: Array) -> Iterable[str]:
        shown = np.where(has_weight, all_weights[rows, h], np.nan)
        return map(format_number, shown + 0.0)  # + 0.0 avoids printing -0

    columns: dict[str, Iterable[str]] = {
        "block": [variable.block for variable in variables],
        "variable": [variable.label for variable in variables],
        "weight": format_weights(np.concatenate(weights.blocks)),
        "cor block": map(format_decimal, np.concatenate(loadings.blocks)[rows, h]),
        "cor super": map(format_decimal, loadings.consensus[rows, h]),
    }
    if record.settings.tau_super != 0:  # in Mode B these weights are unstable, or not unique
        columns["super weight"] = format_weights(weights.consensus)
    consensus = "superblock component" if record.settings.design.has_superblock else "consensus"
    caption = (
        f"Strongest variables, {record.component_names[h]}, by correlation with the {consensus}"
    )
    return table_from_columns(caption, columns.items(), n_label_columns=2)


def _has_inflated_correlations(record: FitRecord) -> bool:
    """Return True if deflation inflates the blocks' correlations after comp1."""
    return record.settings.deflation == "global" and record.settings.design.has_superblock


def _format_block_mode(term: Term, tau: float) -> str:
    """Return a block's sparsity bound, or else its mode, which is like "K, A" for a kernel."""
    if term.bound:
        return str(term.bound)
    return f"K, {_format_mode(tau)}" if term.kernel else _format_mode(tau)


def _format_mode(tau: float) -> str:
    """Return "A", "B" or the value of tau, which is never rounded up to 1."""
    mode = get_mode_letter(tau)
    if mode != "R":
        return mode
    rounded = f"{tau:.3g}"
    return f"tau=1-{1 - tau:.0e}" if rounded == "1" else f"tau={rounded}"
