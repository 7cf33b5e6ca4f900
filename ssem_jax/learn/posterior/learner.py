"""The default agent's learner: it stores rounds, refits at checkpoints, and draws whole models."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssem_jax.checks import as_float, check_types, flag, is_traced, refuse
from ssem_jax.control.arrays import at, either, pushed, sum_along_rows, zeros_like_result
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import repeat, when
from ssem_jax.learn.posterior.checking import Residuals, check_model
from ssem_jax.learn.posterior.columns import Layout
from ssem_jax.learn.posterior.dictionary import Dictionary
from ssem_jax.learn.posterior.evidence import Evidence, PerRow, as_evidence, can_infer, error_of_guess, without_gaps
from ssem_jax.learn.posterior.graph_posterior import GraphFit, GraphPosterior, Store
from ssem_jax.learn.posterior.laws import MOVES, DiscreteLaws, FreeLaws, Moves
from ssem_jax.learn.posterior.memory import (
    Blocks,
    Rows,
    as_row,
    by_worth,
    known_y,
    no_rows,
    rarity,
    remember,
    slips,
    surges,
)
from ssem_jax.learn.posterior.pace import pace_for
from ssem_jax.learn.posterior.payoffs import PayoffFit, Payoffs, refit_payoffs
from ssem_jax.learn.posterior.prior import make_prior
from ssem_jax.learn.posterior.replay import Replay, replay
from ssem_jax.learn.posterior.tally import ArmEstimate, Tally
from ssem_jax.model import Model
from ssem_jax.model.feedback import Feedback
from ssem_jax.model.wiring import observation_weight
from ssem_jax.protocols.agent import Info, earned
from ssem_jax.protocols.correction import Correction, Features
from ssem_jax.protocols.learner import CorrectingLearner, Due, ScheduledLearner, count_unset
from ssem_jax.protocols.task import Task
from ssem_jax.record import Record
from ssem_jax.sizes import whole

_FADING_INTERVAL = 8  # while rounds fade, the most rounds between refits; a power of two
_BURN_IN = 8  # steps of a first fit, if it has many rounds at once
_POOL_ROUNDS = 128  # the rarest, which pools are fitted on
_SETTLED_ROUNDS = 20  # an arm or node is watched for change once it has this many rounds


class Clock(Record):
    now: Int[Array, ""]  # one past the latest round's number
    age: Int[Array, ""]  # rounds observed since the start, or since the last change
    observed: Int[Array, ""]
    fitted: Int[Array, ""]  # how many had been observed at the last refit


class PosteriorBelief(Record):
    rows: Rows
    by_worth: Int[Array, " rows"]  # as of the last refit; a full memory gives up the last
    tally: Tally
    estimate: ArmEstimate
    law_summary: Any
    fit: GraphFit
    payoffs: PayoffFit | None
    correction: Correction | None
    clock: Clock
    recent: Float[Array, "lags nodes"] | None
    since: Int[Array, " channels"]  # per arm, then per node: the first round that still counts
    watch: Any
    inferred: Bool[Array, " arms"]  # its signal is mostly not recorded, so its tally comes from the stored rounds
    unset: Float[Array, " nodes"] | None = None  # under hard interventions, the rounds that left each node alone


class Posterior(ScheduledLearner, CorrectingLearner):
    """A posterior over each node's terms and weights, and over each arm's law. [Method](default-agent.md#method).

    Args:
        memory: how many rounds the graph is fitted on.
        terms: the most terms that one node's incoming edges may have.
        additive: every node is known to add its inputs up, so no maximum, curve of a sum or product is looked for.
        check: keep regressions of the payoffs behind the model, to test and correct it.
    """

    task: Task
    graph: GraphPosterior
    laws: FreeLaws | DiscreteLaws
    memory: int = eqx.field(static=True)
    check: bool = eqx.field(static=True)

    @jax.numpy_rank_promotion("allow")
    def __init__(
        self, task: Task, *, memory: int = 1024, terms: int | None = None, additive: bool = False, check: bool = True
    ) -> None:
        check_types(task=(task, Task))
        self.task = task
        self.memory = whole("memory", memory, least=8)
        self.check = flag("check", check)
        additive = flag("additive", additive)
        dictionary = Dictionary(task.basis)
        prior = make_prior(task.wiring, task.n_arms, dictionary, task.expert)
        slots = _room_for_terms(task) if terms is None else whole("terms", terms)
        reads_signals = not (additive or task.wiring.gains or task.wiring.only_sets)
        layout = Layout(slots, prior.pair.shape[1], additive, reads_signals)
        self.graph = GraphPosterior(dictionary, prior, layout, pace_for(task).suspects_siblings)
        self.laws = FreeLaws() if task.values is None else DiscreteLaws(task.values)

    @compiled
    def init(self, key: PRNGKeyArray) -> PosteriorBelief:
        task = self.task
        rows = no_rows(task.wiring, task.n_arms, self.memory)
        channels = task.n_arms + len(rows.y)
        zeros = jnp.zeros(task.n_arms)
        return PosteriorBelief(
            rows=rows,
            by_worth=jnp.zeros(self.memory, jnp.int32),
            tally=Tally.empty(task.n_arms),
            estimate=ArmEstimate(zeros, zeros + 1, zeros + 1, zeros),
            law_summary=zeros_like_result(lambda: self.laws.summarise(rows.z, rows.exposure)),
            fit=self.graph.init(),
            payoffs=PayoffFit.blank(Features(task), len(rows.y)) if self.check else None,
            correction=Correction.none(Features(task)) if self.check else None,
            clock=Clock(*[jnp.int32(0)] * 4),
            recent=None if rows.past is None else jnp.full(rows.past.shape[:2], jnp.nan, rows.z.dtype),
            since=jnp.zeros(channels, jnp.int32),
            watch=() if task.drift is None else task.drift.init(channels),
            inferred=jnp.zeros(task.n_arms, bool),
            unset=jnp.zeros(task.n_nodes) if task.wiring.hard else None,
        )

    def record(self, belief: PosteriorBelief, feedback: Feedback) -> tuple[PosteriorBelief, Info, Due]:
        belief, changed = self.observe(belief, feedback)
        # Intervals are powers of two on a clock that never restarts, so all lanes of a batch refit in the same rounds.
        clock = belief.clock
        refits = jnp.int32(pace_for(self.task).refits_per_doubling)
        interval = 1 << (31 - jax.lax.clz(jnp.maximum(jax.lax.div(clock.age, refits), 1)))
        interval = jnp.minimum(interval, _FADING_INTERVAL) if self._fades else interval
        due = feedback.present & ((clock.observed & (interval - 1) == 0) | (clock.fitted == 0))
        return belief, Info(feedback.clean, due, changed), Due(due, due)

    def catch_up(self, key: PRNGKeyArray, belief: PosteriorBelief, due: Due) -> PosteriorBelief:
        draw_key = key if pace_for(self.task).draws_terms else None
        return when(due.refit, lambda belief: self._refit(draw_key, belief), belief)

    def observe(self, belief: PosteriorBelief, feedback: Feedback) -> tuple[PosteriorBelief, Bool[Array, ""]]:
        """Store a round. Also says whether the change detector fired."""
        task = self.task
        clock = belief.clock
        present = feedback.present
        refuse(feedback.y is None and not self.check, "with only a payoff there is no graph to learn", "leave check on")
        row = as_row(task.wiring, feedback, belief.recent, clock.now, belief.rows)
        b, weight = (part[:, 0] for part in row.signals())
        if feedback.z is None and feedback.y is not None:
            refuse(not can_infer(task.wiring), "with routing, gains or inside, y does not show the signals", "record z")
        if feedback.z is None or feedback.seen_z is not None:
            # The next refit infers the signal. Until then, its arm must not look untried.
            pending = (belief.inferred | (belief.tally.count == 0)) & jnp.isnan(row.z[:, 0]) & present
            b = jnp.where(pending, belief.estimate.mean, b)
            weight = jnp.where(pending, observation_weight(row.exposure[:, 0]), weight)
        silent = jnp.where(row.exposure[:, 0] == 0, feedback.known_z, jnp.nan)
        recent = belief.recent
        if recent is not None:
            recent = either(present, pushed(known_y(task.wiring, feedback), recent), recent)
        now = jnp.maximum(clock.now + present, row.born[0] + 1)
        tally = belief.tally.add(b, jnp.where(row.born >= belief.since[: task.n_arms], weight, 0), silent)
        stored = replace(
            belief,
            rows=remember(belief.rows, row, self._next_place(belief)),
            tally=tally,
            estimate=tally.estimate(),
            correction=None if belief.correction is None else _with_round(task, belief.correction, feedback),
            clock=Clock(now, clock.age + present, clock.observed + present, clock.fitted),
            recent=recent,
            unset=count_unset(belief.unset, task.wiring, feedback),
        )
        if task.drift is None or self._fades:
            return stored, jnp.bool(False)
        residual, seen = jax.lax.stop_gradient(self._residuals(belief, row, b, weight))
        rounds = jnp.concatenate([belief.tally.count, clock.now - belief.since[task.n_arms :]])
        is_watched = seen & (rounds >= _SETTLED_ROUNDS) & (row.born >= belief.since)
        watch, changed = task.drift.watch(belief.watch, residual, is_watched)
        return self._restart(replace(stored, watch=watch), changed, seen, row.born[0]), changed.any()

    def refit(self, key: PRNGKeyArray, belief: PosteriorBelief) -> PosteriorBelief:
        """With a draw of each node's terms. The refits of `update` take the likeliest, unless the graph is large."""
        return self._refit(key, belief)

    def model(self, belief: PosteriorBelief) -> Model:
        """The posterior mean of the weights and signals, on the terms of the last refit."""
        return self._model(belief, None, None)

    def draw(self, key: PRNGKeyArray, belief: PosteriorBelief, spread: Any = 1.0) -> Model:
        """Weights and laws are drawn on the terms of the last refit. `refit` draws the terms again."""
        weight = belief.fit.selection.weight
        normal = spread * jax.random.normal(key, (weight.size + MOVES * self.task.n_arms,))
        on_weights, on_laws = jnp.split(normal, [weight.size])
        return self._model(belief, on_weights.reshape(weight.shape), on_laws.reshape(MOVES, -1))

    def counts(self, belief: PosteriorBelief) -> Float[Array, " arms"]:
        return belief.tally.count

    def means(self, belief: PosteriorBelief) -> tuple[Float[Array, " arms"], Float[Array, " arms"]]:
        return belief.estimate.mean, belief.estimate.error

    def unset_counts(self, belief: PosteriorBelief) -> Float[Array, " nodes"] | None:
        return belief.unset

    def correction(self, belief: PosteriorBelief) -> Correction | None:
        return belief.correction

    def misfit(self, belief: PosteriorBelief) -> tuple[Bool[Array, ""], Float[Array, " nodes"]]:
        if belief.payoffs is None:
            return super().misfit(belief)
        return belief.payoffs.misfit, belief.payoffs.node_misfit[: self.task.n_nodes]

    @property
    def _fades(self) -> bool:
        return self.task.drift is not None and self.task.drift.fades

    def _next_place(self, belief: PosteriorBelief) -> Int[Array, ""]:
        """The next empty one. Then the oldest, if rounds fade; or else the more ordinary half, in turn."""
        observed = belief.clock.observed
        if self._fades:
            return observed % self.memory
        turn = (observed - jnp.maximum(belief.clock.fitted, self.memory)) % (self.memory // 2)
        return jnp.where(observed < self.memory, observed, at(belief.by_worth, self.memory - 1 - turn))

    @compiled
    def _model(self, belief: PosteriorBelief, on_weights: Array | None, on_laws: Moves | None) -> Model:
        """The posterior mean, with the weights and each arm's law moved by so many deviations."""
        graph = self.graph.mean(belief.fit) if on_weights is None else self.graph.moved(belief.fit, on_weights)
        laws = self.laws.moved(belief.estimate, belief.tally.count, belief.law_summary, on_laws)
        noise = belief.fit.noise
        deviation = jnp.where(noise > 0, jnp.sqrt(jnp.where(noise > 0, noise, 1)), 0)
        return Model(graph, laws, noise=deviation, wiring=self.task.wiring, payoff=self.task.payoff)

    @compiled
    def _refit(self, key: PRNGKeyArray | None, belief: PosteriorBelief) -> PosteriorBelief:
        task = self.task
        rows = belief.rows
        clock = belief.clock
        is_slip = slips(task.wiring, rows)
        counted = as_float(rows.filled & ~is_slip & (rows.born >= belief.since[:, None]))
        if task.drift is not None and self._fades:
            counted *= task.drift.weight(clock.now - 1 - rows.born)
        at_arms, at_nodes = jnp.split(counted, [task.n_arms])
        rare = rarity(rows, counted.max(0))
        at_nodes /= 1 + 1 / (pace_for(task).most_repeats * rare)
        at_nodes *= ~surges(rows)
        order = by_worth(rows, rare * (counted.min(0) > 0))
        recounts = self._fades | is_slip.any() | (clock.observed <= self.memory)

        is_first = clock.fitted == 0
        is_untried = task.wiring.drive(as_float((belief.tally.count == 0) & task.limits.open_arms())) != 0
        # Pools are dear to fit, so one refit in four goes without, as do those of the very first rounds.
        seeks_pools = (clock.observed > 5) & ((jax.lax.population_count(clock.observed) < 3) | is_first)
        blocks = Blocks(rows.filled)
        store = Store(blocks, order[:_POOL_ROUNDS], is_untried, seeks_pools | (key is not None))
        steps = jnp.where(is_first & (clock.observed > 1), _BURN_IN, 1).astype(jnp.int32)

        def changing(belief: PosteriorBelief) -> tuple[Any, ...]:
            """The rest stays out of the loop, and so stays shared where the lanes share it."""
            return belief.tally, belief.estimate, belief.law_summary, belief.fit, belief.inferred

        def step(index: Array, carry: tuple[Any, Array, Replay, Residuals]) -> tuple[Any, Array, Replay, Residuals]:
            """The rounds are replayed before each step and after the last, from one place, to compile sooner."""
            parts, foreseen, *_ = carry
            now = eqx.tree_at(changing, belief, parts)
            guess = without_gaps(rows, now.estimate)
            replayed = replay(self.model(now), guess, error_of_guess(rows, now.estimate), blocks)
            evidence = self._evidence(now, replayed.y, at_nodes)
            residual = blocks.over(lambda block: (self.graph.residuals(now.fit, block), None), evidence)[0]

            def learn(_: Any) -> tuple[Any, ...]:
                step_key = None if key is None else jax.random.fold_in(key, index)
                fit, surplus = self.graph.step(step_key, now.fit, evidence, residual, store)
                return changing(self._with_laws(replace(now, fit=fit), surplus, at_arms, recounts))

            foreseen = jnp.where(index == 0, replayed.total, foreseen)
            return when(index < steps, learn, parts), foreseen, replayed, Residuals(residual, evidence.weight)

        zeros = jnp.zeros_like(rows.payoff)
        per_node = jnp.zeros_like(rows.y)
        start = changing(belief), zeros, Replay(per_node, zeros, zeros), Residuals(per_node, per_node)
        parts, foreseen, replayed, residuals = repeat(steps + self.check, step, start, _BURN_IN + 1)
        belief = eqx.tree_at(changing, belief, parts)
        if belief.payoffs is not None:
            # Without y there is no graph. A regression of the mean payoff knows nothing of risk.
            is_blind = (jnp.isnan(rows.y) | ~rows.filled).all()
            within = as_float(is_blind), as_float(is_blind | task.payoff.seeks_mean)
            seen = self._payoffs(belief, foreseen, replayed, counted.min(0))
            b, weight = rows.signals()
            residuals = residuals._replace(value=residuals.value / belief.fit.columns.unit[:, None])
            found = check_model(seen.x, Residuals(b, weight * at_arms), residuals, task.choose)
            found = jax.lax.stop_gradient(found)
            payoffs, correction = refit_payoffs(
                belief.payoffs, Features(task), seen, blocks, found, doubt_within=within
            )
            belief = replace(belief, payoffs=payoffs, correction=correction)
        rows = replace(rows, novelty=zeros)
        return replace(belief, rows=rows, by_worth=order, clock=replace(clock, fitted=clock.observed))

    def _evidence(self, belief: PosteriorBelief, predicted: PerRow, counted: PerRow) -> Evidence:
        return as_evidence(
            self.task.wiring,
            belief.rows,
            belief.estimate,
            predicted=predicted,
            counted=counted,
            noise=belief.fit.selection.variance,
            passed_on=belief.fit.noise,
            size=belief.fit.columns.unit,
            inferred=belief.inferred,
            reads_signals=self.graph.layout.reads_signals,
        )

    def _with_laws(
        self, belief: PosteriorBelief, surplus: PerRow, counted: Float[Array, "arms rows"], recounts: Array
    ) -> PosteriorBelief:
        """Where a signal is mostly not recorded, it is taken to be what its node has beyond its inputs."""
        rows = belief.rows
        b, weight = rows.signals()
        lacking = jnp.isnan(rows.z) & (counted > 0)
        guess = belief.estimate.mean[:, None]
        if can_infer(self.task.wiring):
            is_shown = ~jnp.isnan(rows.y[: len(b)])
            lacking &= is_shown | ~(is_shown & rows.filled).any(1, keepdims=True)
            guess += jnp.where(is_shown, surplus[: len(b)], 0) / jnp.where(lacking, rows.exposure, 1)
        inferred = sum_along_rows(as_float(lacking)) > sum_along_rows(weight * counted)
        lacking &= inferred[:, None]
        b = jnp.where(lacking, guess, b)
        weight = jnp.where(lacking, observation_weight(rows.exposure), weight) * counted
        tally = belief.tally.recounted(b, weight, only=recounts | inferred)
        summary = self.laws.summarise(b, weight)
        return replace(belief, tally=tally, estimate=tally.estimate(), law_summary=summary, inferred=inferred)

    def _payoffs(
        self, belief: PosteriorBelief, foreseen: Float[Array, " rows"], replayed: Replay, counted: Float[Array, " rows"]
    ) -> Payoffs:
        """A node that was not seen counts as the model has it. A round that it cannot solve counts as no error."""
        task = self.task
        rows = belief.rows
        is_seen = ~jnp.isnan(rows.y) & rows.filled
        y = jnp.where(is_seen, rows.y, replayed.y)
        if task.wiring.inside:
            y -= task.wiring.drive(without_gaps(rows, belief.estimate).z)
        total = rows.payoff
        if not task.wiring.payoff_node:
            total = jnp.where(jnp.isnan(total) & is_seen.any(0), task.payoff.total(y), total)
        weight = jnp.where(jnp.isfinite(total), counted, 0)
        total = jnp.where(weight > 0, total, 0)
        modelled = jnp.stack([foreseen, replayed.total, replayed.usual])
        foreseen, own, usual = task.sign * jnp.where(jnp.isfinite(modelled.sum(0)) & (weight > 0), modelled, total)
        x = task.wiring.choice(rows.exposure.T).T
        return Payoffs(x, weight, rows.novelty, task.sign * total, foreseen, own, usual)

    def _residuals(
        self, belief: PosteriorBelief, row: Rows, b: Float[Array, " arms"], weight: Float[Array, " arms"]
    ) -> tuple[Float[Array, " channels"], Bool[Array, " channels"]]:
        """The standardised residual of each arm, then of each node, and which of them the round shows."""
        estimate = belief.estimate
        selection = belief.fit.selection
        evidence = self._evidence(replace(belief, rows=row), jnp.full_like(row.y, jnp.nan), jnp.ones_like(row.y))
        gap = self.graph.residuals(belief.fit, evidence)[:, 0]
        columns = belief.fit.columns(self.graph.shapes, evidence.sources, evidence.unrecorded)
        unsure = (columns * selection.covariance[:, :-1, :-1] * columns.swapaxes(1, 2)).sum((1, 2))
        # Noise differs from set to set, so it is taken to be twice the usual.
        spread = 2 * jnp.maximum(selection.variance, belief.fit.noise) / evidence.weight[:, 0] + unsure
        of_arms = (b - estimate.mean) / jnp.sqrt(estimate.variance + estimate.error)
        residual = jnp.concatenate([of_arms, gap / jnp.sqrt(spread)])
        lacks_parent = (self.graph.mean(belief.fit).adjacency & jnp.isnan(row.y[:, 0])).any(1)
        seen = jnp.concatenate([weight > 0.5, (evidence.weight[:, 0] > 0) & ~lacks_parent])
        seen &= jnp.isfinite(residual) & row.filled[0]
        return jnp.where(seen, residual, 0), seen

    def _restart(
        self,
        belief: PosteriorBelief,
        changed: Bool[Array, " channels"],
        seen: Bool[Array, " channels"],
        now: Int[Array, ""],
    ) -> PosteriorBelief:
        """Forget what changed, and the arms that may have changed with it unnoticed.

        A small shift takes long to detect, so one arm's change restarts all. A node's restarts those not being played.
        """
        arms = changed[: self.task.n_arms].any() | (changed.any() & ~seen[: self.task.n_arms])
        nodes = changed[self.task.n_arms :]
        return replace(
            belief,
            since=jnp.where(jnp.concatenate([arms, nodes]), now, belief.since),
            tally=replace(belief.tally, count=jnp.where(arms, 0, belief.tally.count)),
            clock=either(changed.any(), replace(belief.clock, age=jnp.int32(1)), belief.clock),
        )


def _with_round(task: Task, correction: Correction, feedback: Feedback) -> Correction:
    payoff, is_seen = earned(task, feedback)
    return correction.observed(is_seen * Features(task)(feedback.x[None])[0], payoff)


def _room_for_terms(task: Task) -> int:
    usual = 16 if task.basis is None else 12
    required = 0 if task.expert is None or is_traced(task.expert) else int(task.expert.required.sum(1).max())
    return max(usual, required + 4, 2 * task.n_nodes * task.wiring.payoff_node)
