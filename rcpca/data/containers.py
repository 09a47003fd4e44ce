"""The containers that data comes in, seen as tables with row and column labels.

Other libraries' containers are known by their attributes, so none of them is imported.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd

from rcpca._linalg import ROUNDING, Array
from rcpca._text import listing, show
from rcpca.errors import DataError

_ACCEPTED = (
    "Pass a mapping of block names to DataFrames or arrays, a list of them, a DataFrame with "
    "two-level columns, or one flat DataFrame."
)


@dataclass(frozen=True)
class UserTable:
    """The caller's values, never written to: a DataFrame, a 2-D array or a sparse matrix.

    A container without labels gets 0, 1, ..., and `has_rows` or `has_columns` is False.
    A Dask frame has no `rows` until `with_fixed_rows` has read them.

    Attributes
    ----------
    origin : the block of the data that a term took these columns from.
    taken_from : the container that `take` chose the columns of, and their positions in it.
    stored_as : the columns' types in the caller's container, if `values` has others.
    label_warning : what to tell whoever asks for a table with these rows.
    """

    values: Any
    rows: pd.Index
    columns: pd.Index
    has_rows: bool = True
    has_columns: bool = True
    origin: str | None = None
    taken_from: tuple[Any, Sequence[int]] | None = None
    stored_as: list[Any] | None = None
    label_warning: str | None = None

    @cached_property
    def names(self) -> list[str]:
        """The columns as a spec names them."""
        return [str(label) for label in self.columns]

    @property
    def own_columns(self) -> pd.Index:
        """The column labels, in a form that the caller cannot change."""
        return self.columns.copy(deep=True) if self.has_columns else self.columns

    @property
    def parent_columns(self) -> tuple[Any, Sequence[int]]:
        """The caller's container, and the positions of these columns in it."""
        return self.taken_from or (self.values, range(len(self.columns)))

    @cached_property
    def dtypes(self) -> list[Any]:
        """The type of each column, as the caller stored it."""
        if self.stored_as is not None:
            return self.stored_as
        if hasattr(self.values, "dtypes"):
            return list(self.values.dtypes.to_numpy().tolist())
        return [self.values.dtype] * len(self.columns)

    @cached_property
    def only_dtype(self) -> Any:
        """The type of all the columns, or None if they differ."""
        dtypes = self.dtypes
        return dtypes[0] if dtypes and dtypes.count(dtypes[0]) == len(dtypes) else None

    @cached_property
    def rounding(self) -> Array:
        """For each column, its rounding error as a share of its magnitude, given its type."""
        if self.only_dtype is not None:
            return np.full(len(self.columns), _rounding(self.only_dtype))
        shares = {dtype: _rounding(dtype) for dtype in set(self.dtypes)}
        return np.array([shares[dtype] for dtype in self.dtypes])

    def take(self, positions: Sequence[int]) -> Self:
        """Return the table of the columns at these positions."""
        first, wanted = positions[0], list(positions)
        in_a_run = wanted == list(range(first, first + len(wanted)))
        where: Any = slice(first, first + len(wanted)) if in_a_run else wanted  # a slice is a view
        parent, places = self.parent_columns
        return replace(
            self,
            values=getattr(self.values, "iloc", self.values)[:, where],
            columns=self.columns[where],
            taken_from=(parent, [places[j] for j in wanted]),
        )


@dataclass(frozen=True)
class UserData:
    """The data as it was passed: named blocks, or one flat table with at most a response beside it.

    A block is converted when it is asked for, so one that the spec leaves out can do no harm.
    `metadata` has columns that are in no block: those of a Dataset, or `obs` of AnnData and MuData.
    """

    blocks: dict[str, object] = field(default_factory=dict)
    flat: UserTable | None = None
    metadata: UserTable | None = None

    def table(self, name: str) -> UserTable:
        """Return one block."""
        if isinstance(block := self.blocks[name], DataError):  # a sheet that could not be read
            raise block
        return as_table(block, f"block {show(name)}")

    @cached_property
    def tables(self) -> dict[str, UserTable]:
        """Every table in which a spec's columns may be found."""
        return {"": self.flat} if self.flat else {name: self.table(name) for name in self.blocks}


@dataclass(frozen=True)
class Tables:
    """What was selected from the data: a table for each block, and any `doubts` of the choice.

    Those `beside` the blocks are the groups, covariates and weights, by their option and name.
    """

    blocks: Mapping[str, UserTable]
    beside: Mapping[tuple[str, str], UserTable]
    doubts: Sequence[str] = ()


def is_value(cells: Any, value: float) -> Any:
    """Return which cells hold a value of a spec, also as a 32-bit float has it."""
    with np.errstate(over="ignore"):
        return (cells == value) | (cells == float(np.float32(value)))


def as_user_data(data: Any) -> UserData:
    """Recognise the container of the whole data."""
    if isinstance(data, UserData):
        return data
    if isinstance(data, str | PathLike):
        raise DataError(
            f"the data is the text {show(str(data))}. Read a file with rcpca.read(path), or load "
            "a bundled data set with rcpca.datasets.load(name)."
        )
    if type(data).__name__.endswith("GroupBy"):
        raise DataError(
            "the data is a groupby. To make a block of each group of a long table, use "
            "rcpca.from_long(table, rows=..., blocks=...)."
        )
    metadata = _metadata_of(data)
    if library_of(data) == "mudata":
        data = data.mod
    if isinstance(data, list | tuple):
        if any(_is_plain_row(item) for item in data):
            raise DataError(
                "the data is a list of numbers or of plain lists, which could be rows or blocks. "
                "Make each block a NumPy array or a DataFrame."
            )
        data = {f"X{b}": block for b, block in enumerate(data, 1)}
    if isinstance(data, pd.DataFrame) and data.columns.nlevels > 1:
        data = _split_levels(data)
    if not is_mapping(data):
        return UserData(flat=as_table(data, "the data"), metadata=metadata)
    if not data:
        raise DataError(f"the data has no blocks. {_ACCEPTED}")
    blocks: dict[str, object] = {}
    for key, block in data.items():
        if str(key) in blocks:
            raise DataError(f"two blocks are both written {show(str(key))}. Rename one.")
        blocks[str(key)] = block
    return UserData(blocks, metadata=metadata)


def _metadata_of(data: Any) -> UserTable | None:
    frame = None
    if library_of(data) in ("mudata", "anndata"):
        frame = data.obs
    elif is_mapping(data):
        frame = getattr(data, "metadata", None)
    return as_table(frame, "the metadata") if isinstance(frame, pd.DataFrame) else None


def as_table(values: Any, what: str) -> UserTable:
    """Recognise the container of one table; `what` names it in errors."""
    if isinstance(values, UserTable):
        return values
    if isinstance(values, pd.Series):
        values = values.to_frame()
    if isinstance(values, pd.DataFrame):
        return UserTable(values, values.index, values.columns.to_flat_index())
    library = library_of(values)
    if library == "mudata":
        raise DataError(
            f"{what} is a MuData, which holds blocks of its own ({listing(values.mod)}). Pass it "
            "as the whole data, or pass one of them: data[name]."
        )
    if library == "anndata":
        if values.X is None:
            raise DataError(f"{what} is an AnnData without X. Pass a layer: data.to_df(layer).")
        matrix = values.X.to_memory() if hasattr(values.X, "to_memory") else values.X
        return UserTable(as_table(matrix, what).values, values.obs_names, values.var_names)
    if library in ("polars", "pyarrow"):
        frame = _from_polars(values) if library == "polars" else pd.DataFrame(values.to_pandas())
        # An Arrow table made from a DataFrame remembers its index; any other has none.
        has_rows = not frame.index.equals(pd.RangeIndex(len(frame)))
        return UserTable(frame, frame.index, frame.columns, has_rows=has_rows)
    if library == "dask" and hasattr(values, "to_dask_array"):
        frame = values.to_frame() if values.ndim == 1 else values
        return UserTable(frame, pd.RangeIndex(0), frame.columns.to_flat_index())
    if library == "scipy" and hasattr(values, "tocsr"):
        matrix = (values.reshape(-1, 1) if values.ndim == 1 else values).tocsr()
    else:
        matrix = _as_array(values, what)
    if matrix.dtype.names:
        frame = pd.DataFrame(matrix[:, 0])
        return UserTable(frame, frame.index, frame.columns, has_rows=False)
    return UserTable(
        matrix, pd.RangeIndex(matrix.shape[0]), pd.RangeIndex(matrix.shape[1]), False, False
    )


def is_mapping(data: object) -> bool:
    """Whether the data is a mapping of blocks. SciPy's dok format is one too, but has a shape."""
    return isinstance(data, Mapping) and not hasattr(data, "shape")


def floats_of(frame: pd.DataFrame) -> Array:
    """Return a frame of numbers and booleans as an array, with NaN for what is missing."""
    if all(isinstance(dtype, np.dtype) for dtype in set(frame.dtypes)):
        return frame.to_numpy(dtype=np.float64)  # a view, where the frame is one array of floats
    array = np.empty(frame.shape, order="F")
    for j, (_, column) in enumerate(frame.items()):
        array[:, j] = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return array


def _rounding(dtype: Any) -> float:
    plain = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    is_short = plain.kind == "f" and plain.itemsize < 8
    return float(np.finfo(plain).eps) if is_short else ROUNDING


def _as_array(values: Any, what: str) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        kind = float if values.dtype.kind in "biuf" else object
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(kind))
    stays = isinstance(values, np.memmap) or library_of(values) == "dask"
    if stays and np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    if library_of(values) == "dask" and all(values.shape):  # empty chunks upset Dask's reductions
        values = values.rechunk(tuple(tuple(filter(None, chunks)) for chunks in values.chunks))
    try:
        array = values if stays else np.asarray(values)
        if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
            array = np.asarray(values, dtype=object)  # keep the numbers of a mixed list
    except (ValueError, TypeError):
        raise DataError(f"{what} is not a table: its rows differ in length.") from None
    if array.ndim == 0:
        raise DataError(f"{what} is a {type(values).__name__}, not a table. {_ACCEPTED}")
    if array.ndim > 2:
        raise DataError(
            f"{what} has {array.ndim} dimensions, {array.shape}. Reshape it to rows by variables, "
            "or pass its slices as a list of blocks."
        )
    return array[:, None] if array.ndim == 1 else array


def _from_polars(values: Any) -> pd.DataFrame:
    values = values.collect() if hasattr(values, "collect") else values
    columns = values.get_columns() if hasattr(values, "get_columns") else [values]
    # Polars' own to_pandas needs pyarrow.
    return pd.DataFrame({column.name: _from_polars_series(column) for column in columns})


def _from_polars_series(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if kind in ("Int128", "UInt128"):  # NumPy has no such type
        column = column.cast(float)
    return column.to_list() if kind in ("Struct", "Array") else column.to_numpy()


def _split_levels(frame: pd.DataFrame) -> dict[object, pd.DataFrame]:
    if frame.columns.nlevels > 2:
        raise DataError(
            f"the data's columns have {frame.columns.nlevels} levels. "
            "Give them two: the block, then the variable."
        )
    return by_first_level(frame)


def _is_plain_row(item: object) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and np.isscalar(item[0])
    return np.isscalar(item) and not isinstance(item, str)


def library_of(value: object) -> str:
    """Return the library that a container is from, if it is one of those known here."""
    for kind in type(value).__mro__:
        library = kind.__module__.partition(".")[0]
        # The matrix of a sliced AnnData is of a class of anndata's own, but is just a matrix.
        if library in ("mudata", "anndata") and hasattr(value, "obs_names"):
            return library
        if library in ("polars", "pyarrow", "scipy", "dask"):
            return library
    return ""


def by_first_level(frame: pd.DataFrame) -> dict[object, pd.DataFrame]:
    """Return the columns under each label of the first level, in their order."""
    codes, names = pd.factorize(frame.columns.get_level_values(0), use_na_sentinel=False)
    return {name: frame.iloc[:, codes == b].droplevel(0, axis=1) for b, name in enumerate(names)}
