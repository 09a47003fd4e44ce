"""The sections of an HTML report and their order, and the tables that only this report has.

The header has the findings and the figures that answer the report's question. The sections of the
fit and of each analysis follow, then a folded section of diagnostics, and last the Methods.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rcpca._linalg import Array
from rcpca._text import join_words, label_to_text, shorten
from rcpca.errors import DataError
from rcpca.exporting import figures
from rcpca.exporting.findings import (
    MAX_NAME_LENGTH,
    list_findings,
    summarize_block_importance,
    summarize_multigroup,
    summarize_validation,
)
from rcpca.exporting.methods import build_methods
from rcpca.exporting.study import ReportSubject, Study
from rcpca.inference.display_statistics import (
    correlate_with_response,
    find_highest_classes,
)
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.validate import Validation, get_held_out_predictions
from rcpca.model.record import FitRecord
from rcpca.model.signature import (
    N_TOP_VARIABLES,
    Signature,
    get_observed_response,
    get_selected_mask,
)
from rcpca.model.summary_statistics import compute_accuracy
from rcpca.report.document import (
    Document,
    TextTable,
    format_decimal,
    format_number,
    format_percent,
    table_from_columns,
)
from rcpca.report.fit_tables import MAX_BLOCKS, MAX_COMPONENTS
from rcpca.report.html import CollapsedTable, PageElement, PageHeader, PageSection, render_page
from rcpca.report.summary import SummaryMixin, get_document
from rcpca.result import get_record

# A column of a text table: its heading and its cells.
_TextColumn = tuple[str, list[str]]

# Limits for the signature (the selected, or else the strongest, variables): how many are named for
# each block, and how many are in its table.
_MAX_NAMED_VARIABLES = 5
_MAX_TABLE_VARIABLES = 2000

# The table of a selection of up to this many variables starts unfolded, so that it is printed.
_MAX_UNFOLDED_VARIABLES = 300

# Limits for the table of held-out predictions: its lines, the response's columns, and the classes
# that each get a column of probabilities.
_MAX_PREDICTION_LINES = 10_000
_MAX_RESPONSE_COLUMNS = 4
_MAX_PROBABILITY_COLUMNS = 8


def build_html_report(subject: ReportSubject) -> str:
    """Return the HTML of a report."""
    if isinstance(subject, Study):
        header, sections = _build_study_report(subject)
    else:
        header, sections = _build_standalone_report(subject)
    return render_page(header, [*sections, PageSection(build_methods(subject))])


def _build_standalone_report(
    analysis: Validation | Multigroup,
) -> tuple[PageHeader, list[PageSection]]:
    """Return the header and the one section of a report that has no fit."""
    document = get_document(analysis.summary())
    elements: list[PageElement] = []
    if isinstance(analysis, Multigroup):
        findings = [summarize_multigroup(analysis)]
        elements += figures.render_multigroup(analysis)
    else:
        findings = [summarize_validation(analysis), *summarize_block_importance(analysis)]
        elements += figures.render_validation(analysis)
        if analysis.predictions is not None:
            elements.append(CollapsedTable(_build_prediction_table(analysis)))
    header = PageHeader(document.title, document.warnings, findings, elements)
    return header, [PageSection(replace(document, title="Details", warnings=()))]


def _build_study_report(study: Study) -> tuple[PageHeader, list[PageSection]]:
    """Return the header and the sections of the report of a fit and its analyses."""
    record = get_record(study.result)
    response = record.model.response
    fit_document = get_document(study.result.summary())
    # The warnings of the fit, the validation and the rotation are moved to the header.
    warnings = [*fit_document.warnings, *record.rows.warnings]
    header_elements: list[PageElement] = [*figures.render_lead(study)]
    sections = []

    if study.validation is not None:
        document = get_document(study.validation.summary())
        warnings += document.warnings
        tables = list(document.tables)
        elements: list[PageElement] = []
        if response is not None:
            header_elements.insert(0, tables.pop(0))  # the scores
            elements.append(CollapsedTable(_build_prediction_table(study.validation)))
        sections.append(PageSection(replace(document, tables=tables, warnings=()), elements))
    if study.rotation is not None:
        document = _get_document_without_spec(study.rotation)
        warnings += document.warnings
        elements = [*figures.render_rotation(study, study.rotation)]
        position = 0 if study.leads_with_rotation else len(sections)
        sections.insert(position, PageSection(replace(document, warnings=()), elements))

    # The loadings are drawn once: as rotated, with their intervals, or else here.
    loadings: list[PageElement] = []
    if not study.leads_with_rotation and study.bootstrap is None:
        loadings += figures.render_loadings(study.result)
    network: list[PageElement] = []
    signature = Signature.from_record(record)
    if len(signature) and (response is not None or record.settings.sparse_blocks):
        section, network = _build_signature_section(study, signature, loadings)
        sections.insert(1 if study.leads_with_rotation else 0, section)
        loadings = []

    facts = [*fit_document.facts, *_list_training_accuracy(record)]
    title = "The fit before rotation" if study.leads_with_rotation else "The fit"
    document = replace(fit_document, title=title, warnings=(), facts=facts)
    sections.append(PageSection(document, loadings, is_folded=study.leads_with_rotation))
    for analysis, page_figures in figures.render_analyses(study):
        sections.append(PageSection(_get_document_without_spec(analysis), page_figures))
    diagnostics = [*figures.render_diagnostics(study), *network]
    sections.append(PageSection(Document("Diagnostics"), diagnostics, is_folded=True))

    title = fit_document.title if response is None else f"Predicting {shorten(response, 60)}"
    return PageHeader(title, warnings, list(list_findings(study)), header_elements), sections


def _get_document_without_spec(analysis: SummaryMixin) -> Document:
    """Return the summary of an analysis of the fit, without the spec, which the fit's has."""
    document = get_document(analysis.summary())
    return replace(document, facts=[fact for fact in document.facts if fact[0] != "Spec"])


def _list_training_accuracy(record: FitRecord) -> list[tuple[str, str]]:
    """Return the training accuracy as a list of one fact, or of none if it is undefined."""
    if len(record.confusion_matrices) != 1:
        return []
    accuracy = compute_accuracy(record.confusion_matrices[0])
    rows = "training rows" if record.rows.weights is None else "training rows, unweighted"
    return [
        (
            "Training accuracy",
            f"{format_percent(accuracy)} of the {rows}, which is optimistic",
        )
    ]


def _build_signature_section(
    study: Study, signature: Signature, loadings: list[PageElement]
) -> tuple[PageSection, list[PageElement]]:
    """Return the section on the selected, or else the strongest, variables; and their network."""
    network: list[PageElement] = []
    heatmap: PageElement
    try:
        table = _build_signature_table(study, signature)
        heatmap = figures.render_heatmap(study, signature)
        network += figures.render_network(study.result)
    except DataError as error:  # the data was not saved, has changed, or is too large
        table = _build_signature_table(study, signature, include_response=False)
        heatmap = f"There is no heat map or network: {error}"
    is_selection = bool(signature.record.settings.sparse_blocks)
    listing = CollapsedTable(table, is_selection and len(signature) <= _MAX_UNFOLDED_VARIABLES)
    parts = [*_list_signature_caveats(signature), listing, *loadings, heatmap]
    return PageSection(_build_signature_document(signature), parts), network


def _build_signature_document(signature: Signature) -> Document:
    """Return, for each block, how many of its variables the fit uses, and the strongest of them."""
    record = signature.record
    blocks = signature.blocks
    ranking = signature.ranking
    facts = []
    for b in np.unique(blocks)[:MAX_BLOCKS]:
        name = record.model.blocks[b]
        block_ranking = ranking[blocks[ranking] == b]
        if b in record.settings.sparse_blocks:
            text = f"{len(block_ranking):,} of {record.schema.block_sizes[name]:,} are selected"
        else:
            text = f"all {record.pipeline.varying_block_sizes[b]:,} are used"
        text += "; the strongest are" if len(block_ranking) > _MAX_NAMED_VARIABLES else ":"
        named = Signature(record, signature.indices[block_ranking[:_MAX_NAMED_VARIABLES]])
        facts.append((name, f"{text} {join_words(named.shorten_labels(MAX_NAME_LENGTH))}"))
    title = "The signature" if record.settings.sparse_blocks else "The strongest variables"
    return Document(title, facts=facts)


def _list_signature_caveats(signature: Signature) -> Iterator[str]:
    """Yield what a reader must know before trusting the list of variables."""
    record = signature.record
    dense_blocks = set(signature.blocks) - set(record.settings.sparse_blocks)
    if any(record.pipeline.varying_block_sizes[b] > N_TOP_VARIABLES for b in dense_blocks):
        yield (
            f"For a block without variable selection, the {N_TOP_VARIABLES} variables that "
            "correlate most with a component are shown. To select a few, write S(block, keep=10) "
            "in the spec."
        )
    if record.settings.sparse_blocks:
        yield (
            "Another sample would select partly different variables, and pure noise also gives a "
            "signature. rcpca.stability estimates each variable's selection frequency."
        )


def _build_signature_table(
    study: Study, full_signature: Signature, include_response: bool = True
) -> TextTable:
    """Return the table of the signature's variables, block by block and strongest first.

    `include_response` adds each variable's relation to the response, which needs the data.
    """
    signature = full_signature.take_top(_MAX_TABLE_VARIABLES)
    record = signature.record
    blocks = signature.blocks
    label_columns = [
        ("block", [record.model.blocks[b] for b in blocks]),
        ("variable", [label_to_text(label) for label in signature.labels]),
    ]
    number_columns = []
    if record.settings.sparse_blocks and len(record.component_names) > 1:
        label_columns.append(("selected for", _list_selecting_components(signature)))

    response = get_observed_response(record) if include_response else None
    if response is not None:
        values = signature.get_standardized_values(figures.SIGNATURE_CALLER)
        # The response is block 0, and only its first column is described.
        is_categorical = 0 in record.schema.encodings[record.model.blocks[0]].categories
        if is_categorical:
            codes, classes = response.factorize()
            highest = find_highest_classes(values, codes, record.rows.sample_weight)
            label_columns.append(("highest in", [label_to_text(classes[k]) for k in highest]))
        elif record.pipeline.varying[0]:  # it is not constant
            r = correlate_with_response(record, values, figures.SIGNATURE_CALLER)
            number_columns.append(
                (f"r with {label_to_text(response.name)}", _format_two_decimals(r))
            )
    loadings = signature.loadings[:, :MAX_COMPONENTS]
    prefix = ""
    if study.rotation is not None and study.leads_with_rotation:
        rotated = study.rotation.loadings.to_numpy()[record.pipeline.varying]
        loadings = rotated[signature.indices, :MAX_COMPONENTS]
        prefix = "rotated "
    for name, values in zip(record.component_names, loadings.T, strict=False):
        number_columns.append((f"r with {prefix}{name}", _format_two_decimals(values)))

    order = signature.ranking[np.argsort(blocks[signature.ranking], kind="stable")]
    columns = []
    for heading, cells in label_columns + number_columns:
        columns.append((heading, [cells[j] for j in order]))
    caption = f"The list of these {len(full_signature):,} variables"
    if len(signature) < len(full_signature):
        caption = f"The strongest {len(signature):,} of these {len(full_signature):,} variables"
    return table_from_columns(caption, columns, len(label_columns))


def _list_selecting_components(signature: Signature) -> list[str]:
    """Return the components that select each variable, or "-" if its block is not sparse."""
    record = signature.record
    by_component = [
        get_selected_mask(record, [h])[signature.indices]
        for h in range(len(record.component_names))
    ]
    cells = []
    for b, is_selected in zip(signature.blocks, np.transpose(by_component), strict=True):
        if b in record.settings.sparse_blocks:
            cells.append(", ".join(np.compress(is_selected, record.component_names)))
        else:
            cells.append("-")
    return cells


def _build_prediction_table(validation: Validation) -> TextTable:
    """Return the held-out predictions, with a line for each row and repeat, ordered by row."""
    held_out = get_held_out_predictions(validation)
    encoding = held_out.encoding
    n_repeats = len(held_out.predicted)
    n_lines = len(held_out.labels) * n_repeats
    rows, repeats = np.divmod(np.arange(min(n_lines, _MAX_PREDICTION_LINES)), n_repeats)
    observed = held_out.observed[rows]
    predicted = np.array(held_out.predicted)[repeats, rows]

    label_columns = [("row", [label_to_text(label) for label in held_out.labels[rows]])]
    number_columns = []
    if n_repeats > 1:
        label_columns.append(("repeat", [str(repeat + 1) for repeat in repeats]))
    for j, column in enumerate(encoding.columns[:_MAX_RESPONSE_COLUMNS]):
        suffix = f" {label_to_text(column)}" if len(encoding.columns) > 1 else ""
        variables = encoding.variable_slices[j]
        if j in encoding.categories:
            classes = [label_to_text(name) for name in encoding.categories[j]]
            true_codes = encoding.decode_levels(observed, j)
            predicted_codes = encoding.decode_levels(predicted, j)
            label_columns += [
                (f"observed{suffix}", [classes[k] for k in true_codes]),
                (f"predicted{suffix}", [classes[k] for k in predicted_codes]),
                ("", np.where(true_codes == predicted_codes, "", "wrong").tolist()),
            ]
            number_columns += _format_probabilities(predicted[:, variables], classes, suffix)
        else:
            y_true = observed[:, variables.start]
            y_pred = predicted[:, variables.start]
            number_columns += [
                (f"observed{suffix}", [format_number(value) for value in y_true]),
                (f"predicted{suffix}", [format_number(value) for value in y_pred]),
                (f"error{suffix}", [format_number(value) for value in y_pred - y_true]),
            ]
    caption = "Each row's held-out prediction"
    if n_lines > _MAX_PREDICTION_LINES or len(encoding.columns) > _MAX_RESPONSE_COLUMNS:
        caption += " (truncated; an .xlsx report has the full table)"
    return table_from_columns(caption, label_columns + number_columns, len(label_columns))


def _format_probabilities(
    probabilities: Array, classes: list[str], suffix: str
) -> list[_TextColumn]:
    """Return a column of probabilities for each class, or only one for the predicted class.

    There is one column if the classes are many, or if the response has several columns, in which
    case `suffix` names this one.
    """
    if suffix or len(classes) > _MAX_PROBABILITY_COLUMNS:
        return [(f"probability{suffix}", _format_two_decimals(probabilities.max(axis=1)))]
    return [
        (f"P({name})", _format_two_decimals(probabilities[:, k])) for k, name in enumerate(classes)
    ]


def _format_two_decimals(values: Array) -> list[str]:
    return [format_decimal(value, 2) for value in values]
