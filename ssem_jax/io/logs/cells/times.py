"""Dates, times of day and both together, as seconds on the local clock."""

import polars as pl

from ssem_jax.io.logs.cells.column import Cells, plain_text
from ssem_jax.io.logs.cells.dates import DateReader
from ssem_jax.io.logs.options import DAY, HOUR, MINUTE

_ZONES = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "bst": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "est": -5,
    "edt": -4,
}
_MOMENT = (
    r"^(?:(?P<date>.*?\d)(?:t|,? +|_))??(?P<hours>\d\d?):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
    rf" ?(?:(?P<half>[ap])\.?m\.?|uhr)? ?(?P<zone>{'|'.join(_ZONES)})?"
    r" ?(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?$"
)
# Numbers that stand for times are rewritten as text, so that one pattern reads everything.
_REWRITES = {
    r"^(\d+)\.0+$": "${1}",
    r"^((?:19|20)\d{6})t?(\d\d)(\d\d)(\d\d)?(z?)$": "${1} ${2}:${3}:${4}${5}",
    r":(z?)$": "${1}",
    r"^([2-9]\d[01]\d[0-3]\d)(\d\d)(\d\d)$": "20${1} ${2}:${3}",
    r"^(\d\d?)[.h]?([0-5]\d)$": "${1}:${2}",
    # Excel gives a bare time of day a date at the start of its calendar.
    r"^(?:1899-12-3[01]|1900-01-0[01]|1904-01-01)[ t]": "",
}
_EXCEL_EPOCH_DAYS = 25569


def parse_times(cells: Cells, dates: DateReader) -> pl.DataFrame:
    """For each cell: `day` since 1970, `clock` in seconds (it may pass 24 hours) and `offset` from UTC.

    Each is null where the cell does not say. `unread` marks the cells that are not times.
    """
    values = cells.values
    if values.dtype == pl.Duration:
        cells = Cells(values.dt.total_seconds() % DAY * 10**9, cells.place)
        cells = Cells(cells.values.cast(pl.Time), cells.place)
    distinct = cells.distinct()
    text = plain_text(distinct.values.fill_nan(None) if values.dtype.is_float() else distinct.values)
    for pattern, replacement in _REWRITES.items():
        text = text.str.replace(pattern, replacement)
    parts = text.str.extract_groups(_MOMENT).struct.unnest()
    number = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    date_text = parts["date"].zip_with(parts["hours"].is_not_null(), text)
    date_text = date_text.set((number.is_not_null() & (text.str.len_chars() != 8)).fill_null(False), None)
    parts = parts.with_columns(day=dates.days(date_text, distinct), number=number, date=date_text, text=text)
    return cells.spread(distinct, _combine(parts))


def _combine(parts: pl.DataFrame) -> pl.DataFrame:
    def amount(name: str) -> pl.Expr:
        return pl.col(name).str.replace(",", ".", literal=True).cast(pl.Float64)

    half, number = pl.col("half"), pl.when(pl.col("day").is_null()).then("number")
    hours = pl.when(half.is_null()).then(amount("hours")).otherwise(amount("hours") % 12 + 12 * (half == "p"))
    clock = hours * HOUR + amount("minutes") * MINUTE + amount("seconds").fill_null(0)
    written = amount("zone_hours") * HOUR + amount("zone_minutes").fill_null(0) * MINUTE
    offset = pl.coalesce(
        pl.when(pl.col("sign") == "-").then(-written).otherwise(written),
        pl.col("zone").replace_strict(_ZONES, default=None, return_dtype=pl.Float64) * HOUR,
    )
    unix = pl.when(number.is_between(5e8, 2e9)).then(number).when(number.is_between(5e11, 4e12)).then(number / 1e3)
    serial = pl.when(number.is_between(30_000, 70_000)).then(((number - _EXCEL_EPOCH_DAYS) * DAY).round())
    fraction = pl.when(number.is_between(0, 1, closed="left")).then((number * DAY).round())
    counted = pl.coalesce(unix, serial)
    times = parts.select(
        "text",
        "date",
        day=pl.coalesce(pl.col("day").cast(pl.Float64), counted // DAY),
        clock=pl.coalesce(clock, counted % DAY, fraction),
        offset=pl.coalesce(offset, unix * 0),
    )
    no_day = pl.col("day").is_null()
    unread = no_day & (pl.col("date").is_not_null() | pl.col("clock").is_null()) | (pl.col("clock") >= 3 * DAY)
    return times.select("day", "clock", "offset", unread=pl.col("text").is_not_null() & unread.fill_null(False))


def read_times(cells: Cells, dates: DateReader) -> pl.DataFrame:
    """Like `parse_times`, but a cell that is not a time is refused."""
    times = parse_times(cells, dates)
    cells.refuse(
        times["unread"],
        "is not a date or a time; write 2024-03-31 08:05 or 08:05, leave it empty, or check --date-order",
    )
    return times.drop("unread")


def as_datetime(seconds: pl.Expr) -> pl.Expr:
    return (seconds * 1000).round().cast(pl.Int64).cast(pl.Datetime("ms"))
