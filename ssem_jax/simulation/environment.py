"""The Environment protocol, and an environment from one function."""

import abc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from ssem_jax.checks import as_float, floats, is_traced, refuse
from ssem_jax.control.arrays import in_chunks
from ssem_jax.control.constants import as_argument, restored
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import scan
from ssem_jax.errors import InputError
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import check_feedback
from ssem_jax.protocols.scorer import Context, Score, Sets
from ssem_jax.protocols.task import Task, Told
from ssem_jax.record import Record
from ssem_jax.simulation.oracle import POINTS, Oracle, SearchedOracle, find_best
from ssem_jax.sizes import whole

Choice = Shaped[Array, " arms"]
Respond = Callable[[PRNGKeyArray, Choice], Any]
Expected = Callable[[Choice], Float[Array, ""]]

_CHUNK_ROUNDS = 1 << 16


class Played(Record):
    """A round as the referee saw it. `regret` and `best` are NaN where there is no oracle."""

    payoff: Float[Array, ""]
    regret: Float[Array, ""]
    best: Float[Array, ""]
    ok: Bool[Array, ""]


class Environment(eqx.Module):
    """A choice in, a round's feedback out. A subclass has a field `task`, and writes `init` and `respond`.

    Regret is against the best set to hold for `oracle_rounds` rounds from the run's own first state, found by sampling
    `respond` with the same keys for every set. With `has_regret` false, nothing is sampled and the regret is NaN.
    """

    task: eqx.AbstractVar[Task]
    has_regret: ClassVar[bool] = True
    oracle_rounds: ClassVar[int] = 64

    def init(self, key: PRNGKeyArray) -> Any:
        """The state before the first round."""
        return ()

    @abc.abstractmethod
    def respond(self, key: PRNGKeyArray, state: Any, x: Choice) -> tuple[Any, Feedback]:
        """The next state, and what the agent sees of the round."""

    def context(self, state: Any) -> Context:
        """What the agent sees before it chooses."""
        return None

    def with_oracle(self) -> "Environment":
        """Itself, with whatever it must work out once before many runs."""
        return self

    def oracle_from(self, start: Any) -> Oracle | None:
        """What `play` is handed in every round of a run that begins in the state `start`."""
        if not self.has_regret:
            return None
        oracle = _sampled_oracle(self, start)
        return SearchedOracle(oracle.best, oracle.best_x, None, start) if oracle.values is None else oracle

    def play(self, key: PRNGKeyArray, state: Any, x: Choice, oracle: Oracle | None) -> tuple[Any, Feedback, Played]:
        """`respond`, and the verdict on `x`. An environment that knows its own regret overrides this."""
        state, feedback = self.respond(key, state, x)
        is_legal = self.task.limits.allows(x)
        value = best = jnp.full((), jnp.nan, float)
        if oracle is not None:
            value = jnp.where(is_legal, self._value(x, oracle), jnp.nan)
            best = oracle.best
        return state, feedback, Played(self._total(feedback), best - value, best, is_legal)

    def _value(self, x: Choice, oracle: Oracle) -> Float[Array, ""]:
        if oracle.values is not None:
            return oracle.values[self.task.limits.index(x)]
        start = oracle.start if isinstance(oracle, SearchedOracle) else ()
        return self._sampled(start, POINTS)(x[None])[0]

    def _total(self, feedback: Feedback) -> Float[Array, ""]:
        check_feedback(self.task, feedback)
        return self.task.payoff.total(feedback.needed_y) if feedback.payoff is None else feedback.payoff

    def _runs(self, points: int) -> int:
        return max(points // self.oracle_rounds, 1)

    def _hold(self, start: Any, keys: PRNGKeyArray, x: Choice) -> Float[Array, " rounds"]:
        """What `x` earns in a round for each key."""

        def one_round(state: Any, key: PRNGKeyArray) -> tuple[Any, Float[Array, ""]]:
            state, feedback = self.respond(key, state, x)
            return state, self._total(feedback)

        return scan(one_round, start, keys)[1]

    def _sampled(self, start: Any, points: int, key: PRNGKeyArray | None = None) -> Score:
        """Each set's value from about so many rounds, with common random numbers."""
        keys = jax.random.split(jax.random.key(0) if key is None else key, (self._runs(points), self.oracle_rounds))
        hold = partial(self._hold, start)

        def values(x: Sets) -> Float[Array, " sets"]:
            x = jnp.concatenate([jnp.zeros_like(x[:1]), x]) if self.task.wiring.removing else x
            totals = jax.vmap(jax.vmap(hold, (0, None)), (None, 0))(keys, x).reshape(len(x), -1)
            earned = self.task.payoff.sign * (totals[:1] - totals[1:] if self.task.wiring.removing else totals)
            return self.task.payoff.value(earned, jnp.full_like(earned, 1 / earned.shape[1]))

        return lambda x: in_chunks(values, x, max(_CHUNK_ROUNDS // len(keys), 1))


class FunctionEnvironment(Environment):
    """Made by `environment`. Its functions are held `as_argument`."""

    oracle_rounds: ClassVar[int] = 1
    task: Task
    function: Respond
    expected: Expected | None
    samples: int = eqx.field(static=True)
    oracle: Oracle | None = None

    def respond(self, key: PRNGKeyArray, state: Any, x: Choice) -> tuple[Any, Feedback]:
        seen = restored(self.function)(key, x)
        if isinstance(seen, Feedback):
            return state, seen
        if not isinstance(seen, tuple | list) and jnp.ndim(seen) == 0:
            return state, Feedback(x, payoff=seen)
        if (
            not isinstance(seen, tuple | list)
            or len(seen) != 2
            or (seen[0] is not None and jnp.shape(seen[0]) != x.shape)
        ):
            raise InputError(
                f"respond must return (z, y), with an entry of z for each of the {len(x)} arms; or the payoff alone"
            )
        return state, Feedback(x, *seen)

    def oracle_from(self, start: Any) -> Oracle | None:
        return self.oracle

    def _runs(self, points: int) -> int:
        return max(points * self.samples // POINTS, 1) if self.expected is None else 1

    def _hold(self, start: Any, keys: PRNGKeyArray, x: Choice) -> Float[Array, " rounds"]:
        if self.expected is None:
            return super()._hold(start, keys, x)
        mean = as_float(restored(self.expected)(x))
        refuse(mean.ndim > 0, f"expected gave an array of shape {mean.shape}", "it must give one number for a choice")
        return mean[None]


def environment(
    respond: Respond,
    *,
    n_arms: int,
    choose: int | None = None,
    regret: bool = True,
    samples: int = POINTS,
    expected: Expected | None = None,
    best: Any = None,
    **told: Unpack[Told],
) -> FunctionEnvironment:
    """An environment from a pure function `respond(key, x) -> (z, y)`.

    `z` is `None` where it is not recorded. It may also return the payoff alone, or a `Feedback`.

    Args:
        regret: false samples nothing, and leaves the regret NaN.
        samples: of `respond` for each set, all with the same keys. The best sets get 16 times as many.
        expected: `expected(x)` is the exact mean of the payoff `h(y)`. Nothing is then sampled.
        best: a choice that is known to be the best, in place of a search for one.
        told: what agents are told besides, such as `basis`, `payoff` and `budget`.

    Returns:
        An `Environment` for `simulate` and `sweep`.

    See Also:
        Its oracle samples all sets with common random numbers; [Environments](parts.md#environments).
    """
    refuse(not callable(respond), f"respond must be a function, not {type(respond).__name__}", "it takes (key, x)")
    refuse(not (expected is None or callable(expected)), "expected must be a function", "it takes a choice x")
    task = Task(n_arms, choose, **told)
    refuse(expected is not None and not task.payoff.seeks_mean, "expected gives only the payoff's mean", "drop it")
    world = FunctionEnvironment(task, as_argument(respond), as_argument(expected), whole("samples", samples))
    if not regret:
        return world
    oracle = _sampled_oracle(world, ()) if best is None else _given_oracle(world, best)
    if not is_traced(oracle) and not np.isfinite(oracle.best):
        arms = np.flatnonzero(oracle.best_x).tolist()
        raise InputError(f"the payoff is NaN or infinite for the arms {arms}; mend it, or pass regret=False")
    return replace(world, oracle=oracle)


@compiled
def _sampled_oracle(world: Environment, start: Any) -> Oracle:
    return find_best(partial(world._sampled, start), world.task.limits)


def _given_oracle(world: Environment, best: Any) -> Oracle:
    limits = world.task.limits
    x = floats("best", best, shape=(limits.n_arms,), least=0, most=1)
    is_legal, oracle = _oracle_at(world, x if limits.doses else x != 0)
    refuse(not is_traced(is_legal) and not is_legal, "best is not a choice that the limits allow", "mend one of them")
    return oracle


@compiled
def _oracle_at(world: Environment, x: Choice) -> tuple[Bool[Array, ""], Oracle]:
    return world.task.limits.allows(x), Oracle(world._sampled((), POINTS)(x[None])[0], x, None)
