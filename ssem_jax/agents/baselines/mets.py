"""Mixed-effect Thompson sampling (Aouali, Kveton and Katariya, AISTATS 2023), with super arms as its actions."""

from functools import partial
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssem_jax.agents.baselines.actions import best_action, check_actions
from ssem_jax.checks import as_float, floats
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import CheckedAgent, Decision, Info, earned
from ssem_jax.protocols.task import Task, Told
from ssem_jax.record import Record

_UNIT_SIGNAL = 0.75  # an arm's typical effect when signals lie in [0, 1] and edges pass on about half

_product = partial(jnp.matmul, precision="highest")


class MetsState(Record):
    count: Float[Array, " sets"]
    mean: Float[Array, " sets"]
    precision: Float[Array, "effects effects"]  # what the rounds say of the effects


class Mets(CheckedAgent):
    """An action's mean is its effects' sum plus a part of its own. Deviations are in units of a typical effect."""

    task: Task
    effect_sd: Float[Array, ""]
    pair_sd: Float[Array, ""]
    own_sd: Float[Array, ""]
    noise_sd: Float[Array, ""]
    scale: Float[Array, ""]
    pairs: bool = eqx.field(static=True)
    learns_unit: bool = eqx.field(static=True)

    @property
    def mixing(self) -> Float[Array, "sets effects"]:
        """One effect for each arm, and with `pairs` one for each two arms."""
        x = self.task.limits.super_arms()
        first, second = np.triu_indices(x.shape[1] if self.pairs else 0, 1)
        return as_float(np.concatenate([x, x[:, first] & x[:, second]], 1))

    def _init(self, key: PRNGKeyArray) -> MetsState:
        sets, effects = self.mixing.shape
        return MetsState(jnp.zeros(sets), jnp.zeros(sets), jnp.zeros((effects, effects)))

    def draw(self, key: PRNGKeyArray, state: MetsState) -> Float[Array, " sets"]:
        """Every action's mean: the effects with the actions' own parts integrated out, then those parts."""
        mixing, arms = self.mixing, self.task.n_arms
        sets, effects = mixing.shape
        unit = as_float(_UNIT_SIGNAL)
        if self.learns_unit:
            seen = (state.count * jnp.abs(state.mean)).sum() / jnp.maximum(
                _product(state.count, mixing[:, :arms].sum(1)), 1
            )
            unit = jnp.where(seen > 0, seen, unit)
        single = jnp.arange(effects) < arms
        prior = jnp.where(single, self.effect_sd, self.pair_sd) ** -2
        factor = jnp.linalg.cholesky(state.precision + jnp.diag(prior))
        pull = prior * single * self.task.payoff.sign + _product(self._trust(state.count) * state.mean / unit, mixing)
        on_effects, on_actions = jnp.split(self.scale * jax.random.normal(key, (effects + sets,)), [effects])
        drawn = solve_triangular(factor.T, solve_triangular(factor, pull, lower=True) + on_effects)
        variance = 1 / (self.own_sd**-2 + state.count * self.noise_sd**-2)
        mean = variance * (
            _product(mixing, drawn) * self.own_sd**-2 + state.count * state.mean / unit * self.noise_sd**-2
        )
        return unit * (mean + jnp.sqrt(variance) * on_actions)

    def _select(
        self, key: PRNGKeyArray, state: MetsState, context: Any, available: Bool[Array, " arms"] | None
    ) -> tuple[MetsState, Decision]:
        draw_key, tie_key = jax.random.split(key)
        return state, best_action(tie_key, self.task, self.draw(draw_key, state), available)

    def _update(self, key: PRNGKeyArray, state: MetsState, feedback: Feedback) -> tuple[MetsState, Info]:
        payoff, seen = earned(self.task, feedback)
        seen &= (feedback.x != 0).sum() <= self.task.choose
        action = jnp.where(seen, self.task.limits.index(feedback.x != 0), 0)
        count, row = state.count[action] + seen, self.mixing[action]
        gained = self._trust(count) - self._trust(state.count[action])
        mean = state.mean.at[action].add(seen * (payoff - state.mean[action]) / jnp.maximum(count, 1))
        precision = state.precision + gained * jnp.outer(row, row)
        return MetsState(state.count.at[action].set(count), mean, precision), Info(feedback.clean)

    def _trust(self, count: Float[Array, "*sets"]) -> Float[Array, "*sets"]:
        """The precision of an action's mean payoff as a reading of its effects' sum."""
        return count / (count * self.own_sd**2 + self.noise_sd**2)


def mets(
    n_arms: int,
    choose: int | None = None,
    *,
    effect_sd: Any = 0.5,
    pair_sd: Any = 0.25,
    own_sd: Any = 0.1,
    noise_sd: Any = 0.6,
    scale: Any = 0.8,
    paper: bool = False,
    **told: Unpack[Told],
) -> Mets:
    """Thompson sampling over all super arms, which share an effect per arm and per pair of arms.

    Args:
        effect_sd: an arm's prior deviation. This and the next three are in units of the mean payoff per arm.
        pair_sd: a pair's.
        own_sd: that of the part of an action's mean that is its own.
        noise_sd: that of a payoff around its mean.
        scale: multiplies the posterior's deviations.
        paper: no pairs and a `scale` of 1, with the unit fixed by the presets' ranges.

    Returns:
        An [agent](python.md#agents).

    References:
        Aouali, Kveton and Katariya (2023).
    """
    task = Task(n_arms, choose, **told)
    check_actions(task, "METS")
    deviations = {"effect_sd": effect_sd, "pair_sd": pair_sd, "own_sd": own_sd, "noise_sd": noise_sd}
    return Mets(
        task,
        **{name: floats(name, value, shape=(), least=1e-4) for name, value in deviations.items()},
        scale=floats("scale", 1.0 if paper else scale, shape=(), least=0),
        pairs=not paper,
        learns_unit=not paper,
    )
