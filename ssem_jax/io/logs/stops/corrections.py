"""The rows of a stop log with their names, polls, codes and clocks put right, before they are grouped into runs."""

from collections.abc import Sequence

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.labels import merge_spellings, with_second_names
from ssem_jax.io.logs.cells.units import unit_in
from ssem_jax.io.logs.cells.unknowns import without_codes
from ssem_jax.io.logs.cells.zones import on_one_clock
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY, Options
from ssem_jax.io.logs.stops.cells import DELAY_ROLES
from ssem_jax.io.logs.stops.clock_changes import correct_daylight_saving
from ssem_jax.io.logs.stops.clock_faults import carry_past_midnight, drop_impossible
from ssem_jax.io.logs.stops.contradictions import with_filled_times_marked
from ssem_jax.io.logs.stops.legs import as_stops
from ssem_jax.io.logs.stops.polls import are_polls, last_words
from ssem_jax.io.logs.stops.realtime import as_trips
from ssem_jax.io.logs.stops.rows import read_stop_rows
from ssem_jax.io.logs.stops.trips import instant

_EVENTS = ("arrival", "departure")
_SMALLEST_ZONE_MINUTES = 30
_LONG_DELAY_MINUTES = 120


def corrected_rows(layouts: Sequence[Layout], source: str, options: Options, findings: Findings) -> pl.DataFrame:
    parts, timezone = read_stop_rows(layouts, options, findings), layouts[0].timezone(options.timezone)
    if not any(part.select(pl.col("^(node|second_name)$").count()).sum_horizontal().item() for part in parts):
        raise InputError(f"{source}: no row has both a trip and a node; fill them in, or check --column")
    if len({"destination" in layout.roles for layout in layouts}) > 1:
        raise InputError(f"{source}: some files have a row for each leg, and others for each stop; read them apart")
    rows = pl.concat(parts, how="diagonal")
    del parts
    rows = with_second_names(rows, findings)
    rows = rows.with_columns(merge_spellings(rows[name], findings).alias(name) for name in ("node", "trip"))
    _check_zone(rows, source, timezone, findings)
    rows = on_one_clock(rows, pl.col("has_clock"), timezone, source)
    if "cancels_trip" in rows.columns:
        rows = as_trips(rows, findings)
    rows = _polled_once(_without_codes(rows, findings), layouts[0], options, findings)
    if "destination" in rows.columns:
        rows = as_stops(rows, findings)
    if "assumed_arrival" in rows.columns:
        rows = with_filled_times_marked(rows, findings)
    rows = rows.with_columns(_expected(event) for event in _EVENTS)
    rows = correct_daylight_saving(carry_past_midnight(rows), timezone, findings)
    for layout in layouts:
        _note_unit(rows, layout, options, findings)
    return drop_impossible(rows.drop("clock_based", "has_own_date", "past_midnight", "unzoned"), findings)


def _expected(event: str) -> pl.Expr:
    """A time that is later left out is a gap. It must not make a stop look like the start or the end of its trip."""
    is_planned = pl.col(f"plans_{event}") & pl.col("dwell").ne_missing(0)
    return (pl.col(event).is_not_null() | is_planned).alias(f"expects_{event}")


def _check_zone(rows: pl.DataFrame, source: str, timezone: str | None, findings: Findings) -> None:
    """A local time and an absolute one were compared as they are written. Small delays show that this was right."""
    delays = rows.select(pl.coalesce(*_EVENTS).filter("unzoned")).to_series().drop_nulls()
    if 10 * (delays.abs() >= _SMALLEST_ZONE_MINUTES).sum() > len(delays):
        fix = "name the zone of the local ones, as in --timezone Europe/Amsterdam or --timezone UTC"
        raise InputError(
            f"{source}: of the planned and actual times, one is local and the other is UTC or has an offset; "
            + (fix if timezone is None else "give them dates, which say whether it was summer time")
        )
    if len(delays):
        findings.note("Local times were taken to be in the zone of the absolute ones; --timezone names another.")


def _without_codes(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """`counted` marks the stops whose gap has been counted with its reason."""
    rows = rows.with_columns(counted=False)
    for event in (event for event in _EVENTS if f"{event}.suspect" in rows.columns):
        kept = without_codes(rows[event], rows[f"{event}.suspect"], rows["node"], findings)
        gone = kept.is_null() & rows[event].is_not_null()
        rows = rows.with_columns(kept.alias(event), counted=pl.col("counted") | gone).drop(f"{event}.suspect")
    return rows


def _polled_once(rows: pl.DataFrame, layout: Layout, options: Options, findings: Findings) -> pl.DataFrame:
    could_be_stamped = layout.is_named("time", "timestamp") and not options.columns.keys() & {"time", "polled"}
    if "polled" not in rows.columns and could_be_stamped and are_polls(rows):
        rows = rows.with_columns(polled=instant())
    if "polled" not in rows.columns or not rows["trip"].count():
        rows = rows.drop("polled", strict=False)
        return rows if layout.has_predictions or "destination" in layout.roles else rows.drop("start_day", strict=False)
    if "start_day" not in rows.columns:
        rows = rows.with_columns(start_day=(pl.col("local") // DAY).cast(pl.Int32))
    rows = last_words(rows, findings, is_planned=layout.is_planned)
    return rows if layout.has_start_day else rows.drop("start_day")


def _note_unit(rows: pl.DataFrame, layout: Layout, options: Options, findings: Findings) -> None:
    """Where nothing states the unit of the delays, and it could well be another."""
    roles = [role for role in DELAY_ROLES if role in layout.roles and not layout.is_german]
    if options.unit or all(unit_in(layout.header(role), is_delay=True) for role in roles):
        return
    if layout.is_gtfs_realtime:
        findings.note("Delays were read as seconds, as GTFS Realtime has them; --unit names another unit.")
    elif layout.has_gtfs_names or (rows.select(pl.coalesce(*_EVENTS).quantile(0.9)).item() or 0) > _LONG_DELAY_MINUTES:
        findings.note("Delays were read as minutes; if they are seconds, give --unit seconds.")
