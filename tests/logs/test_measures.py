"""Metrics of several kinds: their names, and the tables that hold them."""

from pathlib import Path

import pandas as pd
import pytest

from ssem_jax.io.logs.plain.measures import services_of

CASES = Path(__file__).parent / "cases"
TWO = pd.read_csv(CASES / "long-two-metrics.csv")
MELTED = TWO.melt(["time", "service"], var_name="metric")
LONG = {
    "a column each": TWO.to_csv(index=False),
    "a row each": MELTED.to_csv(index=False),
    "metric first": MELTED[["metric", "time", "service", "value"]].to_csv(index=False),
    "node and y": MELTED.rename(columns={"service": "node", "value": "y"}).to_csv(index=False),
    "other headers": MELTED.rename(columns={"service": "host", "metric": "kpi_name"}).to_csv(index=False),
}


@pytest.mark.parametrize(
    "expected",
    [
        {"cart_cpu": ("cart", "cpu"), "cart_mem": ("cart", "mem"), "cart_latency-90": ("cart", "latency-90")},
        {"front-end_error": ("front-end", "error"), "db_workload": ("db", "workload"), "sales": ("sales", "")},
        {
            "cart/container_cpu_usage_seconds_total": ("cart", "container_cpu_usage_seconds_total"),
            "cart_container-memory-working-set-bytes": ("cart", "container-memory-working-set-bytes"),
            "cart_container-cpu-cfs-throttled-periods": ("cart", "container-cpu-cfs-throttled-periods"),
            "my_db_container_cpu_usage_seconds_total": ("my_db", "container_cpu_usage_seconds_total"),
        },
        {'cpu{zone="a",service="cart"}': ("cart", "cpu"), "mem{host=db}": ("db", "mem")},
        {"cpu.cart": ("cart", "cpu"), "cart.latency.p99": ("cart", "latency.p99")},
        {"cpu_cart": ("cart", "cpu"), "mem_cart": ("cart", "mem")},
        {"cartCpu": ("cart", "Cpu"), "load-balancer_latency": ("load-balancer", "latency")},
        {"Reactor pressure (kPa)": ("Reactor", "pressure (kPa)"), "Reactor temp (°C)": ("Reactor", "temp (°C)")},
        {"latency_ms": ("latency_ms", "latency_ms"), "bytes_out": ("bytes_out", "bytes_out")},
        {"https://a/b/foo": ("https://a/b", "foo"), "/cart/bar": ("/cart", "bar"), "GET /x/bar": ("GET /x", "bar")},
    ],
    ids=lambda expected: next(iter(expected)),
)
def test_kinds_of_quantity(expected):
    assert services_of(list(expected)) == expected


@pytest.mark.parametrize(
    "nodes",
    [
        "north_1,south_2",
        "ir_1,vis_1,current,angle_1",
        "cart_latency,db_latency,web_request_duration_seconds",
        "cart/latency,db/latency",
        "cart_p50,cart_p99,cart_latency",
        "Frankfurt (Main),Köln/Bonn,Temple Meads,Glasgow Low Level,Hub (visit 2),Wood Power,Diss",
        "memcached,cpu-service,load-balancer,request-router,error-reporter",
        "cpu_service,error_service,load_balancer,request_router",
        "/cart,/pay,GET /cart,GET /pay",
        "/api/cart,/api/pay",
        "PetSite,PGSQL Query_remote,Updater/prod_AWS::ApiGateway::Stage,PetSearch_client,lambda_step_readDDB",
    ],
)
def test_one_kind_or_none(nodes):
    assert services_of(nodes.split(",")) is None


@pytest.mark.parametrize("form", LONG)
def test_a_long_table_of_metrics(form, read, refusal):
    log = read(LONG[form])
    assert log.nodes == ("a/cpu", "a/latency", "b/cpu", "b/latency")
    assert log.y.tolist() == [[1, 2, 1, 3], [2, 4, 2, 5]]
    assert read(LONG[form], metric="all").nodes == read(LONG[form], metric="cpu,latency").nodes == log.nodes
    assert read(LONG[form], nodes=["B/latency"]).y.tolist() == [[3], [5]]
    one = read(LONG[form], metric="Latency")
    assert (one.nodes, one.y.tolist()) == (("a", "b"), [[2, 3], [4, 5]])
    assert refusal(LONG[form], metric="cost").endswith("give --metric all, or some of cpu, latency")


def test_metrics_with_unusual_names(read, refusal):
    text = "round,node,foo,in/s\n1,a,1,2\n1,b,3,4\n"
    assert "give --metric all" in refusal(text)
    assert services_of(read(text, metric="all").nodes)["b/in per s"] == ("b", "in per s")
    named = MELTED.rename(columns={"metric": "what"}).to_csv(index=False)
    assert read(named, columns={"metric": "what"}).y.tolist() == [[1, 2, 1, 3], [2, 4, 2, 5]]


def test_with_one_service_or_one_metric_the_nodes_keep_their_names(read):
    assert read("round,metric,value\n1,cpu,1\n1,mem,2\n2,cpu,3\n2,mem,4\n").nodes == ("cpu", "mem")
    assert read(MELTED[MELTED["metric"] == "cpu"].to_csv(index=False)).nodes == ("a", "b")
    assert read("round,node,y,metric\n1,a,2,cpu\n1,b,3,mem\n").nodes == ("a", "b")
