"""Frames of pandas and polars, and Parquet files, as tables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.tables import table
from ssem_jax.io.logs.tables.table import Part, Table, name_of, reading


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
    height = _height(lazy)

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


def _height(frame: pl.LazyFrame) -> int:
    return frame.select(pl.len()).collect().item()


class ParquetFiles:
    """A file, and any that follow it with the same columns. A folder such as `service=cart` may add one."""

    def __init__(self, path: Path, *, is_partitioned: bool) -> None:
        self.paths = [path]
        self.keys = [part.partition("=")[0] for part in path.parent.parts if "=" in part and is_partitioned]
        self.schema = pl.scan_parquet(path, glob=False).collect_schema()

    def take(self, other: "ParquetFiles") -> bool:
        """Whether the other's files could be added."""
        if (self.keys, list(self.schema.items())) != (other.keys, list(other.schema.items())):
            return False
        self.paths += other.paths
        return True

    def table(self) -> Table:
        name = name_of([str(path) for path in self.paths])
        parts = tuple(Part(str(path), partial(self._height, path)) for path in self.paths)
        with reading(name, has_flags=False):
            return replace(frame_table(name, self._scan(self.paths)), parts=parts)

    def _height(self, path: Path) -> int:
        return _height(self._scan([path]))

    def _scan(self, paths: list[Path]) -> pl.LazyFrame:
        # As text, so that a service 007 keeps its name.
        keys = {key: self.schema.get(key, pl.String) for key in self.keys}
        return pl.scan_parquet(paths, glob=False, hive_partitioning=bool(keys), hive_schema=keys or None)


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
