"""The least-squares reconstruction of the blocks from consensus scores."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rcpca._linalg import Array, safe_divide, to_dense
from rcpca._memory import require_memory
from rcpca._text import join_labels, pluralize
from rcpca.data.backends.source import compute_table
from rcpca.data.containers import as_table, to_float_array
from rcpca.data.rows import RowContext
from rcpca.errors import DataError
from rcpca.model.interpretation import compute_consensus_covariances
from rcpca.model.record import FitRecord, make_component_names
from rcpca.spec.model import check_supported
from rcpca.spec.terms import SUPER

# Below this relative eigenvalue of their correlation matrix, components are linearly dependent.
_DEPENDENCE_TOL = 1e-10


def reconstruct_blocks(record: FitRecord, scores: object) -> dict[str, pd.DataFrame]:
    """Return each block as a user's consensus `scores` predict it; for None, the training rows'."""
    check_supported(record.model, "inverse_transform")
    if scores is None:
        consensus = record.scores.consensus
        labels = record.rows.labels
    else:
        consensus, labels = _read_scores(scores, record.settings.ncomp)
    schema = record.schema
    require_memory(
        3 * len(labels) * schema.block_slices[-1].stop,
        f"the reconstructed blocks of {pluralize(len(labels), 'row')}",
        "Pass the scores of fewer rows at a time.",
    )
    preprocessed = consensus @ _compute_slopes(record, consensus.shape[1])
    values = record.pipeline.inverse_transform(preprocessed, RowContext())
    blocks = zip(schema.encodings.items(), schema.block_slices, strict=True)
    return {
        name: encoding.decode_table(values[:, columns], labels)
        for (name, encoding), columns in blocks
    }


def _compute_slopes(record: FitRecord, ncomp: int) -> Array:
    """Return (ncomp, variables): the regression of the preprocessed variables on the consensus.

    It is a multiple regression, because some deflations leave the components correlated.
    """
    covariances = compute_consensus_covariances(record.fitted, record.solution)[:ncomp, :ncomp]
    stds = np.diag(covariances)[:, None]
    correlations = safe_divide(covariances, stds)
    loadings = record.solution.loadings.consensus[:, :ncomp]
    standardized_slopes = np.linalg.pinv(correlations, _DEPENDENCE_TOL) @ loadings.T
    return safe_divide(standardized_slopes * record.pipeline.varying_stds, stds)


def _read_scores(scores: object, ncomp: int) -> tuple[Array, pd.Index]:
    """Return a user's scores as an array of the first few components, and the row labels."""
    if isinstance(scores, Mapping):
        if SUPER not in scores:
            raise DataError("the scores lack the consensus, 'super'. Pass that table.")
        scores = scores[SUPER]
    table = compute_table(as_table(scores, "the argument scores"), "scores")
    frame = pd.DataFrame(to_dense(table.values)).set_axis(table.column_names, axis=1)
    n_columns = frame.shape[1]
    if not 1 <= n_columns <= ncomp:
        raise DataError(
            f"the scores have {pluralize(n_columns, 'column')}, and the fit has "
            f"{pluralize(ncomp, 'component')}. Pass transform(new_data)['super'], or its first "
            "columns."
        )
    expected = make_component_names(n_columns)
    if set(frame.columns) == set(expected):
        frame = frame[expected]
    elif frame.columns.isin(make_component_names(ncomp)).any():
        raise DataError(
            f"the scores have the columns {join_labels(frame.columns)}, and must be those of the "
            "first components. To leave out an earlier component, set its scores to 0."
        )
    elif isinstance(scores, list | tuple | np.ndarray | pd.Series) and np.ndim(scores) == 1:
        raise DataError(
            "the scores have one dimension, so they could be a row or a component. Pass rows x "
            "components, as in scores.iloc[[0]] or [[1.5, -0.5]]."
        )
    try:
        values = to_float_array(frame)
    except (TypeError, ValueError):
        raise DataError("the scores are not all numbers. Pass only their columns.") from None
    invalid_rows = table.rows[np.flatnonzero(~np.isfinite(values).all(axis=1))]
    if len(invalid_rows):
        raise DataError(
            f"the scores are missing or infinite in the row {join_labels(invalid_rows)}. "
            "Leave such rows out."
        )
    return values, table.rows
