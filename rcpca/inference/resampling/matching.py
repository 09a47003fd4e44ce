"""Which component of a refit stands for which of the fit."""

import numpy as np

from rcpca._linalg import Array, Positions, column_squares, ratio


def match(target: Array, scores: Array) -> tuple[Positions, Array]:
    """Return the order and signs that make the columns of `scores` most like those of `target`."""
    likeness = ratio(
        target.T @ scores, np.sqrt(np.outer(column_squares(target), column_squares(scores)))
    )
    order = np.abs(likeness).argmax(axis=1)
    if len(set(order.tolist())) < len(order):
        from scipy.optimize import linear_sum_assignment  # slow to import

        order = linear_sum_assignment(-np.abs(likeness))[1]
    return order, np.where(likeness[np.arange(len(order)), order] < 0, -1.0, 1.0)
