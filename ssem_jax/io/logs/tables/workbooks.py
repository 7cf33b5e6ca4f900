"""The sheet of an Excel workbook that holds the table."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import fastexcel
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.tables.bare_numbers import bare_header
from ssem_jax.io.logs.tables.headers import ROWS_SEARCHED, Header, find_header, require_header
from ssem_jax.io.logs.tables.table import Table
from ssem_jax.io.logs.tables.text_files import BLOCK_SIZE

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def sheet_table(path: Path, options: Options, is_known: Callable[[str], bool]) -> Table:
    """All the cells as text. A sheet is chosen by its name or its number from 1."""
    _check_size(path)
    book = fastexcel.read_excel(path.read_bytes())
    names, sheet = book.sheet_names, options.sheet
    if sheet is not None:
        wanted = [name for name in names if name.casefold() == str(sheet).casefold()]
        wanted += [name for number, name in enumerate(names, 1) if str(number) == str(sheet)]
        if not wanted:
            raise InputError(f"{path}: no sheet {sheet!r}; give --sheet one of {some_of(names)}")
        names = wanted[:1]
    headers = {name: header for name in names if (header := _header(book, name, options, is_known))}
    rank = {name: (header.fit[0], header.fit[1] > 1) for name, header in headers.items()}
    best = [name for name in rank if rank[name] == max(rank.values())]
    if len(best) > 1:
        fix = "choose with --sheet" if options.has_flags else "save the right one as a file of its own"
        raise InputError(f"{path}: several sheets could be the table ({some_of(best)}); {fix}")
    header = require_header(str(path), headers[best[0]] if best else None)
    cells = _cells(book, best[0]).slice(header.rows_used)
    body = cells.select(pl.nth(at).alias(str(at)) for at in range(len(header.names)))
    return Table(
        str(path),
        header.names,
        body.height,
        lambda _: [body],
        header.rows_used + 1,
        levels=header.levels,
        has_made_up_header=header.is_made_up,
        has_doubtful_header=header.is_doubtful,
    )


def _check_size(path: Path) -> None:
    limits.check_bytes(str(path), path.stat().st_size, limits.MAX_WORKBOOK_BYTES)
    if not zipfile.is_zipfile(path):  # the older format, whose sheets are small
        return
    with zipfile.ZipFile(path) as archive:
        limits.check_unpacked(str(path), sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if name.startswith("xl/worksheets/"):
                with archive.open(name) as sheet:
                    rows, columns = _extent(sheet)
                limits.check_columns(str(path), columns)
                limits.check_sheet(str(path), rows, columns)


def _extent(sheet: IO[bytes]) -> tuple[int, int]:
    """The rows and columns up to the farthest value. A sheet is loaded as a full grid, however few are filled."""
    rows = 0
    letters = {b"A"}
    while block := sheet.read(BLOCK_SIZE):
        if cells := _FILLED_CELL.findall(block):
            rows = max(rows, int(cells[-1][1]))
            letters.update(column for column, _ in cells)
    last = max(letters, key=lambda column: (len(column), column))
    return rows, sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(last)))


def _header(book: fastexcel.ExcelReader, name: str, options: Options, is_known: Callable[[str], bool]) -> Header | None:
    top = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars().head(ROWS_SEARCHED)
    rows = [[cell or "" for cell in row] for row in top.rows()]
    return (bare_header(rows, is_known) if options.has_flags else None) or find_header(rows, is_known)


def _cells(book: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    text = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
    exact = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    # As text, fractions are rounded to nine places, so take those from the stored numbers.
    return text.select(
        pl.when(pl.col(column).str.contains(r"^-?(\d+\.\d{5,}|0)$") & (exact[column] != 0))
        .then(exact[column].cast(pl.String))
        .otherwise(pl.col(column))
        .alias(column)
        for column in text.columns
    )
