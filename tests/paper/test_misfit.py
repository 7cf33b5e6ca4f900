"""The paper's agent where a signal does not add to its node one for one."""

import jax
import jax.numpy as jnp
import numpy as np

import ssem_jax as ssem

EFFECT = np.random.default_rng(0).uniform(0, 1, (6, 6)) * np.linspace(0.1, 1, 6)


def in_other_units(key, x):
    """Each signal of about 50 moves every node by about 1."""
    z = x * jax.random.uniform(key, (6,), minval=30, maxval=70)
    return z, jnp.tanh(EFFECT @ z / 100)


def as_the_model_says(key, x):
    z = x * jax.random.uniform(key, (6,), minval=30, maxval=70)
    return z, z.at[1].add(0.8 * z[0])


def played(respond):
    world = ssem.environment(respond, n_arms=6, choose=2, samples=64)
    agent = ssem.make_agent("jo:degree=2", world.task)
    run, trace = ssem.advance(agent, world, ssem.start(jax.random.key(0), agent, world), rounds=200)
    return agent.learner.misfit(run.agent.belief)[0], trace


def test_a_graph_that_does_not_fit_gives_way_to_the_payoffs():
    misfit, trace = played(in_other_units)
    assert misfit
    assert trace.ok.all()
    assert trace.last_tenth < 0.03 < 0.2 < (trace.regret / trace.best)[:18].mean()  # the opening is random


def test_one_that_fits_is_kept():
    misfit, trace = played(as_the_model_says)
    assert not misfit
    assert trace.x[-20:, 0].all()
