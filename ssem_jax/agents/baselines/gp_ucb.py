"""GP-UCB (Srinivas, Krause, Kakade and Seeger, ICML 2010) over sets or doses, from the payoff alone."""

from functools import partial
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from ssem_jax.agents.baselines.simple import random_choice
from ssem_jax.agents.composed import Available
from ssem_jax.checks import as_float, floats
from ssem_jax.control.arrays import either
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import when
from ssem_jax.learn.process.kernels import DoseKernel, SetKernel
from ssem_jax.learn.process.regression import Payoffs, Regression
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import CheckedAgent, Decision, Info, earned
from ssem_jax.protocols.scorer import Sets
from ssem_jax.protocols.search import Search, legal_values, top
from ssem_jax.protocols.task import Task, Told
from ssem_jax.record import Record
from ssem_jax.search.doses import DoseSearch
from ssem_jax.search.enumeration import Enumeration
from ssem_jax.search.local import LocalSearch
from ssem_jax.sizes import whole

_MOST_ENUMERATED = 1024  # past this, a local search scores fewer sets
_RANDOM_DOSES = 128  # the bound has many hills, and the search climbs from the highest of these
_STARTS = 3
_REFIT_GAP = 4  # the scales are fitted again once the rounds have grown by one part in so many


class GpState(Record):
    payoffs: Payoffs
    rounds: Int[Array, ""]
    next_refit: Int[Array, ""]


class BestPlayed(Record):
    """The choice in memory with the highest expected payoff, and that estimate's deviation."""

    x: Shaped[Array, " arms"]
    value: Float[Array, ""]
    deviation: Float[Array, ""]


class GpUcb(CheckedAgent):
    task: Task
    regression: Regression
    search: Search
    scale: Float[Array, ""]
    opening: Float[Array, ""]
    memory: int = eqx.field(static=True)

    @compiled
    def recommend(self, state: GpState, *, context: Any = None, available: Available = None) -> BestPlayed:
        """The choice to play if no more were to be learned. Before any round it is empty, with a NaN for its value."""
        self._check_state(state)
        limits, payoffs = self.task.limits, state.payoffs
        mean, deviation = self.regression.in_memory(payoffs)
        values = legal_values(mean, payoffs.x, limits, available)
        best = values.argmax()
        is_found = values[best] > -jnp.inf
        x = (is_found * payoffs.x[best]).astype(limits.nothing(1).dtype)
        return BestPlayed(x, jnp.where(is_found, mean[best], jnp.nan), jnp.where(is_found, deviation[best], jnp.nan))

    def _init(self, key: PRNGKeyArray) -> GpState:
        return GpState(self.regression.blank(self.task.n_arms, self.memory), jnp.int32(0), jnp.int32(_REFIT_GAP))

    def _select(
        self, key: PRNGKeyArray, state: GpState, context: Any, available: Available
    ) -> tuple[GpState, Decision]:
        limits, payoffs = self.task.limits, state.payoffs
        random_key, search_key = jax.random.split(key)
        rounds = payoffs.count.sum()
        width = self.scale * jnp.sqrt(2 * jnp.log(rounds + 2))
        predict = self.regression.predict(payoffs)

        def upper(mean: Array, deviation: Array) -> Array:
            return mean + width * deviation

        def bound(x: Sets) -> Float[Array, " sets"]:
            return upper(*predict(as_float(x)))

        keys = jax.random.split(random_key, _RANDOM_DOSES if limits.doses else 1)
        randoms = jax.vmap(partial(random_choice, limits=limits, available=available))(keys)
        starts = jnp.concatenate([randoms, payoffs.x.astype(randoms.dtype)])
        bounds = jnp.concatenate([bound(randoms), upper(*self.regression.in_memory(payoffs))])
        starts = starts[top(legal_values(bounds, starts, limits, available), _STARTS)]
        found = self.search(search_key, bound, limits, start=starts, available=available)

        # Until payoffs differ they have no scale, and the bound is flat.
        is_opening = (rounds < self.opening) | (payoffs.unit == 0)
        is_decided = ~is_opening & (found.value[0] > -jnp.inf)
        x = jnp.where(is_decided, found.x[0], randoms[0])
        return state, Decision(x, jnp.where(is_decided, found.value[0], 0), is_opening | is_decided)

    def _update(self, key: PRNGKeyArray, state: GpState, feedback: Feedback) -> tuple[GpState, Info]:
        payoff, is_seen = earned(self.task, feedback)
        payoffs = either(is_seen, self.regression.add(state.payoffs, as_float(feedback.x), payoff), state.payoffs)
        rounds = state.rounds + 1
        is_due = rounds >= state.next_refit
        payoffs = when(is_due, self.regression.refitted, payoffs)
        next_refit = jnp.where(is_due, rounds + rounds // _REFIT_GAP, state.next_refit)
        return GpState(payoffs, rounds, next_refit), Info(feedback.clean, refitted=is_due)


def gp_ucb(
    n_arms: int,
    choose: int | None = None,
    *,
    scale: Any = 0.6,
    opening: Any = 8,
    memory: int = 256,
    **told: Unpack[Told],
) -> GpUcb:
    """Gaussian-process UCB on the payoff, with its scales from the marginal likelihood.

    Over sets, arms and pairs of arms have effects. Over doses, the kernel has a length for each arm.

    Args:
        scale: in round `t`, the bound lies `scale * sqrt(2 ln t)` deviations above the mean.
        opening: how many rounds are played at random first.
        memory: the posterior is exact until this many distinct choices have been played. A round's work grows with
            its square.

    Returns:
        An [agent](python.md#agents), which also has `recommend`.

    References:
        Srinivas, Krause, Kakade and Seeger (2010); [GP-UCB](baselines.md#gp-ucb).
    """
    task = Task(n_arms, choose, **told)
    limits, memory = task.limits, whole("memory", memory, least=2)
    scale = floats("scale", scale, shape=(), least=0)
    opening = floats("opening", opening, shape=(), least=0)
    if limits.doses:
        return GpUcb(task, Regression(DoseKernel(n_arms)), DoseSearch(), scale, opening, memory)
    is_small = limits.n_super_arms <= _MOST_ENUMERATED
    search = Enumeration(width=1) if is_small else LocalSearch(beam=4, width=1)
    return GpUcb(task, Regression(SetKernel(task.choose)), search, scale, opening, min(memory, limits.n_super_arms))
