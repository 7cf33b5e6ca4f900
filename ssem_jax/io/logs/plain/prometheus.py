"""The answers of Prometheus' HTTP API, as a long table."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.log import Findings

_NAME = "__name__"
# Labels that may name a node, the likeliest first.
_NODE_LABELS = ("service", "service_name", "app", "job", "container", "pod", "node", "instance")


class _Series(msgspec.Struct):
    metric: dict[str, str]
    values: list[tuple[float, str]] = []
    value: tuple[float, str] | None = None
    histograms: msgspec.Raw = msgspec.Raw()
    histogram: msgspec.Raw = msgspec.Raw()


_SERIES = msgspec.json.Decoder(_Series)


@dataclass(frozen=True)
class Series:
    file: str
    metric: str
    labels: dict[str, str]
    times: Sequence[float]
    values: Sequence[str]


def read_series(file: str, raw: msgspec.Raw) -> Series:
    series = _SERIES.decode(raw)
    if series.histograms or series.histogram:
        raise InputError(f"{file}: holds native histograms; query a number, such as their histogram_quantile")
    samples = [series.value] if series.value else series.values
    metric = series.metric.pop(_NAME, "")
    return Series(file, metric, series.metric, [time for time, _ in samples], [value for _, value in samples])


def series_frame(series: Sequence[Series], findings: Findings) -> pl.DataFrame:
    """A row for each sample. The series of all files are named together, so that each has one name."""
    names = pl.DataFrame({"file": [each.file for each in series], "node": _node_names(series)})
    names = names.with_columns(metric=pl.Series([each.metric or None for each in series], dtype=pl.String))
    rows = names[[at for at, each in enumerate(series) for _ in each.times]]
    seconds = pl.Series([time for each in series for time in each.times], dtype=pl.Float64)
    values = pl.Series([value for each in series for value in each.values], dtype=pl.String)
    values = values.cast(pl.Float64, strict=False)
    rows = rows.with_columns(
        time=(seconds * 1000).round().cast(pl.Int64).cast(pl.Datetime("ms", "UTC")),
        y=pl.when(values.is_finite()).then(values),  # a division by zero gives NaN or an infinity
    )
    _refuse_clashes(rows)
    _count_absent(rows, findings)
    metrics = sorted({each.metric for each in series})
    if counters := [name for name in metrics if name.endswith(("_total", "_count", "_sum", "_bucket"))]:
        findings.note(f"Counters only ever rise, so query their rate() instead: {some_of(counters, 4)}.")
    y = "y_seconds" if all(name.endswith("_seconds") for name in metrics) else "y"
    return rows.select("time", "node", *["metric"] * any(metrics), pl.col("y").alias(y))


def _node_names(series: Sequence[Series]) -> list[str]:
    """The value of one label that tells the series apart or, failing that, all the labels that differ."""
    distinct = {(each.metric, frozenset(each.labels.items())): each for each in series}.values()
    keys = sorted({key for each in distinct for key in each.labels})
    differing = [key for key in keys if len({each.labels.get(key) for each in distinct}) > 1]
    candidates = differing or keys
    for key in [*(key for key in _NODE_LABELS if key in candidates), *candidates]:
        named = {(each.metric, each.labels[key]) for each in distinct if each.labels.get(key)}
        if len(named) == len(distinct):
            return [each.labels[key] for each in series]
    pairs = [[f"{key}={each.labels[key]}" for key in differing if key in each.labels] for each in series]
    return [" ".join(own) or each.metric or "value" for own, each in zip(pairs, series, strict=True)]


def _refuse_clashes(rows: pl.DataFrame) -> None:
    sample = ["node", "metric", "time"]
    distinct = rows.unique([*sample, "y"], keep="first", maintain_order=True)
    clashes = distinct.filter(pl.struct(sample).is_duplicated()).sort(sample, maintain_order=True)
    if clashes.height:
        raise InputError(
            f"{clashes['file'][0]} and {clashes['file'][1]} give {clashes['node'][0]!r} two values at one time; "
            f"read each query's answers apart, or give each a {_NAME} with label_replace"
        )


def _count_absent(rows: pl.DataFrame, findings: Findings) -> None:
    """A series that is stale has no sample."""
    present = rows.n_unique(["node", "metric", "time"])
    absent = rows.n_unique(["node", "metric"]) * rows["time"].n_unique() - present
    findings.count("times at which a series has no sample", absent)
    if absent >= present > 0:
        findings.note("The series seldom have samples at the same times; a --round such as 1m brings them together.")
