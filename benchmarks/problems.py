"""Variations on the unfiltered `sine` and `quadratic-tanh` presets. Each takes a key and gives an instance."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import ssem_jax as ssem
from ssem_jax.simulation.presets import PRESETS, Recipe, draw_model, draw_signals, draw_weights

SINE, CURVED = PRESETS["sine-unfiltered"], PRESETS["quadratic-tanh"]

sine_model = eqx.filter_jit(draw_model)


def random(key: jax.Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def weights_of(key: jax.Array, recipe: Recipe = SINE) -> np.ndarray:
    return np.array(draw_weights(recipe, key))


def signals_of(key: jax.Array, recipe: Recipe = SINE) -> ssem.signals.Laws:
    return draw_signals(recipe, jax.random.fold_in(key, 1))


def graph_of(weights: np.ndarray, basis: Any = SINE.kinds, *, cyclic: bool = False, **more: Any) -> ssem.Graph:
    return ssem.Graph.from_dense(ssem.basis(basis), jnp.asarray(weights), cyclic=cyclic, **more)


def noisy(model: ssem.Model, **options: Any) -> ssem.Problem:
    return ssem.Problem(model, **{"choose": 6, "basis": SINE.kinds, "noise_z": 0.02, "noise_y": 0.01, **options})


def negative_edges(key: jax.Array) -> ssem.Problem:
    """Half of the edges are negative."""
    weights = weights_of(key)
    return noisy(ssem.Model(graph_of(weights * random(key).choice([-1, 1], weights.shape)), signals_of(key)))


def cycles(key: jax.Array) -> ssem.Problem:
    """Three edges of a linear and tanh DAG are also run backwards. The loops' gain is kept under 0.8."""
    recipe = replace(CURVED, kinds=("linear", "tanh"), density=0.25)
    weights, draws = weights_of(key, recipe), random(key)
    for target, source, kind in draws.permutation(np.argwhere(weights))[:3]:
        weights[source, target, kind] = draws.uniform(0.3, 0.6)
    weights *= min(1, 0.8 / max(np.abs(np.linalg.eigvals(weights.sum(2))).max(), 1e-9))
    return noisy(ssem.Model(graph_of(weights, recipe.kinds, cyclic=True), signals_of(key)), basis=recipe.kinds)


def model_noise(key: jax.Array) -> ssem.Problem:
    """Every node has model noise with deviation 0.1, about that of the signals."""
    return noisy(ssem.Model(graph_of(weights_of(key)), signals_of(key), noise=0.1))


def _shaped_signals(key: jax.Array, shape: np.ndarray) -> ssem.Problem:
    laws = signals_of(key)
    values = laws.centre[:, None] + laws.spread[:, None] * np.sort((shape - shape.mean()) / shape.std())
    return noisy(ssem.Model(graph_of(weights_of(key)), ssem.signals.Quantiles(values)))


def skewed_signals(key: jax.Array) -> ssem.Problem:
    """Exponential signals with the preset's means and deviations."""
    return _shaped_signals(key, -np.log((np.arange(128) + 0.5) / 128))


def two_peaked_signals(key: jax.Array) -> ssem.Problem:
    peak = np.linspace(-0.3, 0.3, 64)
    return _shaped_signals(key, np.concatenate([peak - 1, peak + 1]))


def u_shaped_signals(key: jax.Array) -> ssem.Problem:
    return _shaped_signals(key, np.cos(np.linspace(0, np.pi, 128)))


def other_shapes(key: jax.Array, basis: Any = SINE.kinds) -> ssem.Problem:
    """Edges are thresholds, steps, saturations and slower waves, while agents are told linear and sine."""
    shapes = (
        ssem.scaled("hinge", shift=0.4, scale=0.4)
        + ssem.scaled("tanh", shift=[0.5, 0], scale=[0.15, 0.25])
        + ssem.scaled("sine", scale=1.3)
    )
    weights = weights_of(key, replace(SINE, kinds=("linear",) * shapes.size))
    return noisy(ssem.Model(graph_of(weights, shapes), signals_of(key)), basis=basis)


def no_basis(key: jax.Array) -> ssem.Problem:
    return other_shapes(key, basis=None)


def no_edges(key: jax.Array) -> ssem.Problem:
    return noisy(ssem.Model(graph_of(0 * weights_of(key)), signals_of(key)))


def large(key: jax.Array, nodes: int = 200, choose: int = 10) -> ssem.Problem:
    """Two edges per node on average."""
    return noisy(sine_model(replace(SINE, n_nodes=nodes, density=4 / (nodes - 1)), key), choose=choose)


def changing(key: jax.Array, what: str, at: int = 500, **options: Any) -> ssem.Problem:
    """An instance of `sine` whose graph or signals become another instance's."""
    before, other = ssem.preset("sine", key), ssem.preset("sine", jax.random.fold_in(key, 1 << 20)).model
    after = eqx.tree_at(lambda model: getattr(model, what), before.model, getattr(other, what))
    return noisy(before.model, changes={at: after}, noise_y=before.noise_y, **options)


HARD = {
    "Negative edges": negative_edges,
    "Cycles": cycles,
    "Model noise": model_noise,
    "Skewed signals": skewed_signals,
    "Two-peaked signals": two_peaked_signals,
    "Edges outside the given basis": other_shapes,
    "The same, with no basis given": no_basis,
    "No edges": no_edges,
}


class Unlike(eqx.Module):
    """A `sine` or `products` model, bent in a way that no model here can follow."""

    model: ssem.Model
    table: jax.Array
    how: str = eqx.field(static=True)

    def __call__(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        own, common, on_z, on_y = jax.random.normal(key, (4, len(x)))
        shock = 0.9 * common[0] * jnp.sign(self.table[0]) + 0.44 * own if self.how == "correlated" else own
        b = self.model.signals.centre + 2 * self.model.signals.spread * shock  # type: ignore[attr-defined]
        if self.how == "crowding":
            b *= 1 - 0.15 * (self.table @ x)
        y = self.model.respond(1.0 * x, b).y
        if self.how == "hidden":
            y += 0.15 * jnp.tanh(self.table @ x) + 0.1 * common[0]
        if self.how == "unrelated":
            y = 0.4 + 0.1 * (self.table @ x) + 0.1 * jnp.sin(self.table.T @ x) + 0.15 * common
        return x * b + 0.02 * on_z, y + 0.01 * on_y


def unlike(key: jax.Array, how: str) -> ssem.Environment:
    model = ssem.preset("products", key).model
    table = jnp.asarray(random(key).normal(size=(9, 9)), float)
    return ssem.environment(Unlike(model, table, how), n_arms=9, choose=4)


OUTSIDE = {
    "Arms are strongly correlated": partial(unlike, how="correlated"),
    "Signals change with the set": partial(unlike, how="crowding"),
    "Choices act past the graph, and so does a common shock": partial(unlike, how="hidden"),
    "`y` has nothing to do with `z`": partial(unlike, how="unrelated"),
}


def _spiking(means: jax.Array, key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    noise_key, spike_key = jax.random.split(key)
    spike = 10 * (np.arange(5) == 3) * jax.random.bernoulli(spike_key, 0.1)
    z = x * (means + 0.1 * jax.random.normal(noise_key, x.shape) + spike)
    return z, z


def rare_spikes(key: jax.Array) -> ssem.Environment:
    """The best arm looks poor, but for a spike in a tenth of its rounds."""
    means = jnp.asarray(random(key).uniform(0.6, 1.2, 5)).at[3].set(0.4)
    expected = jax.tree_util.Partial(jnp.dot, means.at[3].add(1))
    return ssem.environment(jax.tree_util.Partial(_spiking, means), n_arms=5, choose=2, expected=expected)
