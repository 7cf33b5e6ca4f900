"""Trip updates of GTFS Realtime, as its reference defines them: which trip a row is of, and what cancels it."""

import polars as pl

from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY, MINUTE
from ssem_jax.io.logs.stops.trips import PAUSE_IF_STOPS_REPEAT

_EVENTS = ("arrival", "departure")


def with_planned_time(parsed: pl.DataFrame) -> pl.DataFrame:
    """The parsed cells with a `time`, which is the predicted one less the delay."""
    events = [event for event in _EVENTS[::-1] if {f"{event}_time.clock", f"{event}_delay"} <= {*parsed.columns}]
    if not events:
        return parsed
    is_timed = pl.any_horizontal(pl.col(f"{event}_time.clock").is_not_null() for event in events)
    planned = []
    for event in events:
        delay = pl.col(f"{event}_delay")
        # Protocol buffers give an absent event a time and a delay of 0.
        is_absent = pl.col(f"{event}_time.unknown") & (delay == 0) & is_timed
        parsed = parsed.with_columns(pl.when(~is_absent).then(delay).alias(f"{event}_delay"))
        day, clock = pl.col(f"{event}_time.day"), pl.col(f"{event}_time.clock")
        # A bare time of day is not the feed's. It was joined from the timetable.
        planned.append(pl.when(day.is_null()).then(clock).otherwise(day * DAY + clock - delay * MINUTE))
    seconds = pl.coalesce(planned).round()
    is_dated = seconds > 3 * DAY
    offset = pl.coalesce(f"{event}_time.offset" for event in events)
    return parsed.with_columns(
        pl.when(is_dated).then(seconds // DAY).alias("time.day"),
        pl.when(is_dated).then(seconds % DAY).otherwise(seconds).alias("time.clock"),
        pl.when(is_dated).then(offset).alias("time.offset"),
    )


def as_trips(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """With each trip under a name of its own, its cancellation at all of its stops, and no row without a stop."""
    if "start_time" in rows.columns:
        rows = _named_by_start(rows)
    if rows["cancels_trip"].any():
        rows = _with_cancellations(rows, findings)
    return _with_gaps_timed(rows.drop("cancels_trip").drop_nulls("node"))


def _named_by_start(rows: pl.DataFrame) -> pl.DataFrame:
    """Trips that run at a frequency share an id."""
    start = pl.col("start_time").cast(pl.String).str.replace(r"^(\d:)", "0${1}")
    is_shared = start.drop_nulls().n_unique().over("trip", "start_day") > 1
    name = pl.when(is_shared).then(pl.concat_str("trip", start, separator=" ", ignore_nulls=True))
    return rows.with_columns(trip=pl.coalesce(name.cast(pl.Categorical), "trip")).drop("start_time")


def _with_cancellations(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """A cancellation voids what was said of the trip until then. A later poll may bring the trip back."""
    is_dated = pl.col("start_day").is_not_null()
    if "polled" in rows.columns:
        polled = pl.col("polled")
        cancelled_at = pl.when("cancels_trip").then(polled).backward_fill()
        wait = cancelled_at.over("trip", "start_day", order_by=["polled", "cancels_trip"]) - polled
        is_void = wait.is_not_null() & (is_dated | (wait < PAUSE_IF_STOPS_REPEAT))
    else:
        is_void = pl.col("cancels_trip").any().over("trip", "start_day") & is_dated
        if rows.select((pl.col("node").is_null() & ~is_dated).any()).item():
            findings.note("Cancellations with no stop were not applied, as no start_date or timestamp tells their day.")
    void = rows.select(is_void).to_series()
    findings.count("rows that only cancel a trip", rows["node"].null_count())
    return rows.with_columns(
        pl.when(~void).then(pl.col(_EVENTS)).name.keep(),
        pl.col("cancelled", "explained") | void,
    )


def _with_gaps_timed(rows: pl.DataFrame) -> pl.DataFrame:
    """A stop with no time, such as a skipped one, takes that of its neighbour on the trip."""
    if rows["has_clock"].all() or not rows["has_clock"].any():
        return rows
    # With no date, a trip's next run begins where its sequence starts again.
    restarts = (pl.col("sequence").diff() <= 0).fill_null(False) & pl.col("start_day").is_null()
    rows = rows.with_columns(lap=restarts.cum_sum().over("trip"))
    timed = pl.when("has_clock").then(pl.col("local", "offset", "has_clock", "has_own_date"))
    nearest = timed.forward_fill().backward_fill().over("trip", "start_day", "lap", order_by="sequence")
    filled = rows.select(nearest.name.keep())
    return rows.with_columns(column.fill_null(rows[column.name]) for column in filled).drop("lap")
