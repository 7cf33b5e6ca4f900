"""The default agent's learner: it stores rounds, refits at checkpoints, and draws whole models."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssem_jax.checks import as_float, check_types, flag, is_traced, refuse, whole
from ssem_jax.control.arrays import at, either, pushed, sum_along_rows, zeros_like_result
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import repeat, when
from ssem_jax.learn.posterior.columns import Layout
from ssem_jax.learn.posterior.dictionary import Dictionary
from ssem_jax.learn.posterior.graph_posterior import GraphFit, GraphPosterior, Rounds
from ssem_jax.learn.posterior.laws import MOVES, DiscreteLaws, FreeLaws
from ssem_jax.learn.posterior.memory import Blocks, Rows, as_row, by_rarity, known_y, no_rows, remember, slips
from ssem_jax.learn.posterior.payoffs import PayoffFit, Targets, refit_payoffs
from ssem_jax.learn.posterior.prior import make_prior
from ssem_jax.learn.posterior.replay import Replay, replay
from ssem_jax.learn.posterior.tally import ArmEstimate, Tally
from ssem_jax.model import Model
from ssem_jax.model.feedback import Feedback
from ssem_jax.model.wiring import observation_weight
from ssem_jax.protocols.agent import Info
from ssem_jax.protocols.correction import Correction, Features
from ssem_jax.protocols.learner import CorrectingLearner, Due, ScheduledLearner, count_unset
from ssem_jax.protocols.task import Task
from ssem_jax.record import Record

_REFITS_PER_DOUBLING = 4.0
_FADING_INTERVAL = 8  # while rounds fade, the most rounds between refits; a power of two
_BURN_IN = 8  # steps of a chain that starts on many rounds at once
_POOL_ROUNDS = 128
_SETTLED_ROUNDS = 20  # an arm or node is watched for change once it has this many rounds
_EARLY = 0.0
_SEEK = 2.0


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
        check: test the model's fit, and correct it by the payoffs that were seen.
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
        self.graph = GraphPosterior(dictionary, prior, Layout(slots, prior.pair.shape[1], additive, reads_signals))
        self.laws = FreeLaws() if task.values is None else DiscreteLaws(task.values)

    @compiled
    def init(self, key: PRNGKeyArray) -> PosteriorBelief:
        task = self.task
        rows = no_rows(task.wiring, task.n_arms, self.memory)
        channels = task.n_arms + len(rows.y)
        payoffs = correction = None
        if self.check:
            payoffs = PayoffFit.blank(Features(task), len(rows.y))
            weights = payoffs.mean[0]
            correction = Correction(jnp.zeros(()), weights, weights, jnp.outer(weights, weights), jnp.zeros(()))
        return PosteriorBelief(
            rows=rows,
            by_worth=jnp.zeros(self.memory, jnp.int32),
            tally=Tally.empty(task.n_arms),
            estimate=ArmEstimate(*[jnp.zeros(task.n_arms), jnp.ones(task.n_arms)][::1], jnp.ones(task.n_arms), jnp.zeros(task.n_arms)),
            law_summary=zeros_like_result(lambda: self.laws.summarise(rows.z, rows.exposure)),
            fit=self.graph.init(),
            payoffs=payoffs,
            correction=correction,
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
        interval = 1 << (31 - jax.lax.clz(jnp.maximum((clock.age / _REFITS_PER_DOUBLING).astype(jnp.int32), 1)))
        interval = jnp.minimum(interval, _FADING_INTERVAL) if self._fades else interval
        due = feedback.present & ((clock.observed & (interval - 1) == 0) | (clock.fitted == 0))
        return belief, Info(feedback.clean, due, changed), Due(due, due)

    def catch_up(self, key: PRNGKeyArray, belief: PosteriorBelief, due: Due) -> PosteriorBelief:
        return when(due.refit, lambda belief: self.refit(key, belief), belief)

    def observe(self, belief: PosteriorBelief, feedback: Feedback) -> tuple[PosteriorBelief, Bool[Array, ""]]:
        """Store a round. Also says whether the change detector fired."""
        task = self.task
        clock = belief.clock
        present = feedback.present
        refuse(feedback.y is None and not self.check, "with only a payoff, all rests on it", "leave check on")
        row = as_row(task.wiring, feedback, belief.recent, clock.now, belief.rows)
        b, weight = (part[:, 0] for part in row.signals())
        if feedback.z is None and feedback.y is not None:
            refuse(not self._can_infer, "with routing, gains or inside, y does not show the signals", "record z")
        if feedback.z is None or feedback.seen_z is not None:
            # The next refit infers the signal. Until then, its arm must not look untried.
            pending = belief.inferred & jnp.isnan(row.z[:, 0]) & present
            b = jnp.where(pending, belief.tally.mean, b)
            weight = jnp.where(pending, observation_weight(row.exposure[:, 0]), weight)
        silent = jnp.where(row.exposure[:, 0] == 0, feedback.known_z, jnp.nan)
        recent = belief.recent
        if recent is not None:
            recent = either(present, pushed(known_y(task.wiring, feedback), recent), recent)
        correction = belief.correction
        if correction is not None:
            correction = correction.narrowed(present * Features(task)(feedback.x[None])[0])
        now = jnp.maximum(clock.now + present, row.born[0] + 1)
        tally = belief.tally.add(b, jnp.where(row.born >= belief.since[: task.n_arms], weight, 0), silent)
        stored = replace(
            belief,
            rows=remember(belief.rows, row, self._next_place(belief)),
            tally=tally,
            estimate=tally.estimate(),
            correction=correction,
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

    @compiled
    def refit(self, key: PRNGKeyArray, belief: PosteriorBelief) -> PosteriorBelief:
        """A step of the chain over graphs. The rounds are replayed before it, and again after it."""
        task = self.task
        rows = belief.rows
        clock = belief.clock
        is_slip = slips(task.wiring, rows)
        counted = as_float(rows.filled & ~is_slip & (rows.born >= belief.since[:, None]))
        if task.drift is not None and self._fades:
            counted *= task.drift.weight(clock.now - 1 - rows.born)
        by_worth = by_rarity(rows, as_float(counted.min(0) > 0))
        blocks = Blocks(rows.filled)
        seeks_pools = (clock.observed >= 6) & ((jax.lax.population_count(clock.observed) <= _SEEK) | (clock.fitted == clock.observed) | (clock.fitted == 0))
        is_untried = task.wiring.drive(as_float((belief.tally.count == 0) & task.limits.open_arms())) != 0
        recounts = self._fades | is_slip.any() | (clock.observed <= self.memory)
        steps = jnp.where((clock.fitted == 0) & (clock.observed > 1), _BURN_IN, 1 + (clock.age <= _EARLY)).astype(jnp.int32)

        def changing(belief: PosteriorBelief) -> tuple[Any, ...]:
            return belief.tally, belief.estimate, belief.law_summary, belief.fit, belief.inferred

        def replayed(belief: PosteriorBelief) -> Replay:
            return replay(self.model(belief), _without_gaps(rows, belief.estimate), blocks)

        def step(index: Array, carry: tuple[Any, Replay, Replay]) -> tuple[Any, Replay, Replay]:
            now = eqx.tree_at(changing, belief, carry[0])
            seen = replayed(now)

            def learn(_: Any) -> tuple[Any, ...]:
                rounds = self._rounds(now, seen, counted[task.n_arms :])
                fit, surplus = self.graph.step(
                    jax.random.fold_in(key, index), now.fit, rounds, blocks, by_worth[:_POOL_ROUNDS], is_untried, seeks_pools
                )
                return changing(self._with_laws(replace(now, fit=fit), surplus, counted[: task.n_arms], recounts))

            return when(index < steps, learn, carry[0]), either(index == 0, seen, carry[1]), seen

        blank = Replay(jnp.zeros_like(rows.y), *[jnp.zeros_like(rows.payoff)] * 2)
        parts, before, after = repeat(steps + self.check, step, (changing(belief), blank, blank), _BURN_IN + 1)
        belief = eqx.tree_at(changing, belief, parts)
        if self.check:
            belief = self._with_payoffs(belief, before, after, counted.min(0), blocks)
        rows = replace(rows, novelty=jnp.zeros_like(rows.novelty))
        return replace(belief, rows=rows, by_worth=by_worth, clock=replace(clock, fitted=clock.observed))

    def model(self, belief: PosteriorBelief) -> Model:
        """The posterior mean of the weights and signals, on the terms that were sampled last."""
        return self._model(belief, None, None)

    def draw(self, key: PRNGKeyArray, belief: PosteriorBelief, spread: Any = 1.0) -> Model:
        """Weights and laws are drawn on the terms that were sampled last. `refit` samples the terms again."""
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
    def _can_infer(self) -> bool:
        """Whether each signal is what its own node has beyond its inputs."""
        return self.task.wiring.routing is None and not (self.task.wiring.gains or self.task.wiring.inside)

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
    def _model(self, belief: PosteriorBelief, on_weights: Array | None, on_laws: Float[Array, "moves arms"]) -> Model:
        """The posterior mean, with the weights and each arm's law moved by so many deviations."""
        graph = self.graph.mean(belief.fit) if on_weights is None else self.graph.moved(belief.fit, on_weights)
        laws = self.laws.moved(belief.estimate, belief.tally.count, belief.law_summary, on_laws)
        noise = belief.fit.noise
        deviation = jnp.where(noise > 0, jnp.sqrt(jnp.where(noise > 0, noise, 1)), 0)
        return Model(graph, laws, noise=deviation, wiring=self.task.wiring, payoff=self.task.payoff)

    def _rounds(self, belief: PosteriorBelief, seen: Replay, counted: Float[Array, "nodes rows"]) -> Rounds:
        wiring = self.task.wiring
        rows = belief.rows
        known = _without_gaps(rows, belief.estimate)
        gate = wiring.gate(rows.exposure)
        gate = jnp.ones_like(rows.y) if gate is None else gate
        direct = wiring.drive(known.z) + gate * rows.context
        is_seen = ~jnp.isnan(rows.y)
        y = jnp.where(is_seen, rows.y, jnp.where(jnp.isnan(seen.y), direct, seen.y))
        inputs = wiring.inputs(known.z, known.past, own_signals=self.graph.layout.reads_signals)
        # A signal that was not recorded is noise to its node. A closed node says nothing of its own equation.
        is_missing = jnp.isnan(rows.z)
        hidden = jnp.abs(wiring.drive(is_missing * rows.exposure**2 * belief.estimate.variance[:, None]))
        noise = belief.fit.selection.variance[:, None]
        weight = counted * is_seen * gate * jnp.where(noise > 0, noise / (noise + hidden + 1e-30), 1)
        unrecorded = jnp.zeros_like(y)
        if self._can_infer:
            unrecorded = wiring.padded(is_missing * rows.exposure * belief.inferred[:, None])
        signal_noise = jnp.abs(wiring.drive((rows.exposure != 0) * belief.tally.silent_variance))
        predicted = jnp.where(jnp.isnan(seen.y), y, seen.y)
        return Rounds(y, predicted, direct, y[:0] if inputs is None else inputs, unrecorded, weight, signal_noise)

    def _with_laws(
        self, belief: PosteriorBelief, surplus: Array, counted: Float[Array, "arms rows"], recounts: Array
    ) -> PosteriorBelief:
        """Where a signal is mostly not recorded, it is taken to be what its node has beyond its inputs."""
        rows = belief.rows
        arms = self.task.n_arms
        b, weight = rows.signals()
        lacking = jnp.isnan(rows.z) & (counted > 0)
        inferred = sum_along_rows(as_float(lacking)) > sum_along_rows(weight * counted)
        lacking &= inferred[:, None]
        guess = belief.estimate.mean[:, None]
        if self._can_infer:
            guess += jnp.where(jnp.isnan(rows.y), 0, surplus)[:arms] / jnp.where(lacking, rows.exposure, 1)
        b = jnp.where(lacking, guess, b)
        weight = jnp.where(lacking, observation_weight(rows.exposure), weight) * counted
        tally = belief.tally.recounted(b, weight, only=recounts | inferred)
        return replace(belief, tally=tally, estimate=tally.estimate(), law_summary=self.laws.summarise(b, weight), inferred=inferred)

    def _with_payoffs(
        self, belief: PosteriorBelief, before: Replay, after: Replay, counted: Float[Array, " rows"], blocks: Blocks
    ) -> PosteriorBelief:
        assert belief.payoffs is not None
        task = self.task
        rows = belief.rows
        is_seen = ~jnp.isnan(rows.y) & rows.filled
        y = jnp.where(is_seen, rows.y, after.y)[: task.n_nodes]
        y = y - task.wiring.drive(_without_gaps(rows, belief.estimate).z)[: task.n_nodes] if task.wiring.inside else y
        from_nodes = jnp.where(is_seen.any(0) & (not task.wiring.payoff_node), task.payoff.total(y), jnp.nan)
        earned = jnp.where(jnp.isnan(rows.payoff), from_nodes, rows.payoff)
        weight = jnp.where(jnp.isfinite(earned), counted, 0)
        earned = jnp.where(weight > 0, earned, 0)

        def targets(seen: Replay) -> Targets:
            is_solved = jnp.isfinite(seen.total + seen.usual) & (weight > 0)
            return Targets(*(task.sign * jnp.where(is_solved, part, earned) for part in (earned, seen.total, seen.usual)))

        size = belief.fit.columns.unit[:, None]
        residuals = jnp.where(is_seen & jnp.isfinite(after.y), rows.y - after.y, 0) / size
        x = task.wiring.choice(rows.exposure.T).T
        payoffs, correction = refit_payoffs(
            belief.payoffs,
            Features(task),
            x,
            targets(before),
            targets(after),
            residuals,
            weight,
            rows.novelty,
            blocks,
            is_seen.any(),
            not task.payoff.seeks_mean,
        )
        return replace(belief, payoffs=payoffs, correction=correction)

    def _residuals(
        self, belief: PosteriorBelief, row: Rows, b: Float[Array, " arms"], weight: Float[Array, " arms"]
    ) -> tuple[Float[Array, " channels"], Bool[Array, " channels"]]:
        """The standardised residual of each arm, then of each node."""
        estimate = belief.estimate
        nothing = Replay(jnp.full_like(row.y, jnp.nan), row.payoff, row.payoff)
        rounds = self._rounds(replace(belief, rows=row), nothing, jnp.ones_like(row.y))
        selection = belief.fit.selection
        table = jnp.concatenate([rounds.y, rounds.inputs])
        columns = jnp.pad(belief.fit.columns(self.graph.shapes, table, rounds.unrecorded)[..., 0], ((0, 0), (0, 1)))
        gap = (rounds.y - rounds.direct)[:, 0] - (columns * selection.weight).sum(1)
        doubt = (columns[:, None] * selection.covariance * columns[..., None]).sum((1, 2))
        spread = jnp.maximum(selection.variance, belief.fit.noise) / rounds.weight[:, 0] + doubt
        residual = jnp.concatenate([(b - estimate.mean) / jnp.sqrt(estimate.variance + estimate.error), gap / jnp.sqrt(spread)])
        has_parents = ~(self.graph.mean(belief.fit).adjacency & jnp.isnan(row.y[:, 0])).any(1)
        seen = jnp.concatenate([weight > 0.5, (rounds.weight[:, 0] > 0) & has_parents])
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


def _without_gaps(rows: Rows, estimate: ArmEstimate) -> Rows:
    """With its mean in place of each missing signal, and of each missing value of an earlier round."""
    usual = rows.exposure * estimate.mean[:, None]
    # The noise on z would otherwise be both in a node's residual and in its regressors.
    shrinkage = (estimate.noise / estimate.variance)[:, None] * (jnp.abs(rows.exposure) >= 1)
    z = jnp.where(jnp.isnan(rows.z), usual, rows.z + shrinkage * (usual - rows.z))
    if rows.past is None:
        return replace(rows, z=z)
    is_known = ~jnp.isnan(rows.past) & rows.filled
    usual = jnp.where(is_known, rows.past, 0).sum(2, keepdims=True) / jnp.maximum(is_known.sum(2, keepdims=True), 1)
    return replace(rows, z=z, past=jnp.where(is_known, rows.past, usual))


def _room_for_terms(task: Task) -> int:
    usual = 16 if task.basis is None else 12
    required = 0 if task.expert is None or is_traced(task.expert) else int(task.expert.required.sum(1).max())
    return max(usual, required + 4, 2 * task.n_nodes * task.wiring.payoff_node)
