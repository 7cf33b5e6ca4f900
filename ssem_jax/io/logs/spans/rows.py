"""The rows of a table of spans, each reduced to its ids, its service, and its start and end in nanoseconds."""

import re

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import Cells, plain_text
from ssem_jax.io.logs.cells.labels import check_code_page, read_labels
from ssem_jax.io.logs.cells.numbers import NumberReader
from ssem_jax.io.logs.cells.units import SECONDS, unit_in
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.layouts.roles import name_key
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.spans.status import failures, status_text
from ssem_jax.io.logs.tables.table import Chunk

_NO_PARENT = r"^(root|0+|-1|nan)$"
_KINDS = {"1": "internal", "2": "server", "3": "client", "4": "producer", "5": "consumer"}
_NANOSECONDS = {unit: round(seconds * 1e9) for unit, seconds in SECONDS.items()} | {"ns": 1, "nanoseconds": 1}
# A StatefulSet numbers its pods. A Deployment adds two suffixes, and a DaemonSet one.
_POD = re.compile(r"(.*-\D+|[^-]+)-\d\d?|(.+)-[^-]+-[^-]+|(.+)-[a-z\d]{5}")


def read_span_rows(layout: Layout, options: Options, findings: Findings) -> list[pl.DataFrame]:
    parts = [_rows(chunk, layout, options) for chunk in layout.table.chunks(layout.roles.values(), findings)]
    if not parts:
        return []
    rows = pl.concat(parts)
    check_code_page(layout.table, rows["node"].unique(), options.encoding, findings)
    if "status" not in layout.roles:
        return [rows.with_columns(failed=False)]
    failed = failures(rows["status"], rows["kind"], layout.header("status"), findings)
    return [rows.drop("status").with_columns(failed=failed)]


def _rows(chunk: Chunk, layout: Layout, options: Options) -> pl.DataFrame:
    roles = layout.roles
    text = {
        role: read_labels(chunk.cells(roles[role])).cast(pl.String)
        if role in roles
        else pl.repeat(None, chunk.frame.height, dtype=pl.String, eager=True)
        for role in ("trace", "span", "parent", "node", "kind", "peer")
    }
    for role, what in (("trace", "trace id"), ("span", "span id"), ("node", "service")):
        chunk.cells(roles[role]).refuse(text[role].is_null(), f"is empty, but every span needs a {what}; fill it in")
    if "pod" in name_key(layout.header("node")):
        text["node"] = text["node"].replace({pod: _service_of(pod) for pod in text["node"].unique()})
    parent = plain_text(text["parent"])
    kind = plain_text(text["kind"]).str.replace(r"^span_?kind[_.]", "").replace(_KINDS)
    start = _instants(chunk, layout, "start", options)
    end = _instants(chunk, layout, "end", options) if "end" in roles else start + _durations(chunk, layout, options)
    if "status" in roles:
        text["status"] = status_text(chunk.cells(roles["status"]).values)
    return pl.DataFrame(
        text
        | {
            "span": plain_text(text["span"]).fill_null(text["span"]),
            "parent": parent,
            "is_root": parent.str.contains(_NO_PARENT).fill_null(True),
            "kind": kind.set(~kind.is_in(list(_KINDS.values())).fill_null(False), None),
            "start": start,
            "end": end,
            "offset": _offsets(chunk.cells(roles["start"]).values),
        }
    )


def _service_of(pod: str) -> str:
    found = _POD.fullmatch(pod)
    return pod if found is None else found[found.lastindex or 0]


def _instants(chunk: Chunk, layout: Layout, role: str, options: Options) -> pl.Series:
    cells = chunk.cells(layout.roles[role])
    if cells.values.dtype == pl.Datetime:
        return cells.values.dt.epoch("ns")
    text = plain_text(cells.values)
    if text.str.contains(r"^\d{4}-\d\d-\d\d").any():
        return _dated(cells, text)
    rounded = text.str.contains(r"^\d[.,]\d{1,9}e\+1\d$") & (cells.values.dtype == pl.String)
    cells.refuse(rounded, "is a time that a spreadsheet has rounded; use the file as it was exported")
    values = _numbers(chunk, layout.roles[role], options)
    # Unix times of this century show their unit.
    size = float(values.cast(pl.Float64).median() or 0)  # type: ignore[arg-type]
    by_size = next((unit for unit in (1, 10**3, 10**6, 10**9) if 9e17 < size * unit < 5e18), None)
    return _scaled(values, by_size or _unit(layout, role, options))


def _dated(cells: Cells, text: pl.Series) -> pl.Series:
    text = text.str.replace("t", " ").str.replace(r" ?(z|utc)$", "+00:00").str.replace(r" ([-+]\d)", "${1}")
    zoned = text.str.to_datetime("%F %T%.f%#z", time_unit="ns", strict=False).dt.epoch("ns")
    times = zoned.fill_null(text.str.to_datetime("%F %T%.f", time_unit="ns", strict=False).dt.epoch("ns"))
    cells.refuse(times.is_null() & text.is_not_null(), "is not a time such as 2024-05-01T12:00:00.123Z; correct it")
    return times


def _offsets(starts: pl.Series) -> pl.Series:
    """0 for an absolute time, and null for one that names no zone."""
    if starts.dtype == pl.String:
        is_local = starts.str.contains(r"^\d{4}-\d\d-\d\d.[\d:.]+$")
    else:
        is_naive = isinstance(starts.dtype, pl.Datetime) and starts.dtype.time_zone is None
        is_local = pl.repeat(is_naive, len(starts), eager=True)
    return pl.select(pl.when(~is_local).then(pl.lit(0, pl.Int8))).to_series()


def _durations(chunk: Chunk, layout: Layout, options: Options) -> pl.Series:
    return _scaled(_numbers(chunk, layout.roles["duration"], options), _unit(layout, "duration", options))


def _numbers(chunk: Chunk, column: int, options: Options) -> pl.Series:
    """Whole numbers stay so, since a float cannot hold a Unix time in nanoseconds."""
    cells = chunk.cells(column)
    whole = cells.values.cast(pl.String).cast(pl.Int64, strict=False)
    if whole.null_count() == cells.values.null_count():
        return whole
    return NumberReader(chunk.table, [column], options, Findings())(cells)


def _scaled(values: pl.Series, unit: int) -> pl.Series:
    rough = (values.cast(pl.Float64) * unit).round().cast(pl.Int64, strict=False)  # null where it is too large
    return (values * unit).set(rough.is_null(), None) if values.dtype.is_integer() else rough


def _unit(layout: Layout, role: str, options: Options) -> int:
    header = layout.header(role)
    stated = "ns" if re.search(r"(?i)(nanos?|[\W_]ns|(?-i:Ns))\W*$", header) else unit_in(header)
    if (unit := stated or options.unit_name) not in _NANOSECONDS:
        raise InputError(
            f"{layout.table.name}: the unit of column {header!r} is not stated; "
            "give --unit nanoseconds, microseconds, milliseconds or seconds"
        )
    return _NANOSECONDS[unit]
