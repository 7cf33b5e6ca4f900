"""The default agent's learner: it stores rounds, refits when due, and draws whole models."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssem_jax.checks import as_float
from ssem_jax.control import either, pushed
from ssem_jax.learn.forgetting import Forgetting
from ssem_jax.learn.posterior.denoise import Evidence, denoise
from ssem_jax.learn.posterior.graph_posterior import GraphFit, GraphPosterior
from ssem_jax.learn.posterior.laws import LawLearner
from ssem_jax.learn.posterior.memory import Rows, as_row, no_rows, remember
from ssem_jax.learn.posterior.tally import Tally, hearing
from ssem_jax.model import Graph, Model, Payoff, Wiring
from ssem_jax.model.feedback import Feedback
from ssem_jax.model.signals import Signals

_STARTLING = 5.0  # a residual of this many deviations asks for a refit
_VAGUE_ROUNDS, _FIRST_ROUNDS = 5, 16
EARLIER = 9  # samples of the graph that are kept besides the last
_FADING_INTERVAL = 8  # while rounds fade, the most rounds between refits
_SETTLED_ROUNDS = 20  # an arm or node is watched for change once it has this many rounds


class Clock(eqx.Module):
    """When to refit. `age` counts the rounds since the start, or since the last change."""

    now: Int[Array, ""]
    age: Int[Array, ""]
    waited: Int[Array, ""]
    startled: Bool[Array, ""]


class Knowledge(eqx.Module):
    rows: Rows
    tally: Tally
    law_summary: Any
    fit: GraphFit
    earlier: Graph  # the graphs of the fits before, along a first axis, latest first
    clock: Clock
    recent: Float[Array, "lags nodes"]
    since: Int[Array, " channels"]  # per arm, then per node: the first round that still counts
    rounds_fitted: Float[Array, " graph_nodes"]
    watch: Any


class PosteriorLearner(eqx.Module):
    """Refits after every round at first, then whenever the rounds have grown by `growth` or a residual is large."""

    graph: GraphPosterior
    laws: LawLearner
    wiring: Wiring
    payoff: Payoff
    forgetting: Forgetting | None
    growth: Float[Array, ""]
    first_steps: int = eqx.field(static=True)
    n_arms: int = eqx.field(static=True)
    memory: int = eqx.field(static=True)

    @property
    def fades(self) -> bool:
        return self.forgetting is not None and self.forgetting.fades

    def init(self) -> Knowledge:
        rows, zero = no_rows(self.wiring, self.n_arms, self.memory), jnp.int32(0)
        channels = self.n_arms + len(rows.y)
        summary = jax.eval_shape(lambda: self.laws.summarise(rows.z, rows.exposure))
        fit = self.graph.init()
        return Knowledge(
            rows=rows,
            tally=Tally.empty(self.n_arms),
            law_summary=jax.tree.map(jnp.zeros_like, summary),
            fit=fit,
            earlier=jax.tree.map(lambda part: jnp.broadcast_to(part, (EARLIER, *part.shape)), fit.graph),
            clock=Clock(zero, zero, zero, jnp.bool(False)),
            recent=jnp.full(rows.past.shape[:2], jnp.nan, rows.z.dtype),
            since=jnp.zeros(channels, jnp.int32),
            rounds_fitted=jnp.zeros(len(rows.y)),
            watch=() if self.forgetting is None else self.forgetting.init(channels),
        )

    def observe(self, state: Knowledge, feedback: Feedback) -> tuple[Knowledge, Bool[Array, ""]]:
        """Store a round. Also says whether the change detector fired."""
        row = as_row(self.wiring, feedback, state.recent, state.clock.now)
        b, weight = (part[:, 0] for part in _signals(row))
        surprise, seen = self._surprise(state, row, b, weight)
        clock, present = state.clock, feedback.present
        startled = (seen & (jnp.abs(surprise) > _STARTLING))[self.n_arms :].any()
        silent = jnp.where((row.exposure[:, 0] == 0) & feedback.usable_z, feedback.z, jnp.nan)
        latest = jnp.where(feedback.usable_y, feedback.y, jnp.nan)
        counts = jnp.concatenate([state.tally.count, state.rounds_fitted])
        state = replace(
            state,
            rows=remember(state.rows, row, keep_rare=not self.fades, since=state.since.max()),
            tally=state.tally.add(b, jnp.where(row.born >= state.since[: self.n_arms], weight, 0), silent),
            clock=Clock(
                jnp.maximum(clock.now + present, row.born[0] + 1),
                clock.age + present,
                clock.waited + present,
                clock.startled | startled,
            ),
            recent=either(present, pushed(latest, state.recent), state.recent),
        )
        if self.forgetting is None:
            return state, jnp.bool(False)
        watched = seen & (counts >= _SETTLED_ROUNDS) & (row.born >= state.since)
        watch, changed = self.forgetting.watch(state.watch, surprise, watched)
        return self._restart(replace(state, watch=watch), changed, seen, row.born[0]), changed.any()

    def is_due(self, state: Knowledge) -> Bool[Array, ""]:
        clock = state.clock
        interval = self.growth * (clock.age - clock.waited)
        if self.fades:
            interval = jnp.minimum(interval, _FADING_INTERVAL)
        # Seeds in a batch share these rounds, so that one seed's request does not refit the batch every round.
        checkpoint = clock.age % 2 ** jnp.log2(jnp.maximum(interval / 2, 1)).astype(jnp.int32) == 0
        return (clock.waited > 0) & checkpoint & ((clock.waited >= jnp.floor(interval)) | clock.startled)

    def steps(self, state: Knowledge) -> Int[Array, ""]:
        """Of the chain, for one refit. Each of the first rounds moves the posterior further than one step follows."""
        fewer = jnp.where(state.clock.age <= _FIRST_ROUNDS, max(self.first_steps // 3, 1), 1)
        return jnp.maximum(self.samples(state), fewer)

    def samples(self, state: Knowledge) -> Int[Array, ""]:
        """How many samples of the graph a score should average. After a few rounds they agree, and one will do."""
        return jnp.where(state.clock.age <= _VAGUE_ROUNDS, self.first_steps, 1)

    def refit(self, key: PRNGKeyArray, state: Knowledge) -> Knowledge:
        """One step of the chain. More of them, without new rounds, sample the same posterior again."""
        rows, arms = state.rows, self.n_arms
        counted = as_float(rows.filled & (rows.born >= state.since[:, None]))
        b, weight = _signals(rows)
        tally = state.tally
        if self.forgetting is not None and self.forgetting.fades:
            counted *= self.forgetting.weight(state.clock.now - 1 - rows.born)
            tally = tally.recounted(b, weight * counted[:arms])
        mean, _, variance = tally.posterior()
        square = mean**2 + variance
        routed = square if self.wiring.routing is None else (self.wiring.routing**2 * square).sum(1)
        signal_size = jnp.sqrt(self.wiring.padded(jnp.where(routed > 0, routed, square.mean())))
        return replace(
            state,
            tally=tally,
            law_summary=self.laws.summarise(b, weight * counted[:arms]),
            fit=self.graph.refit(key, state.fit, self._evidence(rows, tally), counted[arms:], signal_size),
            earlier=jax.tree.map(pushed, state.fit.graph, state.earlier),
            clock=replace(state.clock, waited=jnp.int32(0), startled=jnp.bool(False)),
            rounds_fitted=jnp.where(jnp.isnan(rows.y), 0, counted[arms:]).sum(1),
        )

    def draw(self, key: PRNGKeyArray, state: Knowledge, spread: Any = 1.0, arm_spread: Any = 1.0) -> Model:
        """A model from the posterior, with the deviations of the graph and of each arm's law multiplied."""
        graph_key, law_key = jax.random.split(key)
        laws = self.laws.draw(law_key, state.tally, state.law_summary, jnp.broadcast_to(arm_spread, self.n_arms))
        return self._model(state, self.graph.draw(graph_key, state.fit, as_float(spread)), laws)

    def nudged(
        self, state: Knowledge, edge_luck: Float[Array, "nodes slots"], arm_luck: Float[Array, "2 arms"]
    ) -> Model:
        """The expected model, with its weights and each arm's mean and width moved by so many deviations."""
        laws = self.laws.nudged(state.tally, state.law_summary, arm_luck)
        return self._model(state, self.graph.nudged(state.fit, edge_luck), laws)

    def _model(self, state: Knowledge, graph: Graph, laws: Signals) -> Model:
        return Model(graph, laws, noise=jnp.sqrt(state.fit.noise.model), wiring=self.wiring, payoff=self.payoff)

    def _evidence(self, rows: Rows, tally: Tally) -> Evidence:
        """A missing input is replaced by its mean, and carries its variance as its error."""
        wiring, (mean, _, variance) = self.wiring, tally.posterior()
        missing = jnp.isnan(rows.z)
        usual = rows.exposure * mean[:, None]
        # The best guess of z, not z itself, whose noise would be in both a node's residual and its descendants.
        blur = (tally.noise(variance) / variance)[:, None] * (jnp.abs(rows.exposure) >= 1)
        z = jnp.where(missing, usual, rows.z + blur * (usual - rows.z))
        z_error = jnp.where(missing, rows.exposure**2 * variance[:, None], (z != 0) * tally.noise(variance)[:, None])
        gap = jnp.isnan(rows.past)
        usual = jnp.nan_to_num(jnp.nanmean(jnp.where(rows.filled, rows.past, jnp.nan), axis=2, keepdims=True))
        past = jnp.where(gap, usual, rows.past)
        past_error = gap * ((past - usual) ** 2 * rows.filled).sum(2, keepdims=True) / (rows.filled.sum() + 1)
        inputs, input_error = wiring.inputs(z, past), wiring.inputs(z_error, past_error)
        gate = wiring.padded(rows.exposure, 1) if wiring.masking else jnp.ones_like(rows.y)
        squared = wiring if wiring.routing is None else eqx.tree_at(lambda w: w.routing, wiring, wiring.routing**2)
        return Evidence(
            y=rows.y,
            direct=wiring.drive(z) + gate * rows.context,
            direct_variance=squared.drive(z_error),
            inputs=z[:0] if inputs is None else inputs,
            input_variance=z[:0] if input_error is None else input_error,
            gate=gate,
        )

    def _surprise(
        self, state: Knowledge, row: Rows, b: Float[Array, " arms"], weight: Float[Array, " arms"]
    ) -> tuple[Float[Array, " channels"], Bool[Array, " channels"]]:
        """The standardised residual of each arm, then of each node."""
        mean, doubt, variance = state.tally.posterior()
        fit = state.fit
        found = denoise(fit.graph, fit.noise, self._evidence(row, state.tally), jnp.ones_like(row.y))
        # A fit on few rounds is less sure of its weights than its residuals suggest.
        spread = (found.inherited[:, 0] + fit.noise.total) * (1 + 10 / (state.rounds_fitted + 1))
        surprise = jnp.concatenate([(b - mean) / jnp.sqrt(variance + doubt), found.surprise[:, 0] / jnp.sqrt(spread)])
        seen = jnp.concatenate([weight > 0.5, ~jnp.isnan(row.y[:, 0])]) & jnp.isfinite(surprise) & row.filled[0]
        return jnp.where(seen, surprise, 0), seen

    def _restart(
        self, state: Knowledge, changed: Bool[Array, " channels"], seen: Bool[Array, " channels"], now: Int[Array, ""]
    ) -> Knowledge:
        """Forget what changed, and the arms that may have changed with it unnoticed.

        A small shift takes long to detect, so one arm's change restarts all. A node's restarts those not being played.
        """
        arms = changed[: self.n_arms].any() | (changed.any() & ~seen[: self.n_arms])
        nodes = changed[self.n_arms :]
        tally, clock = state.tally, state.clock
        return replace(
            state,
            since=jnp.where(jnp.concatenate([arms, nodes]), now, state.since),
            tally=replace(tally, count=jnp.where(arms, 0, tally.count)),
            rounds_fitted=jnp.where(nodes, 0, state.rounds_fitted),
            clock=either(changed.any(), replace(clock, age=jnp.int32(1), waited=jnp.int32(1)), clock),
        )


def _signals(rows: Rows) -> tuple[Float[Array, "arms rows"], Float[Array, "arms rows"]]:
    """Each `b`, and what it counts for."""
    heard = (rows.exposure != 0) & ~jnp.isnan(rows.z) & rows.filled
    b = jnp.where(heard, rows.z / jnp.where(heard, rows.exposure, 1), 0)
    return b, jnp.where(heard, hearing(rows.exposure), 0)
