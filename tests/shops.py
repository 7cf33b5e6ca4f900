"""Traces of a simulated shop. Running it again with other own times is the oracle for every effect."""

import numpy as np
import polars as pl

# Each service's stages, one after another. The calls of a stage run side by side.
CALLS = {"web": [["cart", "stock"], ["pay"], ["ads"]], "cart": [["db"]], "stock": [["db", "db"]]}
OWN = {"web": 5, "cart": 20, "stock": 30, "db": 10, "pay": 200, "ads": 12}  # milliseconds
PAYING, EPOCH = 0.04, 1_700_000_000 * 10**9


def shop(traces, *, seed=0, factors=None, wire=None):
    """With `wire`, which gives its milliseconds for a caller and a callee, calls have client spans."""
    rng, rows = np.random.default_rng(seed), []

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
        return now

    def call(trace, parent, caller, callee, start):
        if wire is None:
            return serve(trace, parent, callee, start)
        row, way = span(trace, parent, caller), int(5e5 * wire(caller, callee) * rng.uniform(0.5, 1.5))
        row[4:] = start, serve(trace, row[1], callee, start + way) + way
        return row[5]

    for trace in range(traces):
        serve(trace, "root", "web", EPOCH + trace * 10**9)
    columns = ["TraceID", "SpanID", "ParentID", "ServiceName", "StartTimeUnixNano", "EndTimeUnixNano"]
    return pl.DataFrame(rows, columns, orient="row")


def mean_time(spans):
    roots = spans.filter(pl.col("ParentID") == "root")
    return (roots["EndTimeUnixNano"] - roots["StartTimeUnixNano"]).mean() / 1e6
