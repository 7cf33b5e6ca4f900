"""OpenTelemetry's and Jaeger's JSON exports, as a frame with a row for each span."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec
import polars as pl

from ssem_jax.errors import InputError

_COLUMNS = (
    "trace_id",
    "span_id",
    "parent_span_id",
    "service_name",
    "start_ns",
    "end_ns",
    "span_kind",
    "peer_service",
    "otel.status_code",
)
_BATCH_ROWS = 20_000
_Row = tuple[str | None, ...]


class _Camel(msgspec.Struct, rename="camel"):
    """Fields that are not named are passed over."""


class _Attribute(_Camel):
    key: str
    value: Any = None


class _OtelSpan(_Camel):
    trace_id: str
    span_id: str
    start_time_unix_nano: int | str = 0
    end_time_unix_nano: int | str = 0
    parent_span_id: str | None = None
    kind: int | str = 0
    status: Any = None
    attributes: list[_Attribute] | None = None


class _Scope(_Camel):
    spans: list[msgspec.Raw] | None = None  # decoded one at a time, since all at once take several times the file


class _Resource(_Camel):
    attributes: list[_Attribute] | None = None


class _Batch(_Camel):
    resource: _Resource | None = None
    scope_spans: list[_Scope] | None = None
    instrumentation_library_spans: list[_Scope] | None = None  # its name before OTLP 0.15


class _Reference(_Camel):
    ref_type: str = "CHILD_OF"
    span_id: str = msgspec.field(name="spanID", default="")


class _Process(_Camel):
    service_name: str | None = None


class _JaegerSpan(_Camel):
    start_time: int
    duration: int
    trace_id: str = msgspec.field(name="traceID")
    span_id: str = msgspec.field(name="spanID")
    process_id: str = msgspec.field(name="processID", default="")
    parent_span_id: str | None = msgspec.field(name="parentSpanID", default=None)
    process: _Process | None = None
    references: list[_Reference] | None = None
    tags: list[_Attribute] | None = None


class _Export(_Camel):
    resource_spans: list[_Batch] | None = None
    batches: list[_Batch] | None = None  # as Grafana Tempo names them
    result: "_Export | None" = None  # Jaeger's API v3
    data: "list[_Export] | None" = None
    spans: list[msgspec.Raw] | None = None
    processes: dict[str, _Process] | None = None


_OTEL_SPAN = msgspec.json.Decoder(_OtelSpan, strict=False)
_JAEGER_SPAN = msgspec.json.Decoder(_JaegerSpan, strict=False)


def read_spans(name: str, content: bytes) -> pl.DataFrame:
    """`content` is one export, a list of them, or one on each line."""
    frames = []
    try:
        found = msgspec.json.Decoder(_Export | list[_Export], strict=False).decode_lines(content)
        exports = (export for each in found for export in (each if isinstance(each, list) else [each]))
        rows = (row for export in exports for row in _rows(export))
        while batch := list(islice(rows, _BATCH_ROWS)):
            frames.append(pl.DataFrame(batch, schema=dict.fromkeys(_COLUMNS, pl.String), orient="row"))
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{name}: not a whole OpenTelemetry or Jaeger export ({error}); export it again") from None
    if not frames:
        raise InputError(f"{name}: no OpenTelemetry or Jaeger spans in this JSON; save any other log as CSV")
    return pl.concat(frames)


def _rows(export: _Export) -> Iterator[_Row]:
    for inner in [*(export.data or ()), *filter(None, [export.result])]:
        yield from _rows(inner)
    for batch in export.resource_spans or export.batches or ():
        service = _attribute(batch.resource and batch.resource.attributes, "service.name") or "unknown_service"
        for scope in batch.scope_spans or batch.instrumentation_library_spans or ():
            for span in map(_OTEL_SPAN.decode, scope.spans or ()):
                times = str(span.start_time_unix_nano), str(span.end_time_unix_nano)
                peer = _attribute(span.attributes, "peer.service")
                code = span.status.get("code") if isinstance(span.status, dict) else span.status
                status = None if code is None else str(code)
                yield span.trace_id, span.span_id, span.parent_span_id, service, *times, str(span.kind), peer, status
    for each in map(_JAEGER_SPAN.decode, export.spans or ()):
        yield _jaeger_row(each, each.process or (export.processes or {}).get(each.process_id))


def _jaeger_row(span: _JaegerSpan, process: _Process | None) -> _Row:
    reference = min(span.references or (), key=lambda each: each.ref_type != "CHILD_OF", default=None)
    parent, kind = span.parent_span_id, _attribute(span.tags, "span.kind")
    if reference is not None:
        parent, kind = reference.span_id, kind if reference.ref_type == "CHILD_OF" else "consumer"
    times = str(1000 * span.start_time), str(1000 * (span.start_time + span.duration))
    service = None if process is None else process.service_name
    peer = _attribute(span.tags, "peer.service")
    has_error = any(tag.key == "error" and str(tag.value).lower() in ("true", "1") for tag in span.tags or ())
    status = "error" if has_error else _attribute(span.tags, "otel.status_code")
    return span.trace_id, span.span_id, parent, service, *times, kind, peer, status


def _attribute(attributes: Any, key: str) -> str | None:
    value = next((each.value for each in attributes or () if each.key == key), None)
    value = value.get("stringValue") if isinstance(value, dict) else value
    return value if isinstance(value, str) else None
