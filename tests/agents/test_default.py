import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from worlds import KINDS, PLAIN, small_graph, small_model, small_problem

import ssem_jax as ssem
from ssem_jax.io.states import load_state, save_state

KEY = jax.random.key(0)
ROUNDS = 300


@pytest.fixture(scope="module")
def agent():
    return ssem.default_agent(4, 2, basis=KINDS, memory=128, **PLAIN)


def play(agent, problem, key=KEY):
    run, trace = ssem.advance(agent, problem, ssem.start(key, agent, problem), rounds=ROUNDS)
    return run.agent, trace


@pytest.fixture(scope="module")
def played(agent):
    return play(agent, small_problem())


def test_it_finds_the_graph_and_the_best_set(agent, played):
    state, trace = played
    assert trace.ok.all()
    assert trace.last_tenth < 1e-3
    assert trace.x[-1].tolist() == [True, True, False, False]  # not the two strongest signals
    graph, u = agent.model(state).graph, jnp.linspace(0.2, 0.5, 5)
    np.testing.assert_allclose(graph.edge(0, 1, u), 0.9 * u, atol=0.01)
    np.testing.assert_allclose(graph.edge(1, 2, u), 0.8 * u, atol=0.01)


def test_the_state_keeps_its_size_and_survives_a_file(agent, played, tmp_path):
    fresh = jax.eval_shape(lambda: agent.init(KEY))
    chex.assert_trees_all_equal_shapes_and_dtypes(fresh, played[0])
    save_state(played[0], tmp_path / "state")
    assert eqx.tree_equal(load_state(tmp_path / "state", fresh), played[0])
    with pytest.raises(ValueError, match="other settings"):
        load_state(tmp_path / "state", ssem.cucb(4, 2).init(KEY))


def test_a_full_memory_keeps_its_rare_rounds(played):
    state, trace = played
    rare = np.flatnonzero(trace.x[:, 2] | trace.x[:, 3])
    assert set(rare) <= set(state.belief.rows.born.tolist())
    assert state.belief.rows.born.max() == ROUNDS - 1


def test_recommend_covers_the_truth(agent, played):
    problem, truth, covered = small_problem(), 0.3 * (1 + 0.9 + 0.72) + 0.5 * 1.8, []
    for seed in range(10):
        best = agent.recommend(play(agent, problem, jax.random.key(seed))[0])
        assert best.x.tolist() == [True, True, False, False]
        assert best.probability_best > 0.7
        assert best.high - best.low < 0.08  # 1.645 standard errors of the signals' means on each side make 0.05
        assert best.edge_probability[1, 0] > 0.9 > 0.5 > best.edge_probability[0, 1]
        covered.append(best.low <= truth <= best.high)
    assert sum(covered) >= 7
    with pytest.raises(ValueError, match="observe at least one round"):
        agent.recommend(agent.init(KEY))


def test_unavailable_arms_and_contexts(agent, played):
    available = jnp.array([False, True, True, True])
    agent = eqx.tree_at(lambda a: a.policy.spread, agent, jnp.zeros(()))
    decision = agent.select(KEY, played[0], available=available, context=jnp.zeros(4))[1]
    assert decision.x.tolist() == [False, True, True, False]
    raised = agent.select(KEY, played[0], available=available, context=jnp.array([1.0, 0, 0, 0]))[1]
    assert raised.score - decision.score == pytest.approx(1 + 0.9 + 0.72, abs=0.1)


def test_between_refits_the_plan_follows_the_means(agent, played):
    """On linear edges, an arm's mean moves the payoff by the sum of the weights along its paths."""
    plan, everything = played[0].policy.plan, jnp.ones(4, bool)
    leader = np.flatnonzero((plan.x == jnp.array([True, True, False, False])).all(1))[0]
    np.testing.assert_allclose(plan.slopes[leader], [1 + 0.9 + 0.72, 1 + 0.8, 0, 0], rtol=0.05)
    assert plan.x.any(0).all()  # every arm has a set in which it could be tried

    fallen = eqx.tree_at(lambda state: state.belief.estimate.mean, played[0], replace_fn=lambda mean: mean.at[0].set(0))
    state, decision = agent.select(KEY, fallen, available=everything)
    assert eqx.tree_equal(state.policy.plan, plan)
    assert not decision.x[0]
    state, decision = agent.select(KEY, played[0], available=everything.at[1].set(False))
    assert decision.x[0]
    assert not decision.x[1]
    assert not state.policy.current


def test_the_last_leader_is_played_while_the_model_has_no_solution(agent, played):
    def spoilt(state):
        return state.belief.fit.graph.intercept, state.policy.current

    state = played[0]
    for _ in range(2):
        state = eqx.tree_at(spoilt, state, (jnp.full(4, jnp.nan), jnp.bool(False)))
        state, decision = agent.select(KEY, state, available=jnp.ones(4, bool))
        assert decision.x.tolist() == [True, True, False, False]
        assert not decision.ok


def test_a_nan_is_refused_or_reported(agent, played):
    x, z, y = jnp.array([True, True, False, False]), jnp.array([0.3, 0.5, 0, 0]), jnp.array([0.3, np.nan, 0.6, 0])
    with pytest.raises(ValueError, match=r"y\[1\] is NaN"):
        ssem.Feedback(x=x, z=z, y=y)
    with pytest.raises(ValueError, match="z for 4 arms"):
        agent.update(KEY, played[0], ssem.Feedback(x=x[:3], z=z[:3], y=z[:3]))
    state, info = agent.update(KEY, played[0], jax.jit(ssem.Feedback)(x, z, y))
    assert not info.ok
    assert jnp.isfinite(state.belief.fit.selection.weight).all()


@pytest.mark.slow
def test_model_noise_is_told_from_observation_noise_and_edges_point_the_right_way():
    """Every arm is played, so the fit alone is on trial."""
    agent = ssem.default_agent(4, 4, basis=KINDS, memory=512, **PLAIN)

    @jax.jit
    def edge_probability(belief):
        """One sample of the graph may hold a doubtful edge, so this walks the chain."""

        def walk(belief, key):
            return agent.learner.refit(key, belief), agent.learner.model(belief).graph.adjacency

        return jax.lax.scan(walk, belief, jax.random.split(KEY, 20))[1].mean(0)

    for inside, on_y in [(0.1, 0.01), (0.0, 0.1)]:
        problem = small_problem(small_model(noise=inside), choose=4, noise_y=on_y)
        state = play(agent, problem)[0]
        model = agent.model(state)
        np.testing.assert_allclose(edge_probability(state.belief), problem.model.graph.adjacency, atol=0.4)
        np.testing.assert_allclose(model.noise[:2], inside, atol=0.045)
        assert model.graph.edge(0, 1, jnp.array([0.3]))[0] == pytest.approx(0.27, abs=0.02)


def test_the_first_guesses_at_a_large_graph_have_no_loop():
    nodes, rng = 32, np.random.default_rng(0)
    learner = ssem.default_agent(nodes, 4, basis="linear", memory=32, terms=3, **PLAIN).learner
    x = rng.permutation(np.eye(8, dtype=bool).repeat(4, 1), axis=1)
    z = x * rng.normal(0.5, 0.1, x.shape)
    y = z @ np.linalg.inv(np.eye(nodes) - 0.7 * np.eye(nodes, k=1))  # a chain

    def learn(belief, seen):
        belief = learner.refit(KEY, learner.observe(belief, ssem.Feedback(*seen))[0])
        return belief, (belief.fit.graph.count, learner.model(belief).graph.has_loop)

    terms, looped = jax.jit(lambda: jax.lax.scan(learn, learner.init(KEY), (x, z, y))[1])()
    assert terms[-1] > 15
    assert not looped.any()


@pytest.mark.slow
def test_a_loop_is_found(agent):
    graph = ssem.Graph.from_terms(4, source=[0, 1, 1], target=[1, 0, 2], kind=["linear"] * 3, weight=[0.7, 0.5, 0.3])
    state, trace = play(agent, small_problem(small_model(graph)))
    assert trace.last_tenth < 1e-3
    np.testing.assert_array_equal(agent.model(state).graph.adjacency, graph.adjacency)


@pytest.mark.slow
def test_without_a_basis_it_learns_a_threshold_in_any_unit(float64):
    agent, results = ssem.default_agent(3, 2, memory=256), []
    for unit in (1.0, 1000.0):
        graph = ssem.Graph.from_terms(3, source=[0], target=[1], kind=["hinge"], weight=[4.0], shift=0.45 * unit)
        laws = ssem.signals.uniform(np.array([0, 0.3, 0.4]) * unit, np.array([0.9, 0.7, 0.9]) * unit)
        state, trace = play(agent, ssem.Problem(ssem.Model(graph, laws), choose=2, noise_y=0.01 * unit))
        results.append((trace.x, agent.model(state).graph.edge(0, 1, unit * jnp.array([0.2, 0.6, 0.8])) / unit))
    np.testing.assert_allclose(results[0][1], [0, 0.6, 1.4], atol=0.04)
    np.testing.assert_allclose(results[0][1], results[1][1], atol=1e-6)
    np.testing.assert_array_equal(results[0][0], results[1][0])


@pytest.mark.slow
def test_one_trace_and_vmap_over_seeds_and_settings(agent, played):
    problem = small_problem(small_model(small_graph()))
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def batched_step(spreads, runs):
        def one(spread, run):
            return ssem.step(eqx.tree_at(lambda a: a.policy.spread, agent, spread), problem, run)

        return jax.vmap(one)(spreads, runs)

    runs = jax.vmap(lambda key: ssem.start(key, agent, problem))(jnp.stack([KEY, jax.random.key(1)]))
    choices, refitted = [], []
    for _ in range(60):
        runs, trace = batched_step(jnp.stack([agent.policy.spread, 0.3]), runs)
        choices.append(trace.x)
        refitted.append(trace.refitted)
    np.testing.assert_array_equal(np.array(choices)[:10, 0], played[1].x[:10])
    assert np.mean(choices[30:], axis=0)[:, :2].min() > 0.8
    assert len({trace.tobytes() for trace in np.swapaxes(refitted, 0, 1)}) == 1  # the lanes keep one clock
