"""The spans of OpenTelemetry's, Jaeger's and Zipkin's JSON, each as a row."""

import base64
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec

COLUMNS = (
    "trace_id",
    "span_id",
    "parent_span_id",
    "start_ns",
    "end_ns",
    "span_kind",
    "otel.status_code",
    "service.name",
    "service.namespace",
    "service.peer.name",
    "service.peer.namespace",
)
Row = tuple[str | None, ...]
_UNNAMED = "unknown_service"


class Camel(msgspec.Struct, rename="camel", gc=False):
    """Fields that are not named are passed over."""


class _Attribute(Camel):
    key: str
    value: Any = None


class _OtelSpan(Camel):
    trace_id: str
    span_id: str
    start_time_unix_nano: int | str | None = None
    end_time_unix_nano: int | str | None = None
    parent_span_id: str | None = None
    kind: int | str | None = None
    status: Any = None
    attributes: list[_Attribute] | None = None


class _Scope(Camel):
    spans: list[msgspec.Raw] | None = None  # decoded one at a time, since all at once take several times the file


class _Resource(Camel):
    attributes: list[_Attribute] | None = None


class Batch(Camel):
    resource: _Resource | None = None
    scope_spans: list[_Scope] | None = None
    instrumentation_library_spans: list[_Scope] | None = None  # its name before OTLP 0.15


class _Reference(Camel):
    ref_type: str = "CHILD_OF"
    trace_id: str = msgspec.field(name="traceID", default="")
    span_id: str = msgspec.field(name="spanID", default="")


class Process(Camel):
    service_name: str | None = None
    tags: list[_Attribute] | None = None


class _JaegerSpan(Camel):
    trace_id: str = msgspec.field(name="traceID")
    span_id: str = msgspec.field(name="spanID")
    start_time: int | None = None
    duration: int | None = None
    process_id: str = msgspec.field(name="processID", default="")
    parent_span_id: str | None = msgspec.field(name="parentSpanID", default=None)
    process: Process | None = None
    references: list[_Reference] | None = None
    tags: list[_Attribute] | None = None


class _Endpoint(Camel):
    service_name: str | None = None


class _Annotation(Camel):
    endpoint: _Endpoint | None = None


class _ZipkinSpan(Camel):
    trace_id: str
    id: str
    parent_id: str | None = None
    kind: str | None = None
    timestamp: int | None = None
    duration: int | None = None
    shared: bool | None = None
    local_endpoint: _Endpoint | None = None
    remote_endpoint: _Endpoint | None = None
    tags: dict[str, Any] | None = None
    annotations: list[_Annotation] | None = None
    binary_annotations: list[_Annotation] | None = None


_OTEL_SPAN = msgspec.json.Decoder(_OtelSpan, strict=False)
_JAEGER_SPAN = msgspec.json.Decoder(_JaegerSpan, strict=False)
_ZIPKIN_SPAN = msgspec.json.Decoder(_ZipkinSpan, strict=False)


def otel_rows(batch: Batch) -> Iterator[Row]:
    resource = _by_key(batch.resource.attributes if batch.resource else None)
    service = _text(resource.get("service.name")) or _UNNAMED
    namespace = _text(resource.get("service.namespace"))
    for scope in batch.scope_spans or batch.instrumentation_library_spans or ():
        for span in map(_OTEL_SPAN.decode, scope.spans or ()):
            ids = _hex(span.trace_id), _hex(span.span_id), _hex(span.parent_span_id)
            times = str(span.start_time_unix_nano or 0), str(span.end_time_unix_nano or 0)
            code = span.status.get("code") if isinstance(span.status, dict) else span.status
            status = None if code is None else str(code)
            yield *ids, *times, str(span.kind or 0), status, service, namespace, *_peer(_by_key(span.attributes))


def jaeger_row(raw: msgspec.Raw, processes: Mapping[str, Process]) -> Row:
    span = _JAEGER_SPAN.decode(raw)
    tags = _by_key(span.tags)
    parent = span.parent_span_id
    kind = _text(tags.get("span.kind"))
    # A reference into another trace is a link, and no parent. Ids may have lost their leading zeros.
    own_trace = ("", span.trace_id.lstrip("0"))
    references = [each for each in span.references or () if each.trace_id.lstrip("0") in own_trace]
    if references:
        reference = min(references, key=lambda each: each.ref_type != "CHILD_OF")
        parent = reference.span_id
        kind = kind if reference.ref_type == "CHILD_OF" else "consumer"
    process = span.process or processes.get(span.process_id) or Process()
    service = process.service_name or _UNNAMED, _text(_by_key(process.tags).get("service.namespace"))
    has_error = str(tags.get("error")).lower() in ("true", "1")
    status = "error" if has_error else _text(tags.get("otel.status_code"))
    times = _from_microseconds(span.start_time, span.duration)
    return span.trace_id, span.span_id, parent, *times, kind, status, *service, *_peer(tags)


def zipkin_row(raw: msgspec.Raw) -> Row | None:
    """`None` for a span of Zipkin's API v1, which names its services in annotations."""
    span = _ZIPKIN_SPAN.decode(raw)
    if span.binary_annotations or any(each.endpoint for each in span.annotations or ()):
        return None
    tags = span.tags or {}
    kind = span.kind or ("server" if span.shared else None)
    # The tag holds the error's message, which may be empty.
    has_error = str(tags.get("error", False)).lower() != "false"
    status = "error" if has_error else _text(tags.get("otel.status_code"))
    local = span.local_endpoint or _Endpoint()
    remote = span.remote_endpoint or _Endpoint()
    service = local.service_name or _UNNAMED, _text(tags.get("service.namespace"))
    peer, peer_namespace = _peer(tags)
    peer = peer or remote.service_name
    times = _from_microseconds(span.timestamp, span.duration)
    return span.trace_id, span.id, span.parent_id, *times, kind, status, *service, peer, peer_namespace


def _from_microseconds(start: int | None, duration: int | None) -> tuple[str | None, str | None]:
    if start is None or duration is None:
        return None, None
    return str(1000 * start), str(1000 * (start + duration))


def _hex(id_: str | None) -> str | None:
    """Tempo writes ids in base64, in which their 8 or 16 bytes always end in padding."""
    return base64.urlsafe_b64decode(id_).hex() if id_ and id_[-1] == "=" else id_


def _peer(attributes: Mapping[str, Any]) -> tuple[str | None, str | None]:
    name = attributes.get("service.peer.name") or attributes.get("peer.service")
    if name is None:
        return None, None
    return _text(name), _text(attributes.get("service.peer.namespace"))


def _by_key(attributes: list[_Attribute] | None) -> dict[str, Any]:
    return {each.key: each.value for each in attributes} if attributes else {}


def _text(value: Any) -> str | None:
    value = value.get("stringValue") if isinstance(value, dict) else value
    return value if isinstance(value, str) else None
