"""Spans, from tables and from OpenTelemetry's and Jaeger's exports."""

import gzip
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from shops import jaeger, otel, shop

from ssem_jax.io.logs import read_log

HEADER = "trace_id,span_id,parent_id,service,start_ms,end_ms,kind\n"
SPANS = shop(6, wire=lambda caller, callee: 2).with_columns(pl.col("^.*Nano$") // 1000 * 1000)


def trace(*spans):
    """Each is id, parent, service, start and end, and perhaps a kind."""
    return HEADER + "".join(f"t,{span.replace(' ', ',')}\n" for span in spans)


def times(log):
    return {name: (y, z) for name, y, z in zip(log.nodes, log.y[0], log.z[0], strict=True)}


@pytest.mark.parametrize(
    ("spans", "expected"),
    [
        (["1 0 a 0 100", "2 1 b 10 40", "3 1 c 50 90"], {"a": (100, 30), "b": (30, 30), "c": (40, 40)}),
        (["1 0 a 0 100", "2 1 b 10 70", "3 1 c 10 50"], {"a": (100, 40), "b": (60, 60), "c": (40, 40)}),
        (["1 0 a 0 100", "2 1 b 10 70", "3 1 b 10 50"], {"a": (100, 40), "b": (60, 60)}),
        (["1 0 a 0 100", "2 1 a 10 70", "3 2 b 5020 5060"], {"a": (100, 40), "b": (60, 60)}),
        (["1 0 a 0 100", "2 1 a 10 70 internal", "3 2 b 20 60"], {"a": (100, 60), "b": (40, 40)}),
        (["1 0 a 0 100", "2 1 b 910 940", "3 1 b 950 990"], {"a": (100, 30), "b": (70, 70)}),
        (["1 0 a 0 100", "2 1 b 10 90", "3 2 a 20 50"], {"a": (100, 50), "b": (80, 50)}),
        (["1 0 a 0 100", "2 1 b 10 500 consumer"], {"a": (100, 100), "b": (490, 490)}),
        (["1 0 a 0 100", "2 1 a 10 30 client", "3 2 b 12 500"], {"a": (100, 80), "b": (488, 488)}),
    ],
    ids=["in turn", "overlap", "one twice", "wire", "no client", "skew", "call back", "message", "timeout"],
)
def test_own_times(spans, expected, read):
    assert times(read(trace(*spans))) == expected


def test_a_service_that_is_not_called_takes_no_part(read):
    log = read(trace("1 0 a 0 9", "2 1 b 1 3") + "u,1,,a,20,25\n")
    assert_allclose(log.y, [[9, 2], [5, np.nan]])
    assert (log.root, log.links, log.unit) == ("a", (("b", "a"),), "milliseconds")


def test_spans_can_still_be_read_as_a_plain_log(read):
    assert read(trace("1 0 a 0 9"), columns={"round": "trace_id", "node": "service", "y": "end_ms"}).z is None


def test_several_roots_share_one_node(read):
    log = read(trace("1 0 a 0 9", "2 1 b 1 3") + "u,1,,b,20,25\n")
    assert log.y[:, log.nodes.index(log.root)].tolist() == [9, 5]
    assert log.visits.to.tolist() == [1, 2, -1, 4, -1]


def test_broken_traces_are_counted(read):
    spans = "1 0 a 0 9", "1 0 a 0 9", "2 7 b 1 3", "3 4 b 1 3", "4 3 b 1 3", "5 1 b 4 2"
    log = read(trace(*spans) + "u,1,,a,20,25\nv,2,1,b,30,35\n")
    assert (log.rounds, log.nodes) == (("t", "u"), ("a",))
    assert sorted(log.left_out.values()) == [1, 1, 1, 4]


def test_a_service_that_is_not_kept_is_its_callers_time(read):
    assert times(read(trace("1 0 a 0 100", "2 1 b 10 90 server", "3 2 c 20 50"), nodes=["c"]))["a"] == (100, 70)


def test_a_chain_deeper_than_the_stack(read):
    log = read(trace(*(f"{at + 1} {at} s{at % 2} {at} {6000 - at}" for at in range(2000))))
    assert log.z.sum() == pytest.approx(6000)


@pytest.mark.parametrize("pod", ["my-cart-579b9bff58-t2dbm", "my-cart-0", "my-cart-abc-123"])
def test_a_pod_is_named_after_its_service(pod, read):
    assert read(trace(f"1 0 {pod} 0 9").replace("service", "PodName")).nodes == ("my-cart",)


START, END = pl.col("StartTimeUnixNano"), pl.col("EndTimeUnixNano")
FORMS = {
    "otel": json.dumps(otel(SPANS.rows()), indent=1),
    "otel lines": "\n".join(json.dumps(otel([row])) for row in SPANS.rows()),
    "otel from PowerShell": json.dumps(otel(SPANS.rows())).encode("utf-16"),
    "jaeger": gzip.compress(json.dumps(jaeger(SPANS.rows())).encode(), mtime=0),
    "jaeger list": json.dumps(jaeger(SPANS.rows())["data"]).encode("utf-8-sig"),
    "reversed": SPANS.reverse().write_csv(separator=";"),
    "durations": SPANS.select(
        pl.exclude("^.*Nano$"), start=START // 1000, duration_us=(END - START) // 1000
    ).write_csv(),
    "dates": SPANS.select(pl.exclude("^.*Nano$"), start=START, end=END)
    .with_columns(pl.col("start", "end").cast(pl.Datetime("ns", "UTC")))
    .write_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(form, read):
    log, expected = read(FORMS[form]), read_log(SPANS)
    assert (log.nodes, log.rounds, log.links) == (expected.nodes, expected.rounds, expected.links)
    assert_allclose([log.y, log.z], [expected.y, expected.z])


def test_a_client_span_may_name_a_service_that_writes_no_spans(read):
    export = otel([("t", "1", "root", "a", 0, 9_000_000), ("t", "2", "1", "a", 1_000_000, 5_000_000)])
    peer = {"kind": 3, "attributes": [{"key": "peer.service", "value": {"stringValue": "db"}}]}
    export["resourceSpans"][1]["scopeSpans"][0]["spans"][0] |= peer
    assert times(read(json.dumps(export))) == {"a": (9, 5), "db": (4, 4)}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (FORMS["otel"][:-40], "not a whole OpenTelemetry or Jaeger export"),
        ('{"rounds": [1, 2]}', "no OpenTelemetry or Jaeger spans"),
        (trace("1 0 a 1.66127E+18 1.66127E+18"), "a spreadsheet has rounded"),
        (trace("1 0  0 9"), "every span needs a service"),
        (trace("1 0 a soon 9"), "row 2, column 'start_ms'"),
        (trace("1 0 a 9 0"), "no trace has a root span"),
        (HEADER, "no trace has a root span"),
    ],
    ids=range(7),
)
def test_refusals(content, cause, refusal):
    assert cause in refusal(content)
