"""Standard errors and percentile intervals of bootstrap replicates, in bounded memory."""

import math

import numpy as np

from rcpca._linalg import Array
from rcpca.inference import parallel


class ReplicateAccumulator:
    """Computes standard errors and percentile intervals online, without storing every replicate.

    It keeps running sums, and for each element of `estimate` only the smallest and the largest
    replicates, from which the ends of the interval are read.
    """

    def __init__(self, estimate: Array, max_replicates: int, level: float) -> None:
        self.estimate = estimate
        self.n_replicates = 0
        self._sums = np.zeros(estimate.shape)
        self._sums_of_squares = np.zeros(estimate.shape)
        self._sign_changes = np.zeros(estimate.shape)
        self._tail_probability = (1 - level) / 2
        self._tail_size = math.floor((max_replicates + 1) * self._tail_probability) + 1
        # The buffer holds both tails, and the replicates added since it was last trimmed.
        capacity = min(2 * self._tail_size + max(self._tail_size, 8), max_replicates + 1)
        parallel.check_memory(max_replicates, estimate.size * capacity)
        self._buffer = np.empty((estimate.size, capacity))
        self._n_buffered = 0

    def add(self, replicate: Array) -> None:
        """Add one replicate, which has the shape of `estimate`."""
        deviation = replicate - self.estimate  # small, which avoids cancellation in the variance
        self._sums += deviation
        self._sums_of_squares += deviation * deviation
        self._sign_changes += replicate * self.estimate <= 0
        if self._n_buffered == self._buffer.shape[1]:  # full: discard all but the two tails
            size = self._tail_size
            self._buffer.sort()
            self._buffer[:, size : 2 * size] = self._buffer[:, -size:]
            self._n_buffered = 2 * size
        self._buffer[:, self._n_buffered] = replicate.ravel()
        self._n_buffered += 1
        self.n_replicates += 1

    @property
    def std_error(self) -> Array:
        """The standard deviation of the replicates."""
        n = self.n_replicates
        variance = (self._sums_of_squares - self._sums**2 / n) / (n - 1)
        return np.asarray(np.sqrt(variance.clip(0)))

    @property
    def sign_change_rate(self) -> Array:
        """The proportion of the replicates that are 0 or opposite in sign to the estimate."""
        return np.asarray(self._sign_changes / self.n_replicates)

    def summarize(self) -> dict[str, Array]:
        """Return the arrays "estimate", "std_error", "lower" and "upper"."""
        tails = self._buffer[:, : self._n_buffered]
        tails.sort()
        # The p-quantile of N replicates is at rank (N + 1) p, interpolated between neighbours.
        position = max((self.n_replicates + 1) * self._tail_probability - 1, 0)  # counted from 0
        k = int(position)
        fraction = position - k
        estimate = self.estimate
        lower = ((1 - fraction) * tails[:, k] + fraction * tails[:, k + 1]).reshape(estimate.shape)
        tails = tails[:, ::-1]  # the upper end has the same rank, counted from the top
        upper = ((1 - fraction) * tails[:, k] + fraction * tails[:, k + 1]).reshape(estimate.shape)
        return {"estimate": estimate, "std_error": self.std_error, "lower": lower, "upper": upper}
