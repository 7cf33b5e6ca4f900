"""Traces of a simulated shop. Running it again with other own times is the oracle for every effect."""

import numpy as np
import polars as pl

# Each service's stages, one after another. The calls of a stage run side by side.
CALLS = {"web": [["cart", "stock"], ["pay"], ["ads"]], "cart": [["db"]], "stock": [["db", "db"]]}
OWN = {"web": 5, "cart": 20, "stock": 30, "db": 10, "pay": 200, "ads": 12}  # milliseconds
PAYING, EPOCH = 0.04, 1_700_000_000 * 10**9


def shop(traces, *, seed=0, factors=None, wire=None, failing=None, spreads=False, repeats=None):
    """With `wire`, which gives its milliseconds for a caller and a callee, calls have client spans.

    `failing` gives the share of a service's calls that end in an error, and adds the column `StatusCode`. If the error
    `spreads`, all callers above it fail too. `repeats` gives how many times in a row a service is called.
    """
    rng, rows = np.random.default_rng(seed), []
    faults = np.random.default_rng([seed, 1])  # apart, so that errors change no time
    failed = set()

    def span(trace, parent, service):
        rows.append([f"{trace + 1:032x}", f"{len(rows) + 1:016x}", parent, service, 0, 0])
        return rows[-1]

    def serve(trace, parent, service, start):
        row = span(trace, parent, service)
        now = start + int(1e6 * OWN[service] * rng.uniform(0.5, 1.5) * (factors or {}).get(service, 1))
        for stage in CALLS.get(service, []):
            if stage != ["pay"] or rng.random() < PAYING:
                now = max(call(trace, row[1], service, callee, now) for callee in stage)
        row[4:] = start, now
        if faults.random() < (failing or {}).get(service, 0):
            failed.add(row[1])
        if spreads and row[1] in failed:
            failed.add(parent)
        return now

    def call(trace, parent, caller, callee, start):
        for _ in range((repeats or {}).get(callee, 1)):
            start = call_once(trace, parent, caller, callee, start)
        return start

    def call_once(trace, parent, caller, callee, start):
        if wire is None:
            return serve(trace, parent, callee, start)
        row, way = span(trace, parent, caller), int(5e5 * wire(caller, callee) * rng.uniform(0.5, 1.5))
        row[4:] = start, serve(trace, row[1], callee, start + way) + way
        if row[1] in failed:
            failed.add(parent)
        return row[5]

    for trace in range(traces):
        serve(trace, "root", "web", EPOCH + trace * 10**9)
    columns = ["TraceID", "SpanID", "ParentID", "ServiceName", "StartTimeUnixNano", "EndTimeUnixNano"]
    spans = pl.DataFrame(rows, columns, orient="row")
    if failing is None:
        return spans
    return spans.with_columns(StatusCode=pl.Series(["Error" if row[1] in failed else "Unset" for row in rows]))


def mean_time(spans):
    roots = spans.filter(pl.col("ParentID") == "root")
    return (roots["EndTimeUnixNano"] - roots["StartTimeUnixNano"]).mean() / 1e6


def otel(rows):
    def batch(trace, span, parent, service, start, end):
        ids = {"traceId": trace, "spanId": span, "parentSpanId": "" if parent == "root" else parent}
        resource = {"attributes": [{"key": "service.name", "value": {"stringValue": service}}]}
        spans = [ids | {"name": "GET", "startTimeUnixNano": str(start), "endTimeUnixNano": str(end)}]
        return {"resource": resource, "scopeSpans": [{"scope": {}, "spans": spans}]}

    return {"resourceSpans": [batch(*row) for row in rows]}


def jaeger(rows):
    def span(trace, span, parent, service, start, end):
        references = [] if parent == "root" else [{"refType": "CHILD_OF", "traceID": trace, "spanID": parent}]
        clock = {"startTime": start // 1000, "duration": (end - start) // 1000}
        return {"traceID": trace, "spanID": span, "references": references, "processID": f"p{service}", **clock}

    processes = {f"p{row[3]}": {"serviceName": row[3], "tags": []} for row in rows}
    return {"data": [{"spans": [span(*row) for row in rows], "processes": processes}], "errors": None}
