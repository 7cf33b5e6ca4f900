"""Delays that the clock distorts: midnight, daylight saving, and values that cannot be true."""

import polars as pl

from ssem_jax.io.logs.cells.times import as_datetime
from ssem_jax.io.logs.cells.zones import zone_offset
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY, HOUR, MINUTE

EARLIEST_MINUTES = -180
LATEST_MINUTES = 24 * 60
# When the clocks go back a reading can mean two delays. One this early is taken to be the wrong one.
IMPOSSIBLE = "impossible delays (over 3 hours early or a day late)"
_PLAUSIBLY_EARLY_MINUTES = -20


def carry_past_midnight(rows: pl.DataFrame) -> pl.DataFrame:
    """Move the small hours of a trip that began in the evening to the next day."""
    if not (rows["has_clock"] & ~rows["has_own_date"] & rows["trip"].is_not_null()).any():
        return rows
    local = pl.col("local")
    clock = pl.when(pl.col("has_clock") & ~pl.col("has_own_date")).then(local % DAY)
    trip_day = ["trip", (local // DAY).cast(pl.Int32)]
    evening = pl.when(clock >= DAY / 2).then(clock).min().over(trip_day)
    morning = pl.when(clock < DAY / 2).then(clock).max().over(trip_day)
    # A trip that runs through noon has no long gap there.
    carried = (clock < DAY / 2) & (evening - morning > DAY / 2)
    # Its origin, where there is just one, is the surer guide: nothing comes hours before it.
    origins = pl.when(pl.col("plans_departure") & ~pl.col("plans_arrival")).then(clock)
    origin = pl.when(origins.min().over(trip_day) == origins.max().over(trip_day)).then(origins.min().over(trip_day))
    carried = pl.coalesce(origin - clock > 3 * HOUR, carried) & pl.col("trip").is_not_null()
    return rows.with_columns(local=local + DAY * carried.fill_null(False))


def correct_daylight_saving(rows: pl.DataFrame, timezone: str | None, findings: Findings) -> pl.DataFrame:
    """Delays read off a local clock are an hour out when it changes in between."""
    hour = pl.col("local") % DAY / HOUR
    at_night = rows.select(pl.arg_where(pl.col("clock_based") & ((hour < 5) | (hour > 20)))).to_series()
    night = rows.select("local", "dwell", "arrival", "departure")[at_night]
    for event in ("arrival", "departure"):
        planned = pl.col("local") - (pl.col("dwell").fill_null(0) if event == "arrival" else 0)
        delay = pl.col(event)
        fixed = _elapsed(planned, delay, timezone) if timezone else pl.when(~_suspect(planned, delay)).then(delay)
        values = night.select(fixed).to_series()
        findings.count(
            "delays that may span a change of the clocks (--timezone keeps them)",
            night[event].count() - values.count(),
        )
        changed = values.ne_missing(night[event])
        if changed.any():
            rows = rows.with_columns(rows[event].scatter(at_night.filter(changed), values.filter(changed)))
    return rows


def _elapsed(planned: pl.Expr, delay: pl.Expr, timezone: str) -> pl.Expr:
    before, after = zone_offset(planned - DAY, timezone), zone_offset(planned + DAY, timezone)

    def offset(local: pl.Expr, preferred: pl.Expr, other: pl.Expr) -> pl.Expr:
        fits = zone_offset(local - preferred, timezone) == preferred
        return pl.when(fits | (zone_offset(local - other, timezone) != other)).then(preferred).otherwise(other)

    actual = planned + delay * MINUTE
    readings = [
        delay - (offset(actual, *late) - offset(planned, *early)) / MINUTE
        for early in ((before, after), (after, before))
        for late in ((before, after), (after, before))
    ]
    plausible = pl.min_horizontal(pl.when(value >= _PLAUSIBLY_EARLY_MINUTES).then(value) for value in readings)
    return pl.coalesce(plausible, pl.max_horizontal(readings))


def _suspect(planned: pl.Expr, delay: pl.Expr) -> pl.Expr:
    """With no zone given: a jump on a night when European or North American clocks change."""
    actual = as_datetime(planned + delay * MINUTE)
    month, day, hour = actual.dt.month(), actual.dt.day(), actual.dt.hour()
    spring = (month == 3) & ((day >= 25) | day.is_between(8, 14))
    autumn = ((month == 10) & (day >= 25)) | ((month == 11) & (day <= 7))
    forward = spring & (delay >= 60) & hour.is_between(2, 4) & (as_datetime(planned).dt.hour() < 2)
    back = autumn & (delay < _PLAUSIBLY_EARLY_MINUTES) & hour.is_between(1, 2)
    return (actual.dt.weekday() == 7) & (forward | back)


def drop_impossible(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    for event in ("arrival", "departure"):
        impossible = ~rows[event].is_between(EARLIEST_MINUTES, LATEST_MINUTES)
        findings.count(IMPOSSIBLE, impossible.sum())
        if impossible.any():
            rows = rows.with_columns(pl.when(~impossible).then(event).alias(event))
    return rows
