"""A pandas frame as a polars frame, with no need for pyarrow."""

from typing import Any

import numpy as np
import polars as pl


def from_pandas(frame: Any) -> pl.DataFrame:
    # An unnamed index of integers only numbers the rows; any other says what the rounds are.
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(drop=all(name in frame.columns for name in frame.index.names))
    columns = []
    for at, label in enumerate(frame.columns):
        parts = label if isinstance(label, tuple) else (label,)
        name = "_".join(str(part) for part in parts if part != "")
        columns.append(_column(frame.iloc[:, at]).alias(name))
    return pl.DataFrame(columns)


def _column(column: Any) -> pl.Series:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return pl.Series(column.to_numpy())
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM":
        return pl.Series(column.to_numpy().astype(f"{column.dtype.kind}8[us]"))
    codes, distinct = column.factorize()
    # A missing value has the code -1, which picks the final None.
    return pl.Series([*map(str, distinct), None], dtype=pl.String).gather(codes)
