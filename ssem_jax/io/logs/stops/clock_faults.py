"""Delays that the clock distorts: midnight, and values that cannot be true."""

import polars as pl

from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY, HOUR

EARLIEST_MINUTES = -180
LATEST_MINUTES = 24 * 60
IMPOSSIBLE = "impossible delays (over 3 hours early or a day late)"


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


def drop_impossible(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    for event in ("arrival", "departure"):
        impossible = ~rows[event].is_between(EARLIEST_MINUTES, LATEST_MINUTES)
        findings.count(IMPOSSIBLE, impossible.sum())
        if impossible.any():
            rows = rows.with_columns(pl.when(~impossible).then(event).alias(event))
    return rows
