"""The base class of transforms, and the error for values that a transform cannot take."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca.spec.transforms import TransformCall


class TransformDomainError(Exception):
    """A cell, a row or a whole block is outside the domain of a transform.

    In the final message, `problem` follows the location, as in "block 'A', row 3 is negative".
    In `remedy`, X is a placeholder for the block.
    """

    def __init__(
        self, problem: str, remedy: str, row: int | None = None, column: int | None = None
    ) -> None:
        self.problem = problem
        self.remedy = remedy
        self.row = row
        self.column = column


@dataclass(frozen=True)
class Transform(ABC):
    """One call of a spec, fitted to one block's training rows.

    Its input is an array with NaN for missing values. It may also be a sparse matrix, if
    `spec/transforms.py` declares that the transform preserves zeros.

    Attributes
    ----------
    parameters : one fitted number per input variable, or empty if there is nothing to fit.
    reads_whole_rows : whether a variable's result depends on the other variables.
    warning : about the fit, to follow the block's name. It is not stored.
    accepts_categories : whether the block may have categorical columns, which stay unchanged.
    """

    call: TransformCall
    parameters: Array
    warning: str | None = None

    reads_whole_rows: ClassVar[bool] = False
    accepts_categories: ClassVar[bool] = False

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall, labels: pd.Index) -> Self:
        """Fit the transform without modifying x, whose columns have these `labels`.

        `sample_weight` sums to 1.
        """
        return cls(call, np.empty(0))

    @abstractmethod
    def transform(self, x: Any) -> Any:
        """Return the transformed rows. x may be overwritten."""

    @property
    def support(self) -> Mask | None:
        """The mask of the variables that a filter keeps, or None if this is not a filter."""
        return None

    @property
    def depends_on_rows(self) -> bool:
        """Whether a fit to other rows of the same columns could give another transform."""
        return len(self.parameters) > 0

    def describe(self) -> str:
        """Return the summary's description of the call, and of what was fitted."""
        return str(self.call)

    def is_reused(self, in_fold: bool) -> bool:
        """Return True if a resample, or a fold, takes this transform instead of fitting its own."""
        return False


def check_rows(is_invalid: Mask, problem: str, remedy: str) -> None:
    """Raise a domain error for the first invalid row, if there is one."""
    if is_invalid.any():
        raise TransformDomainError(problem, remedy, int(is_invalid.argmax()))
