"""Frames of pandas and polars as tables."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.tables import table
from ssem_jax.io.logs.tables.table import Table


def frame_table(name: str, source: Any) -> Table:
    levels: tuple[list[str], ...] = ()
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        labels = source.columns
        limits.check_columns(name, len(labels))
        source = _from_pandas(source)
        index = [""] * (source.width - len(labels))
        if labels.nlevels > 1:
            levels = tuple([*index, *map(str, labels.get_level_values(at))] for at in range(labels.nlevels))
    if not isinstance(source, pl.DataFrame | pl.LazyFrame):
        raise InputError(f"{name}: a {type(source).__name__} is not a path or a pandas or polars frame")
    header = [column.strip() for column in source.collect_schema().names()]
    limits.check_columns(name, len(header))
    lazy = source.lazy()
    height = lazy.select(pl.len()).collect().item()

    def frames(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        columns = lazy.select(pl.nth(at).alias(str(at)) for at in wanted)
        step = max(min(table.CHUNK_ROWS, limits.MAX_CELLS // max(len(wanted), 1)), 1)
        for start in range(0, height, step):
            frame = columns.slice(start, step).collect()
            # A text that many rows share is stored once, until it is tidied.
            lengths = frame.select(pl.col(pl.String).str.len_bytes().cast(pl.Int64).sum())
            limits.check_unpacked(name, sum(column.item() for column in lengths))
            yield frame

    return Table(name, header, height, frames, typed=True, levels=levels)


def _from_pandas(frame: Any) -> pl.DataFrame:
    """With no need for pyarrow."""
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
