"""What an HTML report has, and in which order. It leads with what its reader came for."""

from dataclasses import replace

from rcpca._text import shorten
from rcpca.errors import DataError
from rcpca.exporting import figures
from rcpca.exporting.findings import alike, findings, validated
from rcpca.exporting.held_out import held_out_table
from rcpca.exporting.signature import signature_document, signature_remarks, signature_table
from rcpca.exporting.study import Study
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.validate import Validation
from rcpca.model.record import FitRecord
from rcpca.model.signature import Signature
from rcpca.report.document import Document, percent
from rcpca.report.page import Folded, Opening, Part, Section, page
from rcpca.report.summary import Summarised, document_of
from rcpca.result import Result, record_of


def page_of(subject: Study | Validation | Multigroup, maker: str) -> str:
    """Return the page."""
    with figures.one_warning_each():
        if isinstance(subject, Study):
            return page(*_of_study(subject), str(subject.result.model), maker)
        document = _document(subject)
        details = replace(document, title="The details", alerts=())
        if isinstance(subject, Multigroup):
            opening = Opening(document.title, document.alerts, [alike(subject)], [])
            section = Section(details, figures.of_multigroup(subject))
        else:
            parts: list[Part] = [figures.of_validation(subject), Folded(held_out_table(subject))]
            opening = Opening(document.title, document.alerts, [validated(subject)], parts)
            section = Section(details, [])
        return page(opening, [section], str(subject.model), maker)


def _of_study(study: Study) -> tuple[Opening, list[Section]]:
    record, fit = record_of(study.result), _document(study.result)
    response, signature = record.model.response, Signature.of(record)
    has_signature = len(signature) > 0 and bool(response or record.settings.sparse_blocks)
    title = fit.title if response is None else f"Predicting {shorten(response, 60)}"
    warnings = [*fit.alerts, *record.rows.warnings]
    lead: list[Part] = []
    sections = []

    if study.validation is not None:
        document = _document(study.validation)
        scores, *others = document.tables
        lead = [scores, figures.of_response(study), Folded(held_out_table(study.validation))]
        warnings += document.alerts
        sections.append(Section(replace(document, tables=others, alerts=()), []))
    elif response is not None:
        lead = [figures.of_response(study)]
    if study.rotation is not None:
        turned = figures.of_rotation(study.rotation, study.by)
        if not lead:
            lead, turned = [turned[0]], turned[1:]
        document = _document(study.rotation)
        warnings += document.alerts
        sections.append(Section(replace(document, alerts=()), turned))
    if has_signature:
        first = 1 if response is None and study.rotation is not None else 0
        sections.insert(first, _of_signature(study, signature))

    fit = replace(fit, title="The fit", alerts=(), facts=[*fit.facts, *_training_accuracy(record)])
    sections.append(Section(fit, list(figures.of_fit(study, with_variables=not has_signature))))
    for analysis, pictures in figures.of_analyses(study):
        sections.append(Section(_document(analysis), pictures))
    opening = Opening(title, warnings, list(findings(study)), lead or [figures.overview(study)])
    return opening, sections


def _of_signature(study: Study, signature: Signature) -> Section:
    parts: list[Part] = [*signature_remarks(signature)]
    try:
        parts += [Folded(signature_table(signature)), *figures.of_values(study, signature)]
    except DataError as error:  # the data was not saved, has changed, or is too large
        parts.append(Folded(signature_table(signature, with_response=False)))
        parts.append(f"There is no heat map or network: {error}")
    return Section(signature_document(signature), [*parts, *figures.of_variables(study.result)])


def _document(summarised: Result | Summarised) -> Document:
    return document_of(summarised.summary())


def _training_accuracy(record: FitRecord) -> list[tuple[str, str]]:
    if len(record.confusions) != 1:
        return []
    right = percent(record.confusions[0].trace() / record.confusions[0].sum())
    words = f"{right} of the very rows that were fitted, which flatters the model"
    return [("Training accuracy", words)]
