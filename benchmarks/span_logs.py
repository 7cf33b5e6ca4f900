"""Large made-up logs of spans, as tables and as OpenTelemetry's and Jaeger's JSON."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

EPOCH = 1_700_000_000 * 10**9
COLUMNS = ("trace_id", "span_id", "parent_span_id", "service_name", "start_ns", "end_ns")


def ordinary(spans: int, services: int = 30, *, seed: int = 0, slowed: float = 1) -> pl.DataFrame:
    """Traces of 10 to 50 spans. A call overlaps the one before it now and then. Service 1 is `slowed` so many times."""
    rng = np.random.default_rng(seed)
    rows: list[list[Any]] = []

    def serve(trace: int, parent: str | None, service: int, start: int, size: int) -> int:
        row = [f"{trace + 1:032x}", f"{len(rows) + 1:016x}", parent, f"service-{service}", start, 0]
        rows.append(row)
        end = start + 1000 * int(rng.uniform(500, 1500) * (1 + service % 7) * (slowed if service == 1 else 1))
        begin = end
        left = size - 1
        while left:
            part = int(rng.integers(1, left // 2 + 2))
            callee = 1 + (service + int(rng.integers(min(6, services - 2)))) % (services - 1)
            begin = begin if rng.random() < 0.3 else end
            end = max(end, serve(trace, row[1], callee, begin, part))
            left -= part
        row[5] = end
        return end

    trace = 0
    while len(rows) < spans:
        serve(trace, None, 0, EPOCH + trace * 10**9, min(int(rng.integers(10, 51)), spans - len(rows)))
        trace += 1
    return pl.DataFrame(rows, COLUMNS, orient="row")


def chains(depths: Sequence[int], services: int = 2, *, seed: int = 0, slowed: float = 1) -> pl.DataFrame:
    """A trace of each depth, in which each span is the parent of the next and the services take turns."""
    rng = np.random.default_rng(seed)
    traces = []
    for trace, depth in enumerate(depths):
        service = np.arange(depth) % services
        half = 1000 * (rng.uniform(250, 750, depth) * np.where(service == 1, slowed, 1)).astype(np.int64)
        start = EPOCH + trace * 10**12 + np.cumsum(half) - half
        ids = [f"{at + 1:016x}" for at in range(depth)]
        columns = [
            [f"{trace + 1:032x}"] * depth,
            ids,
            [None, *ids[:-1]],
            [f"service-{each}" for each in service],
            start,
            start + 2 * np.cumsum(half[::-1])[::-1],
        ]
        traces.append(pl.DataFrame(dict(zip(COLUMNS, columns, strict=True)), schema_overrides={COLUMNS[2]: pl.String}))
    return pl.concat(traces)


def write_otlp(spans: pl.DataFrame, path: Path) -> None:
    """One object, with a batch for each service."""
    batches = []
    for (service,), rows in spans.group_by("service_name", maintain_order=True):
        listed = [
            {
                "traceId": trace,
                "spanId": span,
                "parentSpanId": parent or "",
                "name": "GET /item",
                "kind": 2,
                "startTimeUnixNano": str(start),
                "endTimeUnixNano": str(end),
                "attributes": [{"key": key, "value": {"stringValue": value}} for key, value in _tags(span).items()],
                "status": {},
            }
            for trace, span, parent, _, start, end in rows.rows()
        ]
        resource = {"attributes": [{"key": "service.name", "value": {"stringValue": service}}]}
        batches.append({"resource": resource, "scopeSpans": [{"scope": {}, "spans": listed}]})
    path.write_text(json.dumps({"resourceSpans": batches}))


def write_jaeger(spans: pl.DataFrame, path: Path) -> None:
    traces = []
    for _, rows in spans.group_by("trace_id", maintain_order=True):
        listed = [
            {
                "traceID": trace,
                "spanID": span,
                "operationName": "GET /item",
                "references": [{"refType": "CHILD_OF", "traceID": trace, "spanID": parent}] if parent else [],
                "startTime": start // 1000,
                "duration": (end - start) // 1000,
                "tags": [{"key": key, "type": "string", "value": value} for key, value in _tags(span).items()],
                "processID": service,
            }
            for trace, span, parent, service, start, end in rows.rows()
        ]
        processes = {service: {"serviceName": service, "tags": []} for service in rows["service_name"].unique()}
        traces.append({"traceID": rows["trace_id"][0], "spans": listed, "processes": processes})
    path.write_text(json.dumps({"data": traces}))


def _tags(span: str) -> dict[str, str]:
    """Real exports carry attributes that the reader has no use for."""
    return {"http.method": "GET", "http.url": f"http://shop/item/{span}", "http.scheme": "http", "net.peer.port": "80"}
