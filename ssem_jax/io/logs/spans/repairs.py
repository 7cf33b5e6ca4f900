"""Rows of spans made fit for a tree: each has its times, and an id of its own."""

import polars as pl

from ssem_jax.io.logs.log import Findings

_ID = ["trace", "span"]
_YEAR_2000 = 946_684_800 * 10**9


def usable(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    distinct = rows.unique(maintain_order=True)
    findings.count("repeated spans", rows.height - distinct.height)
    timed = _timed(distinct)
    findings.count("spans with no start or end, or that end before they start", distinct.height - timed.height)
    # Sorted, so that the order of the rows decides nothing.
    ordered = timed.sort("start", "end", "trace", "span", "failed", descending=[False, True, False, False, True])
    once = _with_halves_apart(ordered).unique(_ID, keep="first", maintain_order=True)
    findings.count("spans whose id another span of their trace has", timed.height - once.height)
    return once


def _timed(rows: pl.DataFrame) -> pl.DataFrame:
    """What hung on a span with no times hangs on that span's parent."""
    # Beside real dates, a start of 0 is one that was never set.
    is_unset = (pl.col("start") <= 0) & (pl.col("end").max() > _YEAR_2000)
    is_timed = ((pl.col("end") >= pl.col("start")) & ~is_unset).fill_null(False)
    timed = rows.filter(is_timed)
    untimed = rows.filter(~is_timed)
    if untimed.is_empty():
        return timed
    # Zipkin may report a span's error in a second part, which has no times.
    part = pl.struct(*_ID, "node")
    errors = untimed.filter("failed").select(part).to_series()
    timed = timed.with_columns(pl.col("failed") | part.is_in(errors.implode()))
    gone = untimed.filter(~pl.col("is_root")).join(timed, on=_ID, how="anti").sort("parent").unique(_ID, keep="first")
    bridges = gone.select("trace", parent="span", above="parent")
    # Each pass doubles the length of the chains of such spans that are bridged.
    for _ in range(bridges.height.bit_length()):
        further = bridges.select("trace", above="parent", further="above")
        bridges = bridges.join(further, on=["trace", "above"], how="left")
        bridges = bridges.select("trace", "parent", above=pl.coalesce("further", "above"))
    timed = timed.join(bridges, on=["trace", "parent"], how="left", maintain_order="left")
    return timed.with_columns(parent=pl.coalesce("above", "parent")).drop("above")


def _with_halves_apart(rows: pl.DataFrame) -> pl.DataFrame:
    """With Zipkin's B3 headers, both sides of a call have one id. The callee's becomes a child of the caller's."""
    is_callee = pl.col("kind").is_in(["server", "consumer"])
    callers = rows.filter(pl.col("kind").is_in(["client", "producer"])).select(*_ID, caller="node")
    callers = callers.unique(_ID, keep="first")
    if rows.filter(is_callee).join(callers, on=_ID, how="semi").is_empty():
        return rows
    rows = rows.join(callers, on=_ID, how="left", maintain_order="left")
    is_half = (is_callee & pl.col("caller").is_not_null()).fill_null(False)
    # A call that was tried again may have reached several services, or one twice.
    rows = rows.with_columns(half=pl.when(is_half).then(pl.format("{} {} {}", "span", "node", "start")))
    halves = rows.filter(is_half).select("trace", "caller", parent="span", callee="node", since="start", above="half")
    children = rows.with_row_index("at").filter(~is_half).select("at", "trace", "parent", "node", "start")
    pairs = children.join(halves, on=["trace", "parent"])
    is_callees_own = pl.col("node") == pl.col("callee")
    pairs = pairs.filter(is_callees_own | (pl.col("node") != pl.col("caller")))
    lag = pl.col("start") - pl.col("since")
    nearest = pairs.sort(~is_callees_own, lag < 0, lag.abs(), "above").unique("at", keep="first")
    rows = rows.with_row_index("at").join(nearest.select("at", "above"), on="at", how="left", maintain_order="left")
    return rows.with_columns(
        span=pl.coalesce("half", "span"),
        parent=pl.when(is_half).then("span").otherwise(pl.coalesce("above", "parent")),
        is_root=pl.col("is_root") & ~is_half,
    ).drop("at", "caller", "half", "above")
