"""Any source as a table: a header, and chunks of rows that can be read more than once."""

import csv
import glob
import lzma
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import fastexcel
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.cells.column import Cells
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.spans.exports import read_spans
from ssem_jax.io.logs.tables import text_files
from ssem_jax.io.logs.tables.bare_numbers import bare_header, is_spaced
from ssem_jax.io.logs.tables.frames import from_pandas
from ssem_jax.io.logs.tables.headers import ROWS_SEARCHED, Header, find_header
from ssem_jax.io.logs.tables.workbooks import read_sheet

CHUNK_ROWS = 250_000
# The comma is last, so that it loses a tie: it may be a decimal mark.
_SEPARATORS = "\t;|,"
_TOTAL = r"(?i)^(grand |sub)?(totals?|sum|summe|gesamt):?$"
_UNREADABLE = (OSError, EOFError, zlib.error, lzma.LZMAError, csv.Error, pl.exceptions.PolarsError)


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    height: int
    # Gives frames whose columns are named by position, with at least the wanted ones.
    frames: Callable[[Sequence[int]], Iterable[pl.DataFrame]]
    first_row: int = 1
    separator: str | None = None
    typed: bool = False
    encoding: str | None = None
    levels: tuple[list[str], ...] = ()  # the rows of a header that has several
    has_flags: bool = True  # the flags of a command apply to its log, and not to its other tables
    is_bare: bool = False  # there are only numbers and comments, as NumPy writes them
    has_made_up_header: bool = False

    def place(self, row: int, column: int) -> str:
        return f"{self.name}, row {row}, column {self.header[column] or column + 1!r}"

    def chunks(self, columns: Iterable[int], findings: Findings) -> Iterator["Chunk"]:
        wanted, row = sorted(set(columns)), self.first_row
        with _reading(self.name, self.has_flags):
            for frame in self.frames(wanted):
                numbered = frame.with_row_index("row", row)
                row += frame.height
                data = self._data_rows(numbered, wanted, findings)
                if data.height:
                    yield Chunk(self, data)

    def values(self, columns: Sequence[int]) -> Iterator[pl.Series]:
        """Some columns once more, to settle how they are written."""
        for chunk in self.chunks(columns, Findings()) if columns else ():
            yield from (chunk.cells(column).values for column in columns)

    def _data_rows(self, frame: pl.DataFrame, wanted: list[int], findings: Findings) -> pl.DataFrame:
        surplus = str(len(self.header))
        frame = frame.select("row", pl.col(*{"0", *map(str, wanted), surplus} & set(frame.columns)))
        frame = frame.with_columns(pl.col(pl.Categorical, pl.Enum, pl.Null).cast(pl.String))
        frame = frame.with_columns(pl.col(pl.String).str.strip_chars().replace("", None))
        frame = frame.filter(pl.any_horizontal(pl.exclude("row").is_not_null()))
        if not self.typed:
            first, others = pl.col("0"), pl.exclude("row", "0")
            remark = first.str.starts_with("# ") | first.str.contains(r"^[-=_*]{3,}$")
            if len(wanted) > 2:
                remark |= pl.all_horizontal(others.is_null()) & ~first.str.contains(r"^[-+]?\d")
            repeated = pl.all_horizontal(pl.col(str(at)) == self.header[at] for at in wanted if self.header[at])
            total = first.str.contains(_TOTAL) & (pl.col("row") == pl.col("row").max())
            data = frame.filter(~(remark | repeated | total).fill_null(False))
            findings.count("rows that are remarks, totals or repeated headers", frame.height - data.height)
            frame = data
        if surplus in frame.columns and frame[surplus].count():
            row = frame.drop_nulls(surplus)["row"][0]
            raise InputError(
                f"{self.name}, row {row}: more cells than the header's {surplus}; "
                "name every column, and quote any cell that holds the separator"
            )
        return frame


@dataclass(frozen=True)
class Chunk:
    table: Table
    frame: pl.DataFrame

    def cells(self, column: int) -> Cells:
        return Cells(self.frame[str(column)], lambda at: self.table.place(self.frame["row"][at], column))


def open_tables(sources: Any, options: Options, is_known: Callable[[str], bool]) -> list[Table]:
    single = isinstance(sources, str | os.PathLike | pl.LazyFrame) or hasattr(sources, "columns")
    tables = []
    for number, source in enumerate([sources] if single or not isinstance(sources, Iterable) else sources, 1):
        if isinstance(source, str | os.PathLike):
            for path in _paths(Path(source)):
                with _reading(str(path), options.has_flags):
                    tables.append(_open_file(path, options, is_known))
        else:
            name = "the frame" if single else f"frame {number}"
            with _reading(name, options.has_flags):
                tables.append(_open_frame(name, source))
        if tables:
            limits.check_rows(tables[-1].name, sum(table.height for table in tables))
    if not tables:
        raise InputError("no log was given; name at least one file")
    return [replace(table, has_flags=options.has_flags) for table in tables]


@contextmanager
def _reading(name: str, has_flags: bool) -> Iterator[None]:
    try:
        yield
    except UnicodeError:
        flag = " or give --encoding, such as cp1250" * has_flags
        raise InputError(f"{name}: not text in a known encoding; save it as UTF-8{flag}") from None
    except (*_UNREADABLE, fastexcel.FastExcelError) as error:
        cause = (getattr(error, "strerror", None) or str(error) or "damaged").splitlines()[0]
        raise InputError(f"{name}: cannot be read ({cause}); give a whole CSV, Parquet or Excel file") from None


def _paths(path: Path) -> list[Path]:
    if path.exists():
        return [path]
    # Not every shell expands patterns.
    matches = sorted(glob.glob(str(path.expanduser())))  # noqa: PTH207
    if not matches:
        raise InputError(f"{path}: no such file; check the path")
    return [Path(match) for match in matches]


def _open_frame(name: str, source: Any) -> Table:
    levels: tuple[list[str], ...] = ()
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        labels, source = source.columns, from_pandas(source)
        index = [""] * (source.width - len(labels))
        if labels.nlevels > 1:
            levels = tuple([*index, *map(str, labels.get_level_values(at))] for at in range(labels.nlevels))
    if not isinstance(source, pl.DataFrame | pl.LazyFrame):
        raise InputError(f"{name}: a {type(source).__name__} is not a path or a pandas or polars frame")
    lazy = source.lazy()
    header = [column.strip() for column in lazy.collect_schema().names()]
    height = lazy.select(pl.len()).collect().item()

    def frames(wanted: Sequence[int]) -> Iterator[pl.DataFrame]:
        columns = lazy.select(pl.nth(at).alias(str(at)) for at in wanted)
        for start in range(0, height, CHUNK_ROWS):
            yield columns.slice(start, CHUNK_ROWS).collect()

    return Table(name, header, height, frames, typed=True, levels=levels)


def _open_file(path: Path, options: Options, is_known: Callable[[str], bool]) -> Table:
    if not path.is_file():
        raise InputError(f"{path}: not a regular file; name the files themselves, not a folder or a pipe")
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return _open_frame(str(path), pl.scan_parquet(path, glob=False))
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        found, cells = read_sheet(path, options, is_known)
        header = _require_header(path, found)
        body = cells.slice(header.rows_used).select(pl.nth(at).alias(str(at)) for at in range(len(header.names)))
        return Table(str(path), header.names, body.height, lambda _: [body], header.rows_used + 1, levels=header.levels)
    return _open_text(path, options, is_known)


def _open_text(path: Path, options: Options, is_known: Callable[[str], bool]) -> Table:
    encoding, height = text_files.survey(path, options.encoding)
    if (content := text_files.json_bytes(path, encoding)) is not None:
        return _open_frame(str(path), read_spans(str(path), content))
    is_aligned = is_spaced(text_files.first_rows(path, encoding, " ", ROWS_SEARCHED))
    headers = {}
    for separator in " " if is_aligned else _SEPARATORS:
        rows = text_files.first_rows(path, encoding, separator, ROWS_SEARCHED)
        # Only a log may do without a header.
        if found := (bare_header(rows) if options.has_flags else None) or find_header(rows, is_known):
            headers[separator] = found
    separator = max(headers, key=lambda separator: headers[separator].fit, default=",")
    header = _require_header(path, headers.get(separator))

    def frames(_: Sequence[int]) -> Iterator[pl.DataFrame]:
        return text_files.blocks(path, encoding, separator, header.rows_used, len(header.names))

    return Table(
        str(path),
        header.names,
        height,
        frames,
        header.rows_used + 1,
        separator,
        encoding=encoding,
        levels=header.levels,
        is_bare=header.is_bare,
        has_made_up_header=header.is_made_up,
    )


def _require_header(path: Path, header: Header | None) -> Header:
    if header is None or not header.names:
        raise InputError(f"{path}: the file is empty or is not a table; it needs a header and rows")
    return header
