"""rcpca.network: the pairs of variables from different blocks that are strongly correlated."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import check_proportion
from rcpca._linalg import Array, Indices
from rcpca._memory import reports_memory_error
from rcpca._text import pluralize
from rcpca.engine import iter_row_chunks
from rcpca.errors import DataError, DataWarning, warn
from rcpca.model.signature import Signature, correlate_variables
from rcpca.result import Result, get_record

# With fewer rows than this, chance alone often gives a correlation of 0.7.
_MIN_RELIABLE_ROWS = 10

# A correlation this close to the cutoff counts as reaching it.
_CUTOFF_TOL = 1e-12


class CorrelatedPairs(NamedTuple):
    """Pairs of variables, strongest first.

    `positions` is (n_pairs, 2). It indexes the variables of a `Signature`: those that a sparse
    block selected, and the strongest of any other block.
    """

    positions: Indices
    correlations: Array


@reports_memory_error
def network(result: Result, cutoff: float = 0.7) -> pd.DataFrame:
    """Return the pairs of variables of different blocks that correlate strongly.

    It takes the selected variables of a sparse block, and of any other the 50 that correlate most
    with a component. The levels of a response are left out. The correlations are Pearson's, after
    any transforms, groups and covariates, and with any row weights. Imputed values are excluded.

    Parameters
    ----------
    result
        A fit, with its data.
    cutoff
        The smallest absolute correlation to report, from 0 to 1.

    Returns
    -------
    DataFrame
        A row for each pair, strongest first: `block`, `variable`, `other_block`, `other_variable`
        and `correlation`.

    Warns
    -----
    DataWarning
        Missing values leave some of the pairs with fewer than ten rows.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> result = rcpca.fit("genotype ~ S(., keep=5) | scale=true", mice)
    >>> rcpca.network(result).loc[0, ["block", "other_block"]].tolist()
    ['gene', 'lipid']
    """
    signature = Signature.from_record(get_record(result, "network"), with_response=True)
    pairs = find_correlated_pairs(signature, check_proportion("cutoff", cutoff), "network")
    block_names = np.array(result.model.blocks, dtype=object)[signature.blocks]
    labels = signature.labels
    first, second = pairs.positions.T
    return pd.DataFrame(
        {
            "block": block_names[first],
            "variable": labels[first],
            "other_block": block_names[second],
            "other_variable": labels[second],
            "correlation": pairs.correlations,
        }
    )


def find_correlated_pairs(signature: Signature, cutoff: float, caller: str) -> CorrelatedPairs:
    """Return the pairs from different blocks whose absolute correlation is at least `cutoff`.

    `caller` is the name by which error messages refer to the calling function.
    """
    blocks = signature.blocks
    if len(np.unique(blocks)) < 2:
        raise DataError(
            f"{caller} joins the variables of different blocks, and this fit has no two such "
            "blocks: the levels of a response and a matrix between the rows do not count. Add a "
            "block, or see the variables of one with plot.heatmap."
        )
    sample_weight = signature.record.rows.sample_weight
    has_weight = sample_weight > 0
    x = signature.get_standardized_values(caller)[has_weight]
    sample_weight = sample_weight[has_weight]

    chunk_results = []
    for chunk in iter_row_chunks(len(blocks), len(blocks)):
        # The variables are sorted by block, and each is paired with those of later blocks only.
        start = int(np.searchsorted(blocks, blocks[chunk.start], side="right"))
        r, n_rows = correlate_variables(x[:, chunk], x[:, start:], sample_weight)
        is_edge = (np.abs(r) >= cutoff - _CUTOFF_TOL) & (blocks[chunk, None] < blocks[start:])
        positions = np.argwhere(is_edge) + np.array([chunk.start, start])
        chunk_results.append((positions, r[is_edge], n_rows[is_edge]))
    positions, r, n_rows = map(np.concatenate, zip(*chunk_results, strict=True))

    n_unreliable = int(np.sum(n_rows < min(_MIN_RELIABLE_ROWS, len(x))))
    if n_unreliable:
        warn(
            f"Missing values leave under {_MIN_RELIABLE_ROWS} rows for "
            f"{pluralize(n_unreliable, 'pair')} of the network, so those correlations may be due "
            "to chance. Exclude variables that are mostly missing, with prevalent(...).",
            DataWarning,
        )
    order = np.argsort(-np.abs(r).round(12), kind="stable")
    return CorrelatedPairs(positions[order], r[order])
