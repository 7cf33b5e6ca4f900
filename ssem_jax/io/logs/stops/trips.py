"""Stop rows grouped into runs, in running order, with each stop once."""

import polars as pl

from ssem_jax.io.logs.cells.times import as_datetime
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY, HOUR
from ssem_jax.io.logs.plain.rounds import natural_text
from ssem_jax.io.logs.stops.visits import each_visit_once, shares_stop

# A trip's id may come back, each day or each hour. These pauses start a new run of it.
_PAUSE = 16 * HOUR
PAUSE_IF_STOPS_REPEAT = 5 * HOUR


def instant() -> pl.Expr:
    return pl.col("local") - pl.coalesce("offset", pl.col("^zone_offset$"), 0)


def into_runs(rows: pl.DataFrame, findings: Findings) -> tuple[pl.DataFrame, bool]:
    """Sorted rows with a `run` number, and whether their order within a run is only the file's."""
    if "run" in rows.columns:  # legs come in their chains
        return each_visit_once(rows, findings, by_file=False), False
    if not rows["trip"].count():
        distinct = rows.unique(maintain_order=True)
        findings.count("repeated rows", rows.height - distinct.height)
        return distinct.with_row_index("run"), False
    by_file = not rows["has_clock"].any() and not rows["sequence"].count()
    rows = _in_running_order(rows, by_file=by_file)
    trip = pl.col("trip").to_physical()
    pause = instant().diff()
    new_run = (trip != trip.shift()).fill_null(True) | (pause > _PAUSE).fill_null(False)
    rows = rows.with_columns(run=new_run.cum_sum())
    repeats = shares_stop(rows)
    if repeats.any():
        restarts = ~pl.col("plans_arrival") & ~pl.col("plans_departure").shift() & pl.col("plans_departure")
        again = (pause > PAUSE_IF_STOPS_REPEAT) | ((pause > 0) & (restarts | (pl.col("sequence").diff() < 0)))
        recurring = pl.col("run").is_in(rows["run"].filter(repeats).unique().implode())
        rows = rows.with_columns(run=(new_run | (recurring & again).fill_null(False)).cum_sum())
        rows = each_visit_once(rows, findings, by_file=by_file)
    return rows, by_file


def _in_running_order(rows: pl.DataFrame, *, by_file: bool) -> pl.DataFrame:
    time = instant()
    if (rows["local"].null_count() or not rows["has_clock"].all()) and rows["has_clock"].any():
        # A stop with no time stays beside its neighbour in the file.
        time = pl.when("has_clock").then(time).forward_fill().backward_fill().over("trip")
    keys = [pl.col("trip").to_physical(), time]
    if rows["sequence"].count():
        keys.append(pl.col("sequence"))
    if not by_file:
        # Two stops can be planned for the same minute.
        keys += [pl.col("plans_arrival"), ~pl.col("plans_departure")]
    order = rows.select(pl.arg_sort_by(keys, maintain_order=True)).to_series()
    # One column at a time, so that the log is never held twice.
    for name in rows.columns:
        rows.replace_column(rows.get_column_index(name), rows[name].gather(order))
    return rows


def describe_runs(rows: pl.DataFrame) -> pl.DataFrame:
    """Each `run` with its `id`, `hour`, `time` and `offset`, in the order of their first planned times."""
    day = pl.coalesce(pl.col("^start_day$") * float(DAY), "local")
    runs = rows.filter(pl.col("run").diff().fill_null(1) != 0).select(
        "run", "local", "offset", "has_clock", start=instant(), trip=pl.col("trip").cast(pl.String), day=day
    )
    trip, moment = pl.col("trip"), as_datetime(pl.col("local"))
    # The date keeps apart the runs of a daily train, even when each day is read on its own.
    needs_date = (pl.col("local") > 3 * DAY) & ~trip.str.starts_with(moment.dt.to_string("%Y%m%d"))
    runs = runs.with_columns(
        id=pl.when(needs_date).then(trip + as_datetime(pl.col("day")).dt.to_string("@%F")).otherwise(trip)
    )
    runs = runs.with_columns(
        id=pl.when(pl.col("id").is_duplicated()).then(trip + moment.dt.to_string("@%FT%T")).otherwise("id"),
        hour=pl.when("has_clock").then(pl.col("local") % DAY / HOUR),
        time=pl.when(pl.col("local") > 3 * DAY).then("local"),
    )
    return runs.sort("start", natural_text(trip), "trip", nulls_last=True).select("run", "id", "hour", "time", "offset")
