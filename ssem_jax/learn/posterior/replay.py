"""What a model makes of the stored rounds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import fixed_uniform
from ssem_jax.learn.posterior.memory import Blocks, Rows
from ssem_jax.model import Model
from ssem_jax.model.signals import normal_midpoints


class Replay(NamedTuple):
    """NaN where the model has no solution."""

    y: Float[Array, "graph_nodes rows"]  # from each round's own signals
    total: Float[Array, " rows"]  # the payoff, likewise
    usual: Float[Array, " rows"]  # the payoff of the same choice, with signals drawn from their laws


def replay(model: Model, rows: Rows, error: Float[Array, "arms rows"], blocks: Blocks) -> Replay:
    """`rows` has no gap in its inputs. Each figure is the mean of an antithetic pair of draws.

    A guess at a signal varies less than the signal, which a curved edge turns into bias. So its `error` is drawn too.
    """
    assert model.noise is not None
    arms = model.n_arms
    shape = (arms + len(model.noise), blocks.most, blocks.size)
    cells = np.argsort(fixed_uniform(*shape)).reshape(shape[0], -1)  # each block has every cell once
    u = as_float((cells[:arms] + 0.5) / blocks.size)
    normal = as_float(normal_midpoints(blocks.size)[cells])
    signals = model.signals
    deviation = model.noise[:, None]

    def of_block(rows: Rows, error: Array, u: Array, normal: Array) -> tuple[Replay, None]:
        drawn = signals.quantile(jnp.concatenate([u, 1 - u], 1))
        on_arms, on_nodes = jnp.split(normal, [arms])
        noise = deviation * jnp.concatenate([on_nodes, -on_nodes] * 2, 1)
        own = rows.z / jnp.where(rows.exposure != 0, rows.exposure, 1)
        b = jnp.concatenate([own + error * on_arms, own - error * on_arms, drawn], 1)
        exposure = jnp.tile(rows.exposure, 4)
        past = None if rows.past is None else jnp.tile(rows.past, 4)
        outcome = model.respond(exposure, b, outside=jnp.tile(rows.context, 4) + noise, past=past, effort="sweeps")
        y = outcome.y + model.wiring.drive(exposure * b)[: model.n_nodes] if model.wiring.inside else outcome.y
        found = jnp.where(outcome.ok, jnp.concatenate([y, outcome.total[None]]), jnp.nan)
        first, second, third, fourth = jnp.split(found, 4, 1)
        with_own = (first + second) / 2
        return Replay(with_own[: len(rows.y)], with_own[-1], (third[-1] + fourth[-1]) / 2), None

    return blocks.over(of_block, rows, error, u, normal)[0]
