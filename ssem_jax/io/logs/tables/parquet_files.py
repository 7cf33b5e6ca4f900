"""Parquet files with the same columns, as one table."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from ssem_jax.io.logs.tables.frames import frame_table
from ssem_jax.io.logs.tables.table import Part, Table, name_of, reading


class ParquetFiles:
    """Below the `folder` that was named, a folder such as `service=cart` gives its files a column."""

    def __init__(self, path: Path, folder: Path | None) -> None:
        self.paths = [path]
        self.schema = pl.scan_parquet(path, glob=False).collect_schema()
        self.keys = _keys(path.relative_to(folder)) if folder else []

    def take(self, other: "ParquetFiles") -> bool:
        """Whether the other's files could be added."""
        if (self.keys, list(self.schema.items())) != (other.keys, list(other.schema.items())):
            return False
        self.paths += other.paths
        return True

    def table(self) -> Table:
        name = name_of([str(path) for path in self.paths])
        parts = tuple(Part(str(path), partial(_height, path)) for path in self.paths)
        # As text, so that a service 007 keeps its name. Polars wants the keys of the whole path.
        keys = {key: self.schema.get(key, pl.String) for key in _keys(self.paths[0])} if self.keys else {}
        with reading(name, has_flags=False):
            rows = pl.scan_parquet(self.paths, glob=False, hive_partitioning=bool(keys), hive_schema=keys or None)
            rows = rows.drop(key for key in keys if key not in (*self.schema, *self.keys))
            return replace(frame_table(name, rows), parts=parts)


def _keys(path: Path) -> list[str]:
    return [part.partition("=")[0] for part in path.parent.parts if "=" in part]


def _height(path: Path) -> int:
    return pl.scan_parquet(path, glob=False).select(pl.len()).collect().item()
