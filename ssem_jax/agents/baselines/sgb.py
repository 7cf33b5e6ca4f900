"""The stochastic-greedy bandit (Fourati, Quinn, Alouini and Aggarwal, AAAI 2024)."""

import math
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssem_jax.checks import floats
from ssem_jax.control.arrays import either
from ssem_jax.errors import InputError
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import CheckedAgent, Decision, Info, earned
from ssem_jax.protocols.task import Task, Told
from ssem_jax.record import Record
from ssem_jax.sizes import whole


class Phase(Record):
    """The set so far, the arms that audition to join it, and what they have earned beside it."""

    committed: Bool[Array, " arms"]
    candidates: Bool[Array, " arms"]
    plays: Int[Array, " arms"]
    total: Float[Array, " arms"]


class Sgb(CheckedAgent):
    task: Task
    plays: Float[Array, ""]
    share: Float[Array, ""]

    def _init(self, key: PRNGKeyArray) -> Phase:
        return self._phase(key, jnp.zeros(self.task.n_arms, bool))

    def _select(
        self, key: PRNGKeyArray, state: Phase, context: Any, available: Bool[Array, " arms"] | None
    ) -> tuple[Phase, Decision]:
        usable = self.task.limits.open_arms(available)
        waiting = state.candidates & usable & (state.plays < self.plays)
        turn = jnp.arange(len(waiting)) == jnp.argmax(waiting)
        return state, Decision((state.committed | (turn & waiting)) & usable)

    def _update(self, key: PRNGKeyArray, state: Phase, feedback: Feedback) -> tuple[Phase, Info]:
        payoff, seen = earned(self.task, feedback)
        extra = (feedback.x != 0) ^ state.committed
        counted = extra & state.candidates & seen & (extra.sum() == 1)
        state = Phase(state.committed, state.candidates, state.plays + counted, state.total + counted * payoff)
        finished = state.candidates.any() & ((state.plays >= self.plays) | ~state.candidates).all()
        winner = jnp.argmax(jnp.where(state.candidates, state.total / jnp.maximum(state.plays, 1), -jnp.inf))
        return either(finished, self._phase(key, state.committed.at[winner].set(True)), state), Info(feedback.clean)

    def _phase(self, key: PRNGKeyArray, committed: Bool[Array, " arms"]) -> Phase:
        arms = len(committed)
        fits = ~committed & self.task.limits.allows(committed | jnp.eye(arms, dtype=bool))
        draws = jnp.where(fits, jax.random.uniform(key, (arms,)), -1)
        candidates = fits & ((draws > draws[:, None]).sum(1) < jnp.ceil(self.share * fits.sum()))
        return Phase(committed, candidates, jnp.zeros(arms, jnp.int32), jnp.zeros(arms))


def sgb(
    n_arms: int,
    choose: int | None = None,
    *,
    horizon: int | None = None,
    scale: Any = 0.2,
    share: Any = 1.0,
    paper: bool = False,
    **told: Unpack[Told],
) -> Sgb:
    """Grow a set one arm at a time, from the payoff alone, and then keep to it.

    Args:
        horizon: the number of rounds `T`.
        scale: multiplies the plays per candidate, `(s T / (2 N sqrt(ln T)))^(2/3)`.
        share: of the remaining arms that are candidates in each phase.
        paper: sets `scale` to 1, and `share` to `ln(1 / e) / s` with `e = (N s^2 / (4 T ln T))^(1/3)`.

    Returns:
        An [agent](python.md#agents).

    References:
        Fourati, Quinn, Alouini and Aggarwal (2024).
    """
    task = Task(n_arms, choose, **told)
    if horizon is None:
        raise InputError("SGB needs to know the number of rounds: give horizon")
    rounds, size = max(whole("horizon", horizon), 2), task.choose
    plays = (size * rounds / (2 * n_arms * math.sqrt(math.log(rounds)))) ** (2 / 3)
    if paper:
        slack = (n_arms * size**2 / (4 * rounds * math.log(rounds))) ** (1 / 3)
        scale, share = 1.0, min(max(-math.log(slack) / size, 1 / n_arms), 1)
    scale = floats("scale", scale, shape=(), least=1e-6)
    return Sgb(task, jnp.ceil(scale * plays), floats("share", share, shape=(), least=1e-6, most=1))
