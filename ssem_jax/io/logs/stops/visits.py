"""A run's several rows for one node: repeats are merged, and a second visit becomes a node of its own."""

import polars as pl

from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.log import Findings

_EVENTS = ("arrival", "departure")
_STOP = ("run", "node")


def shares_stop(rows: pl.DataFrame) -> pl.Series:
    key = rows["run"].cast(pl.UInt64) * 2**32 + rows["node"].to_physical()
    ordered = key.sort()
    return key.is_in(ordered.filter(ordered == ordered.shift()).implode())


def each_visit_once(rows: pl.DataFrame, findings: Findings, *, by_file: bool) -> pl.DataFrame:
    """`rows` are in running order, which is only that of the file if `by_file`."""
    rows = rows.with_columns(visit=_loops_in_file_order(rows) if by_file else 0)
    rows = _without_repeats(rows, findings)
    if not by_file:
        rows = _with_halves_joined(rows, findings)
    again = shares_stop(rows).arg_true()
    if len(again):
        number = pl.col("node").cum_count().over(_STOP)
        name = pl.when(number > 1).then(pl.format("{} (visit {})", "node", number)).otherwise("node")
        visits = rows[again].with_columns(pl.col("node").cast(pl.String)).select("node", name=name)
        places = sorted(visits["node"].unique())
        findings.note(f"A trip's later visit is a node of its own, such as {places[0]} (visit 2): {some_of(places)}.")
        names = rows["node"].cast(pl.String).scatter(again, visits["name"])
        rows = rows.with_columns(node=names.cast(pl.Categorical))
    return rows.drop("visit")


def _loops_in_file_order(rows: pl.DataFrame) -> pl.Series:
    """With no times, a node that comes back is a loop if the run takes no step twice. Otherwise rows are repeated."""
    node, departs = pl.col("node").to_physical(), pl.col("expects_departure") | ~pl.col("expects_departure").any()
    rows = rows.with_columns(before=node.shift().over("run"), could_go_on=departs.shift())
    rows = rows.with_columns(
        returns=~node.is_first_distinct().over("run") & (node != pl.col("before")) & pl.col("could_go_on"),
        retraces=(~pl.struct("before", "node").is_first_distinct() & (node != pl.col("before"))).any().over("run"),
        is_new=pl.struct(*_EVENTS).is_first_distinct().over(_STOP),
    )
    rows = rows.with_columns(returns=(pl.col("returns") & ~pl.col("retraces")).fill_null(False))
    loops = pl.col("returns") & (pl.col("returns") & pl.col("is_new")).any().over("node")
    return rows.with_columns(loops=loops).select(pl.col("loops").cum_sum().over(_STOP)).to_series()


def _without_repeats(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    suspect = shares_stop(rows)
    agreed = {}
    for event in _EVENTS:
        delay = pl.col(event)
        if f"assumed_{event}" in rows.columns:  # a reported time outranks a blank
            delay = delay.filter(~pl.col(f"assumed_{event}") | pl.col(f"assumed_{event}").all())
            agreed[f"assumed_{event}"] = pl.col(f"assumed_{event}").all()
        agreed[event] = pl.when(delay.min() == delay.max()).then(delay.min())
    clash = pl.any_horizontal(agreed[event].is_null() & (pl.col(event).count() > 0) for event in _EVENTS)
    agreed["cancelled"] = pl.col("cancelled").all()
    # A diversion may list a stop again, with the same planned times and another number.
    number = pl.when(~pl.col("plans_arrival") | ~pl.col("plans_departure") | pl.col("dwell").is_null()).then("sequence")
    groups = rows.with_row_index("at").filter(suspect).group_by(*_STOP, "local", "visit", number=number)
    merged = groups.agg(pl.col("at").min(), clash=clash, rows=pl.len(), **agreed).sort("at")
    findings.count("repeated rows", (merged.filter(~pl.col("clash"))["rows"] - 1).sum())
    findings.count("repeated rows that disagree on a delay", merged.filter("clash")["rows"].sum())
    rows = rows.with_columns(rows[name].scatter(merged["at"], merged[name]) for name in agreed)
    return rows.filter((~suspect).scatter(merged["at"], True))


def _with_halves_joined(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Two rows on end at one node, under different times, are the arrival and the departure of one stop."""
    continues = pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift()) for name in (*_STOP, "sequence"))
    later = rows.select(continues).to_series()
    if not later.any():
        return rows
    findings.count("further rows of one stop, joined to its first", later.sum())
    stop = pl.lit((~later).cum_sum())
    rows = rows.with_columns(
        pl.col("arrival").drop_nulls().first().over(stop),
        pl.col("departure").drop_nulls().last().over(stop),
        pl.col("expects_arrival", "expects_departure", "plans_arrival", "plans_departure").any().over(stop),
    )
    return rows.filter(~later)
