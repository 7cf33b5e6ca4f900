"""Rows that are legs, such as flights, as stops: a leg's arrival belongs to its destination."""

import polars as pl

from ssem_jax.io.logs.cells.labels import merge_spellings
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.stops.trips import PAUSE_IF_STOPS_REPEAT, instant


def as_stops(legs: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """In running order, and with a `run` for each chain of a vehicle's legs that join up on one date."""
    findings.note("Each row was read as a leg, whose arrival belongs to its destination.")
    legs = _in_chains(_flown(legs, findings))
    is_first = pl.col("run").is_first_distinct()
    # Each end keeps its own clock, so the time between a leg's two ends says nothing.
    legs = legs.with_columns(dwell=pl.lit(None, pl.Float32), has_own_date=True)
    departures = legs.with_columns(
        arrival=pl.when(~is_first).then(pl.col("arrival").shift()),
        plans_arrival=~is_first,
        plans_departure=True,
    )
    ends = legs.filter(pl.col("run").is_last_distinct()).with_columns(
        node="destination",
        departure=pl.lit(None, pl.Float64),
        plans_arrival=True,
        plans_departure=False,
    )
    stops = pl.concat([departures, ends]).sort("run", maintain_order=True).drop("destination")
    return stops.with_columns(sequence=pl.int_range(pl.len()).over("run").cast(pl.Float32))


def _flown(legs: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    places = merge_spellings(pl.concat([legs["node"], legs["destination"]]), findings)
    legs = legs.with_columns(node=places[: legs.height], destination=places[legs.height :])
    distinct = legs.unique(maintain_order=True)
    findings.count("repeated rows", legs.height - distinct.height)
    findings.count("cancelled legs", distinct["cancelled"].sum())
    flown = distinct.filter(~pl.col("cancelled"))
    findings.count("legs with no destination", flown["destination"].null_count())
    return flown.drop_nulls("destination")


def _in_chains(legs: pl.DataFrame) -> pl.DataFrame:
    trip, day = pl.col("trip").to_physical(), pl.col("start_day")
    legs = legs.sort(trip, day, pl.when(day.is_not_null()).then("sequence"), instant(), "sequence", maintain_order=True)
    has_paused = (day.is_null() & (instant().diff() > PAUSE_IF_STOPS_REPEAT)).fill_null(False)
    is_same_day = (trip == trip.shift()) & day.eq_missing(day.shift()) & ~has_paused
    joins = is_same_day & (pl.col("node") == pl.col("destination").shift())
    legs = legs.with_columns(run=(~joins.fill_null(False)).cum_sum(), duty=(~is_same_day.fill_null(False)).cum_sum())
    # Where a leg is missing, the rest of the day is a trip of its own.
    part = pl.col("run") - pl.col("run").first().over("duty") + 1
    name = pl.when(part > 1).then(pl.format("{} (part {})", "trip", part).cast(pl.Categorical))
    return legs.with_columns(trip=pl.coalesce(name, "trip")).drop("duty")
