"""The three algorithms, end to end."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from paper.compiling import quick, run

import ssem_jax as ssem
from benchmarks.numpy_paper import SINE_BASIS, NumpyJo
from ssem_jax.policies.upper_bound.opening import Opening
from ssem_jax.policies.upper_bound.policy import survivors
from ssem_jax.protocols.limits import Limits
from ssem_jax.simulation.presets import PRESETS, draw_model

KEY = jax.random.key(0)
MEAN = np.array([0.5, 0.3, 0.6, 0.55])
BEST = [True, True, False, False]  # the two weakest signals, which only their edges make the best


def chain_response(z):
    middle = z[1] + 0.8 * z[0] ** 2
    return jnp.stack([z[0], middle, z[2] + 1.6 * middle, z[3] - 0.3 * z[0]])


def play(agent, key, rounds, respond=chain_response):
    """A world written out by hand, which costs less to compile than a `Problem` and its oracle."""

    def one_round(state, key):
        state, decision = agent.select(key, state)
        errors = jax.random.normal(key, (2, 4))
        z = decision.x * (MEAN + 0.15 * errors[0])
        state, info = agent.update(key, state, ssem.Feedback(decision.x, z, respond(z) + 0.005 * errors[1]))
        return state, (decision.x, decision.ok & info.ok)

    return jax.lax.scan(one_round, agent.init(key), jax.random.split(key, rounds))


@pytest.mark.parametrize(
    "spec",
    [
        "ssem-ucb:degree=2:start=triangular:search=elimination",
        "norm",
        "jo:degree=2:solver=network:search=challengers:growth=2:explore=20",
    ],
)
def test_it_settles_on_the_best_super_arm(spec):
    agent = ssem.make_agent(spec, ssem.Task(4, 2, basis=["linear", "quadratic"]))
    state, (x, ok) = run(play, agent, KEY, 200)
    assert np.all(ok)
    assert (np.asarray(x[-50:]) == BEST).all(1).mean() > 0.8
    np.testing.assert_allclose(
        np.asarray(state.belief.graph.fitted.weights)[[1, 2, 3], [0, 1, 0], [1, 0, 0]], [0.8, 1.6, -0.3], atol=0.03
    )


def test_a_batch_of_seeds_and_settings_is_one_trace_with_a_fixed_state():
    def race(key, confidence, external):
        agent = ssem.ssem_ucb_jo(4, 2, degree=2, confidence=confidence, external=external)
        state, (x, _) = play(agent, key, 200)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, agent.init(key))
        return x

    races, keys = quick(jax.vmap(chex.assert_max_traces(race, 1))), jax.random.split(KEY, 3)
    scales = np.float32([[0.01, 0.01, 1], [0.001, 0.001, 1]])
    x = np.asarray(races(keys, *scales))
    np.testing.assert_array_equal(races(keys[::-1], *scales[:, ::-1]), x[::-1])
    assert x[0, :2].tolist() == [[True, True, False, False], [False, False, True, True]]
    tuned, other_seed, printed = (x[:, -100:] == BEST).all(2).mean(1)
    assert min(tuned, other_seed) > 0.9
    assert printed < 0.7


def test_it_finds_the_edges_of_sine():
    def edges(key):
        model = draw_model(PRESETS["sine"], key)
        problem = ssem.Problem(model, choose=6, basis=PRESETS["sine"].kinds, noise_z=0.02, noise_y=0.012, oracle=False)
        agent = ssem.ssem_ucb_jo(10, 6, degree=1, **problem.task.told())

        def one_round(carry, key):
            state, decision = agent.select(key, carry[0])
            world, feedback, *_ = problem._draw(carry[1], decision.x)
            return (agent.update(key, state, feedback)[0], world), None

        state, _ = jax.lax.scan(one_round, (agent.init(key), problem.init(key)), jax.random.split(key, 1000))[0]
        return agent.model(state).graph.adjacency, model.graph.adjacency

    found, true = np.swapaxes(list(map(quick(edges), map(jax.random.key, range(6)))), 0, 1)
    assert 2 * (found & true).sum() / (found.sum() + true.sum()) >= 0.95


def test_the_numpy_baseline_refits_and_scores_alike(float64):
    scales = {"confidence": 0.02, "external": 0.01, "decay": 0.1, "threshold": 0.015, "growth": 0.25}
    agent = ssem.ssem_ucb_jo(4, 2, degree=4, basis=["linear", "sine"], explore=0, **scales)
    keeping, fresh = (NumpyJo(4, 2, degree=4, basis=SINE_BASIS, cached=cached, **scales) for cached in (True, False))

    @quick
    def step(state, x, z, y):
        state, info = agent.update(KEY, state, ssem.Feedback(x, z, y))
        state, decision = agent.select(KEY, state)
        return state, info.refitted, decision

    state, random, x = run(agent.init, KEY), np.random.default_rng(0), keeping.select()
    for round in range(150):
        y = x * random.uniform(MEAN - 0.3, MEAN + 0.3)
        z = y + 0.02 * random.normal(size=4)
        y[1] += 0.5 * np.sin(2 * np.pi * y[0])
        y[3] += 0.6 * y[1] + 0.4 * np.sin(2 * np.pi * y[2])
        y += 0.01 * random.normal(size=4)
        state, refitted, decision = step(state, x, z, y)
        keeping.surprise[:] = fresh.surprise[:] = -np.inf  # they would refit at once, where we wait for a checkpoint
        assert refitted == keeping.update(x, z, y) == fresh.update(x, z, y)
        x = keeping.select()
        np.testing.assert_array_equal(decision.x, x)
        for baseline in [keeping] * (round > 0) + [fresh] * (round > 0 and bool(refitted)):
            np.testing.assert_allclose(decision.score, baseline.scores().max(), rtol=1e-3)


def test_select_keeps_to_the_available_arms_and_reports_nan_scores():
    agent = ssem.ssem_ucb_jo(4, 2, degree=1, basis="linear", costs=[1, 1, 1, 2], budget=2, centre=MEAN, explore=0)
    select, available = quick(lambda state, available: agent.select(KEY, state, available=available)), np.ones(4, bool)
    state = run(agent.init, KEY)
    for expected in ([0, 1], [2], [3]):
        state, decision = select(state, available)
        assert np.flatnonzero(decision.x).tolist() == expected
    decision = select(state, available)[1]
    assert (np.flatnonzero(decision.x).tolist(), decision.ok) == ([0, 2], True)
    available[2] = False
    assert np.flatnonzero(select(state, available)[1].x).tolist() == [0, 1]
    weights = np.zeros((4, 4, 1), np.float32)
    weights[1, 0] = np.nan
    decision = select(eqx.tree_at(lambda state: state.belief.graph.fitted.weights, state, weights), available)[1]
    assert not decision.ok
    assert not decision.x[2]


def test_the_triangular_start_and_longer_exploration():
    opening, limits, usable = Opening(jnp.int32(11), covers=1, repeats=2), Limits(4, 2), np.ones(4, bool)
    tried = np.ones(4, np.int32)
    lasts, x = run(
        jax.vmap(lambda t: (opening.lasts(t, tried, usable), opening(KEY, limits, t, tried, usable))), np.arange(12)
    )
    assert lasts.tolist() == [True] * 11 + [False]
    np.testing.assert_array_equal(x[:8], np.repeat(np.eye(4) + np.eye(4, k=-1), 2, axis=0))
    assert (np.sum(x[8:], axis=1) == 2).all()


def test_an_arm_is_dropped_only_when_all_its_sets_are_beaten():
    limits = Limits(3, 2)
    x = limits.super_arms()
    after = quick(lambda value, width: survivors(np.ones(3, bool), x, limits.allows(x), value - width, value + width))
    assert after(x @ [1.0, 0.9, 0.2], np.array(0.01)).tolist() == [True, True, False]
    assert after(x @ [1.0, 0.9, 0.2], np.array(0.2)).tolist() == [True, True, True]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ssem.ssem_ucb_jo(40, 12), "too many to enumerate"),
        (lambda: ssem.ssem_ucb_jo(4, 2, wiring=ssem.Wiring(lags=1)), "lags; use the default agent"),
        (lambda: ssem.ssem_ucb_jo(4, 2, doses=True), "doses; use the default agent"),
        (lambda: ssem.ssem_ucb_jo(4, 2, payoff=ssem.Payoff(risk=1)), "mean payoff only"),
        (lambda: ssem.ssem_ucb(4, 2, cycles=True), "without cycles; use jo or the default agent"),
        (lambda: ssem.ssem_ucb(4, 2, order=[0, 1, 1, 2]), "each of the nodes"),
        (lambda: ssem.ssem_ucb_norm(4, 2, wiring=ssem.Wiring(gains=True)), "per-arm fit"),
        (lambda: ssem.ssem_ucb_norm(4, 2, bound="exact"), "unknown setting of norm"),
        (lambda: ssem.ssem_ucb_jo(10, 6, bound="exact"), "2\\^24 corners"),
        (lambda: ssem.ssem_ucb_jo(4, 2, search="tree", centre="mean"), "centre='zero'"),
        (lambda: ssem.ssem_ucb_jo(4, 2, lam=0.1, theta=1), "give one"),
        (lambda: ssem.ssem_ucb_jo(4, 2, scorer="sum"), "give levels"),
        (lambda: ssem.ssem_ucb_jo(4, 2, confidence=float("nan")), "NaN"),
        (lambda: ssem.make_agent("jo:bound=exakt", ssem.Task(4, 2)), "did you mean 'exact'"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(make, cause):
    with pytest.raises(ValueError, match=cause) as error:
        make()
    assert "\n" not in str(error.value)
