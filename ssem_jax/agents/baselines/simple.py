"""Agents that know nothing of the graph."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from ssem_jax.checks import as_float, floats
from ssem_jax.control.entry import compiled
from ssem_jax.learn.linear import LinearBelief
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import CheckedAgent, Decision, Info, earned
from ssem_jax.protocols.limits import Limits
from ssem_jax.protocols.task import Task, Told
from ssem_jax.record import Record
from ssem_jax.search.doses import legal_doses


class RoundCount(Record):
    """A state for an agent that needs none. Checkpointers refuse an empty one."""

    rounds_seen: Int[Array, ""]


def random_choice(key: PRNGKeyArray, limits: Limits, available: Bool[Array, " arms"] | None) -> Shaped[Array, " arms"]:
    draws = jax.random.uniform(key, (limits.n_arms,))
    return legal_doses(draws, limits, available) if limits.doses else limits.fill(draws, available)


class Uniform(CheckedAgent):
    """No choice depends on its state, so `()` serves as one."""

    task: Task

    def _check_state(self, state: Any) -> None:
        if not isinstance(state, tuple) or state:
            super()._check_state(state)

    def _init(self, key: PRNGKeyArray) -> RoundCount:
        return RoundCount(jnp.int32(0))

    def _select(
        self, key: PRNGKeyArray, state: RoundCount, context: Any, available: Bool[Array, " arms"] | None
    ) -> tuple[RoundCount, Decision]:
        return state, Decision(random_choice(key, self.task.limits, available))

    @compiled
    def _probability(self, key: PRNGKeyArray, state: Any, x: Array, context: Any, available: Any) -> Float[Array, ""]:
        limits = self.task.limits
        if limits.is_rationed or limits.doses:
            return super()._probability(key, state, x, context, available)
        arms, steps = limits.open_arms(available).sum(), jnp.arange(limits.choose)
        size = jnp.minimum(arms, limits.choose)
        chance = jnp.where(steps < size, (size - steps) / jnp.maximum(arms - steps, 1), 1).prod()
        return jnp.where(limits.allows(x, available) & (x.sum() == size), chance, 0)

    def _update(self, key: PRNGKeyArray, state: RoundCount, feedback: Feedback) -> tuple[RoundCount, Info]:
        return jax.tree.map(lambda rounds: rounds + feedback.present, state), Info(feedback.clean)


def uniform(n_arms: int, choose: int | None = None, **told: Unpack[Told]) -> Uniform:
    """A random set of full size; or doses that are uniform in [0, 1], and then lowered until they are legal.

    Returns:
        An [agent](python.md#agents).

    See Also:
        [Baselines](baselines.md).
    """
    return Uniform(Task(n_arms, choose, **told))


class ArmMeans(Record):
    """The running mean of each arm's signal."""

    rounds: Float[Array, ""]
    count: Float[Array, " arms"]
    mean: Float[Array, " arms"]

    @staticmethod
    def empty(n_arms: int) -> "ArmMeans":
        return ArmMeans(jnp.zeros(()), jnp.zeros(n_arms), jnp.zeros(n_arms))

    def add(self, task: Task, feedback: Feedback) -> "ArmMeans":
        exposure = task.wiring.exposure(feedback.x)
        heard = (exposure >= 1) & feedback.usable_z
        count = self.count + heard
        gap = jnp.where(heard, feedback.needed_z("this baseline") / jnp.maximum(exposure, 1) - self.mean, 0)
        return ArmMeans(self.rounds + feedback.present, count, self.mean + gap / jnp.maximum(count, 1))


class Cucb(CheckedAgent):
    task: Task
    scale: Float[Array, ""]

    def _init(self, key: PRNGKeyArray) -> ArmMeans:
        return ArmMeans.empty(self.task.n_arms)

    def _select(
        self, key: PRNGKeyArray, state: ArmMeans, context: Any, available: Bool[Array, " arms"] | None
    ) -> tuple[ArmMeans, Decision]:
        task = self.task
        weights = jnp.ones(task.n_nodes) if task.payoff.weights is None else task.payoff.weights
        worth = weights if task.wiring.routing is None else (weights[:, None] * task.wiring.routing).sum(0)
        radius = self.scale * jnp.sqrt(1.5 * jnp.log(state.rounds + 1) / jnp.maximum(state.count, 1))
        bound = task.payoff.sign * worth * state.mean + jnp.abs(worth) * radius
        x = best_set(task, jnp.where(state.count > 0, bound, jnp.inf), available)
        return state, Decision(x, jnp.where(x, bound, 0).sum(), ~jnp.isnan(bound).any())

    def _update(self, key: PRNGKeyArray, state: ArmMeans, feedback: Feedback) -> tuple[ArmMeans, Info]:
        return state.add(self.task, feedback), Info(feedback.clean)


def cucb(
    n_arms: int, choose: int | None = None, *, scale: Any = 0.15, paper: bool = False, **told: Unpack[Told]
) -> Cucb:
    """The arms with the highest upper bounds on their own signal. `paper` sets the radius's `scale` to 1.

    Returns:
        An [agent](python.md#agents).

    References:
        Chen, Wang and Yuan (2013).
    """
    return Cucb(Task(n_arms, choose, **told), floats("scale", 1.0 if paper else scale, shape=(), least=0))


class LinearThompson(CheckedAgent):
    task: Task
    scale: Float[Array, ""]
    prior: Float[Array, ""]

    def _init(self, key: PRNGKeyArray) -> LinearBelief:
        return LinearBelief.prior(self.task.n_arms + self._has_intercept, self.prior)

    def _select(
        self, key: PRNGKeyArray, state: LinearBelief, context: Any, available: Bool[Array, " arms"] | None
    ) -> tuple[LinearBelief, Decision]:
        draws = (state.root * jax.random.normal(key, state.mean.shape)).sum(1)
        # The residuals say little of the noise until there are more rounds than arms.
        early = (state.mean**2).mean() * self.task.n_arms / (state.rounds + 1) ** 1.5
        noise = jnp.where(state.noise > 0, state.noise + early, 1)
        worth = (state.mean + self.scale * jnp.sqrt(noise) * draws)[: self.task.n_arms]
        x = best_set(self.task, worth, available)
        return state, Decision(x, jnp.where(x, worth, 0).sum(), ~jnp.isnan(worth).any())

    def _update(self, key: PRNGKeyArray, state: LinearBelief, feedback: Feedback) -> tuple[LinearBelief, Info]:
        features = jnp.concatenate([as_float(feedback.x), jnp.ones(int(self._has_intercept))])
        return state.add(features, *earned(self.task, feedback)), Info(feedback.clean)

    @property
    def _has_intercept(self) -> bool:
        wiring = self.task.wiring
        return wiring.offsets or wiring.removing or wiring.strength is not None


def linear_ts(
    n_arms: int, choose: int | None = None, *, scale: Any = 0.8, prior: Any = 3.0, **told: Unpack[Told]
) -> LinearThompson:
    """Thompson sampling on the payoff, with `x` as the features.

    Args:
        scale: multiplies the posterior's deviations.
        prior: an arm's prior deviation, in deviations of the payoff's noise.

    Returns:
        An [agent](python.md#agents).

    References:
        Agrawal and Goyal (2013).
    """
    task = Task(n_arms, choose, **told)
    return LinearThompson(task, floats("scale", scale, shape=(), least=0), floats("prior", prior, shape=(), least=1e-6))


def best_set(task: Task, worth: Float[Array, " arms"], available: Bool[Array, " arms"] | None) -> Bool[Array, " arms"]:
    """The arms that are worth most for their cost, and none that is worth less than nothing."""
    return task.limits.fill(jnp.where(worth > 0, worth / task.limits.prices(), -jnp.inf), available)
