"""Answers that must hold, or own up, where the model's assumptions fail."""

import numpy as np
import polars as pl
import pytest

from ssem_jax import Quadrature
from ssem_jax.analysis import analyze, what_if
from ssem_jax.io.problem_file.reading import problem_from_dict
from ssem_jax.io.problem_file.writing import problem_to_dict

STOPS = ["A", "B", "Slack", "D", "End"]


def timetabled(holds, closing, trips=600):
    """Arrivals and departures of trains that gain time on the way to `Slack`, and never leave early."""
    rng = np.random.default_rng(0)
    held = rng.exponential(holds, (trips, 5)) * (rng.random((trips, 5)) < 0.4)
    arrival = rng.normal([0, 0, -3, 0, 0], 0.2, (trips, 5))
    departure = np.zeros((trips, 5))
    for stop in range(5):
        arrival[:, stop] = arrival[:, stop] + departure[:, stop - 1] if stop else np.nan
        departure[:, stop] = np.maximum(np.nan_to_num(arrival[:, stop]) + held[:, stop], rng.uniform(0, closing, trips))
    departure[:, -1] = np.nan
    return arrival, departure


@pytest.mark.parametrize("closing", [0, 0.1], ids=["to the minute", "to the second"])
def test_a_train_does_not_leave_early_because_its_delay_was_removed(closing):
    arrival, departure = timetabled([4, 1, 0, 1, 0], closing)
    log = pl.DataFrame({"trip": np.arange(600).repeat(5), "node": STOPS * 600})
    log = log.with_columns(arrival_delay=arrival.ravel(), departure_delay=departure.ravel())
    before, after = (
        np.where(np.isnan(d), a, d).mean(0) for a, d in [(arrival, departure), timetabled([0, 1, 0, 1, 0], closing)]
    )
    result = analyze(log, choose=1, bootstrap=0)
    assert result.chosen == ("A",)
    assert result.summary["effect"]["value"] == pytest.approx(sum(before - after), rel=0.05)
    assert result.summary["nodes"]["Slack"]["total_effect"]["value"] == pytest.approx(0, abs=2 * closing + 0.01)
    np.testing.assert_allclose(what_if(result, scale={"A": 0}).frame()["after"], after, atol=0.1 + closing)
    assert what_if(result, set={"B": -2})[1].after == pytest.approx(-2)
    stored = problem_to_dict(result.problem)
    assert stored["version"] == 5
    scored = Quadrature(1024)(problem_from_dict(stored, oracle=False).model, np.eye(5)[:1])
    assert float(scored[0]) == pytest.approx(sum(before - after), rel=0.05)


def latencies(rounds, seed, extra=(0, 0, 0)):
    own = np.random.default_rng(seed).normal(np.add([10, 2, 5], extra), [2, 1, 1], (rounds, 3))
    return pl.DataFrame(own.cumsum(axis=1), ["db", "api", "web"], orient="row")


def test_what_if_on_a_baseline_has_an_interval():
    result = analyze(latencies(20, 1), baseline=latencies(200, 0), order="db,api,web", target="web", bootstrap=8)
    web = what_if(result, shift={"db": 1})[-1]
    assert web.low < 1 < web.high < web.low + 0.5


@pytest.mark.parametrize(("extra", "parent"), [((10, 0, 0), "db"), ((0, 10, 0), None)])
def test_a_node_whose_parent_the_links_omit(extra, parent):
    known = {"links": [("api", "web")], "only_links": True, "target": "web", "bootstrap": 8}
    summary = analyze(latencies(20, 1, extra), baseline=latencies(200, 0), **known).summary
    assert (summary["chosen"][0], summary["nodes"]["api"]["may_follow"]) == ("api", parent)
    assert (summary["trust"]["level"] == "low") == bool(parent)
