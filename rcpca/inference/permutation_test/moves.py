"""What a draw from the null does to a block's rows: it flips, shuffles or shifts them.

Arrays here have the rows along their last axis, and the draws along their first. A move is a linear
map, and `undo` is its transpose.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rcpca._linalg import Array, Positions, column_squares, ratio


class Move(ABC):
    """Some draws for the rows of a block."""

    @abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abstractmethod
    def undo(self, x: Array) -> Array: ...

    def ways(self, p: Array) -> list["Move"]:
        """Return the ways to do this to the block p. A draw counts with the one that does best."""
        return [self]


@dataclass(frozen=True)
class Flips(Move):
    """A sign for each draw and row. A row keeps its size, so rows may differ in their noise."""

    signs: Array

    def apply(self, x: Array) -> Array:
        return x * self.signs[:, None]

    undo = apply


@dataclass(frozen=True)
class Shuffles(Move):
    """An order of the rows for each draw."""

    orders: Any

    def apply(self, x: Array) -> Array:
        return np.take_along_axis(x, self.orders[:, None], axis=-1)

    def undo(self, x: Array) -> Array:
        return np.take_along_axis(x, self._inverses[:, None], axis=-1)

    @cached_property
    def _inverses(self) -> Any:
        return np.argsort(self.orders)


@dataclass(frozen=True)
class Shifts(Move):
    """Each draw reads a series from another start, in a circle that runs to its end and back.

    To join the end to the start would put a jump into every draw, which the data lacks: unrelated
    slow series would then seem to agree.

    Attributes
    ----------
    places : (draws, n) on that circle of 2n.
    gains : what each row is multiplied by, once it is in its new place.
    """

    places: Positions
    gains: Array

    @classmethod
    def drawn(cls, number: int, n: int, rng: np.random.Generator) -> "Shifts":
        places = (rng.integers(2 * n, size=(number, 1)) + np.arange(n)) % (2 * n)
        return cls(places, np.ones(places.shape))

    def apply(self, x: Array) -> Array:
        return np.take_along_axis(x, self._rows[:, None], axis=-1) * self.gains[:, None]

    def undo(self, x: Array) -> Array:
        x, n = x * self.gains[:, None], x.shape[-1]
        circle = np.zeros((*x.shape[:-1], 2 * n))
        np.put_along_axis(circle, self.places[:, None], x, axis=-1)
        return circle[..., :n] + circle[..., ::-1][..., :n]

    def ways(self, p: Array) -> list[Move]:
        """A row's size may go with it, or stay at its time, which may be noisy in every block."""
        sizes = np.sqrt(column_squares(p))
        return [self, replace(self, gains=ratio(sizes, sizes[self._rows]))]

    @cached_property
    def _rows(self) -> Positions:
        return np.asarray(np.minimum(self.places, 2 * self.places.shape[1] - 1 - self.places))
