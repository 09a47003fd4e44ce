"""One row, or a few far from the rest, that make a consensus component."""

from collections.abc import Iterator

import numpy as np

from rcpca._linalg import Array, ratio
from rcpca._text import listing, series
from rcpca.model.record import FitRecord
from rcpca.model.screening.evidence import Finding

# Among very few rows one often holds most. It must be so much that normal scores do so this seldom.
_LEVEL = 0.01

# So many robust deviations from the median are far. Fewer rows than this give no such deviation.
_FAR, _FEW_ROWS = 8, 12

# A median is taken of at most about so many rows, and the skew of so many variables.
_ROWS, _VARIABLES = 2000, 200

# The least skewness that makes a long tail.
_SKEWED = 0.5

_CHECK_IT = (
    "Check that it is an individual, and not a second header, a total or a faulty value; if it is, "
    "see what a fit without it gives."
)
_CHECK_THEM = (
    "Check that they are individuals, and not blanks, a footer or values in another unit; if they "
    "are, see what a fit without them gives."
)
_TAKE_LOGS = (
    "The variables are skewed, so that their largest values count for most. If those are "
    "right, see what a transform such as log(...) gives."
)


def rows_that_make_a_component(record: FitRecord) -> Iterator[Finding]:
    """Name the rows that hold most of a component's variance; where skew does it, in a note."""
    if _is_ruled_out(record):
        return
    parts = np.square(record.scores.consensus.T, order="C")
    if record.rows.weights is not None:
        parts *= record.rows.shares
    faults, tails, are_several = [], [], False
    for h, part in enumerate(parts):
        rows = _far(record, h, part) or _dominant(record, part)
        if not rows:
            continue
        labels, share = listing(record.rows.labels[rows], 10), part[rows].sum() / part.sum()
        subject = f"row {labels} holds" if len(rows) == 1 else f"rows {labels} hold"
        clause = f"{subject} {share:.0%} of the variance of {record.components[h]}"
        if _is_a_long_tail(_behind(record, h), rows):
            tails.append(clause)
        else:
            faults.append(clause)
            are_several |= len(rows) > 1
    if faults:
        yield Finding(f"{_sentence(faults)} {_CHECK_THEM if are_several else _CHECK_IT}")
    if tails:
        yield Finding(f"{_sentence(tails)} {_TAKE_LOGS}", warns=False)


def _sentence(clauses: list[str]) -> str:
    if len(clauses) > 4:
        clauses = [*clauses[:3], f"so on for {len(clauses) - 3} more"]
    return f"R{series(clauses)[1:]}."


def _dominant(record: FitRecord, parts: Array) -> list[int]:
    """Return any row with more than half of the variance, and more than chance gives."""
    top, total = int(parts.argmax()), parts.sum()
    if parts[top] <= total / 2:
        return []
    shares = record.rows.shares
    return [top] if parts[top] > total * _by_chance(1 / float(shares @ shares)) else []


def _far(record: FitRecord, h: int, parts: Array) -> list[int]:
    """Return two or a few rows that are far out on a component, and have most of its variance."""
    scores, weights = record.scores.consensus[:, h], record.rows.weights
    counted = scores if weights is None else scores[weights > 0]
    if (n := len(counted)) < _FEW_ROWS:
        return []
    centre, deviation = _median_and_deviation(counted[:: n // _ROWS | 1])
    is_far = np.abs(scores - centre) > _FAR * deviation
    if not is_far.any():
        return []
    is_far &= parts > parts.max() / 50  # a row that adds little, or has no weight, is not named
    few = max(3, min(n // 10, 10), n // 100)
    if not 2 <= np.count_nonzero(is_far) <= few or parts[is_far].sum() <= parts.sum() / 2:
        return []
    # Sparse data has long tails. With no variables at hand, only a wide gap sets rows apart.
    if not record.training_for("screening").values.size:
        distances = np.abs(scores - centre)
        if distances[is_far].min() < 3 * distances[~is_far].max():
            return []
    # A rare class, or a rare level of a category, is far from the others by its nature.
    pairs = zip(record.schema.encodings.values(), record.pipeline.varying_places, strict=True)
    loadings = np.abs(record.solution.loadings.consensus[:, h])
    if any(encoding.is_categorical and loadings[place].max() > 0.7 for encoding, place in pairs):
        return []
    return np.flatnonzero(is_far).tolist()


def _median_and_deviation(x: Array) -> tuple[float, float]:
    """Return the median, and the median distance from it in the unit of a normal deviation."""
    middle = len(x) // 2
    centre = np.sort(x)[middle]
    return centre, 1.4826 * np.sort(np.abs(x - centre))[middle]


def _is_a_long_tail(x: Array, rows: list[int]) -> bool:
    """Whether the other rows are skewed, and these are only where such a tail would reach.

    The largest of many skewed values is far out, and in wide data it often makes a component. The
    first column of x is the one that is most like that component.
    """
    if x[rows, 0].mean() < np.median(x[:, 0]):
        x = -x
    rest = np.delete(x, rows, axis=0)
    centred = rest - rest.mean(axis=0)
    skews = np.mean(ratio(centred, centred.std(axis=0)) ** 3, axis=0)
    if max(skews[0], np.median(skews)) < _SKEWED:
        return False
    # Heights above the least value, in the unit of a usual one. Counts may have a median of 0.
    above = rest - rest.min(axis=0)
    usual = np.maximum(np.median(above, axis=0), above.mean(axis=0) / 10)
    heights, tails = ratio((x - rest.min(axis=0)).clip(0), usual), ratio(above.max(axis=0), usual)
    # A faulty cell is out of all proportion to the tails, and a faulty row is out in every column.
    if heights[rows, 0].max() > max(tails[0], np.median(tails)) ** 3:
        return False
    levels = np.log(heights + 0.25).mean(axis=1)
    others = np.delete(levels, rows)
    return bool(np.abs(levels[rows] - others.mean()).max() < 5 * others.std())


def _behind(record: FitRecord, h: int) -> Array:
    """Return the variable that is most like a component, and then some of those of its block.

    Where there are none in memory, the component stands for them.
    """
    training, scores = record.training_for("screening"), record.scores.consensus[:, [h]]
    if not training.values.size:
        return scores
    lead = np.abs(record.solution.loadings.consensus[:, h]).argmax()
    place = next(place for place in record.pipeline.varying_places if lead < place.stop)
    others = np.arange(place.start, place.stop, (place.stop - place.start) // _VARIABLES + 1)
    return training.values[:, [lead, *others[others != lead]]]


def _by_chance(n: float) -> float:
    """Return the share that the largest of n centred normal scores exceeds at the _LEVEL.

    One row's share, times n / (n - 1), is Beta(1 / 2, (n - 2) / 2).
    """
    from scipy.special import betainccinv  # slow to import

    return float(betainccinv(0.5, (n - 2) / 2, _LEVEL / n)) * (n - 1) / n if n > 2.5 else 1.0


def _is_ruled_out(record: FitRecord) -> bool:
    """Whether the columns' extremes show that no row can, which saves a pass over Dask data."""
    source = record.training.source if record.training else None
    if "scores" in record.known or record.factor_rows is None or source is None:
        return False
    if (peaks := source.peaks) is None:
        return False
    scaling, weights = record.pipeline.scaling, record.fitted.projection.direct.consensus
    reach = (peaks * scaling.factors)[scaling.varying] @ np.abs(weights)
    variances = np.sum((record.factor_rows @ weights) ** 2, axis=0)
    return bool(np.all(reach**2 <= len(record.rows) * variances / 2))
