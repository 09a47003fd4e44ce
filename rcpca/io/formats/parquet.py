"""Reading Parquet files, with the types of their columns."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from rcpca._extras import import_optional
from rcpca.io.formats.detection import check_unpacked_size, translate_errors


def read_parquet(raw: bytes, origin: str) -> pd.DataFrame:
    """Return the table in a Parquet file."""
    parquet = import_optional("pyarrow.parquet", "parquet", "Reading a Parquet file")
    with translate_errors(origin, "Parquet"):
        # In nanoseconds, a time of Spark's or Hive's outside the years 1678 to 2262 would overflow.
        file = parquet.ParquetFile(io.BytesIO(raw), coerce_int96_timestamp_unit="us")
        footer = file.metadata
        stated_size = sum(footer.row_group(k).total_byte_size for k in range(footer.num_row_groups))
        dense_size = 8 * footer.num_rows * footer.num_columns
        remedy = "Open it with pandas or Dask, and pass that to rcpca.fit."
        check_unpacked_size(max(stated_size, dense_size), origin, remedy)
        frame: pd.DataFrame = _restore_categoricals(file.read(), footer.metadata or {}).to_pandas()
    return frame


def _restore_categoricals(table: Any, file_metadata: Mapping[bytes, bytes]) -> Any:
    """Make the columns of an Arrow table categorical again, if they were saved as such.

    pyarrow does that only for text. The file lacks the order of other categories, so they are
    sorted.
    """
    arrow = import_optional("pyarrow", "parquet", "Reading a Parquet file")
    is_ordered = {}  # has an entry for each categorical column
    for column in (table.schema.pandas_metadata or {}).get("columns", ()):
        if column["pandas_type"] == "categorical":
            is_ordered[column.get("field_name", column["name"])] = column["metadata"]["ordered"]
    if b"ARROW:schema" in file_metadata:
        serialized_schema = base64.b64decode(file_metadata[b"ARROW:schema"])
        for field in arrow.ipc.read_schema(arrow.py_buffer(serialized_schema)):
            if arrow.types.is_dictionary(field.type):
                is_ordered[field.name] = field.type.ordered
    for j, field in enumerate(table.schema):
        if field.name in is_ordered and not arrow.types.is_dictionary(field.type):
            values = pd.Categorical(table[j].to_pylist(), ordered=is_ordered[field.name])
            table = table.set_column(j, field.name, arrow.array(values))
    return table
