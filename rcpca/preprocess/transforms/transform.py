"""A transform is one call of a spec, with what it has learnt from one block's training rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca.spec.transforms import Call


class UnfitValueError(Exception):
    """What a transform cannot take: a cell, a row, or the whole block.

    The `fault` follows the name of that, and in the `remedy` X stands for the block.
    """

    def __init__(
        self, fault: str, remedy: str, row: int | None = None, column: int | None = None
    ) -> None:
        self.fault, self.remedy, self.row, self.column = fault, remedy, row, column


def refuse_rows(unfit: Mask, fault: str, remedy: str) -> None:
    """Raise the error of the first row that is `unfit`, if any is."""
    if unfit.any():
        raise UnfitValueError(fault, remedy, int(unfit.argmax()))


@dataclass(frozen=True)
class Transform(ABC):
    """It takes an array with NaN for gaps; or a sparse matrix, if it is declared to keep zeros.

    Attributes
    ----------
    learnt : a number for each variable that it takes, if it learns anything.
    reads_whole_rows : whether a variable's result depends on the others.
    takes_categories : whether a block may have some, which are then left as they are.
    """

    call: Call
    learnt: Array

    reads_whole_rows: ClassVar[bool] = False
    takes_categories: ClassVar[bool] = False

    @classmethod
    def learn(cls, x: Any, shares: Array, call: Call) -> Array:
        """Return what is to be `learnt` from rows with these shares, and leave them as they are."""
        return np.empty(0)

    @abstractmethod
    def apply(self, x: Any) -> Any:
        """Return any rows, transformed. They may be written over."""

    @property
    def kept(self) -> Mask | None:
        """Which variables it keeps, if it is a filter."""
        return None
