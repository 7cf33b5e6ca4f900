"""Metrics as Prometheus and Grafana export them."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ssem_jax.io.logs import read_log

CASES = Path(__file__).parent / "cases"


def answer(*labels, samples=((0, "1"), (60, "2")), **more):
    values = [[1_750_000_000 + time, value] for time, value in samples]
    result = [{"metric": each, "values": values} for each in labels]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}} | more)


def test_a_range_query():
    log = read_log(CASES / "prometheus-range.json")
    assert (log.nodes, len(log.rounds), np.isnan(log.y).sum()) == (("basket", "shop"), 50, 5)
    assert (log.time[0], log.left_out) == (1_750_000_000, {"missing values of y": 5})


@pytest.mark.parametrize(
    ("labels", "nodes"),
    [
        ([{"job": "a", "instance": "h:1", "env": "p"}, {"job": "b", "instance": "h:2", "env": "p"}], ("a", "b")),
        (
            [{"job": "a", "le": "1"}, {"job": "a", "le": "2"}, {"job": "b", "le": "1"}],
            ("job=a le=1", "job=a le=2", "job=b le=1"),
        ),
        (
            [{"__name__": name, "job": job} for job in "ab" for name in ("cpu", "up")],
            ("a/cpu", "a/up", "b/cpu", "b/up"),
        ),
        ([{"__name__": "cpu"}, {"__name__": "up"}], ("cpu", "up")),
        ([{"job": "a", "env": "p"}], ("a",)),
        ([{}], ("value",)),
    ],
)
def test_labels_name_the_nodes(labels, nodes, read):
    assert read(answer(*labels)).nodes == nodes


def test_pages_of_a_query_with_gaps(write):
    first = write(answer({"job": "a"}, {"job": "b"}, samples=[(0, "+Inf"), (60.5, "2")]), "1.json")
    second = write(answer({"job": "a"}, samples=[(120, "3")], warnings=["a store is down"]), "2.json")
    log = read_log([first, second])
    assert_allclose(log.y, [[np.nan, np.nan], [2, 2], [3, np.nan]])
    assert log.left_out == {"missing values of y": 2, "times at which a series has no sample": 1}
    assert "a store is down" in log.notes[0]


def test_an_instant_query(read):
    series = {"metric": {"__name__": "lag_seconds", "job": "a"}, "value": [1_750_000_000.25, "1e-3"]}
    log = read(json.dumps({"data": {"resultType": "vector", "result": [series]}}))
    assert (log.y.tolist(), log.unit) == ([[0.001]], "seconds")


def test_grafanas_gaps_and_percentages():
    gaps = read_log(CASES / "grafana-nan.csv")
    assert (np.isnan(gaps.y[1, 1]), gaps.left_out) == (True, {"missing values of y": 1})
    shares = read_log(CASES / "grafana-pct.csv")
    assert (shares.y.tolist(), shares.unit) == ([[8, 12.5], [7, 13]], "percent")


@pytest.mark.parametrize(
    ("rows", "options", "y", "unit"),
    [
        ("1,12 ms,500 µs\n2,1.2 s,undefined\n", {}, [[12, 0.5], [1200, np.nan]], "milliseconds"),
        ("1,12 ms,5 ns\n2,1.2 s,NaN ms\n", {"unit": "lag"}, [[12, 5e-6], [1200, np.nan]], "lag"),
        ("1,5%,900 ms\n2,6 %,1.2 s\n", {}, [[5, 900], [6, 1200]], ""),
        ("1,5%,900\n2,6%,1200\n", {}, [[5, 900], [6, 1200]], ""),
    ],
)
def test_formatted_units(rows, options, y, unit, read):
    log = read("sep=,\nround,a,b\n" + rows, **options)
    assert_allclose(log.y, y)
    assert log.unit == unit


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"status": "error", "errorType": "bad_data", "error": "parse error\\nat 1"}', "parse error at 1"),
        ('{"data": {"resultType": "scalar", "result": [1750000000, "1"]}}', "type 'scalar'"),
        ('{"data": {"result": [{"metric": {}, "histograms": [[1, {}]]}]}}', "native histograms"),
        (answer(), "check the query"),
        (answer({"job": "a"}) + answer({"job": "a"}, samples=[(0, "5")]), "two values at one time"),
        ("round,a\n1,1.2 K\n2,900\n", "turn off Formatted data"),
        ("trip,node,delay\n1,a,5%\n1,b,6%\n", "is a percentage"),
    ],
    ids=range(7),
)
def test_refusals(content, cause, refusal):
    assert cause in refusal(content)
