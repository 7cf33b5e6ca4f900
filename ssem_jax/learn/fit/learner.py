"""The paper's learner: penalised least squares for the graph, and running moments for the signals."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssem_jax.checks import as_float, check_types, flag, floats, is_traced, one_of, refuse
from ssem_jax.control.arrays import matmul
from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError
from ssem_jax.learn.fit.design import Design
from ssem_jax.learn.fit.graph import GraphLearner, GraphState
from ssem_jax.learn.fit.joint import JointFit
from ssem_jax.learn.fit.moments import Moments, MomentState, Reading
from ssem_jax.learn.fit.penalties import Lasso, Rkhs
from ssem_jax.learn.fit.per_arm import PerArmFit
from ssem_jax.learn.fit.strength import Ball, Density, Fixed, FromNoise, Strength, Validation
from ssem_jax.learn.linear import LinearBelief
from ssem_jax.model import Model, polynomial
from ssem_jax.model.feedback import Feedback
from ssem_jax.model.graph import ancestors
from ssem_jax.protocols.agent import Info, earned
from ssem_jax.protocols.learner import Due, ScheduledLearner, count_unset
from ssem_jax.protocols.task import Task
from ssem_jax.record import Record
from ssem_jax.sizes import whole

_MOST_STATISTICS = 1 << 26
PAYOFF_PRIOR = 100.0  # in deviations of the noise, so that the regression is all but least squares


class PenalisedBelief(Record):
    graph: GraphState
    signals: MomentState
    clock: Int[Array, ""]  # the number of the next round to be learned from
    payoffs: LinearBelief  # on the choice and a constant
    unset: Float[Array, " nodes"] | None = None  # under hard interventions, the rounds that left each node alone


class PenalisedFit(ScheduledLearner):
    """The joint or the per-arm fit of Bauschmann and Maghsudi. The manual has [the settings](paper.md#settings).

    Args:
        moments: the highest moment of the signals that is tracked.
        levels: the values in a histogram of each arm's signal. With none, the model's signals are normal.
    """

    task: Task
    graph: GraphLearner
    moments: Moments
    centre: Float[Array, " arms"] | None  # None follows the means

    @jax.numpy_rank_promotion("allow")
    def __init__(
        self,
        task: Task,
        *,
        fit: str = "joint",
        penalty: str = "l1",
        lam: Any = None,
        density: Any = None,
        theta: Any = None,
        threshold: Any = 0.015,
        cycles: bool = False,
        order: Any = None,
        growth: Any = 0.25,
        moments: int = 4,
        levels: int | None = None,
        centre: Any = "mean",
    ) -> None:
        check_types(task=(task, Task))
        wiring = task.wiring
        refuse(wiring.lags, "the paper's algorithms fit and score one round at a time, so they cannot take lags")
        # Powers are analytic and, unlike any other basis, need no knowledge of the units.
        design = Design(polynomial(3) if task.basis is None else task.basis, wiring, task.expert, task.n_arms)
        parts = (
            Lasso() if one_of("penalty", penalty, "l1", "rkhs") == "l1" else Rkhs(design.basis.norm),
            _strength(lam, density, theta),
            floats("threshold", threshold, shape=(), least=0),
        )
        cycles = flag("cycles", cycles) or _requires_a_loop(task)
        if one_of("fit", fit, "joint", "per-arm") == "joint":
            refuse(order is not None, "only the per-arm fit takes an order", "forbid the edges with expert= instead")
            chosen, subsets = JointFit(*parts, cycles), 1
        else:
            why = "the per-arm fit adds up what each arm does alone, but a hard intervention blocks other arms' paths"
            refuse(wiring.hard, why, "use jo or the default agent")
            plain = wiring.routing is None and wiring.strength is None
            plain &= not (wiring.gains or wiring.offsets or wiring.masking or wiring.removing or wiring.payoff_node)
            refuse(
                not plain, "the per-arm fit needs each arm alone to drive its own node", "use jo or the default agent"
            )
            refuse(cycles, "the per-arm fit is defined for graphs without cycles", "use jo or the default agent")
            chosen, subsets = PerArmFit(*parts, False, _order(order, task.n_nodes)), task.n_arms + 1
        size = subsets * design.n_nodes * (design.n_sources * design.basis.size) ** 2
        refuse(size > _MOST_STATISTICS, f"a dense fit of {design.n_nodes} nodes would keep {size:,} sums")
        self.graph = GraphLearner(design, chosen, task.drift, floats("growth", growth, shape=(), least=0))
        levels = 0 if levels is None else whole("levels", levels)
        self.task, self.moments = task, Moments(task.n_arms, whole("moments", moments, least=2), levels, task.drift)
        if isinstance(centre, str):
            centre = None if one_of("centre", centre, "mean", "zero") == "mean" else 0
        self.centre = None if centre is None else floats("centre", centre, shape=(task.n_arms,))

    @compiled
    def init(self, key: PRNGKeyArray) -> PenalisedBelief:
        centre = jnp.zeros(self.task.n_arms) if self.centre is None else self.centre
        payoffs = LinearBelief.prior(self.task.n_arms + 1, as_float(PAYOFF_PRIOR))
        unset = jnp.zeros(self.task.n_nodes) if self.task.wiring.hard else None
        return PenalisedBelief(self.graph.init(), self.moments.init(centre), jnp.int32(0), payoffs, unset)

    def record(self, belief: PenalisedBelief, feedback: Feedback) -> tuple[PenalisedBelief, Info, Due]:
        _ = feedback.needed_y  # before z, whose error would name an agent that needs y too
        round = belief.clock if feedback.round is None else feedback.round
        now = jnp.maximum(belief.clock, round)
        exposure, played = self.task.wiring.exposure(feedback.x), (feedback.x != 0) & feedback.present
        seen = feedback.usable_z & (exposure != 0)
        reading = Reading(
            jnp.where(seen, feedback.needed_z("the paper's fit"), 0) / jnp.where(seen, exposure, 1),
            seen,
            played,
            feedback.present,
            round,
        )
        signals, arm_changed = self.moments.update(belief.signals, reading, now)
        row = self.graph.design.row(feedback, signals.mean, round)
        graph, due, node_changed = self.graph.record(belief.graph, row, now)
        if self.task.drift is not None:
            signals = self.moments.unplayed(signals, node_changed)
        if self.centre is None:
            moves = due.refit | arm_changed | (seen & (belief.signals.count == 0)).any()
            signals = self.moments.recentred(signals, jnp.where(moves, signals.mean, signals.centre))
        info = Info(feedback.clean, due.refit, arm_changed | node_changed)
        payoffs = belief.payoffs.add(jnp.append(as_float(feedback.x), 1), *earned(self.task, feedback))
        unset = count_unset(belief.unset, self.task.wiring, feedback)
        return PenalisedBelief(graph, signals, now + 1, payoffs, unset), info, due

    def catch_up(self, key: PRNGKeyArray, belief: PenalisedBelief, due: Due) -> PenalisedBelief:
        return replace(belief, graph=self.graph.catch_up(belief.graph, belief.clock - 1, due))

    @compiled
    def refit(self, key: PRNGKeyArray, belief: PenalisedBelief) -> PenalisedBelief:
        return replace(belief, graph=self.graph.refit(belief.graph, belief.clock - 1))

    @compiled
    def model(self, belief: PenalisedBelief) -> Model:
        """The graph of the last fit, with the signals as they are now estimated."""
        task = self.task
        return Model(self.graph.graph(belief.graph), belief.signals.law(), wiring=task.wiring, payoff=task.payoff)

    def counts(self, belief: PenalisedBelief) -> Float[Array, " arms"]:
        return belief.signals.count

    def unset_counts(self, belief: PenalisedBelief) -> Float[Array, " nodes"] | None:
        return belief.unset

    def misfit(self, belief: PenalisedBelief) -> tuple[Bool[Array, ""], Float[Array, " nodes"]]:
        """No `y` deviates by more than half its range. A fit that errs by more is worse than a constant.

        That is so where a signal does not add to its node one for one, such as when their units differ.
        """
        nodes, graph = self.task.n_nodes, belief.graph
        error, (low, high) = graph.fitted.noise[:nodes], graph.extent[:, :nodes]
        half_range = (high - low) / 2
        misfit = (error**2).sum() > (half_range**2).sum()
        return misfit, jnp.where(misfit & (error > half_range), 1.0, jnp.zeros_like(error))

    def values_by_payoffs(self, belief: PenalisedBelief, x: Bool[Array, "sets arms"]) -> Float[Array, " sets"]:
        """What the payoffs alone say of each set, up to a constant."""
        return matmul(belief.payoffs.mean[:-1], as_float(x).T)


def _strength(lam: Any, density: Any, theta: Any) -> Strength:
    refuse(
        sum(each is not None for each in (lam, density, theta)) > 1,
        "lam, density and theta each set lambda",
        "give one",
    )
    if density is not None:
        return Density(floats("density", density, shape=(), least=0, most=2))
    if theta is not None:
        return Ball(floats("theta", theta, shape=(), least=0))
    if isinstance(lam, str):
        one_of("lam", lam, "validation")
        return Validation()
    return FromNoise() if lam is None else Fixed(floats("lam", lam, shape=(), least=0))


def _requires_a_loop(task: Task) -> bool:
    if task.expert is None:
        return False
    looped = jnp.diagonal(ancestors(task.expert.likely & ~jnp.eye(task.n_nodes, dtype=bool))).any()
    return not is_traced(looped) and bool(looped)


def _order(order: Any, nodes: int) -> Array | None:
    if order is None:
        return None
    if not is_traced(order) and sorted(np.ravel(order).tolist()) != list(range(nodes)):
        raise InputError(f"order must list each of the nodes 0 to {nodes - 1} once, parents first")
    return jnp.asarray(order, jnp.int32)
