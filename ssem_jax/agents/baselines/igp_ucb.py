"""IGP-UCB (Chowdhury and Gopalan, ICML 2017) on the 0/1 vectors, with a squared-exponential kernel."""

from dataclasses import replace
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssem_jax.agents.baselines.actions import best_action, check_actions
from ssem_jax.checks import as_float, floats, plain
from ssem_jax.control.arrays import in_chunks, matmul
from ssem_jax.errors import InputError
from ssem_jax.model import Model
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import Decision, Info, Informed, earned
from ssem_jax.protocols.task import Task, Told
from ssem_jax.record import Record
from ssem_jax.score.quadrature import Quadrature
from ssem_jax.sizes import whole

_DELTA = 0.1
_NUGGET = 1e-4
_POINTS, _CHUNK = 256, 512


class Process(Record):
    """The posterior at every action. Each action played adds a row of the kernel's Cholesky factor as a feature.

    The features' weights have the covariance `root root'`. Square roots keep that positive in float32.
    """

    mean: Float[Array, " sets"]
    ones: Float[Array, " sets"]  # the mean if every payoff had been 1, which lets the prior mean move afterwards
    variance: Float[Array, " sets"]
    played: Int[Array, " memory"]
    rows: Float[Array, "memory sets"]
    root: Float[Array, "memory memory"]
    gain: Float[Array, ""]  # of information
    moments: Float[Array, " 3"]  # of the payoffs: their count, mean and variance
    norm: Float[Array, ""]
    noise: Float[Array, ""]


class IgpUcb(Informed):
    task: Task
    length: Float[Array, ""]
    noise: Float[Array, ""]
    scale: Float[Array, ""]
    memory: int = eqx.field(static=True)
    paper: bool = eqx.field(static=True, converter=plain)

    def init(self, key: PRNGKeyArray) -> Process:
        if self.paper:
            raise InputError("igp-ucb:paper takes its constants from the true model, so it runs in simulations only")
        return super().init(key)

    def _init(self, key: PRNGKeyArray) -> Process:
        return self._prior(jnp.zeros(()), self.noise)

    def init_informed(self, key: PRNGKeyArray, model: Model) -> Process:
        """The paper's `B = mu' K mu` and `lambda = max(r - mu)`. The tuned agent does not look at the model."""
        if not self.paper:
            return self.init(key)
        x = self.task.limits.table()
        mu = Quadrature(_POINTS)(model, x)
        b = model.signals.quantile(jax.random.uniform(key, (model.n_arms, _POINTS), minval=1e-6))[:, None]
        highest = in_chunks(lambda sets: model.payoffs(sets, b)[0].max(1), x, _CHUNK)
        norm = matmul(mu, in_chunks(lambda sets: matmul(jax.vmap(self.kernel)(sets), mu), x, _CHUNK))
        return self._prior(norm, (highest - mu).max())

    def kernel(self, x: Bool[Array, " arms"]) -> Float[Array, " sets"]:
        return jnp.exp(-as_float((x[:, None] != self.task.limits.super_arms().T).sum(0)) / (2 * self.length**2))

    def bounds(self, state: Process) -> Float[Array, " sets"]:
        deviation = jnp.sqrt(jnp.maximum(state.variance, 0))
        growth = jnp.sqrt(2 * state.noise * (state.gain + 1 - jnp.log(_DELTA)))
        if self.paper:
            return state.mean + (state.norm + growth) * deviation
        # The process is of the payoff's departure from its mean, and that mean's size stands in for the norm.
        _, level, variance = state.moments
        width = self.scale * jnp.sqrt(level**2 + variance) * (1 + growth)
        return state.mean + level * (1 - state.ones) + width * deviation

    def _select(
        self, key: PRNGKeyArray, state: Process, context: Any, available: Bool[Array, " arms"] | None
    ) -> tuple[Process, Decision]:
        return state, best_action(key, self.task, self.bounds(state), available)

    def _update(self, key: PRNGKeyArray, state: Process, feedback: Feedback) -> tuple[Process, Info]:
        x = feedback.x != 0
        payoff, seen = earned(self.task, feedback)
        seen &= x.sum() <= self.task.choose
        action = jnp.where(seen, self.task.limits.index(x), 0)
        # Its own place if it has one, else a free one. With neither, the covariance misses this round.
        place = jnp.argmax(2 * (state.played == action) + (state.played < 0))
        kept = seen & ((state.played[place] == action) | (state.played[place] < 0))
        features = state.rows[:, action]
        lean = matmul(features, state.root)
        pull = matmul(state.root, lean)
        spanned, covariance = matmul(jnp.stack([features, pull]), state.rows)
        # What the features leave out of the prior. It is nothing for an action that was played before.
        rest = jnp.where(state.played[place] == action, 0, self.kernel(x).at[action].add(_NUGGET) - spanned)
        size = jnp.sqrt(jnp.maximum(rest[action], _NUGGET))
        new = kept & (state.played[place] < 0)
        rows = state.rows.at[place].set(jnp.where(new, rest / size, state.rows[place]))
        lean, pull = lean.at[place].add(new * size), pull.at[place].add(new * size)
        covariance += rest
        variance = jnp.maximum(covariance[action], 0)
        step = seen / (variance + state.noise)
        count = state.moments[0] + seen
        rate, gap = seen / jnp.maximum(count, 1), payoff - state.moments[1]
        state = replace(
            state,
            mean=state.mean + step * (payoff - state.mean[action]) * covariance,
            ones=state.ones + step * (1 - state.ones[action]) * covariance,
            variance=state.variance - step * covariance**2,
            played=state.played.at[place].set(jnp.where(kept, action, state.played[place])),
            rows=rows,
            root=state.root - kept * step / (1 + jnp.sqrt(state.noise * step)) * jnp.outer(pull, lean),
            gain=state.gain + seen * jnp.log1p(variance / state.noise) / 2,
            moments=jnp.stack([count, state.moments[1] + rate * gap, (1 - rate) * (state.moments[2] + rate * gap**2)]),
        )
        return state, Info(feedback.clean)

    def _prior(self, norm: Float[Array, ""], noise: Float[Array, ""]) -> Process:
        sets, memory = self.task.limits.n_super_arms, self.memory
        return Process(
            mean=jnp.zeros(sets),
            ones=jnp.zeros(sets),
            variance=jnp.ones(sets) + _NUGGET,
            played=jnp.full(memory, -1, jnp.int32),
            rows=jnp.zeros((memory, sets)),
            root=jnp.eye(memory),
            gain=jnp.zeros(()),
            moments=jnp.zeros(3),
            norm=norm,
            noise=noise,
        )


def igp_ucb(
    n_arms: int,
    choose: int | None = None,
    *,
    length: Any = 2.0,
    noise: Any = 0.02,
    scale: Any = 0.5,
    memory: int | None = None,
    paper: bool = False,
    **told: Unpack[Told],
) -> IgpUcb:
    """Gaussian-process UCB on the payoff.

    Args:
        length: the kernel's length scale.
        noise: `lambda`, against a prior variance of 1.
        scale: multiplies the width of the bound.
        memory: the posterior is exact until this many distinct sets have been played: 256, or 1,024 with `paper`.
        paper: the printed width `B + R sqrt(2 (gamma + 1 + ln(1 / delta)))`, with constants from the true model.

    Returns:
        An [agent](python.md#agents).

    References:
        Chowdhury and Gopalan (2017).
    """
    task = Task(n_arms, choose, **told)
    check_actions(task, "IGP-UCB")
    room = min((1024 if paper else 256) if memory is None else whole("memory", memory), task.limits.n_super_arms)
    settings = {"length": length, "noise": noise, "scale": scale}
    checked = {name: floats(name, value, shape=(), least=1e-6) for name, value in settings.items()}
    return IgpUcb(task, **checked, memory=room, paper=paper)
