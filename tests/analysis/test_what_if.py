"""`ssem whatif`, and the doubt about the graph that its intervals carry."""

import csv
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from ssem_jax.analysis import analyze, what_if
from ssem_jax.cli import main

PROBLEM = {
    "version": 1,
    "choose": 1,
    "nodes": [{"name": name, "signal": {"law": "normal", "mean": 1, "sd": 0.5}} for name in ("a=b", "c")],
    "edges": [{"from": "a=b", "to": "c", "kind": "quadratic", "weight": 2}],
}


@pytest.fixture
def model(tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(PROBLEM))
    return str(tmp_path / "model.json")


def test_a_closed_form(model, capsys):
    assert main(["whatif", model, "--scale", "A=b=2", "--shift", "a=b=-1", "--shift", "c=0.5"]) == 0
    printed = capsys.readouterr()
    header, *rows = csv.reader(printed.out.splitlines())
    assert header == ["node", "before", "after", "low", "high"]
    expected = [[1, 1, 0, 0], [1 + 2 * 1.25, 1.5 + 2 * 2, 2, 2]]
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), expected, atol=1e-6)
    assert "no resamples" in printed.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "say what changes"),
        ("--shift c", "NODE=NUMBER"),
        ("--scale c=nan", "NODE=NUMBER"),
        ("--shift d=1", "unknown node"),
        ("--shift c=1 --shift C=2", "twice"),
        ("--set c=", "NODE=NUMBER"),
        ("--set d=1", "unknown node"),
        ("--set c=1 --scale C=2", "own signal no longer counts"),
    ],
)
def test_bad_input(flags, cause, model, capsys):
    assert main(["whatif", model, *flags.split()]) == 2
    assert cause in capsys.readouterr().err


def test_a_fitted_model_with_columns_that_are_constant_or_no_nodes(tmp_path):
    rng = np.random.default_rng(0)
    lamp = rng.uniform(0, 80, 1000)
    columns = {
        "lamp": lamp,
        "gain": 3.0,
        "sensor": 500 + 7 * lamp + rng.normal(0, 60, 1000),
        "count": np.arange(1000) * 9,
    }
    (tmp_path / "graph.csv").write_text(",lamp,gain,sensor\nlamp,0,0,1\ngain,0,0,1\nsensor,0,0,0\n")
    analysis = analyze(pl.DataFrame(columns), choose=1, links=tmp_path / "graph.csv", bootstrap=16)
    assert not analysis.summary["warnings"]
    analysis.save(tmp_path)
    gain, _, sensor = what_if(tmp_path / "model.json", shift={"lamp": 100})
    assert gain == pytest.approx(("gain", 3, 3, 0, 0))
    assert sensor.before == pytest.approx(columns["sensor"].mean(), rel=1e-3)
    assert 660 < sensor.after - sensor.before < 740
    # The log cannot tell a line from a sensor that is full where the log ends, or from one that gets twice as steep.
    full = 7 * (80 - lamp.mean())
    assert 0.6 * full < sensor.low < full
    assert 1400 - full < sensor.high < 1400 - 0.6 * full
    *_, inside = what_if(tmp_path / "model.json", shift={"lamp": 2})
    assert 660 < 50 * inside.low < 700 < 50 * inside.high < 740


def test_a_parent_far_from_zero_or_seldom_recorded_spoils_no_edge():
    rng = np.random.default_rng(0)
    far, rare = 3.5 + rng.exponential(0.3, 1000), np.where(np.arange(1000) % 50, np.nan, rng.normal(1, 0.1, 1000))
    child = 3 - np.exp(-6 * (far - 3.5)) + rng.normal(0, 0.05, 1000)
    log = pl.DataFrame({"far": far, "rare": rare, "child": child})
    summary = analyze(log, choose=1, links=[("far", "child"), ("rare", "child")], bootstrap=0).summary
    assert [(edge["from"], edge["rounds"]) for edge in summary["edges"]] == [("far", 1000)]
    assert abs(summary["nodes"]["child"]["mean_z"]) < 100


def test_intervals_hold_doubt_about_an_edges_direction():
    """Two normal signals of one size and a line between them: `z` is noise, so either may be the cause."""
    rng = np.random.default_rng(0)
    a, b = rng.multivariate_normal([2, 2], [[1, 0.7], [0.7, 1]], 1000).T
    log = pl.DataFrame({"a_y": a, "b_y": b, "a_z": rng.normal(1, 0.01, 1000), "b_z": rng.normal(1, 0.01, 1000)})
    nodes = analyze(log, choose=1, bootstrap=28, instruments=False, gains=False, lags=0).summary["nodes"]
    for node in nodes.values():
        assert node["total_effect"]["low"] < 1.05 < 1.6 < node["total_effect"]["high"]


def test_the_stored_file_with_routes_and_draws():
    a, b = what_if(Path(__file__).parents[1] / "stored" / "problem-2.json", shift={"a": 2})
    assert (a.before, a.after, b.before, b.after) == pytest.approx((2.5, 4.5, 2.5, 3))
    assert b.low < 0.5 < b.high


def changed(tmp_path, content, **change):
    """Each node's mean before, and then after."""
    (tmp_path / "model.json").write_text(json.dumps(content))
    return np.array([row[1:3] for row in what_if(tmp_path / "model.json", **change)]).T


def test_a_node_that_is_set_has_no_variance_left(model, capsys):
    assert main(["whatif", model, "--set", "a=b=3", "--shift", "c=0.5"]) == 0
    rows = list(csv.reader(capsys.readouterr().out.splitlines()))[1:]
    np.testing.assert_allclose(np.array(rows)[:, 1:3].astype(float), [[1, 3], [3.5, 1.5 + 2 * 9]], atol=1e-6)


SIGNAL = {"law": "normal", "mean": 1, "sd": 0.5}
NODES = [{"name": name, "intercept": 0.5} for name in "abc"]
CHAIN = {
    "version": 4,
    "choose": 1,
    "nodes": [node | {"signal": SIGNAL} for node in NODES],
    "edges": [
        {"from": "a", "to": "b", "kind": "linear", "weight": 2},
        {"from": "b", "to": "c", "kind": "quadratic", "weight": 1},
    ],
    "noise": {"model": 0.3},
}


def with_edge(**edge):
    return {"edges": [*CHAIN["edges"], {"kind": "linear", "weight": 0.25, **edge}]}


@pytest.mark.parametrize(
    ("variant", "expected"),
    [
        ({}, [1.5, -2, 5.5]),
        ({"wiring": {"inside": True}}, [0.5, -2, 4.5]),
        ({"wiring": {"hard": True}}, [0.5, -2, 4.5]),
        ({"nodes": NODES, "arms": [{"name": "x", "signal": SIGNAL, "feeds": {"b": 1, "c": 2}}]}, [0.5, -2, 6.5]),
        (with_edge(from_signal="b", to="a"), [0.75, -2, 4.5]),
        (with_edge(**{"from": "b", "to": "a"}, lag=1), [1, -2, 5.5]),
    ],
    ids=["plain", "inside", "hard", "routing", "gains", "lags"],
)
def test_set_in_each_kind_of_model(variant, expected, tmp_path):
    np.testing.assert_allclose(changed(tmp_path, CHAIN | variant, set={"b": -2})[1], expected, atol=1e-6)


def test_a_hard_model_starts_with_no_node_set_and_moves_its_levels(tmp_path):
    before, after = changed(tmp_path, CHAIN | {"wiring": {"hard": True}}, shift={"a": 1}, scale={"a": 0}, set={"c": 0})
    np.testing.assert_allclose(before, [0.5, 1.5, 0.5 + 1.5**2 + 5 * 0.3**2], atol=1e-3)
    np.testing.assert_allclose(after, [1, 2.5, 0], atol=1e-6)


def test_the_calls_of_one_trace_share_the_value_that_is_set(tmp_path):
    """a feeds b, which feeds c, in two calls and then in one. The last round does not pass b."""
    routes = {
        "round": [0, 0, 0, 0, 1, 1, 1, 2],
        "node": [0, 1, 1, 2, 0, 1, 2, 2],
        "z": [1, 2, 3, 4, 1, 2, 4, 4],
        "to": [1, 3, 3, -1, 5, 6, -1, -1],
        "after": [-1, -1, 1, -1, -1, -1, -1, -1],
    }
    content = CHAIN | {"nodes": NODES, "routes": routes, "noise": {}}
    np.testing.assert_allclose(changed(tmp_path, content, set={"b": 6})[1], [1.5, 6, 4.5 + (2 * 3**2 + 6**2) / 3])


def parallel_calls(ship):
    """A page waits for the slower of two calls."""
    cache, ship, own = np.random.default_rng(0).normal([[2], [ship], [0.2]], 0.1, (3, 1000))
    log = pl.DataFrame({"cache": cache, "ship": ship, "page": np.maximum(cache, ship) + own})
    truth = np.mean(np.maximum(cache - 1, ship + 2) - np.maximum(cache, ship))
    return analyze(log, choose=1, links=[("cache", "page"), ("ship", "page")], target="page", bootstrap=16), truth


def test_a_call_that_never_came_last_leaves_a_wide_interval():
    result, truth = parallel_calls(ship=0.3)
    _, page, _ = what_if(result, shift={"cache": -1, "ship": 2})
    assert page.low < truth < page.high
    _, page, _ = what_if(result, shift={"cache": 0.05})
    assert 0.04 < page.low < 0.05 < page.high < 0.06


def test_calls_that_both_come_last_give_the_same_right_answer_from_a_result_and_its_file(tmp_path):
    result, truth = parallel_calls(ship=1.95)
    changes = what_if(result, shift={"cache": -1, "ship": 2})
    _, page, _ = changes
    assert page.after - page.before == pytest.approx(truth, rel=0.1)
    assert page.low < truth < page.high
    assert page.before == pytest.approx(result.summary["nodes"]["page"]["mean_y"], rel=1e-4)
    result.save(tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 5
    assert what_if(tmp_path / "model.json", shift={"cache": -1, "ship": 2}) == changes


def test_changes_are_a_table_too(tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(PROBLEM).replace("a=b", "<a>"))
    changes = what_if(tmp_path / "model.json", shift={"c": 1})
    assert changes.frame().columns == ["node", "before", "after", "low", "high"]
    assert changes.frame().rows() == changes
    assert "<th>&lt;a&gt;</th><td>1</td>" in changes._repr_html_()
