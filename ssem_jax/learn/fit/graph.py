"""Keeps the statistics of a graph fit up to date, and fits again on demand."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.arrays import with_row
from ssem_jax.control.loops import when
from ssem_jax.learn.fit.design import Design, Row, Weights
from ssem_jax.learn.fit.joint import JointFit
from ssem_jax.learn.fit.regression import mean_square_error
from ssem_jax.learn.fit.sums import Statistics
from ssem_jax.model import Graph
from ssem_jax.model.graph import weakest_in_a_loop
from ssem_jax.protocols.forgetting import Forgetting, Window
from ssem_jax.protocols.learner import Due
from ssem_jax.record import Record

_BUFFER = 128
_CHECKPOINTS_PER_DOUBLING, _LONGEST_WAIT, _LONGEST_WAIT_IN_DRIFT = 16, 128, 8  # powers of two
_SURPRISE_ALLOWED, _SURPRISE_LIMIT = 6.0, 40.0  # in residual variances: per round, and summed past that
_ROWS_BEFORE_WATCHING = 20
_WATCH_MARGIN = 1.5  # residuals vary with the super arm, which is no change of the graph


class Fitted(Record):
    weights: Weights
    intercept: Float[Array, " nodes"]
    noise: Float[Array, " nodes"]  # the residuals' deviation
    count: Float[Array, " nodes"]  # the weight of the rows behind it


class GraphState(Record):
    """Rounds wait in `rows`, where each refit fills their gaps anew, and join `sums` when the buffer is full."""

    fitted: Fitted
    rows: Row
    sums: Statistics | None  # None under a sliding window, whose rows all stay in the buffer
    together: Bool[Array, "nodes sources"]  # both ends of the pair have been seen in one round
    extent: Float[Array, "2 sources"]
    updates: Int[Array, ""]
    summed_at: Int[Array, ""]
    scheduled_at: Int[Array, ""]  # the last refit that the round's number alone decided
    restarted: Int[Array, " nodes"]  # earlier rounds no longer count for the node
    fresh: Float[Array, " nodes"]  # rows since the last fit
    surprise: Float[Array, " nodes"]
    watch: Any


class GraphLearner(eqx.Module):
    """Fits again whenever the rounds have grown by the share `growth`, which is the same for every lane of a batch.

    A node whose own rows have grown that much, or whose residuals are too large, waits for the next checkpoint.
    """

    design: Design
    fit: JointFit
    drift: Forgetting | None
    growth: Float[Array, ""]

    def init(self) -> GraphState:
        design = self.design
        nodes, weights = design.n_nodes, design.start()
        if not self.fit.cycles and design.expert is not None:
            weights = weights.at[:, :nodes].multiply(~weakest_in_a_loop(jnp.abs(weights[:, :nodes]).sum(2))[..., None])
        rows, zeros = design.blank(self._capacity), jnp.zeros(nodes)
        regressions = (len(self.fit.subsets(rows.x)), self.fit.strength.folds, nodes)
        return GraphState(
            Fitted(weights, zeros, zeros, zeros),
            rows,
            None if isinstance(self.drift, Window) else Statistics.empty(regressions, weights[0].size + 1),
            together=jnp.zeros((nodes, design.n_sources), bool),
            extent=jnp.zeros((2, design.n_sources)),
            updates=jnp.int32(0),
            summed_at=jnp.int32(0),
            scheduled_at=jnp.int32(0),
            restarted=jnp.zeros(nodes, jnp.int32),
            fresh=zeros,
            surprise=zeros,
            watch=None if self.drift is None else self.drift.init(nodes),
        )

    def record(self, state: GraphState, row: Row, now: Int[Array, ""]) -> tuple[GraphState, Due, Bool[Array, ""]]:
        """Take one row. Also says what is due, and whether a change was detected."""
        state, changed = self._check_residuals(state, row, now)
        slot = jax.lax.rem(state.updates, jnp.int32(self._capacity))
        rows = jax.tree.map(lambda kept, new: with_row(kept, slot, new, -1), state.rows, row)
        state = replace(state, rows=rows, updates=state.updates + 1, fresh=state.fresh + row.usable)
        updates = state.updates
        scheduled = (updates > (1 + self.growth) * state.scheduled_at) & self.is_checkpoint(state)
        asks = (state.fresh > self.growth * state.fitted.count) | (state.surprise > _SURPRISE_LIMIT)
        due, full = scheduled | ((updates & (self._longest_wait - 1) == 0) & asks.any()), slot == self._capacity - 1
        state = replace(state, scheduled_at=jnp.where(scheduled, updates, state.scheduled_at))
        return state, Due(due | full, due), changed

    def catch_up(self, state: GraphState, now: Int[Array, ""], due: Due) -> GraphState:
        full = due.work & (jax.lax.rem(state.updates, jnp.int32(self._capacity)) == 0)
        return when(due.work, lambda state: self._take_stock(state, now, due.refit, full), state)

    def refit(self, state: GraphState, now: Int[Array, ""]) -> GraphState:
        """Fit now, whatever the schedule says."""
        return self._take_stock(state, now, jnp.bool(True), jnp.bool(False))

    def is_checkpoint(self, state: GraphState) -> Bool[Array, ""]:
        """Costly work waits for one of these rounds, which are the same for every lane."""
        wait = jnp.clip(jax.lax.div(state.updates, jnp.int32(_CHECKPOINTS_PER_DOUBLING)), 1, self._longest_wait)
        power_of_two = 1 << (31 - jax.lax.clz(wait))
        return (state.updates & (power_of_two - 1) == 0) | (self.growth == 0)

    def graph(self, state: GraphState) -> Graph:
        fitted = state.fitted
        return Graph.from_dense(self.design.basis, fitted.weights, intercept=fitted.intercept, cyclic=self.fit.cycles)

    @property
    def _capacity(self) -> int:
        return self.drift.rounds if isinstance(self.drift, Window) else _BUFFER

    @property
    def _longest_wait(self) -> int:
        return _LONGEST_WAIT if self.drift is None else _LONGEST_WAIT_IN_DRIFT

    def _check_residuals(self, state: GraphState, row: Row, now: Array) -> tuple[GraphState, Bool[Array, ""]]:
        fitted = state.fitted
        residual = row.target - fitted.intercept - self.design.incoming(fitted.weights, row.sources)
        judged = row.usable & (fitted.noise > 0) & ~((fitted.weights != 0).any(2) & ~row.seen).any(1)
        standardised = jnp.where(judged, residual / fitted.noise, 0)
        state = replace(state, surprise=jnp.maximum(state.surprise + standardised**2 - _SURPRISE_ALLOWED, 0))
        if self.drift is None or self.drift.fades:
            return state, jnp.bool(False)
        judged &= (fitted.count >= _ROWS_BEFORE_WATCHING) & (row.round >= state.restarted)
        watch, changed = self.drift.watch(state.watch, standardised / _WATCH_MARGIN, judged)
        return replace(
            state,
            watch=watch,
            restarted=jnp.where(changed, now, state.restarted),
            fitted=replace(fitted, count=jnp.where(changed, 0, fitted.count)),
        ), changed.any()

    def _take_stock(self, state: GraphState, now: Array, due: Array, full: Array) -> GraphState:
        rows, design = state.rows, self.design
        sources = design.filled(rows, state.fitted.weights, state.fitted.intercept)
        data = self._summarise(state, sources, now)
        if state.sums is not None:
            kept = state.sums
            if self.drift is not None:
                kept = kept.faded(self.drift.weight(now - state.summed_at) * (state.restarted <= state.summed_at))
            data = kept + data
            state = replace(
                state,
                sums=jax.tree.map(lambda new, old: jnp.where(full, new, old), data, state.sums),
                summed_at=jnp.where(full, now, state.summed_at),
                rows=replace(rows, usable=rows.usable & ~full),
            )
        seen = jnp.where(rows.seen, rows.sources, 0)
        state = replace(
            state,
            together=state.together | (rows.usable[:, None] & rows.seen).any(2),
            extent=jnp.stack([jnp.minimum(state.extent[0], seen.min(1)), jnp.maximum(state.extent[1], seen.max(1))]),
        )
        fitted = when(due, lambda _: self._fit(state, data), state.fitted)
        return replace(state, fitted=fitted, fresh=state.fresh * ~due, surprise=state.surprise * ~due)

    def _summarise(self, state: GraphState, sources: Float[Array, "sources rows"], now: Array) -> Statistics:
        rows = state.rows
        weight = (rows.usable & (rows.round >= state.restarted[:, None])).astype(sources.dtype)
        if self.drift is not None:
            weight *= self.drift.weight(now - rows.round)
        # The golden ratio holds out a quarter of the rounds evenly, without falling in step with any period.
        held_out = rows.round.astype(jnp.uint32) * jnp.uint32(0x9E3779B1) >= jnp.uint32(3 << 30)
        folds = jnp.stack([~held_out, held_out]) if self.fit.strength.folds == 2 else jnp.ones((1, len(held_out)), bool)
        features = self.design.features(sources)
        counted = (self.fit.subsets(rows.x)[:, None] & folds)[:, :, None] * weight
        targets = jnp.broadcast_to(rows.target, counted.shape)

        def of_regression(own: tuple[Array, Array]) -> Statistics:
            target, weight = own
            return Statistics.of(jnp.concatenate([features, target[None]]), weight)

        # One at a time: the weighted rows of all would not stay in cache.
        found = jax.lax.map(of_regression, (jax.lax.collapse(targets, 0, 3), jax.lax.collapse(counted, 0, 3)))
        return jax.tree.map(lambda part: part.reshape(*counted.shape[:3], *part.shape[1:]), found)

    def _fit(self, state: GraphState, data: Statistics) -> Fitted:
        design = self.design
        allowed = design.allowed() & (state.together | (design.start() != 0).any(2))
        weights = self.fit(design, data, allowed, state.extent)
        weights = jnp.where(jnp.isfinite(weights).all((1, 2), keepdims=True), weights, 0)
        pooled = data[0, 0] if self.fit.strength.folds == 1 else data[0, 0] + data[0, 1]
        flat, mean, count = weights.reshape(len(weights), -1), pooled.mean.value, pooled.count.value
        intercept = (mean[:, -1] - (flat * mean[:, :-1]).sum(1)) * (count > 0) * design.wiring.offsets
        error = mean_square_error(pooled.products(centred=design.wiring.offsets), flat)
        floor = 1e-3 * (state.extent[1] - state.extent[0]).max()  # noiseless data leave only rounding
        return Fitted(weights, intercept, jax.lax.stop_gradient(jnp.maximum(jnp.sqrt(error), floor)), count)
