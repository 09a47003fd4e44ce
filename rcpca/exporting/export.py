"""rcpca.export: writing a report in the format of a file's extension, and a workbook's sheets."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from rcpca._extras import import_optional
from rcpca._linalg import Array, Mask
from rcpca._memory import reports_memory_error
from rcpca._text import join_words, label_to_text, quote_label
from rcpca._version import __version__
from rcpca._writing import open_atomic, resolve_output_path
from rcpca.errors import DataError, SpecError
from rcpca.exporting.html_report import build_html_report
from rcpca.exporting.methods import build_methods
from rcpca.exporting.study import ReportSubject, Study
from rcpca.inference.bootstrap import Bootstrap
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.network import network
from rcpca.inference.original import get_original
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.rotate import Rotation
from rcpca.inference.stability import Stability
from rcpca.inference.tune import Tuning
from rcpca.inference.validate import Validation, get_reported_by_block
from rcpca.model.record import FitRecord
from rcpca.report.summary import Summary, get_document
from rcpca.report.workbook import render_workbook
from rcpca.result import Result, get_record
from rcpca.spec.model import is_supported

# A workbook's tables, by the name of their sheet.
_SheetTables = dict[str, pd.DataFrame]

# The sheets that a reader came for, in the order in which they follow the summary: with a response,
# and without one. Then come all the other tables, and last the diagnostics.
_RESPONSE_SHEETS = (
    "selected",
    "validation",
    "validation_by_response",
    "validation_confusion",
    "validation_by_block",
    "validation_predictions",
    "stability",
    "vip",
    "coefficients",
    "super_loadings",
    "super_scores",
)
_CONSENSUS_SHEETS = (
    "rotated_explained_variance",
    "rotated_active",
    "rotated_loadings",
    "rotated_scores",
    "selected",
    "stability",
    "super_scores",
    "super_loadings",
    "contributions",
    "explained_variance",
    "validation",
    "validation_correlations",
    "permutation",
)
_DIAGNOSTIC_SHEETS = ("convergence", "stationary_residuals", "criterion_history")

# The attributes of a Result that are blocks x components, and become sheets as they are.
_BLOCK_TABLES = (
    "contributions",
    "covariances",
    "correlations",
    "undeflated_correlations",
    "explained_variance",
    "block_explained_variance",
    "stationary_residuals",
)


@reports_memory_error
def export(
    result: Result | Rotation | Validation | Multigroup,
    path: str | os.PathLike[str],
    *,
    by: object = None,
    permutation: PermutationTest | None = None,
    bootstrap: Bootstrap | None = None,
    tuning: Tuning | None = None,
    validation: Validation | None = None,
    stability: Stability | None = None,
) -> Path:
    """Write a report in the format of the file's extension, and return its path.

    ``.html`` is one self-contained page with the findings, the plots and the summary, and ``.xlsx``
    is a workbook of all the tables. ``.md``, ``.tex`` and ``.txt`` hold the summary. Each ends with
    a Methods section for an author to adapt, and its references. If the export fails, an existing
    file is left unchanged.

    Parameters
    ----------
    result
        A fit; a Rotation, which is reported with its fit; or a Validation or a Multigroup, which
        is reported alone.
    path
        The file's name.
    by
        A value for each row, as in `rcpca.plot.scores`. It colours the scores, and the report gives
        its association with each component.
    permutation, bootstrap, stability, tuning, validation
        The results of `permutation_test`, `bootstrap` and `stability` for this fit, and of `tune`
        and `validate`. Their tables and plots are added.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> rcpca.export(result, "report.md", by=wine.metadata["Soil"]).name
    'report.md'
    """
    result = get_original(result)
    if isinstance(result, Validation | Multigroup):
        analyses = (by, permutation, bootstrap, tuning, validation, stability)
        if any(analysis is not None for analysis in analyses):
            raise SpecError(
                "a report with other analyses starts from the fit: export(result, path, "
                "validation=validation, ...)."
            )
        check_report_path(path)
        return write_report(result, path)
    rotation = None
    if isinstance(result, Rotation):
        rotation = result
        result = rotation.result
    get_record(result, "export")  # raises unless it is a fit
    check_report_path(path)
    study = Study.from_analyses(
        result, by, permutation, bootstrap, tuning, validation, stability, rotation
    )
    return write_report(study, path)


def check_report_path(path: str | os.PathLike[str]) -> Path:
    """Check, before any work is done, that a report can be written; return the target file."""
    if not isinstance(path, str | os.PathLike) or _get_extension(path) not in _RENDERERS:
        raise SpecError(
            f"the name of a report ends in {join_words(list(_RENDERERS), 'or')}, not "
            f"{quote_label(str(path))}."
        )
    if _get_extension(path) == ".html":
        import_optional("matplotlib", "plot", "An HTML report")
    elif _get_extension(path) == ".xlsx":
        import_optional("openpyxl", "excel", "Writing a workbook")
    return resolve_output_path(path)


def write_report(subject: ReportSubject, path: str | os.PathLike[str]) -> Path:
    """Write a report to a path that has passed `check_report_path`."""
    content = _RENDERERS[_get_extension(path)](subject)
    with open_atomic(resolve_output_path(path)) as file:
        file.write(content)
    return Path(path)


def _get_extension(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix.lower()


def _collect_summaries(subject: ReportSubject) -> list[Summary]:
    """Return the summary of each part of a report, and last its Methods."""
    parts = subject.collect_summaries() if isinstance(subject, Study) else [subject.summary()]
    return [*parts, Summary(build_methods(subject))]


def _render_html_page(subject: ReportSubject) -> bytes:
    return build_html_report(subject).encode()


def _render_markdown(subject: ReportSubject) -> bytes:
    return "\n".join(summary.to_markdown() for summary in _collect_summaries(subject)).encode()


def _render_latex(subject: ReportSubject) -> bytes:
    return "\n".join(summary.to_latex() for summary in _collect_summaries(subject)).encode()


def _render_text(subject: ReportSubject) -> bytes:
    return "\n".join(summary.to_text() + "\n" for summary in _collect_summaries(subject)).encode()


def _render_workbook(subject: ReportSubject) -> bytes:
    """Return an Excel workbook with the summaries, a sheet for each table, and the Methods."""
    main, *others, methods = map(get_document, _collect_summaries(subject))
    main = replace(main, facts=[*main.facts, ("Made by", f"rcpca {__version__}")])
    if isinstance(subject, Multigroup):
        tables = _collect_multigroup_tables(subject)
        return render_workbook(main, str(subject.model), tables, others, methods)
    if isinstance(subject, Validation):
        model = subject.model
        tables = _collect_validation_tables(subject)
    else:
        model = subject.result.model
        unedited = Result(get_record(subject.result))  # the user may have edited its cached tables
        tables = _collect_fit_tables(unedited) | _collect_analysis_tables(subject)
    leading = _CONSENSUS_SHEETS if model.response is None else _RESPONSE_SHEETS
    middle = [name for name in tables if name not in leading + _DIAGNOSTIC_SHEETS]
    order = [name for name in (*leading, *middle, *_DIAGNOSTIC_SHEETS) if name in tables]
    return render_workbook(
        main, str(model), {name: tables[name] for name in order}, others, methods
    )


_RENDERERS: dict[str, Callable[[ReportSubject], bytes]] = {
    ".html": _render_html_page,
    ".xlsx": _render_workbook,
    ".md": _render_markdown,
    ".tex": _render_latex,
    ".txt": _render_text,
}


def _collect_fit_tables(result: Result) -> _SheetTables:
    """Return every table of a fit."""
    record = get_record(result)
    convergence = pd.concat([result.criterion, result.convergence], axis=1)
    tables = {"convergence": convergence.rename_axis("component")}
    for name in _BLOCK_TABLES:
        tables[name] = getattr(result, name)
    tables["tau"] = result.tau.to_frame()
    tables["links"] = result.links
    if record.model.response is not None:
        tables |= _collect_response_tables(result)
    with contextlib.suppress(DataError):  # very large sparse blocks have no RV coefficients
        tables["rv"] = result.rv
        tables["rv_adjusted"] = result.rv_adjusted
    if len(record.model.blocks) > 1:
        tables["observed_agreement"] = result.observed_agreement
    tables |= _collect_row_tables(result)
    if record.rows.groups is not None:
        tables["group_explained_variance"] = result.group_explained_variance
        groups = [label_to_text(group) for group in result.group_loadings]
        loadings = result.group_loadings.values()
        tables["group_loadings"] = pd.concat(loadings, keys=groups, names=["group"])
    tables |= _collect_variable_tables(record)
    if record.declared_sparse_blocks or record.model.response is not None:
        with contextlib.suppress(DataError):  # it needs the data, and two blocks of variables
            tables["network"] = network(result).set_index(["block", "variable"])
    # Excel reserves the sheet name "History".
    history = {name: pd.Series(values) for name, values in result.history.items()}
    tables["criterion_history"] = pd.DataFrame(history).rename_axis("step")
    return tables


def _collect_response_tables(result: Result) -> _SheetTables:
    """Return the tables of a fit with a response: training fit, coefficients and VIP."""
    record = get_record(result)
    encoding = record.schema.encodings[record.model.blocks[0]]
    explained = {"training_variance_explained": record.response_r2}
    tables = {"response": pd.DataFrame(explained, encoding.variable_labels.rename("variable"))}
    if is_supported(record.model, "coefficients"):
        tables["response"].insert(0, "intercept", result.intercepts.to_numpy())
        tables["coefficients"] = result.coefficients
    if is_supported(record.model, "vip"):
        tables["vip"] = result.vip.to_frame()
    cells = []
    by_column = zip(encoding.categories.items(), record.confusion_matrices, strict=True)
    for (j, classes), counts in by_column:
        for observed, predicted in np.ndindex(counts.shape):
            n_rows = int(counts[observed, predicted])
            cells.append((encoding.columns[j], classes[observed], classes[predicted], n_rows))
    if cells:
        columns = ["column", "observed", "predicted", "rows"]
        confusion = pd.DataFrame(cells, columns=columns, dtype=object)
        tables["training_confusion"] = confusion.set_index("column")
    return tables


def _collect_row_tables(result: Result) -> _SheetTables:
    """Return the scores, and the tables with which an MFA is interpreted."""
    record = get_record(result)
    rows = record.rows.labels.to_flat_index()
    components = record.component_names
    by_block = zip(record.model.blocks, record.scores.blocks, strict=True)
    scores = {name: pd.DataFrame(values, rows, components) for name, values in by_block}
    tables = {
        "super_scores": pd.DataFrame(record.scores.consensus, rows.rename("row"), components),
        "scores": pd.concat(scores, names=["block", "row"]),
        "row_contributions": _flatten_index(result.row_contributions, "row"),
    }
    if record.has_mfa_statistics:
        partial = {name: table.set_axis(rows) for name, table in result.partial_scores.items()}
        tables["row_cos2"] = _flatten_index(result.row_cos2, "row")
        tables["partial_scores"] = pd.concat(partial, names=["block", "row"])
        tables["partial_axes"] = result.partial_axes
    return tables


def _collect_variable_tables(record: FitRecord) -> _SheetTables:
    """Return the weights and the loadings of all blocks, and the variables that were selected."""
    pipeline = record.pipeline
    weights = record.solution.weights
    loadings = record.solution.loadings

    def make_table(values: Array, variables: Mask | slice = slice(None)) -> pd.DataFrame:
        index = pipeline.schema.variable_index[variables]
        return pd.DataFrame(
            pipeline.insert_constants(values)[variables], index, record.component_names
        )

    tables = {
        "weights": make_table(np.concatenate(weights.blocks), pipeline.is_non_kernel),
        "super_weights": make_table(weights.consensus, pipeline.is_non_kernel),
        "loadings": make_table(np.concatenate(loadings.blocks)),
        "super_loadings": make_table(loadings.consensus),
    }
    if record.declared_sparse_blocks:
        table = tables["weights"]
        sparse_names = [record.model.blocks[b] for b in record.declared_sparse_blocks]
        in_sparse_block = table.index.get_level_values(0).isin(sparse_names)
        tables["selected"] = table[in_sparse_block & table.to_numpy().any(axis=1)]
    return tables


def _collect_analysis_tables(study: Study) -> _SheetTables:
    """Return the tables of every analysis that accompanies a fit."""
    tables: _SheetTables = {}
    if study.description is not None:
        for name in ("categories", "levels", "numbers"):
            tables[f"by_{name}"] = getattr(study.description, name)
    if study.rotation is not None:
        for name in ("explained_variance", "active", "loadings"):
            tables[f"rotated_{name}"] = getattr(study.rotation, name)
        tables["rotated_scores"] = _flatten_index(study.rotation.scores, "row")
    if study.permutation is not None:
        test = study.permutation
        columns = [test.statistics, test.pvalues, test.shared]
        tables["permutation"] = pd.concat(columns, axis=1).rename_axis("component")
        tables["permutation_blocks"] = test.block_pvalues.to_frame()
        tables["permutation_variables"] = test.variables
    if study.bootstrap is not None:
        # Resampling rows gives intervals for the weights, and resampling blocks for the scores.
        extra_table = "super_weights" if study.bootstrap.unit == "rows" else "scores"
        for name in ("contributions", "weights", "loadings", "super_loadings", extra_table):
            tables[f"bootstrap_{name}"] = getattr(study.bootstrap, name)
    if study.stability is not None:
        tables["stability"] = study.stability.frequencies.join(study.stability.overall)
    if study.tuning is not None:
        tables["tuning"] = study.tuning.table.rename_axis("candidate")
    if study.validation is not None:
        tables |= _collect_validation_tables(study.validation)
    return tables


def _collect_validation_tables(validation: Validation) -> _SheetTables:
    """Return a validation's tables, with each row's observed and predicted values side by side."""
    tables = {"validation": validation.scores}
    if validation.correlations is not None:
        tables["validation_correlations"] = validation.correlations
    if validation.observed is None or validation.predictions is None:
        return tables
    if validation.by_response is not None:
        tables["validation_by_response"] = validation.by_response
    columns = [
        _prefix_columns(validation.observed, "observed "),
        _prefix_columns(validation.predictions, "predicted "),
    ]
    if validation.probabilities is not None and validation.confusion is not None:
        columns.append(_prefix_columns(validation.probabilities, "probability of "))
        confusion = _prefix_columns(validation.confusion, "as ")
        tables["validation_confusion"] = _flatten_index(confusion, "observed")
    predictions = pd.concat(columns, axis=1)
    repeats = validation.chosen.index.unique("repeat")
    predictions.insert(0, "repeat", repeats.repeat(len(predictions) // len(repeats)))
    tables["validation_predictions"] = _flatten_index(predictions, "row")
    by_block = get_reported_by_block(validation)
    if by_block is not None:
        tables["validation_by_block"] = by_block
    if not validation.chosen.empty:
        tables["validation_chosen"] = validation.chosen
    return tables


def _collect_multigroup_tables(analysis: Multigroup) -> _SheetTables:
    """Return the tables of a multigroup analysis, with the groups stacked."""
    tables = {"cosines": analysis.cosines}
    for name, index_name in (("loadings", "variable"), ("weights", "variable"), ("scores", "row")):
        by_group = {
            label_to_text(group): _flatten_index(table, index_name)
            for group, table in getattr(analysis, name).items()
        }
        tables[name] = pd.concat(by_group, names=["group", index_name])
    tables["explained_variance"] = analysis.explained_variance
    tables["criterion"] = analysis.criterion.to_frame().rename_axis("component")
    tables["stationary_residuals"] = analysis.stationary_residuals
    return tables


def _flatten_index(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return a table with a flat index of this name, which takes one column of a sheet."""
    return table.set_axis(table.index.to_flat_index().rename(name))


def _prefix_columns(table: pd.DataFrame, prefix: str) -> pd.DataFrame:
    return table.set_axis([prefix + label_to_text(column) for column in table.columns], axis=1)
