"""A bounded store of rounds. Sums would not do: the dictionary moves with the data, and rows have gaps."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.checks import as_float
from ssem_jax.model import Wiring
from ssem_jax.model.feedback import Feedback


class Rows(eqx.Module):
    """Rounds along the last axis. A missing value is NaN, and an empty place has `born` -1."""

    exposure: Float[Array, "arms rows"]
    z: Float[Array, "arms rows"]
    y: Float[Array, "graph_nodes rows"]
    context: Float[Array, "graph_nodes rows"]
    past: Float[Array, "lags nodes rows"]
    born: Int[Array, " rows"]

    @property
    def filled(self) -> Bool[Array, " rows"]:
        return self.born >= 0


def no_rows(wiring: Wiring, n_arms: int, capacity: int) -> Rows:
    nodes = wiring.n_nodes(n_arms)
    per_arm, per_node = jnp.zeros((n_arms, capacity)), jnp.zeros((nodes + wiring.payoff_node, capacity))
    past = jnp.zeros((wiring.lags, nodes, capacity))
    return Rows(per_arm, per_arm, per_node, per_node, past, jnp.full(capacity, -1, jnp.int32))


def as_row(wiring: Wiring, feedback: Feedback, past: Float[Array, "lags nodes"], now: Int[Array, ""]) -> Rows:
    """One round, with `y` as the graph's edges see it."""
    exposure = wiring.exposure(feedback.x)
    z = jnp.where(exposure == 0, 0, jnp.where(feedback.usable_z, feedback.z, jnp.nan))
    y = jnp.where(feedback.usable_y, feedback.y, jnp.nan)
    if wiring.payoff_node:
        total = as_float(feedback.payoff)
        y = jnp.append(y, jnp.where(jnp.isfinite(total), total, jnp.nan))
    if wiring.inside:
        y += wiring.drive(z)
    context = jnp.zeros_like(y) if feedback.context is None else wiring.padded(feedback.context)
    y, context = jnp.where(jnp.isfinite(context), y, jnp.nan), jnp.where(jnp.isfinite(context), context, 0)
    born = now if feedback.round is None else feedback.round
    row = Rows(exposure, z, y, context, past, jnp.where(feedback.present, born, -1))
    return jax.tree.map(lambda part: part[..., None], row)


def remember(rows: Rows, row: Rows, *, keep_rare: bool, since: Int[Array, ""]) -> Rows:
    """Store `row` in place of the oldest, or of the most ordinary.

    An agent that has settled repeats one choice. Its few other rounds are all that it knows of the other arms.
    Rounds from before the last change, at `since`, go first however rare they are.
    """
    worth = as_float(rows.born)
    if keep_rare:
        usual = rows.exposure.mean(1, keepdims=True)
        spread = (rows.exposure - usual) ** 2
        rarity = (spread / (spread.sum(1, keepdims=True) + 1)).sum(0) + 1 / len(worth)
        worth = jnp.where(rows.born >= since, rarity * (1 + 0.01 * worth / (worth.max() + 2)), worth - since)
    place = jnp.argmin(worth)
    return jax.tree.map(
        lambda store, new: store.at[..., place].set(jnp.where(row.filled[0], new[..., 0], store[..., place])), rows, row
    )
