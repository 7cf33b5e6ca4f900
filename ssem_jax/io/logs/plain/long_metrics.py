"""Long tables that hold several metrics of each service: named in a column, or with a column each."""

from collections.abc import Mapping, Sequence

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.layouts.first_rows import FirstRows
from ssem_jax.io.logs.layouts.roles import name_key
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.plain.header_metrics import node_name, wants_all
from ssem_jax.io.logs.plain.measures import kind_of
from ssem_jax.names import folded

_METRIC_HEADERS = ("metric", "metricname", "measure", "kpi", "kpiname", "variable")


def metric_column(first: FirstRows, roles: Mapping[str, int]) -> int | None:
    """The column that names each row's metric. Where no other names a service, its metrics are the nodes."""
    header = first.table.header
    named = [at for at, name in enumerate(header) if name_key(name) in _METRIC_HEADERS and at not in roles.values()]
    if not named or not first.is_text(named[0]):
        return None
    others = [at for at in range(len(header)) if at != named[0] and first.is_text(at)]
    return named[0] if others or "node" in roles else None


def metrics_among(first: FirstRows, columns: Sequence[int], metric: Sequence[str] | None) -> dict[str, dict[str, int]]:
    """The column of each metric. Unless `metric` asks for them, their headers must show that they are metrics."""
    header = first.table.header
    named = {header[at]: {"y": at} for at in columns if name_key(header[at]) not in ("", "unnamed0")}
    if metric:
        return {name: named[name] for name in _picked(list(named), metric, first.table.name)}
    return named if sum(kind_of(name) is not None for name in named) > 1 else {}


def with_metrics(rows: pl.DataFrame, metric: Sequence[str] | None, source: str, findings: Findings) -> pl.DataFrame:
    """Where there are several metrics, each of a service's is a node."""
    if "metric" not in rows.columns:
        return rows
    if rows["metric"].has_nulls():
        raise InputError(f"{source}: only some of the files name their metrics; read them apart")
    names = sorted(rows["metric"].unique())
    if metric:
        names = _picked(names, metric, source)
        findings.count("rows of metrics that were not asked for", (~rows["metric"].is_in(names)).sum())
        rows = rows.filter(pl.col("metric").is_in(names))
    # Where each service has one metric, their names tell the nodes apart already.
    if len(names) > 1 and (metric or rows.select("node", "metric").n_unique() > rows["node"].n_unique()):
        findings.note(f"Each metric of a service is a node (--metric picks among them): {some_of(names)}.")
        ending = pl.col("metric").cast(pl.String).replace({name: node_name("", [name]) for name in names})
        rows = rows.with_columns(node=(pl.col("node").cast(pl.String) + ending).cast(pl.Categorical))
    return rows.drop("metric")


def _picked(names: Sequence[str], metric: Sequence[str], source: str) -> list[str]:
    known = set(map(folded, names))
    if wants_all(metric):
        return list(names)
    for name in metric:
        if folded(name) not in known:
            raise InputError(f"{source}: there is no metric {name!r}; give --metric all, or some of {some_of(names)}")
    return [name for name in names if folded(name) in map(folded, metric)]
