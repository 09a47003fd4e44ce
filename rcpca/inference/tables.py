"""What the tables of the bootstrap and of the permutation test have in common."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rcpca._linalg import Array


def by_component(
    columns: Mapping[str, Array], index: pd.Index, components: list[str]
) -> pd.DataFrame:
    """Return arrays of `index` x components as one table, with a row for each of their cells."""
    arrays = [index.get_level_values(k).repeat(len(components)) for k in range(index.nlevels)]
    arrays.append(pd.Index(components * len(index), name="component"))
    flat = {name: values.flatten() for name, values in columns.items()}
    return pd.DataFrame(flat, pd.MultiIndex.from_arrays(arrays))


def adjusted(pvalues: Array) -> Array:
    """Adjust each column of p-values by Benjamini and Hochberg's rule. NaN is no test."""
    from scipy.stats import false_discovery_control  # slow to import

    table = pvalues.copy()
    for column in table.T:
        if (tested := ~np.isnan(column)).any():
            column[tested] = false_discovery_control(column[tested])
    return table
