"""Standard errors and percentile intervals of many quantities, without keeping every draw."""

import math

import numpy as np

from rcpca._linalg import Array
from rcpca.inference.resampling import running


class Tally:
    """Running sums, and for each quantity only the two tails that its interval is read from."""

    def __init__(self, estimate: Array, draws: int, level: float) -> None:
        self.estimate = estimate
        self.tail_share = (1 - level) / 2
        self.tail = math.floor((draws + 1) * self.tail_share) + 1
        room = min(2 * self.tail + max(self.tail, 8), draws + 1)
        running.check_memory(draws, estimate.size * room)
        self.kept = np.empty((estimate.size, room))
        self.filled = self.count = 0
        self.sums, self.squares, self.crossings = np.zeros((3, *estimate.shape))

    def add(self, draw: Array) -> None:
        """Take one draw of all the quantities."""
        deviation = draw - self.estimate  # small, so the sums below do not cancel
        self.sums += deviation
        self.squares += deviation * deviation
        self.crossings += draw * self.estimate <= 0
        if self.filled == self.kept.shape[1]:
            self.kept.sort()
            self.kept[:, self.tail : 2 * self.tail] = self.kept[:, -self.tail :]
            self.filled = 2 * self.tail
        self.kept[:, self.filled] = draw.ravel()
        self.filled += 1
        self.count += 1

    @property
    def bias(self) -> Array:
        """The mean of the draws, less the estimate."""
        return np.asarray(self.sums / self.count)

    @property
    def errors(self) -> Array:
        """The standard errors."""
        variance = (self.squares - self.sums**2 / self.count) / (self.count - 1)
        return np.asarray(np.sqrt(variance.clip(0)))

    @property
    def crossed(self) -> Array:
        """The share of the draws that are 0, or on the other side of it from the estimate."""
        return np.asarray(self.crossings / self.count)

    def columns(self) -> dict[str, Array]:
        """Return the estimate, the standard error and the ends of the interval."""
        kept = self.kept[:, : self.filled]
        kept.sort()
        # The quantile p of N draws is the one at rank (N + 1) p, between neighbours if need be.
        rank, part = divmod(max((self.count + 1) * self.tail_share - 1, 0), 1)
        k, shape = int(rank), self.estimate.shape
        lower = ((1 - part) * kept[:, k] + part * kept[:, k + 1]).reshape(shape)
        upper = ((1 - part) * kept[:, -1 - k] + part * kept[:, -2 - k]).reshape(shape)
        return {"estimate": self.estimate, "std_error": self.errors, "lower": lower, "upper": upper}
