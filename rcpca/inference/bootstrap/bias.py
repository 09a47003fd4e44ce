"""Telling when the bootstrap's intervals cannot be trusted.

Noise takes a share of a weight vector's fixed length. It does so in the fit, and again in each
draw, so a percentile interval has the bias twice.
"""

import numpy as np

from rcpca._linalg import Array, column_squares, ratio
from rcpca._text import at_most, series, show
from rcpca.model.record import FitRecord

# In simulations, the intervals of the large weights covered 90% or more while their bias was below
# this many standard errors, and as little as 0% above it.
_BIASED = 0.5

# From this many variables the cause is the block's width, and the bias gets a warning.
_WIDE = 20

# Two components are too close if more than this share of the draws swap them, and so many draws.
_SWAPPED, _FEWEST_SWAPS = 0.05, 5


def about_bias(record: FitRecord, bias: Array, errors: Array) -> tuple[list[str], list[str]]:
    """Return the warnings and the notes, given the bias and standard error of each block weight."""
    wide: list[str] = []
    narrow: list[str] = []
    for b, name in enumerate(record.model.blocks):
        if b in record.settings.sparse_blocks:
            continue
        place, w = record.pipeline.varying_places[b], record.solution.weights.blocks[b]
        squares = column_squares(w)
        shrinkage = ratio(-np.sum(w * bias[place], axis=0), squares)
        in_errors = shrinkage * ratio(
            np.sum(w**2 * ratio(np.abs(w), errors[place]), axis=0), squares
        )
        if len(biased := np.flatnonzero((in_errors > _BIASED) & (shrinkage > 1e-6))):
            components = series([record.components[h] for h in biased])
            (wide if len(w) >= _WIDE else narrow).append(f"{show(name)} ({components})")
    notes = _sentences(narrow)
    if record.settings.sparse_blocks:
        notes.append(
            "Each draw selects its own variables, so a sparse block's weights pile up at 0, and "
            "their intervals and p-values only describe the draws. To judge a selection, use "
            "rcpca.stability(result)."
        )
    return _sentences(wide), notes


def about_swaps(record: FitRecord, places: Array) -> list[str]:
    """Return any warning, given how often each of the fit's components came in each place.

    Matching puts swapped components back, which hides the doubt about which is which.
    """
    names, draws = record.components, places[0].sum()
    pairs = []
    for h in range(len(names) - 1):
        swaps = places[h, h + 1 :].sum()
        if swaps > _SWAPPED * draws and swaps >= _FEWEST_SWAPS:
            rival = h + 1 + int(places[h, h + 1 :].argmax())
            pairs.append(f"{names[h]} with {names[rival]} ({swaps / draws:.0%})")
    if not pairs:
        return []
    return [
        f"The draws often swap components of nearly equal strength: {at_most(pairs, 3, 'pair')}. "
        "Another sample could mix them, so their intervals are too narrow. Read such components "
        "together, as one plane."
    ]


def _sentences(named: list[str]) -> list[str]:
    if not named:
        return []
    return [
        f"The intervals of the weights lie too near 0 for {at_most(named, 3, 'block')}, and "
        "cover less than they claim: noise in the other variables shrinks the large weights. Read "
        "the loadings instead, and find the variables that matter with "
        "rcpca.permutation_test(result).variables."
    ]
