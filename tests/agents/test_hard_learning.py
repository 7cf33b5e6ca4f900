"""Learners and agents under hard interventions, on rounds of a mutilated graph that NumPy simulates."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import ssem_jax as ssem
from ssem_jax.protocols.agent import Decision
from ssem_jax.protocols.policy import spare

KEY = jax.random.key(0)
HARD = ssem.Wiring(hard=True, offsets=True)
TASK = ssem.Task(3, 3, basis="linear", wiring=HARD)


def rounds_of_a_chain():
    """2 -> 0 -> 1, with weights 0.8 and -0.6, and a level of 0.5 at each node."""
    rng = np.random.default_rng(0)
    x = rng.random((3, 256)) < 0.4
    z = x * rng.normal(1, 1, x.shape)
    y = np.where(x, z, rng.normal(0.5, 0.1, x.shape))
    y[0] += ~x[0] * 0.8 * y[2]
    y[1] -= ~x[1] * 0.6 * y[0]
    return ssem.Feedback(x.T, z.T, y.T)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ssem.Posterior(TASK, memory=256, terms=4, additive=True, check=False),
        lambda: ssem.PenalisedFit(TASK, fit="joint", moments=2),
        lambda: ssem.Stepwise(TASK),
    ],
    ids=["Posterior", "PenalisedFit", "Stepwise"],
)
def test_rounds_that_set_a_node_do_not_flatten_its_edges(make):
    learner = make()
    model = learner.model(ssem.fit(KEY, learner, rounds_of_a_chain()))
    assert model.wiring.hard
    assert np.argwhere(model.graph.adjacency).tolist() == [[0, 2], [1, 0]]
    y = model.respond(np.array([0.0, 0.0, 1.0]), np.ones(3), effort="sweeps").y
    np.testing.assert_allclose(y, [1.3, 0.5 - 0.6 * 1.3, 1], atol=0.05)


def test_only_a_node_that_is_seldom_left_alone_is_spared():
    wiring = ssem.Wiring(hard=True, routing=[[1, 1, 0], [0, 0, 1]])
    agent = ssem.ssem_ucb_jo(3, 3, basis="linear", degree=1, wiring=wiring)
    situation = agent.situation(jax.eval_shape(agent.init, KEY))
    belief = jax.tree.map(lambda part: np.full(part.shape, 100, part.dtype), situation.belief)
    situation = replace(situation, belief=replace(belief, unset=np.array([4.0, 5.0])))  # log(102) lies between
    play = jax.vmap(lambda key: spare(key, situation, Decision(np.ones(3, bool))).x)
    x = np.asarray(jax.jit(play)(jax.random.split(KEY, 16)))
    assert np.unique(x, axis=0).tolist() == [[False, False, True], [True, True, True]]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("sem-ucb", "blocks other arms' paths"),
        ("ssem-ucb", "blocks other arms' paths"),
        ("norm", "blocks other arms' paths"),
        ("jo:search=tree", "use search='all'"),
        ("jo:solver=network", "use solver='exact'"),
    ],
)
def test_an_agent_that_cannot_take_it_says_why(spec, message):
    with pytest.raises(ssem.InputError, match=message):
        ssem.make_agent(spec, TASK)


@pytest.mark.parametrize("spec", ["default:check=false", "jo:degree=1", "sem-ucb"])
def test_an_agent_that_learns_from_y_refuses_a_round_without(spec):
    agent = ssem.make_agent(spec, ssem.Task(2, 1, basis="linear"))
    feedback = ssem.Feedback([True, False], payoff=1.0)
    with pytest.raises(ssem.InputError, match="only a payoff"):
        jax.eval_shape(lambda key: agent.update(key, agent.init(key), feedback), KEY)


def test_stepwise_refuses_rounds_without_y():
    with pytest.raises(ssem.InputError, match="only a payoff"):
        ssem.fit(KEY, ssem.Stepwise(TASK), ssem.Feedback(np.eye(3, dtype=bool), payoff=np.ones(3)))
