"""The rows of a table of spans, each reduced to its ids, its service, and its start and end in nanoseconds."""

import re

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import Cells, as_text, plain_text
from ssem_jax.io.logs.cells.labels import read_labels
from ssem_jax.io.logs.cells.numbers import NumberReader
from ssem_jax.io.logs.cells.units import SECONDS, UNITS, Unit, unit_in
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.layouts.roles import name_key
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY, HOUR, MINUTE, Options
from ssem_jax.io.logs.spans.names import service_of
from ssem_jax.io.logs.spans.status import failures, status_text
from ssem_jax.io.logs.tables.table import Chunk

_NO_PARENT = r"^(root|0+|-1|nan)$"
_KINDS = {"1": "internal", "2": "server", "3": "client", "4": "producer", "5": "consumer"}
_NANOSECONDS = {unit: round(seconds * 1e9) for unit, seconds in SECONDS.items()}
_IDS = ("trace", "span", "parent")
# A float holds only 15 digits for certain.
_ROUNDED_ID = r"^-?(\d\.\d+e\+?\d\d|\d{16,}\.0)$"
_CLOCK_DURATION = r"^(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d+)?)$"  # as pandas and Python write one


def read_span_rows(layout: Layout, options: Options, findings: Findings) -> list[pl.DataFrame]:
    parts = [_rows(chunk, layout, options) for chunk in layout.table.chunks(layout.roles.values(), findings)]
    if not parts:
        return []
    rows = pl.concat(parts)
    if "status" not in layout.roles:
        return [rows.with_columns(failed=False)]
    failed = failures(rows["status"], rows["kind"], layout.header("status"), findings)
    return [rows.drop("status").with_columns(failed=failed)]


def _rows(chunk: Chunk, layout: Layout, options: Options) -> pl.DataFrame:
    roles = layout.roles
    text = {
        role: _labels(chunk, layout, role) for role in (*_IDS, "node", "namespace", "kind", "peer", "peer_namespace")
    }
    for role, what in (("trace", "trace id"), ("span", "span id"), ("node", "service")):
        chunk.cells_of_any_type(roles[role]).refuse(
            text[role].is_null(), f"is empty, but every span needs a {what}; fill it in"
        )
    if "pod" in name_key(layout.header("node")):
        text["node"] = text["node"].replace({pod: service_of(pod) for pod in text["node"].unique()})
    span, parent = _ids(chunk, layout, text["span"], text["parent"])
    kind = plain_text(text["kind"]).str.replace(r"^span_?kind[_.]", "").replace(_KINDS)
    start = _instants(chunk, layout, "start", options)
    end = _instants(chunk, layout, "end", options) if "end" in roles else start + _durations(chunk, layout, options)
    if "status" in roles:
        text["status"] = status_text(chunk.cells_of_any_type(roles["status"]).values)
    return pl.DataFrame(
        text
        | {
            "span": span,
            "parent": parent,
            "is_root": parent.str.contains(_NO_PARENT).fill_null(True),
            "kind": kind.set(~kind.is_in(list(_KINDS.values())).fill_null(False), None),
            "start": start,
            "end": end,
            "offset": _offsets(chunk.cells(roles["start"]).values),
        }
    )


def _labels(chunk: Chunk, layout: Layout, role: str) -> pl.Series:
    if role not in layout.roles:
        return pl.repeat(None, chunk.frame.height, dtype=pl.String, eager=True)
    cells = chunk.cells_of_any_type(layout.roles[role])
    if role in _IDS and cells.values.dtype == pl.Binary:
        return cells.values.bin.encode("hex").replace("", None)
    return read_labels(cells).cast(pl.String).replace("", None)


def _ids(chunk: Chunk, layout: Layout, span: pl.Series, parent: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Both in one spelling. The root's empty cell makes pandas write its column as floats, so 1.0 is 1."""
    span = plain_text(span).fill_null(span)
    parent = plain_text(parent)
    if not parent.str.contains(".", literal=True).any() or span.str.contains(".", literal=True).any():
        return span, parent
    chunk.cells_of_any_type(layout.roles["parent"]).refuse(
        parent.str.contains(_ROUNDED_ID), "is an id that has been rounded; export the ids as text"
    )
    return span, parent.str.replace(r"^(-?\d+)\.0+$", "${1}")


def _instants(chunk: Chunk, layout: Layout, role: str, options: Options) -> pl.Series:
    cells = chunk.cells(layout.roles[role])
    if isinstance(dtype := cells.values.dtype, pl.Datetime):
        return _scaled(cells.values.to_physical(), _NANOSECONDS[UNITS[dtype.time_unit]])
    if cells.values.dtype in (pl.Duration, pl.Time):
        return cells.values.cast(pl.Duration("ns")).to_physical()
    text = as_text(cells.values)
    if text.str.contains(r"^\d{4}-\d\d-\d\d").any():
        return _dated(cells, plain_text(text))
    rounded = text.str.contains(r"^\d[.,]\d{1,9}[eE]\+1\d$") & (cells.values.dtype == pl.String)
    cells.refuse(rounded, "is a time that a spreadsheet has rounded; use the file as it was exported")
    values = _numbers(chunk, layout.roles[role], options)
    # Unix times of this century show their unit.
    size = float(values.cast(pl.Float64).replace(0, None).median() or 0)  # type: ignore[arg-type]
    by_size = next((unit for unit in (1, 10**3, 10**6, 10**9) if 9e17 < size * unit < 5e18), None)
    return _scaled(values, by_size or _NANOSECONDS[_unit(layout, role, options)])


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
    column = layout.roles["duration"]
    cells = chunk.cells(column)
    if cells.values.dtype == pl.Duration:
        return cells.values.dt.total_nanoseconds()
    if cells.values.dtype == pl.String and cells.values.str.contains(_CLOCK_DURATION).any():
        return _clock_durations(cells)
    if cells.values.dtype == pl.String and cells.values.str.contains(r"\d ?\pL+$").any():
        # Each cell states its own unit, as in 12ms or 1.2 s.
        is_bare = cells.values.str.contains(r"[1-9][\d.,]*$").any()
        stated = _unit(layout, "duration", options) if is_bare else None
        numbers = NumberReader(chunk.table, [column], options, Findings())
        return _scaled(numbers.measured(cells, Unit("nanoseconds"), stated), 1)
    return _scaled(_numbers(chunk, column, options), _NANOSECONDS[_unit(layout, "duration", options)])


def _clock_durations(cells: Cells) -> pl.Series:
    text = plain_text(cells.values)
    cells.refuse(~text.str.contains(_CLOCK_DURATION), "is not a duration such as 00:00:01.5; correct it")
    days, hours, minutes, seconds = text.str.extract_groups(_CLOCK_DURATION).struct.unnest().cast(pl.Float64)
    return _scaled(days.fill_null(0) * DAY + hours * HOUR + minutes * MINUTE + seconds, 10**9)


def _numbers(chunk: Chunk, column: int, options: Options) -> pl.Series:
    """Whole numbers stay so, since a float cannot hold a Unix time in nanoseconds."""
    cells = chunk.cells(column)
    whole = as_text(cells.values).cast(pl.Int64, strict=False)
    if whole.null_count() == cells.values.null_count():
        return whole
    return NumberReader(chunk.table, [column], options, Findings())(cells)


def _scaled(values: pl.Series, unit: int) -> pl.Series:
    rough = (values.cast(pl.Float64) * unit).round().cast(pl.Int64, strict=False)  # null where it is too large
    return (values * unit).set(rough.is_null(), None) if values.dtype.is_integer() else rough


def _unit(layout: Layout, role: str, options: Options) -> str:
    header = layout.header(role)
    stated = "nanoseconds" if re.search(r"((?i:nanos?)|Ns)\W*$", header) else unit_in(header)
    if (unit := stated or options.unit_name) not in _NANOSECONDS:
        raise InputError(
            f"{layout.table.name}: the unit of column {header!r} is not stated; "
            "give --unit nanoseconds, microseconds, milliseconds or seconds"
        )
    return unit
