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


def replay(model: Model, rows: Rows, blocks: Blocks) -> Replay:
    """`rows` has no gap in its inputs. Each figure is the mean of an antithetic pair of draws."""
    assert model.noise is not None
    arms = model.n_arms
    cells = np.argsort(fixed_uniform(arms + len(model.noise), blocks.size))
    u = (cells[:arms] + 0.5) / blocks.size
    drawn = model.signals.quantile(as_float(np.concatenate([u, 1 - u], 1)))
    normal = normal_midpoints(blocks.size)[cells[arms:]]
    noise = model.noise[:, None] * as_float(np.concatenate([normal, -normal] * 2, 1))

    def of_block(rows: Rows) -> tuple[Replay, None]:
        own = rows.z / jnp.where(rows.exposure != 0, rows.exposure, 1)
        b = jnp.concatenate([own, own, drawn], 1)
        exposure = jnp.tile(rows.exposure, 4)
        past = None if rows.past is None else jnp.tile(rows.past, 4)
        outcome = model.respond(exposure, b, outside=jnp.tile(rows.context, 4) + noise, past=past, effort="sweeps")
        y = outcome.y + model.wiring.drive(exposure * b)[: model.n_nodes] if model.wiring.inside else outcome.y
        found = jnp.where(outcome.ok, jnp.concatenate([y, outcome.total[None]]), jnp.nan)
        first, second, third, fourth = jnp.split(found, 4, 1)
        with_own = (first + second) / 2
        return Replay(with_own[: len(rows.y)], with_own[-1], (third[-1] + fourth[-1]) / 2), None

    return blocks.over(of_block, rows)[0]
