"""Rows of round, node and values to a Log."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from jaxtyping import Float

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.cells.zones import local_offset
from ssem_jax.io.logs.log import Findings, Log
from ssem_jax.io.logs.oddities import note_oddities


def assemble(
    rows: pl.DataFrame,
    rounds: pl.DataFrame,
    nodes: Sequence[str],
    source: str,
    findings: Findings,
    *,
    unit: str,
    timezone: str | None,
) -> Log:
    """`round` and `node` are positions. Rows that share both are averaged."""
    limits.check_grid(source, rounds.height, len(nodes))
    shape = (rounds.height, len(nodes))
    cell = rows["round"].to_numpy().astype(np.int64) * len(nodes) + rows["node"].to_numpy()

    def grid(column: str) -> Float[np.ndarray, "rounds nodes"]:
        return _means(cell, rows[column], shape[0] * shape[1]).reshape(shape)

    y = grid("y")
    z = grid("z") if "z" in rows.columns and rows["z"].count() else None
    has_selected = "selected" in rows.columns
    weights = None
    if "weight" in rows.columns and rows["weight"].count():
        weights = _means(rows["node"].to_numpy(), rows["weight"], len(nodes))
        if np.isnan(weights).any():
            node = nodes[int(np.isnan(weights).argmax())]
            raise InputError(f"{source}: node {node!r} has no weight; fill it in, or remove the weight column")
    note_oddities(y, nodes, findings)
    time, utc_offset = _times(rounds, timezone)
    return Log(
        nodes=tuple(nodes),
        rounds=tuple(rounds["id"].to_list()),
        y=y,
        z=z,
        selected=grid("selected") > 0 if has_selected else np.ones(shape, bool),
        has_selected=has_selected,
        hour=None if rounds["hour"].null_count() else rounds["hour"].to_numpy(writable=True),
        time=time,
        utc_offset=utc_offset,
        traffic=np.ones(len(nodes)),
        weights=weights,
        links=None,
        order=None,
        unit=unit,
        left_out=dict(sorted(findings.left_out.items())),
        notes=tuple(findings.notes),
    )


def _times(
    rounds: pl.DataFrame, timezone: str | None
) -> tuple[Float[np.ndarray, " rounds"] | None, Float[np.ndarray, " rounds"] | None]:
    """Each round's start on the log's clock, and how far that clock is ahead of UTC."""
    if "time" not in rounds.columns or rounds["time"].has_nulls():
        return None, None
    offset = pl.col("offset").cast(pl.Float64)
    if timezone is not None:
        offset = offset.fill_null(local_offset(pl.col("time"), timezone))
    offsets = rounds.select(offset).to_series()
    time = rounds["time"].cast(pl.Float64).to_numpy(writable=True)
    return time, None if offsets.has_nulls() else offsets.to_numpy(writable=True)


def _means(groups: np.ndarray, values: pl.Series, size: int) -> Float[np.ndarray, " groups"]:
    present = values.is_not_null().to_numpy()
    numbers = values.cast(pl.Float64).fill_null(0).to_numpy()
    totals = np.bincount(groups, numbers, size).astype(np.float64, copy=False)
    with np.errstate(invalid="ignore"):
        totals /= np.bincount(groups[present], minlength=size)
    return totals
