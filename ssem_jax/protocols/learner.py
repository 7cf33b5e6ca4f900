"""The Learner protocol."""

import abc
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssem_jax.checks import check_types
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import scan
from ssem_jax.errors import InputError
from ssem_jax.keys import check_key
from ssem_jax.model import Model, Wiring
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import Info, check_feedback
from ssem_jax.protocols.correction import Correction
from ssem_jax.protocols.task import Task
from ssem_jax.record import Record


class Learner(eqx.Module):
    """Rounds in, a belief out. A belief gives a model, or draws of one."""

    task: eqx.AbstractVar[Task]

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray) -> Any:
        """The belief before any round."""

    @abc.abstractmethod
    def update(self, key: PRNGKeyArray, belief: Any, feedback: Feedback) -> tuple[Any, Info]:
        """Take one round, and fit again if that is due."""

    @abc.abstractmethod
    def model(self, belief: Any) -> Model:
        """The point estimate."""

    @abc.abstractmethod
    def counts(self, belief: Any) -> Float[Array, " arms"]:
        """How many observations of each arm's signal the belief rests on."""

    def draw(self, key: PRNGKeyArray, belief: Any, spread: Any = 1.0) -> Model:
        """A model from the posterior, with its deviations multiplied by `spread`; or else the point estimate."""
        return self.model(belief)

    def refit(self, key: PRNGKeyArray, belief: Any) -> Any:
        """Fit now. A learner that samples takes a step of its chain."""
        return belief

    def misfit(self, belief: Any) -> tuple[Bool[Array, ""], Float[Array, " nodes"]]:
        """Whether the model does not fit the rounds, and by what share of its size each node is clearly missed."""
        return jnp.bool(False), jnp.zeros(self.task.n_nodes)

    def unset_counts(self, belief: Any) -> Float[Array, " nodes"] | None:
        """Under hard interventions, how many rounds left each node alone. Only those show its own equation."""
        return None

    def means(self, belief: Any) -> tuple[Float[Array, " arms"], Float[Array, " arms"]]:
        """Each arm's mean signal, and the variance of that estimate."""
        signals = self.model(belief).signals
        return signals.mean, signals.variance / (self.counts(belief) + 1)

    @compiled
    def fit(self, key: PRNGKeyArray, rounds: Feedback) -> Any:
        """The belief after `rounds`, which lie along a first axis."""
        keys = jax.random.split(key, len(rounds.x) + 2)
        belief, _ = scan(
            lambda belief, row: self.update(row[0], belief, row[1]), self.init(keys[0]), (keys[2:], rounds)
        )
        return self.refit(keys[1], belief)


class CorrectingLearner(Learner):
    """A learner that also says what the payoffs seen add to its model's value of each set."""

    @abc.abstractmethod
    def correction(self, belief: Any) -> Correction | None: ...


class Due(Record):
    """What a recorded round leaves to be done."""

    work: Bool[Array, ""]  # any at all
    refit: Bool[Array, ""]


class ScheduledLearner(Learner):
    """A learner whose update is cheap, but for some work in a few rounds."""

    @abc.abstractmethod
    def record(self, belief: Any, feedback: Feedback) -> tuple[Any, Info, Due]:
        """The cheap part, with no loop or branch."""

    @abc.abstractmethod
    def catch_up(self, key: PRNGKeyArray, belief: Any, due: Due) -> Any:
        """Do what is `due`, if anything is."""

    @compiled
    def update(self, key: PRNGKeyArray, belief: Any, feedback: Feedback) -> tuple[Any, Info]:
        belief, info, due = self.record(belief, feedback)
        belief = self.catch_up(key, belief, due)
        return belief, replace(info, misfit=self.misfit(belief)[0])


def count_unset(
    unset: Float[Array, " nodes"] | None, wiring: Wiring, feedback: Feedback
) -> Float[Array, " nodes"] | None:
    """`Learner.unset_counts` after one more round."""
    gate = wiring.gate(wiring.exposure(feedback.x))
    if unset is None or gate is None:
        return None
    return unset + feedback.present * gate[: len(unset)]


def fit(key: PRNGKeyArray, learner: Learner, rounds: Feedback) -> Any:
    """A learner's belief after a table of rounds: a `Feedback` with a row per round.

    Returns:
        The belief, which `learner.model` turns into a `Model`.

    See Also:
        [Fitting a table](parts.md#fitting-a-table).
    """
    check_key(key)
    check_types(learner=(learner, Learner), rounds=(rounds, Feedback))
    if rounds.x.ndim != 2 or not len(rounds.x):
        raise InputError(f"rounds needs a row per round, but its x has shape {rounds.x.shape}")
    check_feedback(learner.task, jax.tree.map(lambda part: part[0], rounds))
    return learner.fit(key, rounds)
