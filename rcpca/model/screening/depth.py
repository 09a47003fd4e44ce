"""Counts whose first component is the row total."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rcpca._linalg import Array, top_eigenpairs
from rcpca._text import printable, show
from rcpca.data.blocks import Blocks
from rcpca.model.screening.evidence import PROBE, Prepared
from rcpca.spec.model import Model, kernels_of, terms_of
from rcpca.spec.values import quote

# Of a larger block, about so many evenly spaced rows and its largest variables are looked at.
_ROWS, _VARIABLES = 100, 500

# Of many blocks of counts, the first few speak for the rest.
_BLOCKS = 4

# With fewer rows or columns, chance alone makes them go together.
_FEW_ROWS, _FEW_COLUMNS = 8, 15

# The least rank correlation of the component with the total, and the least share of the variables
# that rise with it. One large variable makes both the total and the component, but not that share.
_ALIKE, _RISING = 0.8, 0.85

_BLIND_TO_TOTALS = ("correlation", "cosine", "dice", "jaccard", "jensenshannon")


def totals_of_counts(raw: Blocks, model: Model) -> dict[str, Array]:
    """Return some rows' totals in each block of counts that the model takes as they are."""
    totals, kernels = {}, kernels_of(model)
    for name, term, place in zip(model.blocks, terms_of(model), raw.schema.places, strict=True):
        x = raw.values[:, place]
        if len(x) < _FEW_ROWS or x.shape[1] < _FEW_COLUMNS or not _look_like_counts(x):
            continue
        is_blind = name in kernels and kernels[name].kernel in _BLIND_TO_TOTALS
        if not is_blind and not any(call.declared.evens_rows for call in term.calls):
            sums = _some_rows(x).sum(axis=1)
            totals[name] = np.nansum(_some_rows(x), axis=1) if np.isnan(sums).any() else sums
        if len(totals) == _BLOCKS:
            break
    return totals


def component_of_depth(prepared: Prepared) -> Iterator[str]:
    """Warn where the first principal component of counts, as the model sees them, is that total."""
    pipeline, names = prepared.pipeline, prepared.blocks.schema.names
    for name, totals in prepared.totals.items():
        place = pipeline.varying_places[names.index(name)]
        spreads = pipeline.varying_spreads[place]
        if len(spreads) < _FEW_COLUMNS or totals.min() == totals.max():
            continue
        largest = np.argpartition(-spreads, min(_VARIABLES, len(spreads) - 1))[:_VARIABLES]
        x = _some_rows(prepared.blocks.values[:, place])[:, largest]
        x, ranks = x - x.mean(axis=0), _ranks(totals)
        if np.mean(ranks @ x > 0) < _RISING:
            continue
        component = top_eigenpairs(x @ x.T, 1)[1][:, 0]
        if (alike := abs(np.corrcoef(ranks, _ranks(component))[0, 1])) >= _ALIKE:
            block = printable(quote(name))
            yield (
                f"Block {show(name)} looks like counts, and its first principal component follows "
                f"the row totals, with a rank correlation of {alike:.2f}. If those are only the "
                f"depth of sequencing or sampling, write clr({block}, offset=1) or "
                f"log2(cpm({block}), offset=1)."
            )


def _look_like_counts(x: Array) -> bool:
    """Whole numbers from 0 up. Ratings are such too, but end at 100 and have similar means."""
    if (x[0, :_FEW_COLUMNS] % 1 > 0).any():
        return False
    probe = np.nan_to_num(x[:: max(len(x) // PROBE, 1), :: x.shape[1] // _VARIABLES + 1])
    if probe.min() < 0 or (probe % 1).any():
        return False
    low, high = np.quantile(probe.mean(axis=0), [0.1, 0.9])
    return bool(probe.max() > 10 and high > (2 if probe.max() > 100 else 10) * low)


def _some_rows(x: Array) -> Array:
    return x[:: max(len(x) // _ROWS, 1)]


def _ranks(x: Array) -> Array:
    return np.asarray(pd.Series(x).rank(), float)
