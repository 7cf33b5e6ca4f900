"""Solving visits of any shape, against a plain loop; and traces that are one long chain."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import span_logs
from ssem_jax.analysis import analyze
from ssem_jax.analysis.intervening import what_if
from ssem_jax.io.logs import read_log
from ssem_jax.learn.routed import export, system
from ssem_jax.learn.routed.fit import Links
from ssem_jax.learn.routed.system import Interventions, Schedule, System
from ssem_jax.learn.stepwise.curves import Curve, Term
from ssem_jax.visits import Visits

NODES = 12
BENDS = [Links.bends, Curve((Term("hinge", 0.5),), np.array([0.3]))]


def random_visits(rng):
    """Chains, forks and several roots, in any order that lists inputs first. Most nodes are rare."""
    rounds, to, after = [], [], []
    for number, size in enumerate(rng.integers(0, 15, 40)):
        end = len(to) + size
        for at in range(len(to), end):
            target = at + rng.choice([1, 1, 1, 2, 5])
            siblings = [other for other in range(at) if to[other] == target]
            rounds.append(number)
            to.append(target if target < end else -1)
            after.append(rng.choice([-1, *siblings]))
    start, awaited, weight = rng.random((3, len(to)))
    node = rng.geometric(0.4, len(to)).clip(max=NODES - 1) - 1
    links = {"round": np.array(rounds), "to": np.array(to), "after": np.array(after)}
    return Visits.of(**links, node=node, y=start, z=start, start=start, awaited=awaited, weight=weight)


def one_by_one(visits, drive, slope, bends):
    y = np.array(drive)
    inputs, ended = {}, {-1: 0.0}
    for at, to in enumerate(visits.to):
        y[at] += inputs.get(at, 0)
        lasts = visits.awaited[at] * (slope[at] * y[at] + bends(y[at]))
        ended[at] = inputs[to] = max(inputs.get(to, -np.inf), ended[visits.after[at]] + visits.start[at] + lasts)
    return y


@pytest.mark.parametrize("bends", BENDS, ids=["straight", "bent"])
@pytest.mark.parametrize("cells", [100, 10**6])
def test_changes_are_those_of_a_plain_loop(bends, cells, monkeypatch):
    monkeypatch.setattr(system, "_MOST_CELLS", cells)
    rng = np.random.default_rng(cells)
    visits = random_visits(rng)
    own, outside, slope, changed = rng.normal(size=(4, len(visits)))
    equations = System(Schedule(visits), own, outside, slope, bends)
    before = one_by_one(visits, outside + own, slope, bends)
    assert_allclose(equations.respond(own), before, atol=1e-12)

    sets = np.vstack([np.eye(NODES, dtype=bool), rng.random((5, NODES)) < 0.3])
    drives = outside + np.where(sets[:, visits.node], changed, own)
    expected = np.array([one_by_one(visits, drive, slope, bends) - before for drive in drives])
    trials = Interventions(visits, sets)
    weights = rng.random(NODES)
    found = np.zeros((len(sets), 40))
    found[trials.set, trials.round] = trials.by_round(trials.changes(equations, own, changed), weights)
    worth = weights[visits.node] * visits.weight
    assert_allclose(found, [np.bincount(visits.round, worth * row, 40) for row in expected], atol=1e-12)


def test_no_visits():
    visits = random_visits(np.random.default_rng(0)).take(np.arange(0))
    assert Schedule(visits).solve(np.zeros(0), np.zeros(0), Links.bends).shape == (0,)


def test_deep_traces_are_analysed_and_their_model_answers(tmp_path):
    log = read_log(span_logs.chains([3000] * 10, 5, slowed=3))
    own = log.z[:, log.nodes.index("service-1")].mean()
    result = analyze(log, choose=1)
    assert result.chosen == ("service-1",)
    result.save(tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["routes"]["rounds"] == 10
    root = what_if(tmp_path / "model.json", scale={"service-1": 2})[0]
    assert (root.before, root.after - root.before) == pytest.approx((log.y[:, 0].mean(), own), rel=1e-5)


def test_a_long_round_that_is_not_taken_does_not_shrink_the_sample(monkeypatch):
    monkeypatch.setattr(export, "_MOST_CELLS", 4000)
    depths = np.full(51, 10)
    depths[np.random.default_rng(0).permutation(51)[-1]] = 2000
    visits = read_log(span_logs.chains(depths.tolist())).visits
    equations = Links.exact(visits, 2).system(Schedule(visits), unexplained=False)
    assert export.to_routes(equations, 2, 51).routes.node.shape == (50, 10)


@pytest.mark.parametrize("write", [span_logs.write_otlp, span_logs.write_jaeger])
def test_the_benchmarks_logs_read_alike_in_every_form(write, tmp_path):
    spans = span_logs.ordinary(300)
    write(spans, tmp_path / "spans.json")
    log = read_log(tmp_path / "spans.json")
    assert len(log.visits) == 300
    assert_allclose(log.z, read_log(spans).z)
