"""rcpca.network: the variables of different blocks that go together."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import share
from rcpca._linalg import Array, Positions
from rcpca._memory import within_memory
from rcpca._text import count
from rcpca.engine import chunks
from rcpca.errors import DataError, DataWarning, warn
from rcpca.model.signature import Signature, correlations
from rcpca.result import Result, record_of

# Among under ten rows, chance alone often gives a correlation of 0.7.
_FEW_ROWS = 10


class Pairs(NamedTuple):
    """The two `ends` of each pair, as places in a signature, strongest first."""

    ends: Positions
    correlations: Array


@within_memory
def network(result: Result, cutoff: float = 0.7) -> pd.DataFrame:
    """Return the pairs of variables of different blocks that correlate strongly.

    It takes the selected variables of a sparse block, and of any other the 50 that correlate most
    with a component. The levels of a response are left out. The correlations are Pearson's, after
    any transforms, groups and covariates, and with any row weights. No filled cell counts.

    Parameters
    ----------
    result
        A fit, with its data.
    cutoff
        The least size of a correlation, from 0 to 1.

    Returns
    -------
    DataFrame
        A row for each pair, strongest first: `block`, `variable`, `other_block`, `other_variable`
        and `correlation`.

    Warns
    -----
    DataWarning
        Gaps leave some of the pairs with under ten rows.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> result = rcpca.fit("genotype ~ S(., keep=5) | scale=true", mice)
    >>> rcpca.network(result).loc[0, ["block", "other_block"]].tolist()
    ['gene', 'lipid']
    """
    signature = Signature.of(record_of(result, "network"), with_response=True)
    pairs = pairs_in(signature, share("cutoff", cutoff), "network")
    blocks = np.array(result.model.blocks, dtype=object)[signature.blocks]
    labels, (ones, others) = signature.labels, pairs.ends.T
    return pd.DataFrame(
        {
            "block": blocks[ones],
            "variable": labels[ones],
            "other_block": blocks[others],
            "other_variable": labels[others],
            "correlation": pairs.correlations,
        }
    )


def pairs_in(signature: Signature, cutoff: float, function: str) -> Pairs:
    """Return the pairs whose correlation is at least `cutoff` in size."""
    blocks = signature.blocks
    if len(np.unique(blocks)) < 2:
        raise DataError(
            f"{function} joins the variables of different blocks, and this fit has no two such "
            "blocks: the levels of a response and a matrix between the rows do not count. Add a "
            "block, or see the variables of one with plot.heatmap."
        )
    x, shares = signature.values(function), signature.record.rows.shares
    x, shares = x[shares > 0], shares[shares > 0]
    found = []
    for part in chunks(len(blocks), len(blocks)):
        later = int(np.searchsorted(blocks, blocks[part.start], side="right"))
        r, rows = correlations(x[:, part], x[:, later:], shares)
        wanted = (np.abs(r) >= cutoff - 1e-12) & (blocks[part, None] < blocks[later:])
        ends = np.argwhere(wanted) + np.array([part.start, later])
        found.append((ends, r[wanted], rows[wanted]))
    ends, r, rows = map(np.concatenate, zip(*found, strict=True))
    if few := int(np.sum(rows < min(_FEW_ROWS, len(x)))):
        warn(
            f"Gaps leave under {_FEW_ROWS} rows for {count(few, 'pair')} of the network, so chance "
            "may have joined them. Leave out variables that are nearly empty, with prevalent(...).",
            DataWarning,
        )
    order = np.argsort(-np.abs(r).round(12), kind="stable")
    return Pairs(ends[order], r[order])
