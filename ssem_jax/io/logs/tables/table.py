"""A table: a header, and chunks of rows that can be read more than once."""

import csv
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import fastexcel
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import Cells
from ssem_jax.io.logs.log import Findings

CHUNK_ROWS = 250_000
TOTAL = r"(?i)^(grand |sub)?(totals?|sum|summe|gesamt):?$"
_DAMAGED = (zlib.error, lzma.LZMAError, zipfile.BadZipFile, csv.Error, pl.exceptions.PolarsError)


class Part(NamedTuple):
    """One of a table's files. Its rows are counted only when a refusal has to point at one."""

    name: str
    height: Callable[[], int]


def name_of(names: Sequence[str]) -> str:
    return names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)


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
    has_made_up_header: bool = False
    has_doubtful_header: bool = False
    parts: tuple[Part, ...] = ()

    def row_place(self, row: int) -> str:
        for part in self.parts[:-1]:
            height = part.height()
            if row < self.first_row + height:
                return f"{part.name}, row {row}"
            row -= height
        return f"{self.parts[-1].name if self.parts else self.name}, row {row}"

    def place(self, row: int, column: int) -> str:
        return f"{self.row_place(row)}, column {self.header[column] or column + 1!r}"

    def chunks(self, columns: Iterable[int], findings: Findings) -> Iterator["Chunk"]:
        wanted, row = sorted(set(columns)), self.first_row
        with reading(self.name, self.has_flags):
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
            total = first.str.contains(TOTAL) & (pl.col("row") == pl.col("row").max())
            data = frame.filter(~(remark | repeated | total).fill_null(False))
            findings.count("rows that are remarks, totals or repeated headers", frame.height - data.height)
            frame = data
        if surplus in frame.columns and frame[surplus].count():
            row = frame.drop_nulls(surplus)["row"][0]
            raise InputError(
                f"{self.row_place(row)}: more cells than the header's {surplus}; "
                "name every column, and quote any cell that holds the separator"
            )
        return frame


@dataclass(frozen=True)
class Chunk:
    table: Table
    frame: pl.DataFrame

    def cells(self, column: int) -> Cells:
        """Text, numbers or times."""
        cells = self.cells_of_any_type(column)
        kind = cells.values.dtype
        if kind.is_nested() or kind in (pl.Object, pl.Binary):
            raise InputError(f"{cells.place(0)}: holds {kind}; convert it to text or to numbers")
        return cells

    def cells_of_any_type(self, column: int) -> Cells:
        return Cells(self.frame[str(column)], lambda at: self.table.place(self.frame["row"][at], column))


@contextmanager
def reading(name: str, has_flags: bool) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(f"{name}: too large for the memory that is free; read a shorter period") from None
    except UnicodeError:
        flag = " or give --encoding, such as cp1250" * has_flags
        raise InputError(f"{name}: not text in a known encoding; save it as UTF-8{flag}") from None
    except (OSError, EOFError, *_DAMAGED, fastexcel.FastExcelError) as error:
        cause = (getattr(error, "strerror", None) or str(error) or "damaged").splitlines()[0]
        raise InputError(f"{name}: cannot be read ({cause}); give a whole CSV, Parquet or Excel file") from None
