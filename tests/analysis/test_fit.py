"""The batch fit, against graphs that are known."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.logs import World
from ssem_jax.analysis.fits.graph_evidence import choose_recipe, placebo_edges
from ssem_jax.analysis.fits.history import MOST_ROUNDS, History
from ssem_jax.analysis.links import gather_known
from ssem_jax.io.logs import Link, read_log
from ssem_jax.learn.stepwise.curves import Term
from ssem_jax.learn.stepwise.network import Recipe, fit_network
from ssem_jax.learn.stepwise.ordering import CLEAR, Fitter, direction_scores, learn_order
from ssem_jax.learn.stepwise.origin import anchored
from ssem_jax.model import Graph

FLEXIBLE = Recipe("flexible")
CHAIN = World([(0, 1, "linear", 0.8), (1, 2, "linear", 0.5)], np.array([0.5, 0.4, 0.6]), noise=0.1)


def history(log, *, half_life=None, y_only=False):
    return History(log, np.full(len(log.nodes), y_only), 1, half_life)


def knowing(log, *, links=(), order=None):
    return gather_known(log, links=links, only_links=False, order=order, ignore_route=False, has_z=True)


def fitted(log, recipe=FLEXIBLE, *, half_life=None, **known):
    table, known = history(log, half_life=half_life).until(len(log.y)), knowing(log, **known)
    return Fitter(known, known.along(learn_order(table, known)))(table, recipe)


def slope(network, source, target):
    return float(np.diff(network.edges[source, target](np.array([0.4, 0.9])))[0] / 0.5)


@pytest.mark.parametrize("kind", ["linear", "quadratic", "cubic", "sine", "tanh", "hinge", "spline", "gaussian"])
def test_terms_equal_the_models(kind):
    term, u = Term(kind, 0.3, 0.7, 0.1, 1.2), np.linspace(-1, 2, 31)
    graph = Graph.from_terms(2, source=[0], target=[1], weight=[1.0], **{**term._asdict(), "kind": [kind]})
    np.testing.assert_allclose(term(u), graph.edge(0, 1, jnp.asarray(u)), atol=1e-5)


@pytest.mark.parametrize("family", [{"kinds": ("linear", "sine")}, {"kinds": ("linear",), "heavy": True, "noise": 0.1}])
def test_finds_the_edges_and_no_children_with_a_fifth_missing(family):
    world = World.random(5, **family)
    network = fitted(read_log(world.log(1500, missing=0.2)))
    assert set(network.edges) == {edge[:2] for edge in world.edges}


def test_a_noiseless_log_gives_exactly_its_edges():
    world = World.random(1, kinds=("linear", "sine"))
    assert set(fitted(read_log(world.log(800, missing=0.2, blur=0))).edges) == {edge[:2] for edge in world.edges}


def test_turns_round_an_edge_from_a_noisy_parent():
    rng = np.random.default_rng(0)
    z = rng.uniform(0, 1, (1500, 2))
    parent = z[:, 0] + rng.normal(0, 0.4, 1500)
    y = np.column_stack([parent, z[:, 1] + 0.4 * parent + rng.normal(0, 0.1, 1500)])
    log = dataclasses.replace(read_log(World([], np.ones(2)).log(1500)), y=y, z=z)
    network = fitted(log)
    assert set(network.edges) == {(0, 1)}
    assert direction_scores(network.table, knowing(log), network.fits)[0, 1] > CLEAR


def test_instruments_recover_a_loop_that_least_squares_overstates():
    world = World([(0, 1, "linear", 0.5), (1, 0, "linear", 0.3)], np.array([0.5, 0.5]), noise=0.2)
    log, both_ways = read_log(world.log(6000)), [Link("n0", "n1"), Link("n1", "n0")]
    network = fitted(log, Recipe("flexible", instruments=True))
    assert (slope(network, 0, 1), slope(network, 1, 0)) == pytest.approx((0.5, 0.3), abs=0.05)
    assert slope(fitted(log, links=both_ways), 1, 0) > 0.45


def test_one_wild_value_does_not_set_a_slope():
    log = read_log(CHAIN.log(600))
    log.y[17, 1] = 1e5
    network = fitted(log, order=log.nodes)
    assert (slope(network, 0, 1), slope(network, 1, 2)) == pytest.approx((0.8, 0.5), abs=0.08)


def test_placebo_finds_nothing_even_with_heavy_tails():
    log = read_log(World.random(1, kinds=("linear",), heavy=True, noise=0.2).log(600))
    known = knowing(log, links=[Link("n0", "n1")], order=log.nodes)
    table = history(log).until(600)
    assert placebo_edges(Fitter(known, known), table, FLEXIBLE, 10, np.random.default_rng(0)) == [0] * 10


def test_expert_edges():
    log = read_log(CHAIN.log(600))
    assert (0, 2) in fitted(log, links=[Link("n0", "n2")]).edges
    assert (0, 1) not in fitted(log, links=[Link("n0", "n1", "forbidden")]).edges
    assert (0, 1) not in fitted(log, links=[Link("n0", "n1", "negative")]).edges
    assert slope(fitted(log, links=[Link("n0", "n1", "positive")]), 0, 1) > 0.7


def test_half_life_follows_a_change():
    old, new = (read_log(World([(0, 1, "linear", w)], np.ones(2) / 2).log(1000, seed=w > 0)) for w in (-0.5, 0.9))
    log = dataclasses.replace(
        old, **{name: np.vstack([getattr(old, name), getattr(new, name)]) for name in ("y", "z", "selected")}
    )
    assert slope(fitted(log, half_life=100), 0, 1) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("structure", ["none", "hour", "lags", "gains"])
def test_validation_keeps_just_the_options_that_hold(structure):
    log = read_log(CHAIN.log(1600))
    hour = np.arange(1600) * 7 % 24.0
    if structure == "hour":
        log.y[:, 2] += 0.5 * (hour > 15)
    if structure == "lags":
        log.y[1:, 2] += 0.9 * log.y[:-1, 0]
    if structure == "gains":
        log.y[:, 2] += 2 * log.z[:, 2]
    periods, known = history(dataclasses.replace(log, hour=hour)), knowing(log, order=log.nodes)
    undecided = dict.fromkeys(["instruments", "gains", "hour", "lags"])
    _, trials = choose_recipe(
        Fitter(known, known), periods.until(800), periods.between(800, 1200), FLEXIBLE, progress=str, **undecided
    )
    assert {trial.option for trial in trials if trial.used} == {structure} - {"none"}


def test_prediction_never_reads_the_rounds_own_y():
    log = read_log(CHAIN.log(400, missing=0.2))
    table = history(log).until(len(log.y))
    network = fit_network(table, knowing(log, order=log.nodes), Recipe("flexible", lags=1, gains=True))
    np.testing.assert_array_equal(network.predict(table), network.predict(dataclasses.replace(table, y=table.y + 9)))


def test_a_million_rounds_are_sampled():
    small = read_log(CHAIN.log(1000))
    log = dataclasses.replace(
        small, **{name: np.tile(getattr(small, name), (1000, 1)) for name in ("y", "z", "selected")}
    )
    assert len(history(log).until(10**6)) == pytest.approx(MOST_ROUNDS, rel=0.05)


def test_noise_on_a_parent_adds_no_line_to_a_sine():
    log = read_log(World([(0, 1, "sine", 0.7)], np.array([0.48, 0.5])).log(3000))
    assert [term.kind for term in fitted(log, order=log.nodes).edges[0, 1].form] == ["sine"]


@pytest.mark.parametrize("side", [1, -1])
def test_an_edge_takes_up_an_intercept_where_other_nodes_have_none(side):
    log = read_log(World([(0, 2, "saturating", 0.6)], np.array([0.8, 0.5, 0.5])).log(1000))
    network = fitted(dataclasses.replace(log, y=side * log.y, z=side * log.z), order=log.nodes)
    bent, u = anchored(network), np.array([side * 0.8])
    assert abs(network.intercepts[0, 2]) > 0.04
    assert bent.edges[0, 2](u) == pytest.approx(side * 0.6 * 1.6 / 2.6, abs=0.02)
    assert bent.edges[0, 2](u) + bent.intercepts[0, 2] == pytest.approx(
        network.edges[0, 2](u) + network.intercepts[0, 2]
    )


def test_most_of_an_intercept_stays_where_other_nodes_have_offsets_too():
    log = read_log(World([(0, 2, "linear", 0.5)], np.full(3, 0.6)).log(1000))
    network = anchored(fitted(dataclasses.replace(log, y=log.y + np.array([0.2, -0.2, 0.4])), order=log.nodes))
    assert network.intercepts[0, 2] == pytest.approx(0.4 - 0.5 * 0.2, rel=0.25)
