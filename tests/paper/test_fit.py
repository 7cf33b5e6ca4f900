"""The graph fits against closed forms, optimality conditions and known graphs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from paper.compiling import quick, run

import ssem_jax as ssem
from ssem_jax.learn.fit.design import Design
from ssem_jax.learn.fit.moments import Moments, Reading
from ssem_jax.learn.fit.penalties import Lasso, Rkhs
from ssem_jax.learn.fit.per_arm import assemble
from ssem_jax.learn.fit.regression import Regression
from ssem_jax.learn.fit.strength import Ball, Density, Validation
from ssem_jax.learn.fit.sums import Statistics
from ssem_jax.model.graph import weakest_in_a_loop


def sample(seed, rows=60, noise=0.3):
    random = np.random.default_rng(seed)
    features = random.normal(size=(rows, 6)) @ (np.eye(6) + 0.7 * random.normal(size=(6, 6)))
    columns = np.column_stack([features, features @ [1, 0, -0.5, 0, 0, 0.2] + noise * random.normal(size=rows)])
    return columns.T @ columns / rows


def problem(products, sign=0.0, rows=60.0):
    nodes = products.shape[:-2]
    everywhere = jnp.ones((*nodes, 6), bool)
    return Regression(products, np.full(nodes, rows), everywhere, ~everywhere, sign * jnp.ones((*nodes, 6)))


def test_the_lasso_meets_its_optimality_conditions(float64):
    solve = quick(Lasso().solve)
    for seed, strength, sign in [
        (seed, lam, sign) for seed in range(15) for lam in (0.003, 0.1, 2.0) for sign in (0, 1)
    ]:
        products = sample(seed)
        weights = np.asarray(solve(problem(products, sign), np.array(strength)).weights)
        pull = 2 * (products[-1, :-1] - products[:-1, :-1] @ weights)
        np.testing.assert_allclose(pull[weights != 0], strength * np.sign(weights[weights != 0]), atol=1e-9)
        assert ((pull if sign else np.abs(pull)) <= strength + 1e-9).all()
        assert (sign * weights >= 0).all()


def test_the_rkhs_fit_and_its_constrained_form(float64):
    norm, products = np.array([[1.0, 0.6], [0.6, 1.0]]), sample(0)
    penalty = np.kron(np.eye(3), norm)

    def fits(products):
        ball = Ball(jnp.array(0.3))(Rkhs(norm), problem(products[None]), None, None)
        return Rkhs(norm).solve(problem(products), 0.2).weights, ball.weights[0]

    penalised, constrained = map(np.asarray, run(fits, products))
    np.testing.assert_allclose(penalised, np.linalg.solve(products[:-1, :-1] + 0.2 * penalty, products[-1, :-1]))
    assert 0.299 < constrained @ penalty @ constrained <= 0.3
    multipliers = (products[-1, :-1] - products[:-1, :-1] @ constrained) / (penalty @ constrained)
    np.testing.assert_allclose(multipliers, np.abs(multipliers[0]))


def test_validation_and_density_choose_lambda():
    def correlated(strength):
        products = np.eye(7)
        products[-1, :-1] = products[:-1, -1] = strength
        return products

    # Only the first node's correlations hold in the held-out rounds too.
    training = np.stack([correlated([0.5, 0.4, 0.1, 0, 0, 0]), correlated([0.3, 0.2, 0, 0, 0, 0]), np.eye(7)])
    held_out = np.stack([training, [training[0], np.eye(7), np.eye(7)]])

    def fits(problems):
        rules = [Validation(), Density(jnp.array(1.0))]
        return [rule(Lasso(), problems, held_out, lambda found: (found.weights != 0).sum()).weights for rule in rules]

    validated, thinned = run(fits, problem(training))
    np.testing.assert_allclose(validated, [training[0, -1, :-1], np.zeros(6), np.zeros(6)], atol=1e-4)
    assert np.argwhere(thinned).tolist() == [[0, 0], [0, 1], [1, 0]]


def test_only_the_weakest_edge_of_each_loop_is_dropped():
    strength = np.zeros((5, 5))
    strength[[1, 2, 0, 3, 4, 3], [0, 1, 2, 2, 3, 4]] = [5, 4, 3, 0.1, 2, 7]
    assert np.argwhere(run(weakest_in_a_loop, strength)).tolist() == [[0, 2], [4, 3]]


def test_assembly_returns_the_true_operator_from_true_fits(float64):
    random, order = np.random.default_rng(0), np.array([2, 0, 3, 1])
    allowed = np.argsort(order)[:, None] > np.argsort(order)
    true = random.uniform(-0.7, 0.7, (4, 4, 3)) * allowed[..., None]
    true[1, 2] = 0

    def assembled(fits):
        design = Design(ssem.basis("linear", "sine", "tanh"), ssem.Wiring(), None, 4)
        return assemble(design, fits, jnp.asarray(order), allowed, jnp.array([[0.0] * 4, [1.5] * 4]), 1e-6)

    assembled = quick(assembled)
    np.testing.assert_allclose(assembled(np.stack([true] * 4)), true, atol=1e-8)
    # An arm's fit says nothing of the columns upstream of it.
    fits = np.stack([true] * 4)
    fits[3][:, [2, 0]] = 9.0
    np.testing.assert_allclose(assembled(fits), true, atol=1e-8)


def test_float32_sums_survive_a_million_rounds():
    b = np.float32(100 + np.random.default_rng(0).random((1000, 1)))
    yes, tracker = jnp.ones(1, bool), Moments(1, 2, 0, None)

    @jax.jit  # with XLA's optimisations, which must not cancel the compensation
    def sums(b):
        def add(round, both):
            now = b[round % len(b)]
            moments, _ = tracker.update(both[0], Reading(now, yes, yes, yes[0], round), round)
            return moments, both[1] + Statistics.of(now[:, None], jnp.ones(1))

        return jax.lax.fori_loop(0, 1_000_000, add, (tracker.init(jnp.full(1, 100.0)), Statistics.empty((), 1)))

    moments, statistics = sums(b)
    assert moments.count == statistics.count.value == 1_000_000
    np.testing.assert_allclose([moments.mean, statistics.mean.value], b.mean(dtype=float), rtol=2e-7)
    np.testing.assert_allclose([moments.variance, statistics.products(centred=True)[0]], b.var(dtype=float), rtol=2e-5)


TRUE = np.zeros((4, 4, 2))
TRUE[[1, 2, 3, 3], [0, 1, 0, 2], [1, 0, 0, 1]] = [0.6, -0.5, 0.4, 0.3]


def rounds_of(weights, rounds, intercept=0.0, seed=0):
    random = np.random.default_rng(seed)
    x = random.random((rounds, 4)) < 0.6
    y = z = x * random.random((rounds, 4))
    for _ in range(100):
        y = z + intercept + y @ weights[..., 0].T + y**2 @ weights[..., 1].T
    return x, z, y


@quick
def learned(agent, x, z, y, seen):
    def learn(state, round):
        row = agent.learner.graph.design.row(ssem.Feedback(*round[:3], seen=round[3]), jnp.zeros(4), state.updates)
        recorded, due, _ = agent.learner.graph.record(state, row, state.updates)
        return agent.learner.graph.catch_up(recorded, state.updates, due), due.refit

    state, refitted = jax.lax.scan(learn, agent.learner.graph.init(), (x, z, y, seen))
    return state.fitted, refitted


def agent_with(expert=None, **settings):
    expert = expert or ssem.Expert(4, start=np.zeros((4, 4, 2)))
    return ssem.ssem_ucb_jo(4, 3, basis=["linear", "quadratic"], expert=expert, **settings)


EVERYTHING = np.ones((300, 4), bool)


def test_noiseless_data_give_the_true_graph_even_with_gaps():
    x, z, y = rounds_of(TRUE, 300)
    np.testing.assert_allclose(learned(agent_with(), x, z, y, EVERYTHING)[0].weights, TRUE, atol=1e-4)
    seen = np.random.default_rng(1).random((300, 4)) < 0.7
    np.testing.assert_allclose(learned(agent_with(), x, z, np.where(seen, y, np.nan), seen)[0].weights, TRUE, atol=5e-3)


def test_loops_and_intercepts_are_recovered_if_allowed():
    looped, intercept = TRUE.copy(), np.array([0.1, -0.2, 0.0, 0.3])
    looped[0, 3, 0] = 0.15
    agent = agent_with(cycles=True, wiring=ssem.Wiring(offsets=True))
    fitted, _ = learned(agent, *rounds_of(looped, 300, intercept), EVERYTHING)
    np.testing.assert_allclose(fitted.weights, looped, atol=1e-4)
    np.testing.assert_allclose(fitted.intercept, intercept, atol=1e-4)
    edges = learned(agent_with(), *rounds_of(looped, 300), EVERYTHING)[0].weights.any(2)
    assert edges.sum() >= 3
    assert not np.linalg.matrix_power(np.asarray(edges), 4).any()


def test_the_expert_is_obeyed():
    x, z, y = rounds_of(TRUE, 300)
    y += 0.01 * np.random.default_rng(2).normal(size=y.shape)
    required, forbidden, sign = np.zeros((3, 4, 4))
    required[3, 1], forbidden[3, 0], sign[2, 1] = 1, 1, 1
    expert = ssem.Expert(4, required=required, forbidden=forbidden, sign=sign, start=np.zeros((4, 4, 2)))
    weights = learned(agent_with(expert), x, z, y, EVERYTHING)[0].weights
    assert weights[3, 1].any()
    assert not weights[3, 0].any()
    assert (weights[2, 1] >= 0).all()


def test_starting_values_hold_until_data_overrule_them():
    start = TRUE * 1.5
    start[2, 0, 0] = 0.4
    agent, data = agent_with(ssem.Expert(4, start=start)), rounds_of(TRUE, 300)
    np.testing.assert_allclose(
        learned(agent, *data, EVERYTHING & (np.arange(300) < 1)[:, None])[0].weights, start, atol=1e-6
    )
    np.testing.assert_allclose(learned(agent, *data, EVERYTHING)[0].weights, TRUE, atol=1e-4)


@pytest.mark.parametrize("changes", [False, True])
def test_residuals_ask_for_a_refit(changes):
    """It is served at the next checkpoint, which is round 256."""
    before, after = rounds_of(TRUE, 200), rounds_of(-TRUE if changes else TRUE, 100, seed=1)
    agent = eqx.tree_at(lambda agent: agent.learner.graph.growth, agent_with(), jnp.float32(1e9))
    refitted = learned(agent, *map(np.concatenate, zip(before, after, strict=True)), EVERYTHING)[1]
    assert (np.flatnonzero(refitted[128:]) + 129).tolist() == [256] * changes
