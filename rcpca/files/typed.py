"""Formats that know their columns' types: Parquet, and AnnData's and MuData's files."""

import base64
import io
import tempfile
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rcpca._extras import require
from rcpca._text import show
from rcpca.errors import DataError
from rcpca.files.formats import check_size, damaged
from rcpca.files.hints import Hints
from rcpca.files.sheet import Sheet, Sheets


def typed_sheet(
    frame: pd.DataFrame, where: str, descriptions: Mapping[str, pd.Series], hints: Hints
) -> Sheet:
    """Return a DataFrame as a sheet. An index that only numbers the rows is no label."""
    if hints.skip or hints.header_rows or hints.header is False:
        raise DataError(
            f"{where} keeps its column names apart, so skip, header and header_row do not apply. "
            "Leave them out, or give them to the other files alone (--for FILE)."
        )
    if not len(frame):
        raise DataError(f"{where} has no rows below its header.")
    if frame.columns.nlevels > 2:
        raise DataError(f"the columns of {where} have more than two levels. Give them one or two.")
    is_numbered = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    return Sheet(
        where,
        [str(name) for name in frame.columns.get_level_values(-1)],
        frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1)),
        list(map(str, frame.columns.get_level_values(0))) if frame.columns.nlevels == 2 else None,
        typed=True,
        labels=None if is_numbered else frame.index,
        descriptions=dict(descriptions),
    )


def read_parquet(raw: bytes, where: str, hints: Hints) -> Sheet:
    """Return the table in a Parquet file."""
    parquet = require("pyarrow.parquet", "parquet", "Reading a Parquet file")
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        about = file.metadata
        stated = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        size = max(stated, 8 * about.num_rows * about.num_columns)
        check_size(size, where, "Open it with pandas or Dask, and pass that to rcpca.fit.")
        frame = _with_categories(file.read(), about.metadata or {}).to_pandas()
    except DataError:
        raise
    except Exception as error:
        raise damaged(where, "Parquet", error) from None
    return typed_sheet(frame, where, {}, hints)


def _with_categories(table: Any, stored: Mapping[bytes, bytes]) -> Any:
    """Restore the categories that are not text. The file lacks their order, so they are sorted."""
    arrow = require("pyarrow", "parquet", "Reading a Parquet file")
    is_ordered = {}
    for column in (table.schema.pandas_metadata or {}).get("columns", ()):
        if column["pandas_type"] == "categorical":
            is_ordered[column.get("field_name", column["name"])] = column["metadata"]["ordered"]
    if b"ARROW:schema" in stored:
        schema = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(stored[b"ARROW:schema"])))
        is_ordered |= {f.name: f.type.ordered for f in schema if arrow.types.is_dictionary(f.type)}
    for j, field in enumerate(table.schema):
        if field.name in is_ordered and not arrow.types.is_dictionary(field.type):
            values = pd.Categorical(table[j].to_pylist(), ordered=is_ordered[field.name])
            table = table.set_column(j, field.name, arrow.array(values))
    return table


def read_hdf5(raw: bytes, where: str, stem: str) -> Sheets:
    """Return the matrix X of an .h5ad file, or that of each modality of an .h5mu file."""
    purpose = f"{where} is an HDF5 file. Reading .h5ad and .h5mu"
    anndata, h5py = require("anndata", "omics", purpose), require("h5py", "omics", purpose)
    remedy = "Open it with anndata or mudata, and pass that to rcpca.fit, which keeps it sparse."
    try:
        with h5py.File(io.BytesIO(raw)) as file:
            sizes: list[int] = []
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
            has_modalities, is_known = "mod" in file, "obs" in file and "var" in file
        if not is_known:
            raise DataError(
                f"{where} is an HDF5 file, but not AnnData's or MuData's. Open it with h5py, or "
                "export its table as CSV."
            )
        check_size(sum(sizes), where, remedy)
        mudata = require("mudata", "omics", "Reading an .h5mu file") if has_modalities else None
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about their own next versions, and repeated names
            path = Path(folder, "data.h5mu" if mudata else "data.h5ad")
            path.write_bytes(raw)
            data = mudata.read_h5mu(path) if mudata else anndata.read_h5ad(path)
    except (DataError, ImportError):
        raise
    except Exception as error:
        raise damaged(where, ".h5ad or .h5mu", error) from None

    def load(part: Any, what: str, hints: Hints) -> Sheet:
        if part.X is None:
            raise DataError(f"{what} has no matrix X. In Python, pass a layer: data.to_df(layer).")
        check_size(8 * part.n_obs * part.n_vars, what, remedy)
        frame, about = part.to_df(), dict(part.obs.items())
        if has_modalities:  # MuData repeats each modality's columns under its name
            about = {k: column for k, column in data.obs.items() if ":" not in k} | about
        if frame.index.name is None and list(frame.index) == list(map(str, range(len(frame)))):
            about = {k: v.reindex(frame.index).reset_index(drop=True) for k, v in about.items()}
            frame = frame.reset_index(drop=True)
        return typed_sheet(frame, what, about, hints)

    if not has_modalities:
        return {stem: partial(load, data, where)}
    return {k: partial(load, part, f"{show(k)} of {where}") for k, part in data.mod.items()}
