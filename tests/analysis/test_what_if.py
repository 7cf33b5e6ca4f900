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
    assert 660 < sensor.low < 700 < sensor.high < 740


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
