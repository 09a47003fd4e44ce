"""How block components are combined into the next superblock component."""

import numpy as np

from rcpca._linalg import Array, ratio


def coefficients(scheme: str | None, m: float, covariances: Array, lengths: Array) -> Array:
    """Return the multiple of each y_b in the sum, up to a common factor.

    `covariances` are those of y_b with the superblock component and `lengths` their standard
    deviations, with w'Mw = 1. In Mode A, X_b X_b'y is y_b times its covariance, which turns the
    rows of Table 3 into the forms below. A block with covariance 0 takes no part.
    """
    relative = covariances / covariances.max()  # powers of the covariances themselves overflow
    if scheme is None:
        shares = relative ** (m - 1)  # (21)
    elif scheme == "centroid":
        shares = ratio(np.ones(1), lengths)  # rows 5 and 7
    elif scheme == "factorial":
        shares = ratio(relative, lengths**2)  # rows 6 and 8
    else:
        shares = ratio(np.ones(1), relative)  # row 9
    return np.where(covariances > 0, shares, 0.0)
