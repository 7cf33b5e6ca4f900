"""Running estimates of each arm's signal law."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.arrays import sum_of_rows
from ssem_jax.learn.fit.sums import Compensated
from ssem_jax.model import signals
from ssem_jax.protocols.forgetting import Forgetting, Window
from ssem_jax.record import Record

_ROWS_BEFORE_WATCHING = 20
_WATCH_MARGIN = 1.2  # the mean and the deviation are estimates themselves


class Reading(Record):
    """What one round showed of the signals, or many along a first axis."""

    b: Float[Array, "*rounds arms"]
    seen: Bool[Array, "*rounds arms"]
    played: Bool[Array, "*rounds arms"]
    present: Bool[Array, "*rounds"]
    round: Int[Array, "*rounds"]


class MomentState(Record):
    """`sums` has a row per power of `b - centre` from 0 up, then one for each arm's plays and one for the rounds."""

    centre: Float[Array, " arms"]
    sums: Compensated
    extent: Float[Array, "2 arms"]
    levels: Float[Array, "2 arms levels"] | None  # values and their weights
    recent: Reading | None
    slot: Int[Array, ""]
    watch: Any

    @property
    def count(self) -> Float[Array, " arms"]:
        return self.sums.value[0]

    @property
    def plays(self) -> Float[Array, " arms"]:
        return self.sums.value[-2]

    @property
    def rounds(self) -> Float[Array, ""]:
        return self.sums.value[-1, 0]

    @property
    def moments(self) -> Float[Array, "orders arms"]:
        return jnp.pad(
            self.sums.value[1:-2] / jnp.where(self.count > 0, self.count, 1), ((1, 0), (0, 0)), constant_values=1
        )

    @property
    def mean(self) -> Float[Array, " arms"]:
        return self.centre + self.moments[1]

    @property
    def variance(self) -> Float[Array, " arms"]:
        return jnp.maximum(self.moments[2] - self.moments[1] ** 2, 0)

    def law(self) -> signals.Laws:
        """The histogram if one is kept, or else a normal law."""
        if self.levels is None:
            return signals.normal(self.mean, jnp.sqrt(self.variance))
        values, weights = self.levels
        weights = jnp.where(weights.sum(1, keepdims=True) > 0, weights, 1)
        chances = weights / weights.sum(1, keepdims=True)
        # The histogram forgets only roughly under a window; the mean is exact.
        return signals.discrete(values + (self.mean - (values * chances).sum(1))[:, None], chances)


class Moments(eqx.Module):
    """Moments up to `degree`, at least 2, and a histogram of `levels` values if that is not 0."""

    n_arms: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    drift: Forgetting | None

    def init(self, centre: Float[Array, " arms"]) -> MomentState:
        arms, recent = self.n_arms, None
        if isinstance(self.drift, Window):
            never = jnp.zeros((self.drift.rounds, arms), bool)
            recent = Reading(jnp.zeros(never.shape), never, never, never[:, 0], jnp.zeros(len(never), jnp.int32))
        return MomentState(
            centre,
            Compensated.of(jnp.zeros((self.degree + 3, arms))),
            jnp.zeros((2, arms)) + jnp.array([[jnp.inf], [-jnp.inf]]),
            jnp.zeros((2, arms, self.levels)) if self.levels else None,
            recent,
            jnp.int32(0),
            None if self.drift is None else self.drift.init(arms),
        )

    def update(self, state: MomentState, reading: Reading, now: Int[Array, ""]) -> tuple[MomentState, Bool[Array, ""]]:
        """Also says whether some arm's law has changed."""
        changed, kept, weight = jnp.bool(False), jnp.ones(()), jnp.ones(())
        if isinstance(self.drift, Window):
            kept -= 1 / self.drift.rounds
        elif self.drift is not None and self.drift.fades:
            kept, weight = self.drift.weight(jnp.int32(1)), self.drift.weight(now - reading.round)
        elif self.drift is not None:
            state, restarted = self._watch(self.drift, state, reading)
            changed, kept = restarted.any(), 1.0 - restarted
        if state.recent is None:
            sums = state.sums if self.drift is None else state.sums.times(self._fading(kept))
            state = replace(state, sums=sums.plus(weight * self._summands(state.centre, reading)))
        else:
            state = self._slide(state, reading, now)
        low, high = state.extent
        extent = jnp.where(
            reading.seen, jnp.stack([jnp.minimum(low, reading.b), jnp.maximum(high, reading.b)]), state.extent
        )
        levels = state.levels
        if levels is not None:
            levels = jax.vmap(_insert, (1, 0, 0), 1)(
                levels.at[1].multiply(kept[..., None]), reading.b, weight * reading.seen
            )
        return replace(state, extent=extent, levels=levels), changed

    def recentred(self, state: MomentState, centre: Float[Array, " arms"]) -> MomentState:
        """The same estimates about another centre, by the binomial theorem."""
        orders = range(self.degree + 1)
        shifts = jnp.stack([(state.centre - centre) ** p for p in orders])
        binomials = np.array([[math.comb(p, k) for k in orders] for p in orders], shifts.dtype)
        gaps = np.abs(np.subtract.outer(orders, orders))
        moved = sum_of_rows(binomials.T[..., None] * shifts[gaps] * state.sums.value[:-2, None])
        return replace(
            state, centre=centre, sums=Compensated(jnp.concatenate([moved, state.sums.value[-2:]]), state.sums.lost)
        )

    def unplayed(self, state: MomentState, flag: Bool[Array, ""]) -> MomentState:
        """If `flag`, forget the plays, so that the external bound asks for data on the graph again."""
        return replace(state, sums=state.sums.times(jnp.ones((self.degree + 3, 1)).at[-2].set(1.0 - flag)))

    def _summands(self, centre: Float[Array, " arms"], reading: Reading) -> Float[Array, "rows arms"]:
        powers = [jnp.where(reading.seen, (reading.b - centre) ** p, 0) for p in range(self.degree + 1)]
        return jnp.stack([*powers, reading.played, jnp.broadcast_to(reading.present, centre.shape)])

    def _fading(self, kept: Float[Array, "*arms"]) -> Array:
        """A discount fades every row; a restarted arm leaves the number of rounds alone."""
        return kept if kept.ndim == 0 else jnp.ones((self.degree + 3, self.n_arms)).at[:-1].set(kept)

    def _slide(self, state: MomentState, reading: Reading, now: Int[Array, ""]) -> MomentState:
        assert isinstance(self.drift, Window)
        recent = jax.tree.map(lambda kept, new: kept.at[state.slot].set(new), state.recent, reading)
        summands = jax.vmap(self._summands, (None, 0))(state.centre, recent)
        sums = jnp.tensordot(self.drift.weight(now - recent.round), summands, 1, precision="highest")
        return replace(state, recent=recent, slot=(state.slot + 1) % self.drift.rounds, sums=Compensated.of(sums))

    def _watch(self, drift: Forgetting, state: MomentState, reading: Reading) -> tuple[MomentState, Array]:
        spread = _WATCH_MARGIN * jnp.sqrt(state.variance) + 1e-4 * jnp.abs(state.mean) + 1e-20
        judged = reading.seen & (state.count >= _ROWS_BEFORE_WATCHING)
        watch, changed = drift.watch(state.watch, (reading.b - state.mean) / spread, judged)
        return replace(state, watch=watch), changed


def _insert(levels: Float[Array, "2 levels"], b: Float[Array, ""], weight: Float[Array, ""]) -> Array:
    """Add a level, then merge the two whose merging loses the least variance. Empty levels go first."""
    values, weights = jnp.append(levels[0], b), jnp.append(levels[1], weight)
    joint = weights[:, None] + weights
    share = weights / jnp.where(joint > 0, joint, 1)
    loss = jnp.where(
        jnp.tri(len(values), dtype=bool), jnp.inf, weights[:, None] * share * (values[:, None] - values) ** 2
    )
    first, second = jnp.divmod(jnp.argmin(loss), len(values))
    merged = jnp.stack([values[first] + share[first, second] * (values[second] - values[first]), joint[first, second]])
    both = jnp.stack([values, weights]).at[:, first].set(merged)
    return both.at[:, second].set(both[:, -1])[:, :-1]
