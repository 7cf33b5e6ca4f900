"""Times of one run that cannot all be true."""

import polars as pl

from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import MINUTE
from ssem_jax.io.logs.stops.trips import instant

_EVENTS = ("arrival", "departure")
_ROUNDING_MINUTES = 1


def with_filled_times_marked(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Deutsche Bahn's data is also published with the plan in place of a blank, which then hides among the reports."""
    blanks = sum(rows[f"assumed_{event}"].sum() for event in _EVENTS)
    if 2 * blanks >= sum((rows[event] == 0).sum() for event in _EVENTS):
        return rows
    findings.note(
        "A change time that equals the plan may only mean that nothing was reported. "
        "It was read as on time, unless the train was reported later."
    )
    return rows.with_columns((pl.col(event) == 0).fill_null(False).alias(f"assumed_{event}") for event in _EVENTS)


def without_contradictions(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """`rows` are in running order."""
    if "assumed_arrival" in rows.columns:
        rows = _without_false_assumptions(rows, findings)
    standing = pl.col("dwell") / MINUTE + pl.col("departure") - pl.col("arrival")
    impossible = rows.select((standing < -_ROUNDING_MINUTES).fill_null(False)).to_series()
    findings.count("stops that are left before they are reached", impossible.sum())
    if impossible.any():
        rows = rows.with_columns(
            pl.when(~impossible).then(pl.col("arrival", "departure")).name.keep(),
            counted=pl.col("counted") | impossible,
        )
    return rows.drop("dwell")


def _without_false_assumptions(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """A blank means on time, unless the train is known to have been elsewhere then."""
    planned = {"arrival": instant() - pl.col("dwell").fill_null(0), "departure": instant()}
    arrived, departed = (
        pl.when(~pl.col(f"assumed_{event}")).then(time + pl.col(event) * MINUTE) for event, time in planned.items()
    )
    before = pl.max_horizontal(arrived, departed).cum_max().forward_fill().shift().over("run")
    earliest = {"arrival": before, "departure": pl.max_horizontal(before, arrived)}
    for event, time in planned.items():
        too_early = pl.col(f"assumed_{event}") & pl.col(event).is_not_null() & (time < earliest[event])
        false = rows.select(too_early.fill_null(False)).to_series()
        findings.count("blank times that cannot mean on time, as the train was reported later", false.sum())
        rows = rows.with_columns(pl.when(~false).then(event).alias(event), counted=pl.col("counted") | false)
    is_blank = [pl.col(f"assumed_{event}") | pl.col(event).is_null() for event in planned]
    return rows.with_columns(unreported=pl.all_horizontal(is_blank)).drop("assumed_arrival", "assumed_departure")
