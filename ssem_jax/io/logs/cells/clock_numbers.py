"""Times of day that are written as whole numbers, such as 2350 and 42."""

from collections.abc import Callable, Iterable
from functools import cached_property

import polars as pl

from ssem_jax.io.logs.cells.column import Cells
from ssem_jax.io.logs.options import DAY, HOUR, MINUTE

_NO_CLOCK = [999, 9999, 99999, 999999]
_TWO_DAYS_AS_HHMM = 4800


def _whole(values: pl.Series) -> pl.Series:
    """Larger numbers are dates or Unix times."""
    if values.dtype.is_temporal():
        return pl.repeat(None, len(values), dtype=pl.Int64, eager=True)
    numbers = values.cast(pl.Float64, strict=False)
    is_whole = (numbers % 1 == 0) & (numbers.abs() < 1e6)
    return numbers.set(~is_whole.fill_null(False), None).cast(pl.Int64)


def is_no_clock(values: pl.Series) -> pl.Series:
    numbers = _whole(values)
    return (numbers.is_in(_NO_CLOCK) | (numbers < 0)).fill_null(False)


class ClockReader:
    """Rewrites such numbers as text. What they count is settled by all the times of the table."""

    def __init__(self, form: str | None, all_times: Callable[[], Iterable[pl.Series]]) -> None:
        self.given, self.all_times = form, all_times

    @cached_property
    def largest(self) -> int | None:
        """`None` beside 8.05 or a spreadsheet's 45352.6, where a whole number is one more of that kind."""
        largest = 0
        for values in self.all_times():
            if not values.dtype.is_temporal() and (values.cast(pl.Float64, strict=False).fill_nan(0) % 1 > 0).any():
                return None
            largest = max([largest, *_whole(values).filter(~is_no_clock(values)).drop_nulls().top_k(1)])
        return largest

    @property
    def form(self) -> str | None:
        return None if self.largest is None else "hhmm" if self.largest < _TWO_DAYS_AS_HHMM else "hhmmss"

    @property
    def passes_the_hours(self) -> bool:
        return (self.largest or 0) > 24

    def __call__(self, cells: Cells, *, unit: str | None = None) -> Cells:
        """`unit` is the one that the column's name states."""
        numbers = _whole(cells.values)
        form = numbers.count() and (self.given or (unit if unit in ("minutes", "seconds") else self.form))
        if not form:
            return cells
        if form in ("minutes", "seconds"):
            seconds = numbers * (MINUTE if form == "minutes" else 1)
            fits = seconds < 3 * DAY
        else:
            digits = numbers * (100 if form == "hhmm" else 1)
            hours, minutes = digits // 10_000, digits // 100 % 100
            seconds = hours * HOUR + minutes * MINUTE + digits % 100
            fits = (minutes < 60) & (digits % 100 < 60) & (hours < 72)
        cells.refuse(
            ~fits | (numbers < 0),
            f"is not a time of day as {form}; correct it, or say what such numbers are with "
            "--clock hhmm, hhmmss, minutes or seconds",
        )
        parts = [seconds // HOUR, seconds // MINUTE % 60, seconds % MINUTE]
        text = pl.concat_str([pl.lit(part).cast(pl.String).str.zfill(2) for part in parts], separator=":")
        others = cells.values.fill_nan(None) if cells.values.dtype.is_float() else cells.values
        return Cells(pl.select(pl.coalesce(text, others.cast(pl.String))).to_series(), cells.place)
