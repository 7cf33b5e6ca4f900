"""Trips that run while the clocks change, whose local times can each mean two instants."""

from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from ssem_jax.io.logs.cells.times import as_datetime
from ssem_jax.io.logs.cells.zones import local_offset
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY, HOUR, MINUTE

Stop = dict[str, Any]

_EVENTS = ("arrival", "departure")
_PLAUSIBLY_EARLY_MINUTES = -20  # of two readings, one that is earlier than this is the wrong one
_NEAR = 2 * HOUR


def correct_daylight_saving(rows: pl.DataFrame, timezone: str | None, findings: Findings) -> pl.DataFrame:
    """Delays read off a local clock are an hour out when it changes in between.

    A log with such a trip gains `zone_offset`, which puts its planned times in their true order.
    """
    if timezone is None:
        return _without_jumps(rows, findings)
    trips = _trips_at_a_change(rows, ZoneInfo(timezone))
    if not trips:
        return rows
    stops = pl.DataFrame([stop for trip in trips for stop in trip], infer_schema_length=None).sort("at")
    rows = rows.with_columns(zone_offset=local_offset(pl.col("local"), timezone).cast(pl.Float32))
    corrected = (*_EVENTS, "dwell", "zone_offset")
    return rows.with_columns(rows[name].scatter(stops["at"], stops[name]) for name in corrected)


def _trips_at_a_change(rows: pl.DataFrame, zone: ZoneInfo) -> list[list[Stop]]:
    local = pl.col("local")
    night = ((local + DAY / 2) // DAY).alias("night")  # from noon to noon
    nights = rows.select(night.filter("clock_based").unique().drop_nulls()).to_series()
    changes = [at for at in nights if _offsets((at - 1.5) * DAY, zone) != _offsets((at + 1.5) * DAY, zone)]
    if not changes:
        return []
    near = rows.with_row_index("at").filter(pl.col("clock_based") & night.is_in(changes))
    times = [local, local - _dwell(), *(_planned(event) + pl.col(event) * MINUTE for event in _EVENTS)]
    first = pl.when("past_midnight").then(local // DAY * DAY).otherwise(pl.min_horizontal(times) - _NEAR)
    spans_change = local_offset(first, zone.key) != local_offset(pl.max_horizontal(times) + _NEAR, zone.key)
    alone = pl.when(pl.col("trip").is_null()).then("at")
    near = near.with_columns(night, alone=alone, spans_change=spans_change)
    near = near.filter(pl.col("spans_change").any().over("trip", "night", "alone"))
    near = near.sort("sequence", "plans_arrival", ~pl.col("plans_departure"), maintain_order=True)
    near = near.with_columns(_planned(event).alias(f"planned_{event}") for event in _EVENTS)
    trips = near.rows_by_key(["trip", "night", "alone"], named=True)
    return [_corrected(stops, zone) for stops in trips.values()]


def _dwell() -> pl.Expr:
    """A stop may be left at an earlier time of day than it is reached, if the clocks go back meanwhile."""
    dwell = pl.col("dwell").cast(pl.Float64).fill_null(0)
    return pl.when(dwell > DAY - HOUR).then(dwell - DAY).otherwise(dwell)


def _planned(event: str) -> pl.Expr:
    return pl.col("local") - _dwell() if event == "arrival" else pl.col("local")


@lru_cache(maxsize=1 << 16)
def _offsets(local: float, zone: ZoneInfo) -> frozenset[float]:
    """Two in the hour that is repeated or skipped, and otherwise one."""
    moment = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=local)
    return frozenset(round(local - moment.replace(fold=fold).timestamp()) for fold in (0, 1))


def _planned_instants(stop: Stop, event: str, zone: ZoneInfo) -> list[float]:
    local = stop[f"planned_{event}"]
    offsets = _offsets(local, zone)
    if stop["past_midnight"]:  # as in GTFS, 26:10 may count the hours since the day before began
        offsets |= _offsets(local - DAY, zone)
    return sorted(local - offset for offset in offsets)


def _readings(stop: Stop, event: str, zone: ZoneInfo) -> list[tuple[float, float]]:
    """Each pair of a planned and an actual instant that its times could mean."""
    planned = _planned_instants(stop, event, zone)
    if stop[event] is None:
        return [(instant, instant) for instant in planned]
    shown = stop[f"planned_{event}"] + stop[event] * MINUTE
    return [(instant, shown - offset) for instant in planned for offset in _offsets(shown, zone)]


def _in_order(stops: list[Stop], zone: ZoneInfo) -> list[Stop]:
    """As they are listed, if their planned times can be read so. Otherwise by those times."""
    reached = -float("inf")
    for stop in stops:
        later = [instant for instant in _planned_instants(stop, "departure", zone) if instant >= reached]
        if not later:
            return sorted(stops, key=lambda each: each["local"])
        reached = later[0]
    return stops


def _corrected(stops: list[Stop], zone: ZoneInfo) -> list[Stop]:
    """Of each event's readings, take one that keeps the trip in order, and then the nearest to its last delay."""
    last_planned = last_actual = -float("inf")
    last_delay = 0.0
    for stop in _in_order(stops, zone):
        instants = {}
        for event in _EVENTS:
            readings = []
            for planned, actual in _readings(stop, event, zone):
                delay = (actual - planned) / MINUTE
                goes_back = stop[event] is not None and actual < last_actual - MINUTE
                faults = (delay < _PLAUSIBLY_EARLY_MINUTES, planned < last_planned, goes_back)
                readings.append((faults, abs(delay - last_delay), planned, actual, delay))
            *_, last_planned, actual, delay = min(readings)
            instants[event] = last_planned
            if stop[event] is not None:
                stop[event], last_actual, last_delay = delay, actual, delay
        stop["zone_offset"] = stop["local"] - instants["departure"]
        if stop["dwell"] is not None:
            stop["dwell"] = instants["departure"] - instants["arrival"]
    return [{name: stop[name] for name in ("at", *_EVENTS, "dwell", "zone_offset")} for stop in stops]


def _without_jumps(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    hour = pl.col("local") % DAY / HOUR
    at_night = rows.select(pl.arg_where(pl.col("clock_based") & ((hour < 5) | (hour > 20)))).to_series()
    night = rows.select("local", "dwell", *_EVENTS)[at_night]
    for event in _EVENTS:
        jumps = at_night.filter(night.select(_is_jump(_planned(event), pl.col(event))).to_series())
        findings.count("delays that may span a change of the clocks (--timezone keeps them)", len(jumps))
        if len(jumps):
            rows = rows.with_columns(rows[event].scatter(jumps, None))
    return rows


def _is_jump(planned: pl.Expr, delay: pl.Expr) -> pl.Expr:
    """With no zone given: a jump on a night when European or North American clocks change."""
    actual = as_datetime(planned + delay * MINUTE)
    month, day, hour = actual.dt.month(), actual.dt.day(), actual.dt.hour()
    spring = (month == 3) & ((day >= 25) | day.is_between(8, 14))
    autumn = ((month == 10) & (day >= 25)) | ((month == 11) & (day <= 7))
    forward = spring & (delay >= 60) & hour.is_between(2, 4) & (as_datetime(planned).dt.hour() < 2)
    back = autumn & (delay < _PLAUSIBLY_EARLY_MINUTES) & hour.is_between(1, 2)
    return (actual.dt.weekday() == 7) & (forward | back)
