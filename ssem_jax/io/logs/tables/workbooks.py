"""The sheet of an Excel workbook that holds the table."""

from collections.abc import Callable
from pathlib import Path

import fastexcel
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.tables.headers import ROWS_SEARCHED, Header, find_header


def read_sheet(path: Path, options: Options, is_known: Callable[[str], bool]) -> tuple[Header | None, pl.DataFrame]:
    """The header, and all the cells as text. A sheet is chosen by its name or its number from 1."""
    limits.check_bytes(str(path), path.stat().st_size, limits.MAX_WORKBOOK_BYTES)
    book = fastexcel.read_excel(path.read_bytes())
    names, sheet = book.sheet_names, options.sheet
    if sheet is not None:
        wanted = [name for name in names if name.casefold() == str(sheet).casefold()]
        wanted += [name for number, name in enumerate(names, 1) if str(number) == str(sheet)]
        if not wanted:
            raise InputError(f"{path}: no sheet {sheet!r}; give --sheet one of {some_of(names)}")
        names = wanted[:1]
    headers = {name: header for name in names if (header := _header(book, name, is_known))}
    if not headers:
        return None, pl.DataFrame()
    rank = {name: (header.fit[0], header.fit[1] > 1) for name, header in headers.items()}
    best = [name for name in rank if rank[name] == max(rank.values())]
    if len(best) > 1:
        fix = "choose with --sheet" if options.has_flags else "save the right one as a file of its own"
        raise InputError(f"{path}: several sheets could be the table ({some_of(best)}); {fix}")
    return headers[best[0]], _cells(book, best[0])


def _header(book: fastexcel.ExcelReader, name: str, is_known: Callable[[str], bool]) -> Header | None:
    top = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars().head(ROWS_SEARCHED)
    return find_header([[cell or "" for cell in row] for row in top.rows()], is_known)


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
