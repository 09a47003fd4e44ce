"""The tables of a workbook."""

import contextlib

import numpy as np
import pandas as pd

from rcpca._text import text_of
from rcpca.errors import DataError
from rcpca.exporting.study import Study
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.network import network
from rcpca.inference.validate import Validation
from rcpca.result import Result, record_of
from rcpca.spec.model import supports

_BY_BLOCK = (
    "contributions",
    "covariances",
    "correlations",
    "undeflated_correlations",
    "explained_variance",
    "block_explained_variance",
    "stationary_residuals",
)


def tables_of(study: Study) -> dict[str, pd.DataFrame]:
    """Return every table of a fit and its analyses, by the name of its sheet."""
    tables = _of_fit(study.result)
    if (described := study.description) is not None:
        for name in ("categories", "levels", "numbers"):
            tables[f"by_{name}"] = getattr(described, name)
    if (rotation := study.rotation) is not None:
        for name in ("explained_variance", "active", "loadings"):
            tables[f"rotated_{name}"] = getattr(rotation, name)
        tables["rotated_scores"] = _flat(rotation.scores, "row")
    if (test := study.permutation) is not None:
        columns = [test.statistics, test.pvalues, test.shared]
        tables["permutation"] = pd.concat(columns, axis=1).rename_axis("component")
        tables["permutation_blocks"] = test.block_pvalues.to_frame()
        tables["permutation_variables"] = test.variables
    if (drawn := study.bootstrap) is not None:
        own = "super_weights" if drawn.unit == "rows" else "scores"
        for name in ("contributions", "weights", "loadings", "super_loadings", own):
            tables[f"bootstrap_{name}"] = getattr(drawn, name)
    if (stable := study.stability) is not None:
        tables["stability"] = stable.frequencies.join(stable.overall)
    if study.tuning is not None:
        tables["tuning"] = study.tuning.table.rename_axis("candidate")
    if study.validation is not None:
        tables |= validation_tables(study.validation)
    return tables


def validation_tables(validation: Validation) -> dict[str, pd.DataFrame]:
    """Return those of a validation, with each row's held-out prediction beside the observed."""
    parts = {"observed ": validation.observed, "predicted ": validation.predictions}
    tables = {"validation": validation.scores}
    if validation.probabilities is not None and validation.confusion is not None:
        parts["probability of "] = validation.probabilities
        tables["validation_confusion"] = _flat(_named(validation.confusion, "as "), "observed")
    rows = pd.concat([_named(table, start) for start, table in parts.items()], axis=1)
    repeats = validation.chosen.index.unique("repeat")
    rows.insert(0, "repeat", repeats.repeat(len(rows) // len(repeats)))
    tables["validation_predictions"] = _flat(rows, "row")
    tables["validation_by_block"] = validation.by_block
    if not validation.chosen.empty:
        tables["validation_chosen"] = validation.chosen
    return tables


def multigroup_tables(multigroup: Multigroup) -> dict[str, pd.DataFrame]:
    """Return those of a multigroup analysis, with the groups one below the other."""
    tables = {"criterion": multigroup.criterion.to_frame().rename_axis("component")}
    for name in ("cosines", "explained_variance", "stationary_residuals"):
        tables[name] = getattr(multigroup, name)
    for name, unit in (("weights", "variable"), ("loadings", "variable"), ("scores", "row")):
        by_group = {text_of(g): _flat(t, unit) for g, t in getattr(multigroup, name).items()}
        tables[name] = pd.concat(by_group, names=["group", unit])
    return tables


def _flat(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return a table whose labels take one column of a sheet, under this name."""
    return table.set_axis(table.index.to_flat_index().rename(name))


def _named(table: pd.DataFrame, start: str) -> pd.DataFrame:
    return table.set_axis([start + text_of(column) for column in table.columns], axis=1)


def _of_fit(result: Result) -> dict[str, pd.DataFrame]:
    record = record_of(result)
    pipeline, components = record.pipeline, record.components
    overall = pd.concat([result.criterion, result.convergence], axis=1)
    tables = {"convergence": overall.rename_axis("component")}
    tables |= {name: getattr(result, name) for name in _BY_BLOCK}
    tables["tau"] = result.tau.to_frame()
    tables["links"] = result.links
    if record.model.response is not None:
        tables |= _of_response(result)
    with contextlib.suppress(DataError):  # very large sparse blocks have none
        tables["rv"] = result.rv
        tables["rv_adjusted"] = result.rv_adjusted
    if len(record.model.blocks) > 1:
        tables["observed_agreement"] = result.observed_agreement

    rows = record.rows.labels.to_flat_index()
    by_block = zip(record.model.blocks, record.scores.blocks, strict=True)
    scores = {name: pd.DataFrame(values, rows, components) for name, values in by_block}
    tables["super_scores"] = pd.DataFrame(record.scores.consensus, rows.rename("row"), components)
    tables["scores"] = pd.concat(scores, names=["block", "row"])

    tables["row_contributions"] = _flat(result.row_contributions, "row")
    if record.has_views:
        partial = {name: table.set_axis(rows) for name, table in result.partial_scores.items()}
        tables["row_cos2"] = _flat(result.row_cos2, "row")
        tables["partial_scores"] = pd.concat(partial, names=["block", "row"])
        tables["partial_axes"] = result.partial_axes
    if record.rows.groups is not None:
        tables["group_explained_variance"] = result.group_explained_variance
        by_group = {text_of(group): table for group, table in result.group_loadings.items()}
        tables["group_loadings"] = pd.concat(by_group, names=["group"])

    solution = record.solution
    for name, values in (("weights", solution.weights), ("loadings", solution.loadings)):
        arrays = {name: np.concatenate(values.blocks), f"super_{name}": values.consensus}
        wanted = pipeline.has_weight if name == "weights" else slice(None)
        for title, array in arrays.items():
            full = pipeline.with_constants(array)
            tables[title] = pd.DataFrame(
                full[wanted], pipeline.schema.variable_index[wanted], components
            )
    if sparse := [record.model.blocks[b] for b in record.sparse_terms]:
        weights = tables["weights"]
        in_sparse = weights.index.get_level_values(0).isin(sparse)
        tables["selected"] = weights[in_sparse & weights.to_numpy().any(axis=1)]
    if sparse or record.model.response is not None:
        with contextlib.suppress(DataError):  # it takes the data, and two blocks of variables
            tables["network"] = network(result).set_index(["block", "variable"])
    # Excel keeps the name History for itself.
    history = {name: pd.Series(values) for name, values in result.history.items()}
    tables["criterion_history"] = pd.DataFrame(history).rename_axis("step")
    return tables


def _of_response(result: Result) -> dict[str, pd.DataFrame]:
    record = record_of(result)
    encoding = record.schema.encodings[record.model.blocks[0]]
    explained = {"training_variance_explained": record.response_explained}
    tables = {"response": pd.DataFrame(explained, encoding.variables.rename("variable"))}
    if supports(record.model, "coefficients"):
        tables["response"].insert(0, "intercept", result.intercepts.to_numpy())
        tables["coefficients"] = result.coefficients
    if supports(record.model, "vip"):
        tables["vip"] = result.vip.to_frame()
    cells = [
        (encoding.columns[j], observed, predicted, int(counts[k, i]))
        for (j, levels), counts in zip(encoding.categories.items(), record.confusions, strict=True)
        for k, observed in enumerate(levels)
        for i, predicted in enumerate(levels)
    ]
    if cells:
        table = pd.DataFrame(
            cells, columns=["column", "observed", "predicted", "rows"], dtype=object
        )
        tables["training_confusion"] = table.set_index("column")
    return tables
