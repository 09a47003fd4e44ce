"""Parquet files, with their types."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from rcpca._extras import require
from rcpca.io.formats.unpacking import check_size, opening


def read_parquet(raw: bytes, where: str) -> pd.DataFrame:
    """Return the table in a Parquet file."""
    parquet = require("pyarrow.parquet", "parquet", "Reading a Parquet file")
    with opening(where, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(raw))
        about = file.metadata
        stated = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        size = max(stated, 8 * about.num_rows * about.num_columns)
        check_size(size, where, "Open it with pandas or Dask, and pass that to rcpca.fit.")
        frame: pd.DataFrame = _with_categories(file.read(), about.metadata or {}).to_pandas()
    return frame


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
