"""The Methods section with which every report ends, in prose that an author can adapt.

It is derived from the model and the analyses. `data`, `model`, `analyses` and `multigroup` write
its sentences, `references` has the works that they cite, and this module arranges the paragraphs.
"""

from collections.abc import Iterable, Iterator

from rcpca._version import __version__
from rcpca.exporting.methods import analyses, data, model, references
from rcpca.exporting.methods.multigroup import describe_groups, describe_multigroup_model
from rcpca.exporting.methods.references import Bibliography
from rcpca.exporting.study import ReportSubject, Study
from rcpca.inference.validate import Validation, get_nested, has_different_spec
from rcpca.report.document import Document
from rcpca.report.fit_facts import abbreviate_spec
from rcpca.result import get_record

# The sentences of one paragraph. A paragraph without any is left out.
_Paragraph = Iterable[str]


def build_methods(subject: ReportSubject) -> Document:
    """Return the Methods section of a report, with the spec and the references that it cites."""
    bibliography = Bibliography()
    fit_version = __version__
    paragraphs: Iterable[_Paragraph]
    if isinstance(subject, Study):
        spec = subject.result.model
        fit_version = get_record(subject.result).version
        paragraphs = _describe_study(subject, bibliography)
    elif isinstance(subject, Validation):
        spec = subject.model
        paragraphs = _describe_validation_alone(subject, bibliography)
    else:
        spec = subject.model
        paragraphs = [describe_groups(subject), describe_multigroup_model(subject, bibliography)]
    texts = [" ".join(sentences) for sentences in paragraphs]

    software = f"the Python package rcpca, version {__version__}"
    if fit_version != __version__:
        software += f" (the model itself was fitted with version {fit_version})"
    texts.append(
        f"The analysis was run with {software}, which implements regularized consensus PCA "
        f"{bibliography.cite(references.RCPCA)}. The model's specification was:"
    )
    return Document(
        "Methods",
        paragraphs=[text for text in texts if text],
        listing=str(spec),
        references=bibliography.list_entries(),
    )


def _describe_study(study: Study, bibliography: Bibliography) -> Iterator[_Paragraph]:
    """Yield the paragraphs on the data, the model, prediction and validation, and inference."""
    record = get_record(study.result)
    confusions = record.confusion_matrices
    class_sizes = confusions[0].sum(axis=1) if confusions else None
    source = [] if study.source is None else [data.describe_source(study.source, bibliography)]
    yield [
        *source,
        *data.describe_data(record.model, record.pipeline, record.rows, class_sizes),
        *data.describe_preprocessing(record.model, record.pipeline, record.rows, bibliography),
    ]
    yield model.describe_model([record.model], record.schema, bibliography, record)
    yield model.describe_prediction(record.model, record.schema, bibliography, record)
    if study.rotation is not None:
        yield analyses.describe_rotation(study.rotation, bibliography)
    yield _describe_cross_validation(study, bibliography)
    yield _describe_inference(study, bibliography)


def _describe_cross_validation(study: Study, bibliography: Bibliography) -> Iterator[str]:
    """Yield the sentences on any tuning and any validation, and on how they relate to the fit."""
    record = get_record(study.result)
    if study.tuning is not None:
        yield from analyses.describe_tuning(study.tuning, record)
    validation = study.validation
    if validation is None:
        if record.model.response is not None:
            yield "Predictive performance was not validated on held-out observations."
        return
    yield from analyses.describe_validation(validation, bibliography)
    if has_different_spec(validation, record):
        yield f"These scores are of another specification, {abbreviate_spec(validation.model)}."
    elif study.tuning is not None and validation.chosen.empty:
        yield "The grid search was not nested in these folds, so the scores may be optimistic."


def _describe_inference(study: Study, bibliography: Bibliography) -> Iterator[str]:
    if study.permutation is not None:
        yield from analyses.describe_permutation_test(study.permutation, bibliography)
    if study.bootstrap is not None:
        yield from analyses.describe_bootstrap(study.bootstrap, bibliography)
    if study.stability is not None:
        yield from analyses.describe_stability(study.stability, bibliography)
    if study.description is not None:
        yield from analyses.describe_associations(study.description)


def _describe_validation_alone(
    validation: Validation, bibliography: Bibliography
) -> Iterator[_Paragraph]:
    """Yield the paragraphs of a validation without a fit. It may have several candidate models."""
    nested = get_nested(validation)
    validator = nested.validator
    models = validator.grid.resolved_models
    pipeline = validator.sampler.pipeline
    rows = validator.sampler.raw.rows
    class_sizes = None
    if validation.confusion is not None:
        class_sizes = validation.confusion.to_numpy().sum(axis=1) / len(nested.partitions)
    yield [
        *data.describe_data(models[0], pipeline, rows, class_sizes),
        *data.describe_preprocessing(models[0], pipeline, rows, bibliography),
    ]
    yield model.describe_model(models, pipeline.schema, bibliography)
    yield model.describe_prediction(models[0], pipeline.schema, bibliography)
    yield analyses.describe_validation(validation, bibliography)
