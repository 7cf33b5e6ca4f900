"""The Agent protocol and its records."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from ssem_jax.checks import as_float, check_types, floats, plain, structure
from ssem_jax.control.arrays import zeros_like_result
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import fori_loop, while_loop
from ssem_jax.errors import InputError
from ssem_jax.keys import check_key
from ssem_jax.model import Model
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.hits import HitCount
from ssem_jax.protocols.task import Task
from ssem_jax.record import Record
from ssem_jax.sizes import whole

_MOST_ATTEMPTS = 4096
_HIT_COUNT = HitCount(wanted=32, patience=4096, most_calls=1 << 17)


class Decision(Record):
    """A choice and its evidence.

    Attributes:
        x: the super arm; floats if the task has doses.
        score: what the agent's rule gave it; 0 if no score decided it.
        ok: false if scores that should have decided were NaN, so that a fallback did.
    """

    x: Shaped[Array, " arms"]
    score: Float[Array, ""] = eqx.field(default_factory=lambda: jnp.zeros(()))
    ok: Bool[Array, ""] = eqx.field(default_factory=lambda: jnp.ones((), bool))


class Info(Record):
    """What an update did.

    Attributes:
        ok: false if the feedback held a NaN that no mask covered. That value was left out.
        refitted: the graph was fitted again.
        changed: the change detector fired.
        misfit: the model does not fit the rounds, as of the last test.
    """

    ok: Bool[Array, ""] = eqx.field(default_factory=lambda: jnp.ones((), bool))
    refitted: Bool[Array, ""] = eqx.field(default_factory=lambda: jnp.zeros((), bool))
    changed: Bool[Array, ""] = eqx.field(default_factory=lambda: jnp.zeros((), bool))
    misfit: Bool[Array, ""] = eqx.field(default_factory=lambda: jnp.zeros((), bool))


class Taken(eqx.Module):
    """The first `count` rows of `x` have been suggested."""

    x: Shaped[Array, "rounds arms"]
    count: Int[Array, ""]

    def has(self, x: Shaped[Array, "*sets arms"]) -> Bool[Array, "*sets"]:
        return ((x[..., None, :] == self.x).all(-1) & (jnp.arange(len(self.x)) < self.count)).any(-1)


class Agent(eqx.Module):
    """Three pure functions over a state of fixed shape."""

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray) -> Any:
        """The state before any round."""

    @abc.abstractmethod
    def select(
        self,
        key: PRNGKeyArray,
        state: Any,
        *,
        context: Float[Array, " nodes"] | None = None,
        available: Bool[Array, " arms"] | None = None,
    ) -> tuple[Any, Decision]:
        """Choose a super arm from the `available` arms."""

    @abc.abstractmethod
    def update(self, key: PRNGKeyArray, state: Any, feedback: Feedback) -> tuple[Any, Info]:
        """Learn from a round, which need not be the last one or the one that was suggested."""


class CheckedAgent(Agent):
    """The base of the built-in agents. It checks the arguments while tracing, so before anything is compiled."""

    task: eqx.AbstractVar[Task]

    @compiled
    def init(self, key: PRNGKeyArray) -> Any:
        check_key(key)
        return self._init(key)

    def select(
        self,
        key: PRNGKeyArray,
        state: Any,
        *,
        context: Float[Array, " nodes"] | None = None,
        available: Bool[Array, " arms"] | None = None,
    ) -> tuple[Any, Decision]:
        return self._checked_select(key, state, self._context(context), plain(available))

    def select_many(
        self,
        key: PRNGKeyArray,
        state: Any,
        count: int,
        *,
        context: Float[Array, " nodes"] | None = None,
        available: Bool[Array, " arms"] | None = None,
    ) -> tuple[Any, Decision]:
        """Different super arms for `count` rounds that run in parallel. The first is that of `select`.

        Returns:
            The state, and a `Decision` with a first axis of rounds. `ok` is false where no other set was found.
        """
        if whole("count", count) > self.task.limits.n_super_arms:
            raise InputError(
                f"there are only {self.task.limits.n_super_arms} different sets; ask for fewer than {count}"
            )
        return self._select_many(key, state, int(count), self._context(context), plain(available))

    def probability(
        self,
        key: PRNGKeyArray,
        state: Any,
        x: Shaped[Array, " arms"],
        *,
        context: Float[Array, " nodes"] | None = None,
        available: Bool[Array, " arms"] | None = None,
    ) -> Float[Array, ""]:
        """The probability that `select` gives `x` in this state, from calling it again and again.

        Returns:
            An estimate whose reciprocal is unbiased, as importance weights need, for probabilities from 0.0001 up.
                It is 0 if no call gave `x`.
        """
        return self._probability(
            key, state, floats("x", x, shape=(self.task.n_arms,)), self._context(context), plain(available)
        )

    @compiled
    def _select_many(
        self, key: PRNGKeyArray, state: Any, count: int, context: Any, available: Any
    ) -> tuple[Any, Decision]:
        state, first = self._checked_select(key, state, context, available)
        available = None if available is None else self.task.limits.open_arms(available)

        def add(place: Array, found: Decision) -> Decision:
            taken = Taken(found.x, place + 1)
            new = self._another(jax.random.fold_in(key, 100 + place), state, context, available, taken)
            new = Decision(new.x, new.score, new.ok & ~taken.has(new.x))
            return jax.tree.map(lambda rows, row: rows.at[place + 1].set(row.astype(rows.dtype)), found, new)

        return state, fori_loop(count - 1, add, jax.tree.map(lambda part: jnp.stack([part] * count), first))

    def _another(self, key: PRNGKeyArray, state: Any, context: Any, available: Any, taken: Taken) -> Decision:
        """Ask again. Each time that the set is taken, one of its arms is closed, and after the last all are opened."""
        arms = self.task.limits.open_arms(available)

        def ask(carry: tuple[Array, Array, Decision]) -> tuple[Array, Array, Decision]:
            attempt, left, _ = carry
            select_key, close_key = jax.random.split(jax.random.fold_in(key, attempt))
            found = self._select(select_key, state, context, left)[1]
            closed = jnp.arange(len(arms)) == ((found.x != 0) + jax.random.uniform(close_key, arms.shape)).argmax()
            return attempt + 1, jnp.where(found.x.any(), left & ~closed, arms), found

        def is_taken(carry: tuple[Array, Array, Decision]) -> Array:
            return (carry[0] == 0) | (taken.has(carry[2].x) & (carry[0] < _MOST_ATTEMPTS))

        blank = zeros_like_result(lambda: self._select(key, state, context, arms)[1])
        return while_loop(is_taken, ask, (jnp.int32(0), arms, blank))[2]

    @compiled
    def _probability(self, key: PRNGKeyArray, state: Any, x: Array, context: Any, available: Any) -> Float[Array, ""]:
        def ask(counts: Array) -> Array:
            found = self._checked_select(jax.random.fold_in(key, counts[1]), state, context, available)[1]
            return counts + jnp.stack([(found.x == x).all(), True])

        check_key(key)
        hits, calls = while_loop(lambda counts: _HIT_COUNT.goes_on(*counts), ask, jnp.zeros(2, jnp.int32))
        return as_float(_HIT_COUNT.probability(hits, calls))

    @compiled
    def _checked_select(self, key: PRNGKeyArray, state: Any, context: Any, available: Any) -> tuple[Any, Decision]:
        check_key(key)
        self._check_state(state)
        return self._select(key, state, context, None if available is None else self.task.limits.open_arms(available))

    @compiled
    def update(self, key: PRNGKeyArray, state: Any, feedback: Feedback) -> tuple[Any, Info]:
        check_key(key)
        self._check_state(state)
        check_feedback(self.task, feedback)
        return self._update(key, state, feedback)

    def _context(self, context: Any) -> Float[Array, " nodes"] | None:
        """Called outside the compiled function, where a NaN can still be refused."""
        return None if context is None else floats("context", context, shape=(self.task.n_nodes,))

    def _check_state(self, state: Any) -> None:
        if structure(state) != structure(jax.eval_shape(lambda: CheckedAgent.init(self, jax.random.key(0)))):
            raise InputError(f"state is a {type(state).__name__} that this agent did not make; pass one from its init")

    @abc.abstractmethod
    def _init(self, key: PRNGKeyArray) -> Any: ...

    @abc.abstractmethod
    def _select(self, key: PRNGKeyArray, state: Any, context: Any, available: Any) -> tuple[Any, Decision]: ...

    @abc.abstractmethod
    def _update(self, key: PRNGKeyArray, state: Any, feedback: Feedback) -> tuple[Any, Info]: ...


class Informed(CheckedAgent):
    """A baseline that is defined to take constants from the true model. No other agent is shown it."""

    @abc.abstractmethod
    def init_informed(self, key: PRNGKeyArray, model: Model) -> Any: ...


def check_feedback(task: Task, feedback: Feedback) -> None:
    check_types(feedback=(feedback, Feedback))
    y_shape = (task.n_nodes,) if feedback.y is None else feedback.y.shape
    if feedback.x.shape != (task.n_arms,) or y_shape != (task.n_nodes,):
        raise InputError(
            f"feedback needs z for {task.n_arms} arms and y for {task.n_nodes} nodes, "
            f"but has shapes {feedback.x.shape} and {y_shape}"
        )
    if feedback.payoff is not None and feedback.payoff.shape:
        raise InputError(f"a round's payoff must be one number, not an array of shape {feedback.payoff.shape}")
    if feedback.context is not None and feedback.context.shape != (task.n_nodes,):
        raise InputError(f"context must have shape ({task.n_nodes},), not {feedback.context.shape}")
    if task.wiring.payoff_node and feedback.payoff is None:
        raise InputError("an unknown payoff map is learned from observed payoffs: give Feedback(payoff=...)")


def earned(task: Task, feedback: Feedback) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The round's payoff, up to a constant, with larger better; and whether it was seen."""
    if feedback.payoff is None:
        total, seen = task.payoff.total(feedback.needed_y), feedback.usable_y.all()
    else:
        total, seen = feedback.payoff, feedback.present
    seen &= jnp.isfinite(total)
    return jnp.where(seen, total, 0) * task.sign, seen
