"""Local times and absolute ones, brought to one clock."""

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.times import as_datetime
from ssem_jax.io.logs.options import DAY


def zone_offset(instant: pl.Expr, timezone: str) -> pl.Expr:
    """Seconds ahead of UTC in a zone, at seconds since 1970."""
    local = as_datetime(instant).dt.replace_time_zone("UTC").dt.convert_time_zone(timezone)
    return (local.dt.base_utc_offset() + local.dt.dst_offset()).dt.total_seconds().cast(pl.Float64)


def local_offset(local: pl.Expr, timezone: str) -> pl.Expr:
    """The same, at a time on the zone's own clock."""
    return zone_offset(local - zone_offset(local - DAY, timezone), timezone)


def to_zone(role: str, day: pl.Expr, timezone: str) -> list[pl.Expr]:
    """The `day`, `clock` and `offset` of a role's absolute times as the zone shows them. `day` serves for undated."""
    own_day, clock, offset = (pl.col(f"{role}.{part}") for part in ("day", "clock", "offset"))
    zoned = zone_offset(pl.coalesce(own_day, day) * DAY + clock - offset, timezone)
    moved = clock + zoned - offset
    return [
        (own_day + (moved // DAY).fill_null(0)).alias(f"{role}.day"),
        pl.coalesce(moved % DAY, clock).alias(f"{role}.clock"),
        pl.coalesce(zoned, offset).alias(f"{role}.offset"),
    ]


def on_one_clock(rows: pl.DataFrame, has_clock: pl.Expr, timezone: str | None, source: str) -> pl.DataFrame:
    """Where only some `local` times have an `offset`, give the others that of the zone."""
    local, offset = pl.col("local"), pl.col("offset")
    if not rows["offset"].count() or not rows.select((has_clock & offset.is_null()).any()).item():
        return rows
    if timezone is None:
        raise InputError(
            f"{source}: some times are local, and others are UTC or have an offset; "
            "name the zone of the local ones, as in --timezone Europe/Amsterdam or --timezone UTC"
        )
    return rows.with_columns(offset=pl.coalesce(offset, local_offset(local, timezone)).cast(rows["offset"].dtype))
