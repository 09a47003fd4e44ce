"""Telling that a scheme will never settle. A criterion cannot fall, so it needs no such watch."""

import numpy as np

from rcpca._linalg import Array, norm


class CycleWatch:
    """Brent's method: compare each iterate with one that is kept for ever longer."""

    def __init__(self) -> None:
        self.kept: Array | None = None
        self.age = 0
        self.patience = 1

    def period(self, y: Array, residual: float) -> int:
        """Take the next iterate, and return the length of the cycle that it closes, or 0."""
        self.age += 1
        # An oscillation that dies out this slowly would need 1e8 steps. Rounding is no cycle.
        close = 1e-8 * residual * norm(y)
        if self.kept is not None and residual > 1e-6 and norm(y - self.kept) <= close:
            return self.age
        if self.age == self.patience:
            self.kept, self.age, self.patience = y, 0, min(2 * self.patience, 128)
        return 0


def is_oscillating(residuals: list[float]) -> bool:
    """Whether the residual goes up and down, and is no lower now than a while ago."""
    if len(residuals) < 200:
        return False
    _, earlier, _, latest = np.array_split(residuals, 4)
    wavers = np.mean(np.diff(latest) > 0) > 0.1
    return bool(wavers and latest.max() > max(0.9 * earlier.max(), 1e-6))
