"""Screening for a component that follows a technical property of the rows.

The properties are a row's total in a block of counts (see `counts.py`), and its proportion of
missing values (see `missing.py`). Both are compared with components on a sample of the rows.
"""

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, top_eigenpairs
from rcpca.model.screening.inputs import PreprocessedInput

# A larger block is sampled: about this many evenly spaced rows, and its most variable columns.
_N_ROWS = 100
MAX_VARIABLES = 500

# With fewer rows or columns, a component and a property can be correlated by chance.
MIN_ROWS = 8
MIN_COLUMNS = 15

# A component follows a property if their correlation is at least this.
MIN_CORRELATION = 0.8


def sample_rows(n_rows: int) -> Indices:
    """Return the positions of the rows that are screened."""
    return np.arange(0, n_rows, max(n_rows // _N_ROWS, 1))


def sample_block(preprocessed: PreprocessedInput, name: str, rows: Indices) -> Array | None:
    """Return some rows of a block's most variable columns, centred; None if it has too few."""
    pipeline = preprocessed.pipeline
    columns = pipeline.varying_slices[pipeline.schema.block_names.index(name)]
    stds = pipeline.varying_stds[columns]
    if len(stds) < MIN_COLUMNS:
        return None
    most_variable = np.argpartition(-stds, min(MAX_VARIABLES, len(stds) - 1))[:MAX_VARIABLES]
    x = preprocessed.blocks.values[:, columns][np.ix_(rows, most_variable)]
    return np.asarray(x - x.mean(axis=0))


def compute_first_component(x: Array) -> Array:
    """Return the scores of the first principal component of a centred sample."""
    return top_eigenpairs(x @ x.T, 1)[1][:, 0]


def correlate_ranks(a: Array, b: Array) -> float:
    """Return the absolute value of Spearman's correlation."""
    return float(abs(np.corrcoef(rank(a), rank(b))[0, 1]))


def rank(x: Array) -> Array:
    """Return the ranks of a vector, with ties averaged."""
    return np.asarray(pd.Series(x).rank(), float)
