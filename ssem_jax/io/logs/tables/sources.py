"""Paths and frames, opened as tables."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.tables import text_files
from ssem_jax.io.logs.tables.delimited import Delimited
from ssem_jax.io.logs.tables.folders import files_in, matches
from ssem_jax.io.logs.tables.frames import frame_table
from ssem_jax.io.logs.tables.json_files import JsonFiles
from ssem_jax.io.logs.tables.parquet_files import ParquetFiles
from ssem_jax.io.logs.tables.table import Table, reading
from ssem_jax.io.logs.tables.workbooks import sheet_table

# Up to this many, each file settles its own decimal mark and layout. Past it, that would cost more than the rows do.
FEW_FILES = 20


def open_tables(sources: Any, options: Options, is_known: Callable[[str], bool], findings: Findings) -> list[Table]:
    single = isinstance(sources, str | os.PathLike | pl.LazyFrame) or hasattr(sources, "columns")
    listed = [sources] if single or not isinstance(sources, Iterable) else list(sources)
    named = [_files(source, findings) if isinstance(source, str | os.PathLike) else {} for source in listed]
    opened = _Opened(options, is_known, findings, joins=sum(map(len, named)) > FEW_FILES)
    for number, (source, files) in enumerate(zip(listed, named, strict=True), 1):
        if not files:
            name = "the frame" if single else f"frame {number}"
            with reading(name, options.has_flags):
                opened.found.append(frame_table(name, source))
        for path, folder in files.items():
            with reading(str(path), options.has_flags):
                opened.add(path, folder)
    return opened.tables()


def _files(source: str | os.PathLike, findings: Findings) -> dict[Path, Path | None]:
    """Each file, and the folder that it was found in."""
    files: dict[Path, Path | None] = {}
    for path in matches(Path(source)):
        files |= dict.fromkeys(files_in(path, findings), path) if path.is_dir() else {path: None}
    return files


class _Opened:
    """The sources so far, in order. Files that are alike are kept together, to become one table."""

    def __init__(self, options: Options, is_known: Callable[[str], bool], findings: Findings, *, joins: bool) -> None:
        self.joins = joins
        self.options = options
        self.is_known = is_known
        self.findings = findings
        self.found: list[Table | Delimited | ParquetFiles | JsonFiles] = []
        self.json = JsonFiles(findings)

    def add(self, path: Path, folder: Path | None) -> None:
        if not path.is_file():
            raise InputError(f"{path}: not a regular file; name a file or a folder, not a pipe")
        with path.open("rb") as file:
            magic = file.read(4)
        if magic == b"PAR1":
            self._add_parquet(ParquetFiles(path, folder))
        elif magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            self.found.append(sheet_table(path, self.options, self.is_known))
        else:
            self._add_text(text_files.survey(path, self.options.encoding))

    def _add_parquet(self, files: ParquetFiles) -> None:
        last = self.found[-1] if self.found and self.joins else None
        if not (isinstance(last, ParquetFiles) and last.take(files)):
            self.found.append(files)

    def _add_text(self, file: text_files.TextFile) -> None:
        if file.encoding == "cp1252" and not self.options.encoding:
            self.findings.note(
                "The text was read as Windows-1252; give --encoding, such as cp1250, if names look wrong."
            )
        if file.is_json:
            if not self.json.names:
                self.found.append(self.json)
            self.json.add(str(file.path), file.as_utf8())
            return
        last = self.found[-1] if self.found and self.joins else None
        if not (isinstance(last, Delimited) and last.take(file)):
            self.found.append(Delimited(file, self.options, self.is_known))

    def tables(self) -> list[Table]:
        if not self.found:
            raise InputError("no log was given; name at least one file")
        tables = []
        height = 0
        for found in self.found:
            table = found if isinstance(found, Table) else found.table()
            height += table.height
            limits.check_rows(table.name, height)
            if table.has_doubtful_header:
                self.findings.note(
                    f"The first row was read as the header, though it could be values: {some_of(table.header, 4)}. "
                    "If it is values, add a header above it."
                )
            tables.append(replace(table, has_flags=self.options.has_flags))
        return tables
