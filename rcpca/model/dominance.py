"""Whether one row makes a component, as a line of wavelengths or totals read as a sample does."""

import numpy as np

from rcpca._text import series, show
from rcpca.model.record import FitRecord

# Among very few rows one often holds most. It must be so much that normal scores do so this seldom.
_LEVEL = 0.01


def dominant_rows(record: FitRecord) -> str | None:
    """Return a warning that names each row with most of the variance of a consensus component."""
    if _is_ruled_out(record):
        return None
    consensus, shares = record.scores.consensus, record.rows.shares
    parts = np.square(consensus.T, order="C")
    if record.rows.weights is not None:
        parts *= shares
    tops, totals = parts.argmax(axis=1), parts.sum(axis=1)
    found = [
        f"row {show(record.rows.labels[i])} holds {parts[h, i] / totals[h]:.0%} of the variance of "
        f"{record.components[h]}"
        for h, i in enumerate(tops)
        if parts[h, i] > totals[h] / 2
        and parts[h, i] > totals[h] * _by_chance(1 / float(shares @ shares))
    ]
    if not found:
        return None
    listed = series(found if len(found) <= 4 else [*found[:3], f"so on for {len(found) - 3} more"])
    return (
        f"R{listed[1:]}. Check that it is an individual, and not a second header, a total or a "
        "faulty value; if it is, see what a fit without it gives."
    )


def _by_chance(n: float) -> float:
    """Return the share that the largest of n centred normal scores exceeds at the _LEVEL.

    One row's share, times n / (n - 1), is Beta(1 / 2, (n - 2) / 2).
    """
    from scipy.special import betainccinv  # slow to import

    return float(betainccinv(0.5, (n - 2) / 2, _LEVEL / n)) * (n - 1) / n if n > 2.5 else 1.0


def _is_ruled_out(record: FitRecord) -> bool:
    """Whether the columns' extremes show that no row can, which saves a pass over Dask data."""
    watch = record.training.watch if record.training else None
    if record.known_scores is not None or record.stand_in is None or watch is None:
        return False
    peaks = [moments.peaks for moments in watch.at_fit if moments.peaks is not None]
    if not peaks:
        return False
    scaling, weights = record.recipe.scaling, record.fitted.projection.direct.consensus
    reach = (np.concatenate(peaks) * scaling.factors)[scaling.varying] @ np.abs(weights)
    variances = np.sum((record.stand_in @ weights) ** 2, axis=0)
    return bool(np.all(reach**2 <= len(record.rows) * variances / 2))
