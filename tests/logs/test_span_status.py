"""Which calls ended in an error."""

import json

import numpy as np
import polars as pl
import pytest
from shops import jaeger, otel, shop

from ssem_jax.io.logs import read_log

ROWS = [("t", "1", "root", "a", 0, 9_000_000), ("t", "2", "1", "b", 1_000_000, 5_000_000)]


def failed(log):
    return sorted(log.nodes[node] for node in log.visits.node[log.visits.failed])


def traces(header, cells, kind="server"):
    rows = "".join(f"t{at},1,,a,{at},{at + 1},{kind},{cell}\n" for at, cell in enumerate(cells))
    return f"trace_id,span_id,parent_id,service,start_ms,end_ms,kind,{header}\n{rows}"


@pytest.mark.parametrize(
    ("header", "fine", "errors"),
    [
        ("StatusCode", ["Unset", "Ok", "", "STATUS_CODE_OK"], ["Error", "STATUS_CODE_ERROR", "StatusCode.ERROR"]),
        ("status.code", ["0", "1", "1.0", "NaN"], ["2", "2.0"]),
        ("statusCode", ["0.0", ""], ["1.0", "2.0", "14.0"]),
        ("rpc.grpc.status_code", ["0", "OK"], ["1", "DEADLINE_EXCEEDED"]),
        ("http.status_code", ["200", "302.0", "404", "200 OK"], ["500.0", "503 Service Unavailable"]),
        ("status", ["0", "200", "false"], ["500", "true", "failed"]),
        ("error", ["0", "0.0", "False", ""], ["1", "1.0", "TRUE", "connection refused"]),
    ],
)
def test_words_and_codes(header, fine, errors, read):
    log = read(traces(header, fine + errors))
    assert log.visits.failed.tolist() == [False] * len(fine) + [True] * len(errors)
    assert not any("status" in note for note in log.notes)


def test_a_4xx_is_the_clients_error(read):
    assert read(traces("http.status_code", ["200", "404"], "client")).visits.failed.tolist() == [False, True]


def test_all_traces_fail_with_their_roots(read):
    assert failed(read(traces("status", ["ok"]) + "u,1,,b,5,9,server,error\n")) == ["(all traces)", "b"]


def test_an_unknown_status_is_noted(read):
    log = read(traces("status", ["purple", "77", "error"]))
    assert log.visits.failed.tolist() == [False, False, True]
    assert "read as no error: 77, purple" in log.notes[0]


def test_a_column_is_named_or_passed_over(read):
    assert failed(read(traces("outcome", ["ok", "error"]), columns={"status": "outcome"})) == ["a"]
    assert failed(read(traces("status", ["ok", "error"]), columns={"status": "none"})) == []
    assert read("round,node,y,s\n1,a,2,ok\n2,a,3,skipped\n", columns={"status": "s"}).y[0, 0] == 2


@pytest.mark.parametrize(
    ("values", "expected"), [([{"code": 1}, {"code": 2}], ["b"]), ([False, True], ["b"]), ([[1], [2]], [])]
)
def test_typed_columns(values, expected):
    frame = pl.DataFrame(ROWS, ["trace_id", "span_id", "parent_id", "service", "start_ns", "end_ns"], orient="row")
    assert failed(read_log(frame.with_columns(status=pl.Series(values)))) == expected


@pytest.mark.parametrize(
    ("status", "expected"),
    [({"code": 2}, ["b"]), ({"code": "STATUS_CODE_ERROR"}, ["b"]), ({"code": 1}, []), ({}, []), ([3], [])],
)
def test_otlp(status, expected, read):
    export = otel(ROWS)
    export["resourceSpans"][1]["scopeSpans"][0]["spans"][0]["status"] = status
    assert failed(read(json.dumps(export))) == expected


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [("error", True, ["b"]), ("error", "true", ["b"]), ("error", False, []), ("otel.status_code", "ERROR", ["b"])],
)
def test_jaeger(key, value, expected, read):
    export = jaeger(ROWS)
    export["data"][0]["spans"][1]["tags"] = [{"key": key, "value": value}]
    assert failed(read(json.dumps(export))) == expected


@pytest.mark.parametrize(
    ("spans", "expected"),
    [
        (["2,1,a,1,5,client,,error", "3,2,b,2,4,server,,"], ["b"]),
        (["2,1,a,1,5,client,db,error"], ["db"]),
        (["2,1,a,1,5,internal,,error", "3,2,b,2,4,server,,"], []),
    ],
    ids=["client span", "no spans of its own", "inner span"],
)
def test_whose_error_it_is(spans, expected, read):
    header = "trace_id,span_id,parent_id,service,start_ms,end_ms,kind,peer.service,status\nt,1,,a,0,9,,,\n"
    assert failed(read(header + "".join(f"t,{span}\n" for span in spans))) == expected


@pytest.mark.parametrize("wire", [None, lambda caller, callee: 2])
def test_a_shop_that_fails_and_repeats(wire):
    assert failed(read_log(shop(2, wire=wire, failing={"cart": 1}))) == ["cart"] * 2
    assert failed(read_log(shop(1, wire=wire, failing={"cart": 1}, spreads=True))) == ["cart", "web"]
    log = read_log(shop(2, wire=wire, repeats={"ads": 3}))
    assert log.traffic[log.nodes.index("ads")] == 6
    assert not np.any(log.visits.failed)
