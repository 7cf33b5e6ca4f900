"""The residual network against the exact solver, and its series against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
from paper.compiling import run

from ssem_jax import Graph, Model, signals
from ssem_jax.model.network_solver import Network
from ssem_jax.score.expansion import expand
from ssem_jax.score.network_series import NetworkSeries

KEY = jax.random.key(0)


def test_the_network_solves_a_loop_and_its_series_is_its_own():
    graph = Graph.from_terms(2, source=[0, 1], target=[1, 0], kind=["quadratic", "tanh"], weight=[0.4, -0.3])
    model, centre = Model(graph, signals.uniform([0, 0], 1)), jnp.array([0.4, 0.6])

    def train(training, unseen):
        untrained = Network.untrained(KEY, 2, hidden=8, blocks=2)
        network = untrained.trained(KEY, graph, training)
        table = expand(model, np.ones((1, 2)), centre[None], degree=2, variables=2, solver=NetworkSeries(network))
        value, slope = jax.value_and_grad(payoff := lambda z: network(z[:, None]).sum())(centre)
        curvature = jax.jacfwd(jax.jacfwd(payoff))(centre)[np.triu_indices(2)] / np.array([2, 1, 2])
        return network(unseen), table[:, 0], jnp.concatenate([value[None], slope, curvature])

    training, z = np.random.default_rng(0).random((2, 2, 512))
    found, table, expected = run(train, training, z)
    y = z
    for _ in range(50):
        y = z + np.array([-0.3 * np.tanh(y[1]), 0.4 * y[0] ** 2])
    assert np.linalg.norm(found - y) < 0.01 * np.linalg.norm(y) < 0.1 * np.linalg.norm(z - y)
    np.testing.assert_allclose(table, expected, atol=1e-5)


def test_the_network_states_the_precision_of_its_products():
    text = jax.jit(lambda drive: Network.untrained(KEY, 2)(drive)).lower(jnp.ones((2, 5))).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert [("HIGHEST" in line) for line in products] == [True] * 3
