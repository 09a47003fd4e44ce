"""The tables of `Result.tidy`: a fit's arrays as flat DataFrames in long form."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca.errors import DataWarning, warn
from rcpca.model.record import FitRecord


def _tidy_variables(record: FitRecord) -> pd.DataFrame:
    pipeline = record.pipeline
    loadings = record.solution.loadings
    variables = record.schema.variable_index
    labels = {name: variables.get_level_values(name) for name in ("block", "variable")}
    values = {
        "weight": np.where(pipeline.is_non_kernel[:, None], record.block_weights, np.nan),
        "loading": pipeline.insert_constants(np.concatenate(loadings.blocks)),
        "super_loading": pipeline.insert_constants(loadings.consensus),
    }
    return _stack_components(labels, values, record.component_names)


def _tidy_blocks(record: FitRecord) -> pd.DataFrame:
    solution = record.solution
    contributions = solution.contributions.copy()
    if record.model.response is not None:
        contributions[0] = np.nan
    values = {
        "tau": np.outer(record.settings.taus, np.ones(record.settings.ncomp)),
        "covariance": solution.covariances,
        "correlation": solution.correlations,
        "contribution": contributions,
        "explained_variance": solution.explained_variance[:-1],
        "residual": solution.residuals[:-1],
    }
    return _stack_components({"block": record.block_index[:-1]}, values, record.component_names)


def _tidy_components(record: FitRecord) -> pd.DataFrame:
    solution = record.solution
    columns = {
        "component": record.component_names,
        "criterion": solution.criterion,
        "eigenvalue": np.nan if record.eigenvalues is None else record.eigenvalues,
        "explained_variance": solution.explained_variance[-1],
        "converged": solution.converged,
        "iterations": record.iteration_counts,
        "optimum": record.optimum_labels,
    }
    return pd.DataFrame(columns, copy=True)


def _tidy_rows(record: FitRecord) -> pd.DataFrame:
    if record.rows.label_warning:
        warn(record.rows.label_warning, DataWarning)
    blocks = record.block_index
    labels = {
        "row": record.rows.labels.to_flat_index().repeat(len(blocks)),
        "block": blocks.take(np.tile(np.arange(len(blocks)), len(record.rows))),
    }
    scores = record.scores.stack().swapaxes(0, 1)  # rows x blocks x components
    return _stack_components(labels, {"score": scores}, record.component_names)


def _stack_components(
    labels: Mapping[str, pd.Index], values: Mapping[str, Array], components: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each label and component. The arrays have the components last."""
    n_labels = len(next(iter(labels.values())))
    columns: dict[str, object] = {
        name: index.repeat(len(components)) for name, index in labels.items()
    }
    columns["component"] = list(components) * n_labels
    columns |= {name: array.ravel() for name, array in values.items()}
    return pd.DataFrame(columns, copy=True)


TIDY_TABLES: Mapping[str, Callable[[FitRecord], pd.DataFrame]] = {
    "variables": _tidy_variables,
    "blocks": _tidy_blocks,
    "components": _tidy_components,
    "rows": _tidy_rows,
}
