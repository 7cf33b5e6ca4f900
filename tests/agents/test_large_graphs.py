"""What the default agent does only past 50 nodes."""

import jax
import jax.numpy as jnp
import numpy as np

import ssem_jax as ssem
from ssem_jax.learn.posterior.siblings import observation_noise
from ssem_jax.protocols.limits import Limits
from ssem_jax.search.automatic import automatic_search

KEY = jax.random.key(0)


def test_a_sibling_does_not_pass_for_a_noisy_parent():
    """Node 0 feeds 1 and 2 steeply, so each of those shows it better than its own reading."""
    nodes, rounds, rng = 51, 256, np.random.default_rng(0)
    x = np.zeros((rounds, nodes), bool)
    x[:, 0] = True
    x[np.arange(rounds), rng.integers(5, nodes, rounds)] = True
    # Each child is tried once, beside an arm whose false edge could explain that round away.
    x[:2, :5] = [[0, 1, 0, 1, 0], [0, 0, 1, 0, 1]]
    z = x * rng.normal(0.5, 0.15, x.shape)
    y = z.copy()
    y[:, 1:3] += 0.7 * np.sin(2 * np.pi * z[:, :1])
    seen = ssem.Feedback(x, z + x * rng.normal(0, 0.02, x.shape), y + rng.normal(0, 0.01, x.shape))
    learner = ssem.Posterior(ssem.Task(nodes, 3, basis=["linear", "sine"]), memory=rounds, additive=True, check=False)

    def learn(belief, round):
        return learner.update(round[0], belief, round[1])[0], None

    belief = jax.jit(lambda: jax.lax.scan(learn, learner.init(KEY), (jax.random.split(KEY, rounds), seen))[0])()
    assert np.argwhere(learner.model(belief).graph.adjacency[:3, :3]).tolist() == [[1, 0], [2, 0]]


def test_only_what_no_child_inherits_is_taken_off_a_reading():
    residual = np.tile(np.float32([0.1, -0.1]), (3, 50))
    weight = np.ones_like(residual)
    residual[0, 0] = 5  # an edge that the graph lacks
    weight[1, 0] = 0  # a round in which the node was set
    noise = observation_noise(residual, weight, np.array([0, 0.0025, 0.02]))
    expected = residual * [[1], [0.75], [0]]
    expected[:2, 0] = 0
    np.testing.assert_allclose(noise, expected, atol=1e-6)


def test_warm_searches_over_many_arms_leave_the_leaders_hill():
    """The first six arms are a local optimum. The last six are better, but only once three of them are in."""
    limits = Limits(100, 6)
    search = automatic_search(limits)

    def score(x):
        near, far = x[:, :6].sum(1), x[:, -6:].sum(1)
        return 0.1 * near**2 + 0.11 * far**2 + 0.02 * far

    def again(leaders, key):
        return search(key, score, limits, start=leaders).x[:2], None

    start = jnp.tile(jnp.arange(100) < 6, (2, 1))
    leaders = jax.jit(lambda: jax.lax.scan(again, start, jax.random.split(KEY, 40))[0])()
    assert np.flatnonzero(leaders[0]).tolist() == list(range(94, 100))
