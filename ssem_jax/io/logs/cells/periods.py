"""Rounds that are moments or stretches of time."""

import polars as pl

from ssem_jax.io.logs.cells.times import as_datetime
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY, HOUR

# 1970 began on a Thursday, and weeks begin on Monday.
_FIRST_MONDAY = 4 * DAY


def period_start(local: pl.Expr, seconds: int) -> pl.Expr:
    origin = _FIRST_MONDAY if seconds % (7 * DAY) == 0 else 0
    return (local - origin) // seconds * seconds + origin


def time_rounds(times: pl.DataFrame, seconds: int | None, findings: Findings) -> tuple[pl.Series, pl.DataFrame]:
    """Each row's round, and the rounds' `id`, `hour`, `time` and `offset`, from `local` times and their `offset`."""
    local, offset = pl.col("local"), pl.col("offset")
    if seconds is not None:
        local = period_start(local, seconds)
        # The hour that autumn repeats is two rounds, but its day is one.
        offset = offset if seconds <= HOUR else pl.lit(None, pl.Float64)
    keyed = times.select(
        "offset", start=local - offset.fill_null(0), hour=local % DAY / HOUR, zoned=offset.is_not_null(), time=local
    )
    # A round that the clocks change in starts on the earlier clock, which is that of its first row in time.
    first = pl.col("instant").arg_min()
    keyed = keyed.with_columns(instant=times["local"] - times["offset"].fill_null(0))
    rounds = keyed.group_by("start").agg(
        pl.col("hour").min(), pl.col("zoned").any(), pl.col("time", "offset").get(first)
    )
    rounds = rounds.sort("start")
    if seconds is not None and rounds.height:
        span = rounds["start"][-1] - rounds["start"][0]
        findings.count("rounds in which nothing was recorded", max(span // seconds + 1 - rounds.height, 0))
    text = as_datetime(pl.col("start")).dt.to_string("%Y-%m-%dT%H:%M:%S%.f")
    text = pl.when(pl.col("start") < 3 * DAY).then(text.str.replace("^1970-01-01T", "")).otherwise(text)
    named = rounds.select("hour", "time", "offset", id=pl.when("zoned").then(text + "Z").otherwise(text))
    if seconds is not None and seconds % DAY == 0:
        named = named.with_columns(hour=None)
    return rounds["start"].search_sorted(keyed["start"]), named
