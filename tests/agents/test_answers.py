"""Interactions, misfit, stopping and estimates. Each starts from a page of the manual, whose programs it shares."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from manual import SHARED_PAGES, run_page

import ssem_jax as ssem
from ssem_jax.io.problem_file import load_problem, save_problem

KEY = jax.random.key(0)
COMBINING, STOPPING, OFF_POLICY = SHARED_PAGES
page = functools.cache(run_page)


def test_a_maximum_a_product_and_a_curve_are_found_untold(tmp_path):
    made = page(COMBINING)
    problem, best, learned = made["problem"], made["best"], made["agent"].model(made["run"].agent)
    assert best.x.tolist() == problem.oracle.best_x.tolist()
    assert not best.misfit
    assert (best.edge_probability[problem.model.graph.adjacency] > 0.9).all()
    z = np.float32([[0.2, 0.8, 0, 0, 0], [0.8, 0.2, 0, 0, 0], [0.7, 0.7, 0, 0, 0]]).T
    save_problem(ssem.Problem(learned, choose=2, oracle=False), tmp_path / "learned.json")
    for graph in (learned.graph, load_problem(tmp_path / "learned.json", oracle=False).model.graph):
        found = ssem.solve(graph, z, effort="sweeps").y
        np.testing.assert_allclose(found, ssem.solve(problem.model.graph, z).y, atol=0.03)


def teach(agent, rounds):
    """Through `update`, as the page's `recommend` takes its state."""
    state = agent.init(KEY)
    for row in zip(*rounds, strict=True):
        state, info = agent.update(KEY, state, ssem.Feedback(*row))
    return state, info


def test_where_every_arm_is_tried_no_false_edge_is_believed():
    made, random = page(COMBINING), np.random.default_rng(0)
    graph, x = made["problem"].model.graph, random.uniform(size=(130, 5)) < 0.5
    z = x * random.uniform(0.1, 0.9, x.shape)
    y = ssem.solve(graph, z.T).y.T + random.normal(0, 0.01, x.shape)
    best = made["agent"].recommend(teach(made["agent"], (x, z, np.asarray(y)))[0])
    np.testing.assert_allclose(best.edge_probability, graph.adjacency, atol=0.2)


def test_the_payoffs_decide_where_the_model_has_no_solution():
    made = page(COMBINING)
    state = eqx.tree_at(
        lambda state: (state.belief.fit.graph.intercept, state.policy.current),
        made["run"].agent,
        (jnp.full(5, jnp.nan), jnp.bool(False)),
    )
    calm = eqx.tree_at(lambda agent: agent.policy.spread, made["agent"], jnp.zeros(()))
    decision = calm.select(KEY, state)[1]
    assert decision.ok
    assert decision.x.tolist() == made["problem"].oracle.best_x.tolist()


def test_a_nan_context_is_reported_though_the_payoffs_could_decide():
    made = page(COMBINING)
    agent = eqx.tree_at(lambda agent: agent.policy, made["agent"], ssem.Thompson())
    state = eqx.tree_at(lambda state: state.belief, agent.init(KEY), made["run"].agent.belief)
    is_ok = jax.jit(lambda context: agent.select(KEY, state, context=context)[1].ok)
    assert is_ok(jnp.zeros(5))
    assert not is_ok(jnp.zeros(5).at[3].set(jnp.nan))


def rounds_of_five(rounds):
    """Two arms in each round, of which the first two are best."""
    random = np.random.default_rng(0)
    x = random.permuted(np.tile([True, True, False, False, False], (rounds, 1)), axis=1)
    return random, x, x * random.normal([1.2, 1.1, 0.8, 0.7, 0.6], 0.2, x.shape)


@pytest.mark.parametrize("slip", [3, 100])
def test_one_round_in_the_wrong_unit_changes_no_answer(slip):
    agent = page(COMBINING)["agent"]
    random, x, z = rounds_of_five(130)
    y = z + 0.5 * z[:, :1] * (np.arange(5) == 1) + random.normal(0, 0.03, x.shape)
    unit = np.where(np.arange(130) == slip, 60, 1)[:, None]
    clean, slipped = (agent.recommend(teach(agent, (x, factor * z, factor * y))[0]) for factor in (1, unit))
    assert slipped.x.tolist() == clean.x.tolist() == [True, True, False, False, False]
    assert float(slipped.value) == pytest.approx(float(clean.value), abs=0.03)
    assert np.argwhere(slipped.edge_probability > 0.5).tolist() == [[1, 0]]


def test_several_rounds_in_the_wrong_unit_make_no_edge_and_leave_no_confidence():
    random, x, z = rounds_of_five(130)
    y = z + 0.5 * z[:, :1] * (np.arange(5) == 1) + random.normal(0, 0.03, x.shape)
    unit = np.where((x.sum(1) > 1) & (np.arange(130) // 6 == 15), 60, 1)[:, None]
    agent = page(COMBINING)["agent"]
    best = agent.recommend(teach(agent, (x, unit * z, unit * y))[0])
    assert (unit > 1).sum() > 3
    assert np.argwhere(best.edge_probability > 0.5).tolist() == [[1, 0]]
    assert best.probability_best < 0.8 and not best.may_stop()


def test_a_shock_that_all_nodes_share_does_not_become_edges():
    agent = page(COMBINING)["agent"]
    random, x, z = rounds_of_five(250)
    y = z + random.normal(0, 0.3, (250, 1)) + random.normal(0, 0.05, x.shape)
    assert agent.recommend(teach(agent, (x, z, y))[0]).edge_probability.max() < 0.5


def test_a_few_alike_values_do_not_pass_for_a_narrow_law():
    agent = page(COMBINING)["agent"]
    _, x, z = rounds_of_five(130)
    assert x[:40].sum(0).max() < 29 <= x.sum(0).min()
    few, many = (agent.recommend(teach(agent, (x[:rounds], z[:rounds], z[:rounds]))[0]) for rounds in (40, 130))
    assert few.shortfall == np.inf
    assert few.probability_best < 0.9 < many.probability_best
    assert many.may_stop(0.01)


def test_rounds_with_only_a_payoff_are_answered_from_the_payoffs():
    agent = page(COMBINING)["agent"]
    _, x, z = rounds_of_five(130)
    state = agent.init(KEY)
    for chosen, payoff in zip(x, z.sum(1), strict=True):
        state = agent.update(KEY, state, ssem.Feedback(chosen, payoff=payoff))[0]
    best = agent.recommend(state)
    assert best.x.tolist() == [True, True, False, False, False]
    assert best.low < 1.2 + 1.1 < best.high < best.low + 0.4
    assert not best.edge_probability.any()


def test_a_large_common_level_changes_no_choice():
    agent = page(COMBINING)["agent"]
    _, x, z = rounds_of_five(130)
    low, high = (agent.recommend(teach(agent, (x, z + level * x, z + level * x))[0]) for level in (0, 10_000))
    assert high.x.tolist() == low.x.tolist()
    assert float(high.value) - 20_000 == pytest.approx(float(low.value), abs=0.05)
    assert high.high - high.low < 2 * (low.high - low.low)


def test_a_choice_that_acts_past_the_graph_is_warned_of_and_the_payoffs_decide():
    """Arms 3 and 4 have the weakest signals, but choosing both lifts every node."""
    agent, random = page(COMBINING)["agent"], np.random.default_rng(0)
    x = random.permuted(np.tile([True, True, False, False, False], (130, 1)), axis=1)
    z = x * random.normal([0.6, 0.6, 0.5, 0.1, 0.1], 0.3, x.shape)
    y = z + random.normal(0, 0.2, x.shape) + 0.4 * (x[:, 3:4] & x[:, 4:])
    state, info = teach(agent, (x, z, y))
    best = agent.recommend(state)
    assert info.misfit
    assert best.misfit
    assert not best.may_stop(10.0)
    assert best.edge_probability.max() <= 0.75
    assert best.x.tolist() == [False, False, False, True, True]
    assert best.low < 0.2 + 5 * 0.4 < best.high


def test_arms_that_crowd_each_other_out_are_warned_of_and_the_payoffs_decide():
    """Arms 0 and 1 have the strongest signals, but halve each other's."""
    agent = page(COMBINING)["agent"]
    _, x, z = rounds_of_five(130)
    z[x[:, 0] & x[:, 1]] /= 2
    best = agent.recommend(teach(agent, (x, z, z))[0])
    assert best.misfit
    assert not best.may_stop(10.0)
    assert not best.x[:2].all()


def test_the_interval_of_a_sum_of_long_tailed_signals_is_that_of_their_means():
    """The few points that each draw is scored on would miss these tails."""
    agent, random = page(COMBINING)["agent"], np.random.default_rng(0)
    x = np.tile([[1, 1, 0, 0, 0]] * 7 + [[0, 0, 1, 1, 0], [0, 0, 0, 1, 1], [0, 0, 1, 0, 1]], (25, 1)) > 0
    z = x * random.exponential([2, 2, 0.5, 0.5, 0.5], x.shape)
    best = agent.recommend(teach(agent, (x, z, z))[0])
    sums = z[x[:, 0]].sum(1)
    error = sums.std() / len(sums) ** 0.5
    assert float(best.value) == pytest.approx(sums.mean(), abs=error)
    assert float(best.high - best.low) == pytest.approx(2 * 1.645 * error, rel=0.4)


@pytest.mark.slow
def test_the_interval_covers_where_sets_differ_by_far_less_than_the_noise_of_their_payoffs():
    """The set that is picked has been lucky. The regression's own interval covers three times in four."""

    def mean(weights, x):
        return x @ weights @ x

    def respond(weights, key, x):
        return mean(weights, 1.0 * x) * jax.random.exponential(key)

    def covers(seed):
        random = np.random.default_rng(seed)
        pairs = np.triu(random.exponential(0.3, (10, 10)) * (random.random((10, 10)) < 0.4), 1)
        weights = np.float32(np.diag(random.uniform(0.1, 1, 10)) + pairs)
        world = ssem.environment(jax.tree_util.Partial(respond, weights), n_arms=10, choose=4, regret=False)
        agent = ssem.make_agent("default", world.task)
        run = ssem.advance(agent, world, ssem.start(jax.random.key(seed), agent, world), rounds=150)[0]
        best = agent.recommend(run.agent)
        return best.low <= mean(weights, np.float32(best.x)) <= best.high

    assert np.mean([covers(seed) for seed in range(100)]) >= 0.84


def test_the_rule_stops_at_a_set_within_the_tolerance_and_later_for_a_smaller_one():
    """Arms 0 and 1 are worth 0.786 and 0.9, and arm 2 is worth 0.75: the rival is 2% behind."""
    made = page(STOPPING)
    agent = made["seeker"]

    def identified(seed, tolerance):
        found = ssem.identify(jax.random.key(seed), agent, made["problem"], tolerance=tolerance, most_rounds=2000)
        return found.stopped, found.rounds, found.best.x.tolist() == [True, True, False, False]

    stopped, rounds, right = np.array([identified(seed, 0.01) for seed in range(6)]).T
    assert stopped.all()
    assert right.sum() >= 5
    assert 2 * 29 <= identified(0, 0.2)[1] < rounds.mean()


@pytest.mark.parametrize("spec", ["cucb", "default:additive:check=false:memory=8:terms=2:points=16"])
def test_suggestions_in_parallel_differ_and_are_legal(spec):
    agent, available = ssem.make_agent(spec, ssem.Task(4, 2, basis="linear")), jnp.array([True, True, True, False])
    decisions = agent.select_many(KEY, agent.init(KEY), 4, available=available)[1]
    assert decisions.ok.all()
    assert len(np.unique(decisions.x, axis=0)) == 4
    assert agent.task.limits.allows(decisions.x, available).all()
    with pytest.raises(ssem.InputError, match="only 11 different sets"):
        agent.select_many(KEY, agent.init(KEY), 12)


def test_the_probability_of_a_choice():
    """Before any round, `linear-ts` takes the one arm whose draw is positive and the larger: 3 times in 8."""
    agent, keys = ssem.linear_ts(2, 1), jax.random.split(KEY, 64)
    found = jax.vmap(lambda key: agent.probability(key, agent.init(KEY), jnp.array([1, 0])))(keys)
    assert np.mean(1 / found) == pytest.approx(8 / 3, rel=0.05)
    chances = [ssem.uniform(6, 2).probability(KEY, (), np.arange(6) < size) for size in (2, 1)]
    assert chances == pytest.approx([1 / math.comb(6, 2), 0])


def test_estimates_from_a_log_cover_the_truth_and_say_where_it_cannot_tell():
    made = page(OFF_POLICY)
    estimate, known = made["estimate"], (made["key"], made["learner"], made["rounds"])
    assert estimate.supported
    assert estimate.low < 0.5 * 1.8 + 0.5 < estimate.high < estimate.low + 0.3
    assert estimate.weighted_low < 1.4 < estimate.weighted_high
    assert estimate.effective_rounds == pytest.approx(estimate.matched_rounds)
    untried = ssem.evaluate(*known, [1, 0, 0, 1])
    assert (untried.unseen.tolist(), bool(untried.supported)) == ([False, False, False, True], False)
    assert np.isnan(untried.weighted)
    logger = ssem.evaluate(*known, made["logger"], probability=made["chance"])
    assert logger.low < (1.4 + 1.4 + 1) / 3 < logger.high
    # A log that could make the target's choice only in its first half, and said so.
    is_target = (made["x"] == np.array([1, 1, 0, 0])).all(1)
    late = np.arange(120) >= 60
    rows = np.where(late & is_target, np.argmin(is_target), np.arange(120))
    halved = jax.tree.map(lambda part: part[rows], made["rounds"])
    lacking = ssem.evaluate(*known[:2], halved, [1, 1, 0, 0], probability=np.where(late, 1 / 2, 1 / 3))
    assert (bool(lacking.overlap), bool(lacking.supported), bool(np.isnan(lacking.weighted))) == (False, False, True)
    with pytest.raises(ssem.InputError, match="probability of a choice"):
        ssem.evaluate(*known, [1, 0, 0, 1], probability=0)


def test_signals_are_inferred_from_y_alone_and_an_experts_probability_is_a_prior():
    random, required = np.random.default_rng(0), np.zeros((3, 3))
    x = random.uniform(size=(200, 3)) < [0.6, 0.6, 0]  # node 2 is silent, so nothing is learned of its edges
    z = x * random.normal([1.0, 2.0, 1.0], 0.2, x.shape)
    required[0, 2], required[1, 2], required[0, 1] = 0.8, 0.1, 0.9
    learner = ssem.Posterior(
        ssem.Task(3, 2, basis="linear", expert=ssem.Expert(3, required=required)),
        memory=256,
        additive=True,
        check=False,
    )

    @eqx.filter_jit
    def walk(rounds):
        def step(belief, key):
            return learner.refit(key, belief), learner.model(belief)

        belief = jax.lax.scan(lambda b, row: (learner.observe(b, row)[0], None), learner.init(KEY), rounds)[0]
        models = jax.lax.scan(step, belief, jax.random.split(KEY, 220))[1]
        return jax.vmap(lambda model: (model.graph.adjacency, model.signals.mean))(models)

    edges, means = (part[20:].mean(0) for part in walk(ssem.Feedback(x, y=z + 0.7 * z[:, :1] * [0, 1, 0])))
    np.testing.assert_allclose(means[:2], z.sum(0)[:2] / x.sum(0)[:2], atol=0.02)
    assert edges[1, 0] > 0.95 > 0.2 > edges[0, 1]
    assert 0.9 > edges[0, 2] > 0.6 > 0.25 > edges[1, 2]
    agent = ssem.cucb(3, 2)
    with pytest.raises(ssem.InputError, match="defined on z"):
        agent.update(KEY, agent.init(KEY), ssem.Feedback(x[0], y=z[0]))
