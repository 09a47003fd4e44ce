"""How block components are combined into the next superblock component."""

import numpy as np

from rcpca._linalg import Array, ratio


def coefficients(scheme: str | None, m: float, covariances: Array, lengths: Array) -> Array:
    """Return the multiple of each y_b in the sum, up to a common factor.

    `covariances` are those of y_b with the superblock component and `lengths` their standard
    deviations, with w'Mw = 1. In Mode A, X_b X_b'y is y_b times its covariance, which turns the
    rows of Table 3 into the forms below. A block with covariance 0 takes no part.
    """
    relative: Array = covariances / np.maximum.reduce(
        covariances
    )  # the powers themselves could overflow
    if scheme is None:
        return relative ** (m - 1) if m > 1 else np.sign(relative)  # (21)
    if scheme == "centroid":
        return ratio(np.sign(relative), lengths)  # rows 5 and 7
    if scheme == "factorial":
        return ratio(relative, lengths**2)  # rows 6 and 8
    return ratio(np.sign(relative), relative)  # row 9
