"""Rounds with their own edges, against closed forms and against running the simulated shop again."""

import json
from itertools import combinations

import jax
import numpy as np
import polars as pl
import pytest
from shops import OWN, mean_time, shop

import ssem_jax as ssem
from benchmarks.logs import DATA
from ssem_jax import example_log as railway
from ssem_jax.analysis import analyze, what_if
from ssem_jax.io.logs import read_log
from ssem_jax.io.problem_file import load_problem

TRIPS = [line[::way] for line in railway.LINES for way in (1, -1)]


def reach(stops):
    """What a minute at the first of some stops adds to their total."""
    return sum(railway.PASSED_ON**step for step in range(len(stops)))


def true_effect(station):
    standing = railway.STANDING.get(station, railway.USUAL_STANDING)
    return sum(standing * reach(trip[trip.index(station) :]) for trip in TRIPS if station in trip[:-1]) / len(TRIPS)


@pytest.fixture(scope="module")
def network():
    return analyze(railway.example_log(), choose=3)


@pytest.fixture(scope="module")
def traces():
    return analyze(shop(300), choose=2)


def test_effects_count_the_trains_that_pass(network):
    nodes = network.summary["nodes"]
    assert network.chosen == ("Central", "Mill Bridge", "Harbour") == tuple(network.summary["ranking"][:3])
    found = {name: (node["total_effect"], true_effect(name)) for name, node in nodes.items() if name != "Old Town"}
    assert [effect["value"] for effect, _ in found.values()] == pytest.approx([t for _, t in found.values()], rel=0.15)
    assert np.mean([effect["low"] <= true <= effect["high"] for effect, true in found.values()]) > 0.8
    assert [edge["slope"] for edge in network.summary["edges"]] == pytest.approx([railway.PASSED_ON] * 36, abs=0.03)


def test_outside_inside_and_incidents(network):
    summary = network.summary
    outside = sum(railway.GATEWAYS.get(trip[0], 0) * reach(trip) for trip in TRIPS) / len(TRIPS)
    origins = {name: part["value"] for name, part in summary["origins"].items()}
    assert origins["outside"] == pytest.approx(outside, rel=0.1)
    assert origins["outside"] + origins["inside"] == pytest.approx(summary["recorded_total"])
    assert summary["recorded_total"] == pytest.approx(np.nansum(read_log(railway.example_log()).y) / 1800)
    assert [name for name, node in summary["nodes"].items() if not node["chronic"]] == ["Old Town"]
    steps = {step["node"]: step["via"] for step in summary["paths"]["Harbour"]}
    assert (steps["Riverside"], steps["Market Hall"]) == ("Harbour", "Riverside")


def test_links_with_shares_of_their_own_beat_a_fixed_share():
    rng, rows = np.random.default_rng(0), []
    for trip in range(400):
        stops, share, arrival = ("AHB", 0.3, None) if trip % 2 else ("CHD", 1.0, None)
        for stop in stops:
            rows.append((trip, stop, arrival, departure := (arrival or 0) + rng.exponential(1)))
            arrival = share * departure + rng.normal(0, 0.05)
    log = pl.DataFrame(rows, ["trip", "node", "arrival_delay", "departure_delay"], orient="row")
    errors = analyze(log, choose=1, bootstrap=0).summary["evidence"]["errors"]
    assert errors["model"] < 0.1 < errors["fixed_share"] < errors["no_graph"]


def test_a_network_keeps_its_rare_stations():
    rare = pl.when(pl.col("trip") == "T1", pl.col("sequence") == 3).then(pl.lit("Depot")).otherwise("station")
    log = railway.example_log(120).with_columns(station=rare)
    assert "Depot" in analyze(log, choose=1, bootstrap=0).summary["ranking"]
    assert "Depot" not in read_log(log).nodes


def saving(*services):
    return mean_time(shop(300)) - mean_time(shop(300, factors=dict.fromkeys(services, 0)))


def test_an_effect_is_what_the_shop_would_save(traces):
    summary = traces.summary
    assert (summary["target"], summary["recorded_total"]) == ("web", pytest.approx(mean_time(shop(300))))
    for service in OWN:
        assert summary["nodes"][service]["total_effect"]["value"] == pytest.approx(saving(service), abs=1e-4)
    best = max(combinations(OWN, 2), key=lambda pair: saving(*pair))
    assert set(traces.chosen) == set(best) == {"cart", "stock"}  # neither is worth much without the other
    assert summary["effect"]["value"] == pytest.approx(saving(*best))


def test_other_questions_of_traces():
    spans, alone = shop(300), dict.fromkeys(OWN, 0)
    summary = analyze(spans, choose=1, question="source", bootstrap=0).summary
    assert summary["effect"]["value"] == pytest.approx(mean_time(shop(300, factors=alone | {"stock": 1})))
    assert analyze(spans, choose=3, target="Cart", bootstrap=0).chosen == ("cart", "db")
    assert analyze(spans, costs=alone | {"cart": 3, "stock": 3, "db": 3}, budget=2, bootstrap=0).chosen == (
        "ads",
        "pay",
        "web",
    )


@pytest.mark.parametrize("which", ["network", "traces"])
def test_the_saved_model_scores_as_the_analysis_did(which, request, tmp_path):
    analysis = request.getfixturevalue(which)
    analysis.save(tmp_path)
    problem, nodes = load_problem(tmp_path / "model.json", oracle=False), analysis.summary["nodes"]
    sets = np.vstack([np.eye(len(nodes), dtype=bool), np.isin(problem.names, analysis.chosen)])
    expected = [*(node["total_effect"]["value"] for node in nodes.values()), analysis.summary["effect"]["value"]]
    np.testing.assert_allclose(ssem.Quadrature()(problem.model, sets), expected, rtol=1e-3)
    with pytest.raises(ValueError, match="quadrature"):
        ssem.Taylor(1, choose=1)(problem.model, sets[:1])


def test_what_if_a_service_were_slower(traces, tmp_path):
    traces.save(tmp_path)
    web = what_if(tmp_path / "model.json", scale={"cart": 2}, shift={"ads": 7})[-1]
    assert (web.before, web.after) == pytest.approx(
        (mean_time(shop(300)), mean_time(shop(300, factors={"cart": 2})) + 7)
    )
    assert web.low < web.after - web.before < web.high


def test_an_agent_plays_routes_inside_jit():
    graph = ssem.Graph.from_terms(3, source=[0, 1], target=[1, 0], kind=["linear", "quadratic"], weight=[0.5, 1])
    routes = ssem.Routes.of(3, round=[0, 0, 1, 1, 2], node=[0, 1, 1, 0, 2], z=[2, 1, 3, 0, 6], to=[1, -1, 3, -1, -1])
    problem = ssem.Problem(ssem.Model(graph, routes), choose=1)
    np.testing.assert_allclose(ssem.Quadrature()(problem.model, np.eye(3, dtype=bool)), [1, 13 / 3, 2], rtol=1e-6)
    trace = ssem.simulate(jax.random.key(0), ssem.cucb(3, 1), problem, rounds=60)
    assert set(np.asarray(trace.payoff)[np.asarray(trace.x)[:, 1]].tolist()) <= {0, 1, 12}
    assert trace.ok.all()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [({"to": [0, -1]}, "later one"), ({"node": [0, 5]}, "from 0 to 1"), ({"round": [1, 0]}, "rising")],
)
def test_routes_out_of_order_are_refused(fault, cause):
    with pytest.raises(ValueError, match=cause):
        ssem.Routes.of(2, **{"round": [0, 0], "node": [0, 1], "z": [1, 1], "to": [1, -1]} | fault)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lags": 1}, "give --no-routes"),
        ({"target": "wbe"}, "did you mean 'web'"),
        ({"target": "web", "weights": "traffic"}, "drop one"),
    ],
)
def test_options_that_do_not_suit_traces(options, cause):
    with pytest.raises(ValueError, match=cause):
        analyze(shop(20), choose=1, **options)


@pytest.mark.skipif(not (DATA / "berlin").exists(), reason="the Berlin log is absent")
def test_berlin():
    summary = analyze(DATA / "berlin" / "*.csv.gz", choose=1, bootstrap=0).summary
    errors = summary["evidence"]["errors"]
    assert len(summary["ranking"]) == 129
    assert errors["model"] < 2.77 < errors["fixed_share"] < 2.85
    json.dumps(summary, allow_nan=False)
