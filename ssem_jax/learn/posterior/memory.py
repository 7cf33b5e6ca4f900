"""A bounded store of rounds. Sums would not do: the dictionary moves with the data, and rows have gaps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import fixed_uniform, matmul, sum_along_rows, with_row, zeros_like_result
from ssem_jax.control.loops import repeat
from ssem_jax.model import Wiring
from ssem_jax.model.feedback import Feedback
from ssem_jax.model.wiring import observation_weight
from ssem_jax.protocols.search import top
from ssem_jax.record import Record

_BLOCK = 64
_SLIP = 5.0  # times the next largest value; a mixed-up unit is out by 10, 60 or 1,000


class Rows(Record):
    """Rounds along the last axis. A missing value is NaN, and an empty place has `born` -1."""

    exposure: Float[Array, "arms rows"]
    z: Float[Array, "arms rows"]
    y: Float[Array, "graph_nodes rows"]
    context: Float[Array, "graph_nodes rows"]
    past: Float[Array, "lags nodes rows"] | None
    born: Int[Array, " rows"]
    payoff: Float[Array, " rows"]  # where it was observed apart from `y`
    signature: Float[Array, " rows"]  # the same for the same choice
    novelty: Float[Array, " rows"]  # 1 for a set's first round, and less for later ones; 0 once it has been fitted

    @property
    def filled(self) -> Bool[Array, " rows"]:
        return self.born >= 0

    def signals(self) -> tuple[Float[Array, "arms rows"], Float[Array, "arms rows"]]:
        """Each `b`, and what it counts for."""
        observed = (self.exposure != 0) & ~jnp.isnan(self.z) & self.filled
        b = jnp.where(observed, self.z, 0) / jnp.where(observed, self.exposure, 1)
        return b, jnp.where(observed, observation_weight(self.exposure), 0)


def no_rows(wiring: Wiring, n_arms: int, capacity: int) -> Rows:
    nodes = wiring.n_nodes(n_arms)
    per_arm = jnp.zeros((n_arms, capacity))
    per_node = jnp.zeros((nodes + wiring.payoff_node, capacity))
    past = jnp.zeros((wiring.lags, nodes, capacity)) if wiring.lags else None
    return Rows(per_arm, per_arm, per_node, per_node, past, jnp.full(capacity, -1, jnp.int32), *[per_arm[0]] * 3)


def known_y(wiring: Wiring, feedback: Feedback) -> Float[Array, " nodes"]:
    """NaN where it was not seen."""
    if feedback.y is None:
        return jnp.full(wiring.n_nodes(len(feedback.x)), jnp.nan, float)
    return jnp.where(feedback.usable_y, feedback.y, jnp.nan)


def as_row(
    wiring: Wiring, feedback: Feedback, past: Float[Array, "lags nodes"] | None, now: Int[Array, ""], earlier: Rows
) -> Rows:
    """One round, with `y` as the graph's edges see it."""
    exposure = wiring.exposure(feedback.x)
    z = jnp.where(exposure == 0, 0, feedback.known_z)
    y = known_y(wiring, feedback)
    if wiring.hard and wiring.routing is None:  # a node that was set shows its signal
        z = jnp.where(jnp.isnan(z) & (feedback.x > 0), y, z)
    total = as_float(np.nan if feedback.payoff is None else feedback.payoff)
    total = jnp.where(jnp.isfinite(total), total, jnp.nan)
    if wiring.payoff_node:
        y = jnp.append(y, total)
    if wiring.inside:
        y += wiring.drive(z)
    context = jnp.zeros_like(y) if feedback.context is None else wiring.padded(feedback.context)
    y, context = jnp.where(jnp.isfinite(context), y, jnp.nan), jnp.where(jnp.isfinite(context), context, 0)
    born = now if feedback.round is None else feedback.round
    signature = _signature(feedback.x)
    novelty = 1 / (1 + as_float(earlier.signature == signature).sum()) ** 2
    row = Rows(exposure, z, y, context, past, jnp.where(feedback.present, born, -1), total, signature, novelty)
    return jax.tree.map(lambda part: part[..., None], row)


def _signature(x: Shaped[Array, " arms"]) -> Float[Array, ""]:
    """A whole number above 0, which differs between sets but for chance. Doses within about a tenth count as one."""
    return (jnp.round(8 * as_float(x)) * as_float(np.round(1e5 * fixed_uniform(len(x))))).sum() + 1


def remember(rows: Rows, row: Rows, place: Int[Array, ""]) -> Rows:
    def stored(store: Array, new: Array) -> Array:
        old = jax.lax.dynamic_slice_in_dim(store, place, 1, -1, allow_negative_indices=False)
        return with_row(store, place, jnp.where(row.filled[0], new, old), -1)

    return jax.tree.map(stored, rows, row)


def rarity(rows: Rows, counted: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """Each round's share in the variation of the choices, which is about one over the rounds of its set.

    An agent that has settled repeats one choice. Its few other rounds are all that it knows of the other arms.
    """
    rounds = jnp.maximum(counted.sum(), 1)
    spread = (rows.exposure - matmul(rows.exposure, counted)[:, None] / rounds) ** 2
    return matmul(1 / (matmul(spread, counted) + 1), spread) + 1 / rounds


def by_worth(rows: Rows, rarity: Float[Array, " rows"]) -> Int[Array, " rows"]:
    """The rarest rounds first, and of those that are alike the latest."""
    recency = (rows.born + 2) / (rows.born.max() + 2)
    worth = jnp.where(rarity > 0, rarity * (1 + 0.01 * recency), recency - 2)
    return top(jax.lax.stop_gradient(worth), len(worth))


def slips(wiring: Wiring, rows: Rows) -> Bool[Array, " rows"]:
    """A round in the wrong unit: most of its signals, or of its nodes, are far beyond those of any other round.

    One signal among ordinary ones is a spike, and stays. So does whatever has happened twice.
    """
    arms = len(rows.z)
    size = jnp.nan_to_num(jnp.abs(jnp.concatenate([rows.z, rows.y - wiring.drive(rows.z)]))) * rows.filled
    others = jnp.where(size < size.max(1, keepdims=True), size, 0)
    is_far = size > _SLIP * others.max(1, keepdims=True)
    is_far &= (sum_along_rows(as_float(others > 0)) > 2)[:, None] & (sum_along_rows(as_float(is_far)) == 1)[:, None]
    is_signal = np.arange(len(size)) < arms
    far_signals, far_nodes = matmul(as_float(np.stack([is_signal, ~is_signal])), as_float(is_far))
    signals = matmul(jnp.ones(arms), as_float(size[:arms] > 0))
    most_signals = 2 * far_signals > signals
    most_nodes = 2 * far_nodes > jnp.maximum(len(rows.y), 2)
    return (most_signals & (far_signals > 1)) | (most_nodes & (most_signals | (far_signals == 0)))


def surges(rows: Rows) -> Bool[Array, " rows"]:
    """Rounds in which several signals, and most, are far beyond their arms' usual size, however often that happens.

    They may be real or in the wrong unit, so they count for the signals. But their noise may have grown with them,
    and a few would then decide every edge.
    """
    size = jnp.nan_to_num(jnp.abs(rows.z)) * (rows.filled & (jnp.abs(rows.exposure) >= 1))
    is_signal = size > 0
    log_size = jnp.log(jnp.where(is_signal, size, 1))
    usual = jnp.exp(sum_along_rows(log_size) / jnp.maximum(sum_along_rows(as_float(is_signal)), 1))
    is_far = size > 2 * _SLIP * usual[:, None]
    far_signals, signals = matmul(jnp.ones(len(size)), as_float(jnp.stack([is_far, is_signal])))
    return 2 * far_signals > jnp.maximum(signals, 2)


class Blocks(eqx.Module):
    """Work on the store goes by blocks of rounds, and stops at the last block in use: most refits come early."""

    used: Int[Array, ""]
    size: int = eqx.field(static=True)
    most: int = eqx.field(static=True)

    def __init__(self, in_use: Bool[Array, " rows"]) -> None:
        self.size = _BLOCK if len(in_use) % _BLOCK == 0 else len(in_use)
        self.most = len(in_use) // self.size
        self.used = jnp.where(in_use, np.arange(len(in_use), dtype=np.int32) // self.size + 1, 0).max()

    def over(self, function: Callable[..., tuple[Any, Any]], *per_row: Any) -> tuple[Any, Any]:
        """`function` of each block gives two results. The first are joined along the last axis, and the second summed.

        Blocks that are not in use give zeros.
        """

        def add(block: Array, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
            parts, terms = function(*self._cut(block, per_row))
            joined = jax.tree.map(lambda whole, part: with_row(whole, block * self.size, part, -1), so_far[0], parts)
            return joined, jax.tree.map(jnp.add, so_far[1], terms)

        function = jax.jit(function)  # so that finding its shapes does not trace it twice
        parts, sums = zeros_like_result(lambda: function(*self._cut(self.used, per_row)))
        joined = jax.tree.map(lambda part: jnp.zeros((*part.shape[:-1], self.most * self.size), part.dtype), parts)
        return repeat(self.used, add, (joined, sums), self.most)

    def _cut(self, block: Int[Array, ""], per_row: Any) -> Any:
        cut = partial(jax.lax.dynamic_slice_in_dim, axis=-1, allow_negative_indices=False)
        return jax.tree.map(lambda part: cut(part, block * self.size, self.size), per_row)
