"""Stop logs: y is the delay on leaving, and z the delay added while standing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.assemble import assemble
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.cells.labels import natural_key, pick_nodes, positions
from ssem_jax.io.logs.cells.periods import time_rounds
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Findings, Log
from ssem_jax.io.logs.options import DAY, Options
from ssem_jax.io.logs.stops.clock_faults import IMPOSSIBLE
from ssem_jax.io.logs.stops.contradictions import without_contradictions
from ssem_jax.io.logs.stops.corrections import corrected_rows
from ssem_jax.io.logs.stops.route import find_links, is_one_line, running_order
from ssem_jax.io.logs.stops.trips import describe_runs, into_runs
from ssem_jax.visits import Visits

# Unless it is asked for, a node needs this share of the busiest node's recorded stops.
RARE_NODE_SHARE = 0.1


def read_stops(layouts: Sequence[Layout], source: str, options: Options, findings: Findings) -> Log:
    rows, by_file = into_runs(corrected_rows(layouts, source, options, findings), findings)
    _check_trips(rows, layouts[0], options)
    rows = without_contradictions(rows, findings)
    ordered = True
    if by_file:
        rows, ordered = _check_file_order(rows)
    runs = describe_runs(rows) if options.round_seconds is None else None
    rows = _with_signals(rows, options, ordered=ordered, is_feed=layouts[0].is_gtfs_realtime)
    nodes = _choose_nodes(rows, source, options, findings)
    rows = rows.with_columns(place=positions(rows["node"], nodes))
    reason = "that were not asked for" if options.nodes else "with few recorded stops"
    findings.count(f"rows of nodes {reason}", rows["place"].null_count())
    rows = rows.drop_nulls("place")

    links, rare = find_links(rows.select("run", node="place"), nodes)
    order = running_order(nodes, links) if ordered else None
    if not ordered or (by_file and order is None and not _starts_are_marked(rows)):
        links = []
        findings.note("The order of the stops is unknown; add planned times or a sequence column to get links.")
    elif rare:
        findings.note(f"Links that very few trips run along were left out ({rare:,} in all).")
    nodes = order or nodes
    rank = {node: at for at, node in enumerate(nodes)}

    rows = _recorded(rows.with_columns(node=positions(rows["node"], nodes), enters=_is_first()), findings)
    visits = None
    if runs is not None:
        rows, rounds = _trip_rounds(rows, runs, findings)
        visits = _visits(rows) if links else None
    else:
        rows, rounds = _period_rounds(rows, source, options, findings)
    return replace(
        assemble(rows, rounds, nodes, source, findings, unit="minutes", timezone=layouts[0].timezone(options.timezone)),
        traffic=np.bincount(rows["node"].to_numpy(), minlength=len(nodes)).astype(np.float64),
        links=tuple(sorted(links, key=lambda link: (rank[link[0]], rank[link[1]]))) or None,
        order=tuple(order) if order else None,
        visits=visits,
    )


def _visits(rows: pl.DataFrame) -> Visits:
    """Each stop feeds its trip's next. One with no reported time is passed over, as it may not have been on time."""
    rows = rows.filter(~pl.col("unreported").fill_null(False)) if "unreported" in rows.columns else rows
    z = pl.col("z") if "z" in rows.columns else pl.lit(None, pl.Float64)
    columns = (
        rows.select(pl.col("round", "node").cast(pl.Int32), "run", "y", "enters", z=z)
        .sort("round", maintain_order=True)
        .select(
            pl.exclude("run"),
            to=pl.when(_is_last()).then(-1).otherwise(pl.int_range(1, pl.len() + 1, dtype=pl.Int32)),
            brought=pl.when(_is_first()).then(pl.col("y") - pl.col("z").fill_null(0)).otherwise(0),
        )
    )
    return Visits.of(**{column.name: column.to_numpy() for column in columns})


def _check_trips(rows: pl.DataFrame, layout: Layout, options: Options) -> None:
    if options.round_seconds is None and rows["run"].n_unique() == rows.height > 2 and rows["node"].n_unique() > 1:
        fix = ", or use a --round such as 1h" * bool((rows["local"] > 3 * DAY).any())
        raise InputError(
            f"{layout.table.name}: by column {layout.header('trip')!r}, no two stops belong to one trip; "
            f"name the trip's column with --column trip=NAME{fix}"
        )


def _is_first() -> pl.Expr:
    return (pl.col("run") != pl.col("run").shift()).fill_null(True)


def _is_last() -> pl.Expr:
    return (pl.col("run") != pl.col("run").shift(-1)).fill_null(True)


def _starts_are_marked(rows: pl.DataFrame) -> bool:
    return bool(rows.select((~pl.col("expects_arrival")).filter(_is_first()).mean() > 0.9).item())


def _check_file_order(rows: pl.DataFrame) -> tuple[pl.DataFrame, bool]:
    """A first stop has no arrival, which shows whether the file runs forwards, backwards or neither."""
    starts = ~pl.col("expects_arrival") & pl.col("expects_departure")
    if not rows["expects_arrival"].any():
        return rows, True
    rows = rows.with_columns(never_arrives=~pl.col("expects_arrival").any().over("node"))
    origins = starts & pl.col("never_arrives")
    total, first, last = rows.select(
        total=origins.sum(), first=(origins & _is_first()).sum(), last=(origins & _is_last()).sum()
    ).row(0)
    if first < 0.9 * total <= last:
        return rows.reverse(), True
    return rows, first >= 0.9 * total


def _with_signals(rows: pl.DataFrame, options: Options, *, ordered: bool, is_feed: bool) -> pl.DataFrame:
    arrival, departure = pl.col("arrival"), pl.col("departure")
    has_arrivals, has_departures = rows["arrival"].count() > 0, rows["departure"].count() > 0
    first, last = _is_first(), _is_last()
    if not ordered:
        first, last = (~pl.col(f"expects_{event}").any().over("node") for event in ("arrival", "departure"))
    if options.public_times_only:
        first, last = first | ~pl.col("plans_arrival"), last | ~pl.col("plans_departure")
    origin = first & ~pl.col("expects_arrival") & ~pl.col("passes")
    terminus = last & ~pl.col("expects_departure") & ~pl.col("passes")
    y = pl.when(terminus).then(arrival).otherwise(departure) if has_departures else arrival
    if is_feed:  # there a delay holds until another is given
        y = pl.when("expects_departure").then(y).otherwise(arrival)
    z = pl.when(terminus).then(arrival * 0 + 0).when(origin).then(departure).otherwise(departure - arrival)
    kept = [
        "run",
        "node",
        "local",
        "offset",
        "has_clock",
        "cancelled",
        "explained",
        "counted",
        "passes",
        "expects_arrival",
        "weight",
        "unreported",
    ]
    signals = {"y": y, "z": z} if has_arrivals and has_departures else {"y": y}
    return rows.select(*(name for name in kept if name in rows.columns), **signals)


def _choose_nodes(rows: pl.DataFrame, source: str, options: Options, findings: Findings) -> list[str]:
    counts = dict(
        rows.group_by("node").agg((pl.col("y").is_not_null() | pl.col("explained") | pl.col("counted")).sum()).rows()
    )
    busiest = rows.group_by("node").agg(pl.col("y").count()).select(pl.col("y").max()).item()
    if not busiest:
        if findings.left_out[IMPOSSIBLE]:
            raise InputError(
                f"{source}: there are only {IMPOSSIBLE}; check the times, or give a --unit such as seconds"
            )
        raise InputError(f"{source}: no stop has a recorded delay; check the actual times, or map them with --column")
    if options.nodes:
        return pick_nodes(options.nodes, [node for node, count in counts.items() if count], source)
    rare = {node for node, count in counts.items() if count < RARE_NODE_SHARE * busiest}
    if rare and options.whole_network and options.round_seconds is None:
        busy = sorted(counts.keys() - rare)
        steps = rows.select("run", node=positions(rows["node"], busy)).drop_nulls()
        if not is_one_line(busy, find_links(steps, busy)[0]):
            rare = {node for node in rare if not counts[node]}
    if rare:
        findings.note(
            f"Left out for having under {RARE_NODE_SHARE:.0%} of the busiest node's recorded stops "
            f"(--nodes keeps them): {some_of(sorted(rare, key=natural_key))}."
        )
    limits.check_grid(source, 1, len(counts) - len(rare))
    return sorted(counts.keys() - rare, key=natural_key)


def _recorded(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    missing = rows["y"].is_null()
    findings.count("cancelled stops", rows["cancelled"].sum())
    findings.count("stops with no usable actual time", (missing & ~rows["cancelled"] & ~rows["counted"]).sum())
    if "z" in rows.columns:
        no_arrival = rows["z"].is_null() & ~missing & ~rows["passes"] & ~rows["counted"]
        findings.count("values of z at stops with no arrival", no_arrival.sum())
    return rows.drop("place", "cancelled", "explained", "counted", "passes", "expects_arrival").filter(~missing)


def _trip_rounds(rows: pl.DataFrame, runs: pl.DataFrame, findings: Findings) -> tuple[pl.DataFrame, pl.DataFrame]:
    rounds = runs.filter(pl.col("run").is_in(rows["run"].unique().implode()))
    findings.count("trips with no delay recorded at any node", runs.height - rounds.height)
    places = pl.int_range(rounds.height, dtype=pl.UInt32, eager=True)
    return rows.drop("local", "offset").with_columns(round=rows["run"].replace_strict(rounds["run"], places)), rounds


def _period_rounds(
    rows: pl.DataFrame, source: str, options: Options, findings: Findings
) -> tuple[pl.DataFrame, pl.DataFrame]:
    whole_days = (options.round_seconds or DAY) % DAY == 0
    timed = rows.filter((pl.col("local") > 3 * DAY) & (pl.col("has_clock") | whole_days))
    if timed.is_empty():
        raise InputError(
            f"{source}: --round {options.round} needs the date and time of each stop; "
            "name them with --column date=NAME or --column time=NAME, or use --round trip"
        )
    findings.count("stops with no planned date and time", rows.height - timed.height)
    places, rounds = time_rounds(timed, options.round_seconds, findings)
    return timed.with_columns(round=places), rounds
