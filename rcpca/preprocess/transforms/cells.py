"""The transforms of each value on its own: logarithms, the root, and those of gaps."""

from typing import Any

import numpy as np

from rcpca._linalg import Array
from rcpca.data.backends.arrays import cells_of, first_cell
from rcpca.data.containers import is_value
from rcpca.preprocess.transforms.transform import Transform, UnfitValueError
from rcpca.spec.transforms import Call

_LOGARITHMS = {"log2": np.log2, "log10": np.log10}


class Log(Transform):
    def apply(self, x: Any) -> Any:
        cells, offset = cells_of(x), self.call.argument("offset")
        if _least(cells) + offset <= 0:
            raise self._unfit(x, offset)
        if offset:
            cells += offset
        _LOGARITHMS.get(self.call.name, np.log)(cells, out=cells)
        return x

    def _unfit(self, x: Any, offset: float) -> UnfitValueError:
        name, least = self.call.name, _least(cells_of(x))
        row, column = first_cell(x, cells_of(x) + offset <= 0)
        if least == 0:
            remedy = (
                f"For counts, add an offset: {name}(X, offset=1). If 0 means not detected, put "
                "missing(..., value=0) around the block, and censored(...) around that."
            )
        else:
            remedy = (
                f"If the values are logarithms already, leave {name} out. Else give it an offset "
                f"above {-least:g}.{_if_a_code(name, least)}"
            )
        fault = f"is {x[row, column]:g}, which has no logarithm"
        if offset:
            fault += f" with offset={offset:g}"
        return UnfitValueError(fault, remedy, row, column)


class Sqrt(Transform):
    def apply(self, x: Any) -> Any:
        refuse_negative(x, self.call)
        np.sqrt(cells_of(x), out=cells_of(x))
        return x


class Missing(Transform):
    takes_categories = True

    def apply(self, x: Any) -> Any:
        x[is_value(x, self.call.argument("value"))] = np.nan
        return x


class Censored(Transform):
    """A variable that had no training value keeps its gaps."""

    takes_categories = True

    @classmethod
    def learn(cls, x: Any, shares: Array, call: Call) -> Array:
        return np.asarray(np.fmin.reduce(x, axis=0, where=shares[:, None] > 0, initial=np.nan))

    def apply(self, x: Any) -> Any:
        np.copyto(x, self.learnt, where=np.isnan(x))
        return x


def refuse_negative(x: Any, call: Call) -> None:
    """Raise the error of the first value below 0, if there is one."""
    if (least := _least(cells_of(x))) < 0:
        row, column = first_cell(x, cells_of(x) < 0)
        raise UnfitValueError(
            f"is {x[row, column]:g}, and {call.name} takes nothing below 0",
            f"Give it the amounts themselves.{_if_a_code(call.name, least)}",
            row,
            column,
        )


def _if_a_code(name: str, value: float) -> str:
    """Return the remedy for a code such as -999. A value that was worked out has more digits."""
    if float(f"{value:g}") != value:
        return ""
    return f" If that stands for a gap, write {name}(missing(X, value={value:g}))."


def _least(cells: Array) -> float:
    return float(np.fmin.reduce(cells, axis=None, initial=np.inf))
