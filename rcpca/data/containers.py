"""Wrap the user's containers (pandas, NumPy, SciPy, Dask, Polars, ...) as labelled tables.

Containers of optional libraries are recognised by their module and attributes, so that none of
those libraries is imported.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from rcpca._linalg import ROUNDING_TOL, Array
from rcpca._text import join_labels, quote_label
from rcpca.errors import DataError

_CONTAINER_ADVICE = (
    "Pass a mapping of block names to DataFrames or arrays, a list of them, a DataFrame with "
    "two-level columns, or one flat DataFrame."
)


class ParentColumns(NamedTuple):
    """A container of the user's, and the positions of some columns in it."""

    container: Any
    positions: Sequence[int]


@dataclass(frozen=True)
class UserTable:
    """One table of the user's, with row and column labels. Its values are never modified.

    Attributes
    ----------
    values : a DataFrame, a 2-D array or a sparse matrix.
    rows, columns : the labels, or 0, 1, ... if the container has none. The `rows` of a Dask frame
        are empty until `pin_row_order` has read them.
    has_row_labels, has_column_labels : whether the container has labels.
    origin : the block of the data from which a term of the spec selected these columns.
    parent : where the columns came from, if they were selected by `take_columns`.
    original_dtypes : the columns' dtypes in the user's container, if `values` was converted.
    label_warning : a warning that the row labels are unreliable, issued with any output by row.
    """

    values: Any
    rows: pd.Index
    columns: pd.Index
    has_row_labels: bool = True
    has_column_labels: bool = True
    origin: str | None = None
    parent: ParentColumns | None = None
    original_dtypes: list[Any] | None = None
    label_warning: str | None = None

    @cached_property
    def column_names(self) -> list[str]:
        """The column labels as strings, which is how a spec refers to them."""
        return [str(label) for label in self.columns]

    @property
    def parent_columns(self) -> ParentColumns:
        """The user's container, and the positions of this table's columns in it."""
        return self.parent or ParentColumns(self.values, range(len(self.columns)))

    @cached_property
    def dtypes(self) -> list[Any]:
        """The dtype of each column in the user's container."""
        if self.original_dtypes is not None:
            return self.original_dtypes
        if hasattr(self.values, "dtypes"):
            return list(self.values.dtypes.to_numpy().tolist())
        return [self.values.dtype] * len(self.columns)

    @cached_property
    def common_dtype(self) -> Any:
        """The dtype that all columns share, or None if they differ."""
        dtypes = self.dtypes
        if dtypes and dtypes.count(dtypes[0]) == len(dtypes):
            return dtypes[0]
        return None

    @cached_property
    def rounding_errors(self) -> Array:
        """The relative rounding error of each column, as implied by its dtype."""
        if self.common_dtype is not None:
            return np.full(len(self.columns), _get_rounding_error(self.common_dtype))
        errors = {dtype: _get_rounding_error(dtype) for dtype in set(self.dtypes)}
        return np.array([errors[dtype] for dtype in self.dtypes])

    def copy_column_labels(self) -> pd.Index:
        """Return column labels that later changes to the user's container cannot affect."""
        return self.columns.copy(deep=True) if self.has_column_labels else self.columns

    def take_columns(self, positions: Sequence[int]) -> Self:
        """Return a table of the columns at `positions`."""
        positions = list(positions)
        start = positions[0]
        stop = start + len(positions)
        is_contiguous = positions == list(range(start, stop))
        indexer: Any = slice(start, stop) if is_contiguous else positions  # a slice gives a view
        container, parent_positions = self.parent_columns
        return replace(
            self,
            values=getattr(self.values, "iloc", self.values)[:, indexer],
            columns=self.columns[indexer],
            parent=ParentColumns(container, [parent_positions[j] for j in positions]),
        )


@dataclass(frozen=True)
class UserData:
    """All the data that the user passed: named blocks, or one flat table.

    Attributes
    ----------
    blocks : the raw container of each block. It is wrapped only on request, so an invalid block
        that the spec does not use raises no error. With a flat table, it holds at most a response.
    flat : a single table from which the spec selects the columns of each block.
    metadata : columns outside all blocks: a Dataset's metadata, or `obs` of AnnData and MuData.
    """

    blocks: dict[str, object] = field(default_factory=dict)
    flat: UserTable | None = None
    metadata: UserTable | None = None

    def get_table(self, name: str) -> UserTable:
        """Return the block called `name` as a table."""
        block = self.blocks[name]
        if isinstance(block, DataError):  # a sheet that could not be read
            raise block
        return as_table(block, f"block {quote_label(name)}")

    @cached_property
    def tables(self) -> dict[str, UserTable]:
        """The tables in which a spec's columns are looked up. A flat table has the key ""."""
        if self.flat:
            return {"": self.flat}
        return {name: self.get_table(name) for name in self.blocks}


@dataclass(frozen=True)
class SelectedTables:
    """The tables that a model uses, selected from the user's data.

    Attributes
    ----------
    blocks : the table of each block.
    covariate_tables : the groups, covariates, row weights and subjects, keyed by (option, name).
    warnings : messages that the selection may not be what the user intended.
    """

    blocks: Mapping[str, UserTable]
    covariate_tables: Mapping[tuple[str, str], UserTable]
    warnings: Sequence[str] = ()


def as_user_data(data: Any) -> UserData:
    """Wrap the `data` argument of a public function, whatever its container."""
    if isinstance(data, UserData):
        return data
    if isinstance(data, str | PathLike):
        raise DataError(
            f"the data is the text {quote_label(str(data))}. Read a file with rcpca.read(path), or "
            "load a bundled data set with rcpca.datasets.load(name)."
        )
    if type(data).__name__.endswith("GroupBy"):
        raise DataError(
            "the data is a groupby. To make a block of each group of a long table, use "
            "rcpca.from_long(table, rows=..., blocks=...)."
        )
    metadata = _get_metadata(data)
    if get_library(data) == "mudata":
        data = data.mod
    if isinstance(data, list | tuple):
        if any(_is_scalar_or_row(item) for item in data):
            raise DataError(
                "the data is a list of numbers or of plain lists, which could be rows or blocks. "
                "Make each block a NumPy array or a DataFrame."
            )
        data = {f"X{b}": block for b, block in enumerate(data, 1)}
    if isinstance(data, pd.DataFrame) and data.columns.nlevels > 1:
        if data.columns.nlevels > 2:
            raise DataError(
                f"the data's columns have {data.columns.nlevels} levels. "
                "Give them two: the block, then the variable."
            )
        data = split_by_first_level(data)
    if not is_mapping(data):
        return UserData(flat=as_table(data, "the data"), metadata=metadata)
    if not data:
        raise DataError(f"the data has no blocks. {_CONTAINER_ADVICE}")
    blocks: dict[str, object] = {}
    for key, block in data.items():
        if str(key) in blocks:
            raise DataError(f"two blocks are both written {quote_label(str(key))}. Rename one.")
        blocks[str(key)] = block
    return UserData(blocks, metadata=metadata)


def as_table(values: Any, description: str) -> UserTable:
    """Wrap the container of one table. Errors call it by `description`, such as "block 'X1'"."""
    if isinstance(values, UserTable):
        return values
    if isinstance(values, pd.Series):
        values = values.to_frame()
    if isinstance(values, pd.DataFrame):
        return UserTable(values, values.index, values.columns.to_flat_index())
    library = get_library(values)
    if library == "mudata":
        raise DataError(
            f"{description} is a MuData, which holds blocks of its own "
            f"({join_labels(values.mod)}). Pass it as the whole data, or pass one of them: "
            "data[name]."
        )
    if library == "anndata":
        if values.X is None:
            raise DataError(
                f"{description} is an AnnData without X. Pass a layer: data.to_df(layer)."
            )
        matrix = values.X.to_memory() if hasattr(values.X, "to_memory") else values.X
        return UserTable(as_table(matrix, description).values, values.obs_names, values.var_names)
    if library in ("polars", "pyarrow"):
        frame = _from_polars(values) if library == "polars" else pd.DataFrame(values.to_pandas())
        # An Arrow table has an index only if it was made from a DataFrame.
        has_index = not frame.index.equals(pd.RangeIndex(len(frame)))
        return UserTable(frame, frame.index, frame.columns, has_row_labels=has_index)
    if library == "dask" and hasattr(values, "to_dask_array"):
        frame = values.to_frame() if values.ndim == 1 else values
        return UserTable(frame, pd.RangeIndex(0), frame.columns.to_flat_index())
    if library == "scipy" and hasattr(values, "tocsr"):
        matrix = (values.reshape(-1, 1) if values.ndim == 1 else values).tocsr()
    else:
        matrix = _as_2d_array(values, description)
    if matrix.dtype.names:  # a structured array, whose fields are the columns
        frame = pd.DataFrame(matrix[:, 0])
        return UserTable(frame, frame.index, frame.columns, has_row_labels=False)
    n_rows, n_columns = matrix.shape
    return UserTable(
        matrix,
        pd.RangeIndex(n_rows),
        pd.RangeIndex(n_columns),
        has_row_labels=False,
        has_column_labels=False,
    )


def is_mapping(data: object) -> bool:
    """Return True for a mapping of blocks. SciPy's DOK matrix is a Mapping too, but has a shape."""
    return isinstance(data, Mapping) and not hasattr(data, "shape")


def get_library(container: object) -> str:
    """Return the name of the optional library that defines a container's class, or ""."""
    if type(container) in (np.ndarray, pd.DataFrame):  # the usual case, asked often for each block
        return ""
    for cls in type(container).__mro__:
        library = cls.__module__.partition(".")[0]
        # The matrix of a sliced AnnData has a class from anndata, but is only a matrix.
        if library in ("mudata", "anndata") and hasattr(container, "obs_names"):
            return library
        if library in ("polars", "pyarrow", "scipy", "dask"):
            return library
    return ""


def get_backend(values: object) -> str | None:
    """Return "Dask", "memmap" or "sparse", or None for dense data in memory."""
    if isinstance(values, np.memmap):
        return "memmap"
    return {"dask": "Dask", "scipy": "sparse"}.get(get_library(values))


def is_streamed(values: object) -> bool:
    """Return True for Dask, memmap or sparse values, which may be too large for a dense copy."""
    return get_backend(values) is not None


def is_lazy(values: object) -> bool:
    """Return True for Dask values, which must be computed before they can be inspected."""
    return get_backend(values) == "Dask"


def to_float_array(frame: pd.DataFrame) -> Array:
    """Convert a frame of numbers and booleans to a float64 array, with NaN for missing values."""
    if all(isinstance(dtype, np.dtype) for dtype in set(frame.dtypes)):
        return frame.to_numpy(dtype=np.float64)  # a view, if the frame is one float64 array
    array = np.empty(frame.shape, order="F")
    for j, (_, column) in enumerate(frame.items()):
        array[:, j] = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return array


def is_equal_to_value(values: Any, value: float) -> Any:
    """Return a mask of the `values` that equal `value`, either exactly or rounded to float32."""
    with np.errstate(over="ignore"):
        return (values == value) | (values == float(np.float32(value)))


def split_by_first_level(frame: pd.DataFrame) -> dict[object, pd.DataFrame]:
    """Split a frame by the first level of its column labels, in order of first appearance."""
    codes, names = pd.factorize(frame.columns.get_level_values(0), use_na_sentinel=False)
    return {name: frame.iloc[:, codes == b].droplevel(0, axis=1) for b, name in enumerate(names)}


def _get_metadata(data: Any) -> UserTable | None:
    """Return `obs` of an AnnData or a MuData, or the metadata of a Dataset."""
    frame = None
    if get_library(data) in ("mudata", "anndata"):
        frame = data.obs
    elif is_mapping(data):
        frame = getattr(data, "metadata", None)
    return as_table(frame, "the metadata") if isinstance(frame, pd.DataFrame) else None


def _is_scalar_or_row(item: object) -> bool:
    """Return True for a number, or for a list or tuple that starts with a scalar."""
    if isinstance(item, list | tuple):
        return bool(item) and np.isscalar(item[0])
    return np.isscalar(item) and not isinstance(item, str)


def _get_rounding_error(dtype: Any) -> float:
    """Return the machine epsilon of float16 or float32, and `ROUNDING_TOL` for any other dtype."""
    # Nullable and Arrow dtypes have a `numpy_dtype`, and sparse ones a `subtype`.
    numpy_dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    is_low_precision = numpy_dtype.kind == "f" and numpy_dtype.itemsize < 8
    return float(np.finfo(numpy_dtype).eps) if is_low_precision else ROUNDING_TOL


def _as_2d_array(values: Any, description: str) -> Any:
    """Convert an array-like to two dimensions. Memmaps and Dask arrays keep their type."""
    if isinstance(values, np.ma.MaskedArray):
        dtype = float if values.dtype.kind in "biuf" else object
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(dtype))
    is_dask = get_library(values) == "dask"
    is_out_of_core = is_dask or isinstance(values, np.memmap)
    if is_out_of_core and np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    if is_dask and all(values.shape):  # Dask's reductions fail on empty chunks
        values = values.rechunk(tuple(tuple(filter(None, sizes)) for sizes in values.chunks))
    try:
        array = values if is_out_of_core else np.asarray(values)
        if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
            array = np.asarray(values, dtype=object)  # keep the numbers of a mixed list
    except (ValueError, TypeError):
        raise DataError(f"{description} is not a table: its rows differ in length.") from None
    if array.ndim == 0:
        raise DataError(
            f"{description} is a {type(values).__name__}, not a table. {_CONTAINER_ADVICE}"
        )
    if array.ndim > 2:
        raise DataError(
            f"{description} has {array.ndim} dimensions, {array.shape}. Reshape it to rows by "
            "variables, or pass its slices as a list of blocks."
        )
    return array[:, None] if array.ndim == 1 else array


def _from_polars(values: Any) -> pd.DataFrame:
    """Convert a Polars DataFrame, LazyFrame or Series. Polars' own to_pandas needs pyarrow."""
    if hasattr(values, "collect"):
        values = values.collect()
    columns = values.get_columns() if hasattr(values, "get_columns") else [values]
    return pd.DataFrame({column.name: _from_polars_series(column) for column in columns})


def _from_polars_series(column: Any) -> Any:
    """Convert a Polars Series to a column for pandas, preserving categorical dtypes."""
    dtype_name = type(column.dtype).__name__
    if dtype_name == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if dtype_name == "Categorical":
        return pd.Categorical(column.to_list())
    if dtype_name in ("Int128", "UInt128"):  # NumPy has no such type
        column = column.cast(float)
    return column.to_list() if dtype_name in ("Struct", "Array") else column.to_numpy()
