"""From Arrow's columns to pandas'."""

import pandas as pd
import pyarrow as pa


def arrow_to_series(column: pa.ChunkedArray) -> pd.Series:
    """Convert a column, keeping large whole numbers exact next to a blank."""
    if pa.types.is_decimal(column.type):
        try:
            column = column.cast(pa.int64() if column.type.scale == 0 else pa.float64())
        except pa.ArrowInvalid:
            column = column.cast(pa.string())
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("us"))
    values = column.to_pandas()
    if column.null_count and pa.types.is_integer(column.type) and (values.abs() >= 2**53).any():
        exact = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: exact)
    if column.null_count and pa.types.is_boolean(column.type):
        return values.astype("boolean")
    return values
