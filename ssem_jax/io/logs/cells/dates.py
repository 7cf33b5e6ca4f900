"""Calendar dates in their many spellings."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from functools import cached_property

import polars as pl

from ssem_jax.io.logs.cells.column import Cells, plain_text
from ssem_jax.io.logs.tables.table import Table

_EPOCH = date(1970, 1, 1)
_NO_DATE = (0, 0, 0)
_MONTH_NAMES = "jan feb mar|mär|mrz apr may|mai jun jul aug sep oct|okt nov dec|dez"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?)(\d\d?)\2(\d\d?)")
_YEAR_LAST = r"^(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d)\b"


class DateReader:
    """Reads dates. Whether 01/02 is in January is settled by the whole log, and only when it matters."""

    def __init__(self, order: str | None, all_dates: Callable[[], Iterable[pl.Series]]) -> None:
        self.given, self.all_dates = order, all_dates

    @staticmethod
    def of_columns(order: str | None, columns: Sequence[tuple[Table, Sequence[int]]]) -> "DateReader":
        return DateReader(order, lambda: (values for table, places in columns for values in table.values(places)))

    @cached_property
    def order(self) -> str | None:
        if self.given:
            return self.given
        for values in self.all_dates():
            if values.dtype == pl.String:
                parts = plain_text(values.unique()).str.extract_groups(_YEAR_LAST).struct.unnest()
                for group, order in (("1", "dmy"), ("3", "mdy")):
                    if (parts[group].cast(pl.Int32) > 12).any():
                        return order
        return None

    def days(self, text: pl.Series, cells: Cells) -> pl.Series:
        """Days since 1970 for each text, or null where it is no date."""
        days = {}
        for spelling in text.drop_nulls().unique(maintain_order=True):
            parts = self._year_month_day(_WEEKDAY.sub("", spelling), text, cells)
            try:
                days[spelling] = (date(*parts) - _EPOCH).days
            except (ValueError, OverflowError):
                continue
        return text.replace_strict(days, default=None, return_dtype=pl.Int64).cast(pl.Int64)

    def _year_month_day(self, spelling: str, text: pl.Series, cells: Cells) -> tuple[int, int, int]:
        if match := _YEAR_FIRST.fullmatch(spelling):
            return int(match[1]), int(match[3]), int(match[4])
        if match := re.fullmatch(_YEAR_LAST, spelling):
            first, second, last = int(match[1]), int(match[3]), int(match[4])
            # Nobody who writes dates with dots puts the month first.
            order = self.order or ("dmy" if match[2] == "." or first == second else None)
            if order is None:
                cells.refuse(
                    text.str.ends_with(spelling),
                    "could have the day or the month first; say which with --date-order dmy or mdy",
                )
            if order == "ymd":
                return _full_year(first), second, last
            return (_full_year(last), second, first) if order == "dmy" else (_full_year(last), first, second)
        return _with_month_name(spelling)


def _with_month_name(spelling: str) -> tuple[int, int, int]:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", spelling))
    numbers = [int(digits) for digits in re.findall(r"\d+", spelling)]
    if len(words) == 1 and len(numbers) == 2:
        day, year = numbers[::-1] if numbers[0] > 31 else numbers
        for month, names in enumerate(_MONTH_NAMES.split(), 1):
            if re.match(names, words[0]):
                return _full_year(year), month, day
    return _NO_DATE


def _full_year(year: int) -> int:
    return year if year > 99 else year + (2000 if year < 70 else 1900)
