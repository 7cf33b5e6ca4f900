"""Spans as tracing systems and frames really write them."""

import json
from datetime import timedelta
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from ssem_jax.io.logs import read_log
from ssem_jax.io.logs.spans.names import service_of

CASES = Path(__file__).parent / "cases"
HEADER = "trace_id,span_id,parent_id,service,start_ms,end_ms,kind,peer.service,error\n"
SHOP = {"shop": 30, "basket": 30, "ledger": 40}


def own_times(log):
    return dict(zip(log.nodes, log.z[0], strict=True))


def zipkin(id_, parent, service, start, duration, kind=None, **more):
    span = {"traceId": "f1", "id": id_, "parentId": parent, "kind": kind, "localEndpoint": {"serviceName": service}}
    times = {"timestamp": 1_750_000_000_000_000 + 1000 * start, "duration": duration and 1000 * duration}
    return {key: value for key, value in (span | times | more).items() if value is not None}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("background-child.json", {"shop": 80, "ledger": 20, "mailer": 2000}),
        ("zipkin.json", SHOP),
        ("shared-span-ids.json", SHOP),
        ("tempo-v2.json", SHOP),
        ("peer-new.json", {"web": 20, "db": 80}),
        ("client-peer-with-child.json", {"web": 20, "db": 80}),
        ("namespace.json", {"shop.api": 20, "pay.api": 80}),
        ("daemonset-pods.csv", {"web": 30, "edge-proxy": 20, "edge-auth": 50}),
        ("float-parent-ids.csv", {"web": 40, "cart": 30, "stock": 30}),
        ("span-duration.parquet", {"web": 50, "cart": 50}),
    ],
)
def test_cases(name, expected):
    log = read_log(CASES / name)
    assert (own_times(log), log.left_out) == (expected, {})


def test_base64_ids_are_shown_as_everywhere_else():
    assert read_log(CASES / "tempo-v2.json").rounds == ("1".zfill(32),)


def test_a_link_into_another_trace_is_no_parent():
    log = read_log(CASES / "jaeger-link.json")
    assert len(log.rounds) == 3 and "worker" in log.nodes


def test_a_span_with_no_start_is_counted():
    log = read_log(CASES / "no-start.json")
    assert (log.y.tolist(), list(log.left_out.values())) == ([[100], [100]], [1])


@pytest.mark.parametrize(
    ("spans", "own"),
    [
        (["1,,a,0,100,,,true", "2,1,b,10,900,,,"], 10),
        (["1,,a,0,100,,,", "2,1,b,70,190,,,"], 70),
        (["1,,a,0,100,,,", "2,1,a,10,900,internal,,", "3,2,a,20,60,client,db,"], 100),
        (["1,,a,0,100,,,", "2,1,a,10,90,client,,", "3,2,a,10,12,internal,,", "4,2,b,20,80,server,,"], 20),
        (["1,,a,0,100,,,", "2,1,a,10,90,client,db,", "3,2,a,20,50,client,disk,"], 70),
        (["1,,a,0,100,,,", "2,1,a,,,,,", "3,2,a,,,,,", "4,3,a,,,,,", "5,4,b,20,50,,,"], 70),
    ],
    ids=["gave up", "outlasts", "own background job", "client with an inner span", "inner peer", "untimed parents"],
)
def test_what_a_caller_waits_for(spans, own, read):
    assert own_times(read(HEADER + "".join(f"t,{span}\n" for span in spans)))["a"] == own


def test_zipkin_with_a_retry_a_database_and_a_late_error(read):
    spans = [
        zipkin("1", None, "web", 0, 100, "SERVER", shared=True),
        zipkin("2", "1", "web", 10, 80, "CLIENT"),
        zipkin("2", "1", "cart", 10, 20, "SERVER", shared=True),
        zipkin("2", "1", "cart", 40, 40, shared=True),
        zipkin("3", "2", "cart", 50, 25, "CLIENT", remoteEndpoint={"serviceName": "db"}),
        zipkin("3", "2", "cart", 50, None, tags={"error": ""}),
    ]
    for content in (json.dumps(spans), json.dumps([spans[::-1]], indent=1), "\n".join(map(json.dumps, spans))):
        log = read(content)
        assert own_times(log) == {"web": 40, "cart": 35, "db": 25}
        assert [log.nodes[node] for node in log.visits.node[log.visits.failed]] == ["db"]


def test_jaegers_api_v3_streams_its_results(read):
    trace = json.loads((CASES / "tempo-v2.json").read_text())["trace"]
    lines = [json.dumps({"result": {"resourceSpans": [batch]}}) for batch in trace["resourceSpans"]]
    assert own_times(read("\n".join(lines))) == SHOP


def test_a_peer_is_looked_for_in_its_callers_namespace(read):
    spans = "t,1,,api,0,100,,,,shop\nt,2,1,db,0,10,,,,shop\nt,3,1,db,10,30,,,,pay\nt,4,1,api,50,90,client,DB,,shop\n"
    log = read(HEADER.replace("\n", ",service.namespace\n") + spans)
    assert own_times(log) == {"api": 30, "shop.db": 50, "pay.db": 20}


@pytest.mark.parametrize(
    ("pod", "service"),
    [
        ("ts-travel2-service-5c66d57d58-6mp2b", "ts-travel2-service"),
        ("api-v2-x7k2p", "api-v2"),
        ("nightly-report-28571040-x7k2p", "nightly-report"),
        ("train-model-3-bcdfg", "train-model"),
        ("my-db-100", "my-db"),
        ("kafka-broker-12", "kafka-broker"),
        ("api-v2-0", "api-v2"),
        ("nginx-proxy", "nginx-proxy"),
        ("my-auth-proxy", "my-auth-proxy"),
        ("a" * 52 + "-7d9f8x2k9p", "a" * 52),
        ("a" * 58 + "x2k9p", "a" * 58),
    ],
)
def test_pods(pod, service):
    assert service_of(pod) == service


@pytest.mark.parametrize(
    "durations",
    [
        [timedelta(seconds=1.5), timedelta(milliseconds=500)],
        ["0 days 00:00:01.500000", "0 days 00:00:00.500000"],
        ["1.5s", "500 ms"],
    ],
)
def test_durations_that_state_their_unit(durations):
    columns = {"trace_id": "t", "span_id": [1, 2], "parent_id": [None, 1], "service": ["a", "b"], "duration": durations}
    starts = [timedelta(0), timedelta(milliseconds=200)]
    assert own_times(read_log(pd.DataFrame(columns | {"start": starts}))) == {"a": 1000, "b": 500}


def test_ids_as_bytes():
    ids = {"trace_id": b"\xff", "span_id": [b"\x01", b"\x02"], "parent_id": [b"", b"\x01"]}
    log = read_log(pl.DataFrame(ids | {"service": ["a", "b"], "start_ms": [0, 1], "end_ms": [9, 5]}))
    assert (log.rounds, own_times(log)) == (("ff",), {"a": 5, "b": 4})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('[{"traceId": "1", "id": "1", "annotations": [{"value": "sr", "endpoint": {}}]}]', "Zipkin's API v1"),
        ('{"data": null, "errors": [{"code": 404, "msg": "trace not found"}]}', "trace not found"),
        ("[[]]", "no OpenTelemetry or Jaeger spans"),
        (HEADER + "t,12345678901234567,,a,0,9\nt,2,1.2345678901234568e+16,b,1,2\n", "export the ids as text"),
    ],
    ids=range(4),
)
def test_refusals(content, cause, refusal):
    assert cause in refusal(content)
