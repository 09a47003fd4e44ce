"""Which kind of array some values are, and the questions whose answer depends on that."""

from collections.abc import Sequence

import numpy as np

from rcpca._text import show
from rcpca.data.containers import library_of
from rcpca.errors import RcpcaError
from rcpca.spec.support import not_on_dask, not_on_scipy
from rcpca.spec.transforms import Call


def kind_of(values: object) -> str | None:
    """Return "Dask", "memmap" or "sparse", and None for data that is simply in memory."""
    if isinstance(values, np.memmap):
        return "memmap"
    return {"dask": "Dask", "scipy": "sparse"}.get(library_of(values))


def is_streamed(values: object) -> bool:
    """Whether the values may be too large to be copied into one dense array."""
    return kind_of(values) is not None


def is_lazy(values: object) -> bool:
    """Whether to look at the values would take a pass of Dask's."""
    return kind_of(values) == "Dask"


def refuse_if_lazy(values: object, what: str) -> None:
    """Refuse `what`, which is among the things that Dask input cannot have."""
    if is_lazy(values):
        raise not_on_dask(what)


def check_transforms(block: str, values: object, calls: Sequence[Call]) -> None:
    """Refuse a transform under which a block could not stay lazy, or sparse."""
    for call in calls:
        if is_lazy(values) and not call.declared.is_lazy:
            raise not_on_dask(f"{call.name}(...)")
        if kind_of(values) == "sparse" and not call.keeps_zeros:
            raise not_on_scipy(call.around("..."), block)


def categorical_on_dask(block: str, column: object) -> RcpcaError:
    """Return the error for a column of Dask input that is not, or was not, a numeric one."""
    return not_on_dask(f"A text or categorical column (block {show(block)}, column {show(column)})")
