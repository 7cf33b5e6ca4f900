"""Feeds that were polled again and again, where the last word on each stop counts."""

import polars as pl

from ssem_jax.io.logs.cells.column import Cells
from ssem_jax.io.logs.cells.dates import DateReader
from ssem_jax.io.logs.cells.times import parse_times
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY
from ssem_jax.io.logs.stops.trips import PAUSE_IF_STOPS_REPEAT, instant


def poll_times(cells: Cells, dates: DateReader) -> pl.Series:
    """Seconds, or the poll's own number. Any other cell is null, and so replaces nothing."""
    if not cells.values.dtype.is_temporal():
        numbers = cells.values.cast(pl.Float64, strict=False)
        if numbers.count() == cells.values.count() and not (numbers > 1e11).any():
            return numbers
    day, clock, offset, _ = parse_times(cells, dates)
    seconds = day.fill_null(0) * DAY + clock.fill_null(0) - offset.fill_null(0)
    return seconds.set(day.is_null() & clock.is_null(), None)


def are_polls(rows: pl.DataFrame) -> bool:
    """Whether the times stamp polls: a trip's stops share them, and grow fewer as the trip goes on."""
    stamps = rows.drop_nulls(["trip", "local"]).group_by("trip", "local").len().sort("trip", "local")
    follows = (pl.col("trip") == pl.col("trip").shift()) & (pl.col("local").diff() < PAUSE_IF_STOPS_REPEAT)
    change = stamps.select(pl.col("len").cast(pl.Int64).diff().filter(follows)).to_series()
    repeats = rows.select("trip", "node").is_duplicated().any()
    return repeats and (change < 0).sum() > 2 * (change > 0).sum() and 2 * stamps.height <= rows.height


def last_words(rows: pl.DataFrame, findings: Findings, *, is_planned: bool) -> pl.DataFrame:
    """Each stop as it was last reported. An event that the last poll leaves blank keeps its earlier word."""
    day = pl.col("start_day")
    stop = ["trip", "node", "sequence", "local" if is_planned else "start_day"]
    is_undated = (pl.col("local") < 3 * DAY).fill_null(True) if is_planned else day.is_null()
    rows = rows.with_row_index("at").sort("polled", maintain_order=True)
    comes_back = (is_undated & (pl.col("polled").diff() > PAUSE_IF_STOPS_REPEAT)).fill_null(False)
    rows = rows.with_columns(lap=comes_back.cum_sum().over(stop))
    stop.append("lap")
    events = pl.col("arrival", "departure")
    rows = rows.with_columns(pl.when("explained").then(events).otherwise(events.forward_fill().over(stop)).name.keep())
    latest = rows.filter((pl.col("polled") == pl.col("polled").max().over(stop)).fill_null(True))
    findings.count("rows that a later poll replaced", rows.height - latest.height)
    if not is_planned and latest["sequence"].count():
        # A stop that left the feed early was still not reached before those ahead of it.
        new_run = (day.is_null() & (instant().diff() > PAUSE_IF_STOPS_REPEAT)).fill_null(False)
        latest = latest.with_columns(lap=new_run.cum_sum().over("trip"))
        latest = latest.with_columns(pl.col("local").cum_max().over("trip", day, "lap", order_by="sequence"))
    return latest.sort("at").drop("at", "lap", "polled")
