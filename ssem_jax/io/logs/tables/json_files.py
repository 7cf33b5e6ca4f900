"""JSON exports of traces or of metrics. All files of one kind make one table."""

import binascii
from collections.abc import Iterator
from typing import Any

import msgspec
import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.plain.prometheus import Series, read_series, series_frame
from ssem_jax.io.logs.spans import exports
from ssem_jax.io.logs.tables.frames import frame_table
from ssem_jax.io.logs.tables.table import Table, name_of

_BATCH_ROWS = 20_000


class _Document(exports.Camel):
    """Any object that holds spans or series, or is one."""

    resource_spans: list[exports.Batch] | None = None
    batches: list[exports.Batch] | None = None  # Tempo's API v1
    trace: "_Document | None" = None  # Tempo's API v2
    data: "list[msgspec.Raw] | _Document | None" = None  # Jaeger, Prometheus
    result: "list[msgspec.Raw] | _Document | None" = None  # Prometheus, Jaeger's API v3
    result_type: str = "matrix"
    spans: list[msgspec.Raw] | None = None
    processes: dict[str, exports.Process] | None = None
    # These three only show that the object is one span or one series.
    jaeger_id: Any = msgspec.field(name="spanID", default=None)
    zipkin_id: Any = msgspec.field(name="traceId", default=None)
    metric: Any = None
    status: Any = None
    error: Any = None
    errors: Any = None
    warnings: Any = None


_VALUES = msgspec.json.Decoder(msgspec.Raw)
_DOCUMENT = msgspec.json.Decoder(_Document | list[msgspec.Raw], strict=False)


class JsonFiles:
    """Gathers the rows of many files, since a frame for each would cost more than reading it."""

    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self.names: list[str] = []
        self.series: list[Series] = []
        self.spans: list[pl.DataFrame] = []
        self.batch: list[exports.Row] = []
        self.height = 0

    def add(self, name: str, content: bytes) -> None:
        """`content` is one export, a list of them, or one on each line."""
        self.names.append(name)
        before = self.height
        try:
            for raw in _VALUES.decode_lines(content):
                self._gather(self._items(name, raw))
        except (msgspec.DecodeError, RecursionError, binascii.Error) as error:
            raise InputError(
                f"{name}: not a whole OpenTelemetry or Jaeger export, nor one of Zipkin or Prometheus ({error}); "
                "export it again, or save any other log as CSV"
            ) from None
        if self.height == before:
            self.findings.count("JSON files with no spans or series", 1)
        if self.series and (self.spans or self.batch):
            raise InputError(f"{name}: traces and metrics are not one log; read them apart")

    def table(self) -> Table:
        name = name_of(self.names)
        if not self.height:
            raise InputError(
                f"{name}: no OpenTelemetry or Jaeger spans in this JSON, nor Zipkin's, nor series of Prometheus; "
                "check the query, or save any other log as CSV"
            )
        self._end_batch()
        return frame_table(name, series_frame(self.series, self.findings) if self.series else pl.concat(self.spans))

    def _gather(self, items: Iterator[exports.Row | Series]) -> None:
        for item in items:
            if isinstance(item, Series):
                self.series.append(item)
                self.height += len(item.times)
            else:
                self.batch.append(item)
                self.height += 1
            if len(self.batch) == _BATCH_ROWS:
                self._end_batch()
            limits.check_rows(self.names[-1], self.height)

    def _end_batch(self) -> None:
        self.spans.append(pl.DataFrame(self.batch, schema=dict.fromkeys(exports.COLUMNS, pl.String), orient="row"))
        self.batch = []

    def _items(self, name: str, raw: msgspec.Raw) -> Iterator[exports.Row | Series]:
        found = _DOCUMENT.decode(raw)
        if isinstance(found, list) or found.spans is not None:
            yield from self._within(name, found)
        elif found.jaeger_id is not None:
            yield exports.jaeger_row(raw, {})
        elif found.zipkin_id is not None:
            if (row := exports.zipkin_row(raw)) is None:
                raise InputError(f"{name}: these are spans of Zipkin's API v1; export them from /api/v2/traces")
            yield row
        elif isinstance(found.metric, dict):
            yield read_series(name, raw)
        else:
            yield from self._within(name, found)

    def _within(self, name: str, found: _Document | list[msgspec.Raw]) -> Iterator[exports.Row | Series]:
        if isinstance(found, list):
            for raw in found:
                yield from self._items(name, raw)
            return
        self._check_answer(name, found)
        for batch in found.resource_spans or found.batches or ():
            yield from exports.otel_rows(batch)
        for span in found.spans or ():
            yield exports.jaeger_row(span, found.processes or {})
        for inner in filter(None, [found.trace, found.data, found.result]):
            yield from self._within(name, inner)

    def _check_answer(self, name: str, found: _Document) -> None:
        """What the server itself said of its answer."""
        errors = found.error or found.errors
        if errors and (found.status == "error" or not found.data):
            raise InputError(
                f"{name}: holds a server's error ({_one_line(errors)}); correct the query and save it again"
            )
        if found.result_type not in ("matrix", "vector"):
            raise InputError(f"{name}: a result of type {found.result_type!r} has no series; save a range query's")
        # Jaeger's warnings, beside a trace's spans, are of faults that are counted here too.
        warnings = found.warnings if found.spans is None else None
        if remark := errors or warnings or (found.status == "PARTIAL" and "the trace is partial"):
            self.findings.note(f"The server warned: {_one_line(remark)}.")


def _one_line(message: Any) -> str:
    text = message if isinstance(message, str) else msgspec.json.encode(message).decode()
    return " ".join(text.split())[:200]
