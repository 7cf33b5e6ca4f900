"""A world to play in: true models, noise, and the way that feedback reaches the agent."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Any, TypeVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped, UInt32

from ssem_jax.checks import as_array, floats, is_traced, plain, refuse
from ssem_jax.control.arrays import either, pushed
from ssem_jax.control.entry import entry_point
from ssem_jax.errors import InputError
from ssem_jax.keys import from_words, key_words
from ssem_jax.model import Model
from ssem_jax.model.feedback import Feedback
from ssem_jax.model.routes import Routes
from ssem_jax.model.sem import Outcome
from ssem_jax.model.signals import normal_quantile
from ssem_jax.names import joined
from ssem_jax.protocols.task import Task, Told
from ssem_jax.record import Record
from ssem_jax.simulation.environment import Environment, Played
from ssem_jax.simulation.oracle import Oracle, consult, true_score
from ssem_jax.simulation.stability import UnstableLoopWarning, instability
from ssem_jax.sizes import whole

Result = TypeVar("Result")


class ProblemState(Record):
    key: UInt32[Array, " 2"]
    round: Int[Array, ""]
    context: Int[Array, ""]  # the row of `contexts` for the coming round
    past: Float[Array, "lags nodes"] | None
    pending: Feedback | None  # `delay` rounds along a leading axis


class Problem(Environment):
    """A true `model`, and the `task` that agents are told.

    Args:
        choose: the most arms in a super arm. It may be left out when there is a `budget`.
        noise_z: the deviation of the noise on the observed `z`.
        noise_y: the same for `y`.
        changes: the model that takes over at each of the given rounds.
        contexts: each round adds one of these rows, drawn at random and shown before the choice.
        visible: the chance that each node's `y` is seen in a round.
        delay: how many rounds late feedback is.
        shuffled: feedback comes out of order, and `delay` is its mean.
        names: of the nodes.
        arm_names: of the arms, where those differ from the nodes.
        told: what agents are told besides, such as `basis`, `costs` and `budget`.
    """

    models: tuple[Model, ...]
    starts: Int[Array, " phases"]
    task: Task
    noise_z: Float[Array, " arms"]
    noise_y: Float[Array, " nodes"]
    contexts: Float[Array, "contexts nodes"] | None
    visible: Float[Array, " nodes"] | None
    oracles: tuple[Oracle, ...]
    delay: int = eqx.field(static=True)
    shuffled: bool = eqx.field(static=True, converter=plain)
    names: tuple[str, ...] = eqx.field(static=True)
    arm_names: tuple[str, ...] = eqx.field(static=True)

    @jax.numpy_rank_promotion("allow")
    def __init__(
        self,
        model: Model,
        *,
        choose: int | None = None,
        noise_z: Any = 0.0,
        noise_y: Any = 0.0,
        changes: Mapping[int, Model] | None = None,
        contexts: Any = None,
        visible: Any = None,
        delay: int = 0,
        shuffled: bool = False,
        names: Sequence[str] | None = None,
        arm_names: Sequence[str] | None = None,
        oracle: bool = True,
        **told: Unpack[Told],
    ) -> None:
        arms, nodes = model.n_arms, model.n_nodes
        phases = sorted({0: model, **{whole("a change's round", at): m for at, m in (changes or {}).items()}}.items())
        self.starts, self.models = as_array([at for at, _ in phases], np.int32), tuple(m for _, m in phases)
        self.task = Task(arms, choose, **{"wiring": model.wiring, "payoff": model.payoff, **told})  # type: ignore[arg-type]
        self.noise_z = floats("the noise on z", noise_z, shape=(arms,), least=0)
        self.noise_y = floats("the noise on y", noise_y, shape=(nodes,), least=0)
        self.contexts = None if contexts is None else floats("contexts", contexts)
        self.visible = None if visible is None else floats("visible", visible, shape=(nodes,), least=0, most=1)
        self.delay, self.shuffled = whole("delay", delay, least=0), shuffled
        self.names = _names(names) or tuple(f"n{index}" for index in range(nodes))
        own_arms = self.names if model.wiring.routing is None else (f"a{index}" for index in range(arms))
        self.arm_names = _names(arm_names) or tuple(own_arms)
        self._check()
        self.oracles = self._consult() if oracle else ()

    @property
    def model(self) -> Model:
        """The true model at the start."""
        return self.models[0]

    @property
    def oracle(self) -> Oracle:
        """The true values at the start, in the first context."""
        return jax.tree.map(lambda part: part[0], self.with_oracle().oracles[0])

    def with_oracle(self) -> "Problem":
        """A problem made with `oracle=False` skips the work of finding its optimum until this is called."""
        return self if self.oracles else eqx.tree_at(lambda problem: problem.oracles, self, self._consult())

    @entry_point
    def init(self, key: PRNGKeyArray) -> ProblemState:
        key, context_key = jax.random.split(key)
        key = key_words(key)
        task, start = self.task, jnp.zeros((), jnp.int32)
        past = jnp.zeros((task.wiring.lags, task.n_nodes)) if task.wiring.lags else None
        state = ProblemState(key, start, self._next_context(jax.random.uniform(context_key)), past, None)
        if not self.delay:
            return state
        x = jnp.zeros(task.n_arms, float if task.limits.doses else bool)
        blank = jax.eval_shape(lambda: self._draw(state, x)[1])
        pending = jax.tree.map(lambda part: jnp.zeros((self.delay, *part.shape), part.dtype), blank)
        return ProblemState(key, start, state.context, past, pending)

    def context(self, state: ProblemState) -> Float[Array, " nodes"] | None:
        """What the agent sees before it chooses."""
        return None if self.contexts is None else self.contexts[state.context]

    def respond(self, key: PRNGKeyArray, state: ProblemState, x: Shaped[Array, " arms"]) -> tuple[Any, Feedback]:
        return self.act(state, x)[:2]

    def oracle_from(self, start: Any) -> None:
        """It holds one for each phase and context itself."""

    def play(
        self, key: PRNGKeyArray, state: Any, x: Shaped[Array, " arms"], oracle: Any
    ) -> tuple[Any, Feedback, Played]:
        refuse(not self.oracles, "this problem was made with oracle=False", "play problem.with_oracle()")
        return self.act(state, x)

    @entry_point
    def act(self, state: ProblemState, x: Shaped[Array, " arms"]) -> tuple[ProblemState, Feedback, Played]:
        """Play `x`. The draws depend on the state's key alone, so every agent meets the same world."""
        x = x.astype(float if self.task.limits.doses else bool)
        following, feedback, outcome, u_slot = self._draw(state, x)
        pending = state.pending
        if pending is not None:
            slot = state.round % self.delay
            if self.shuffled:
                slot = either(state.round < self.delay, slot, (u_slot * self.delay).astype(slot.dtype))
            waiting = jax.tree.map(lambda queue, new: queue.at[slot].set(new), pending, feedback)
            feedback = jax.tree.map(lambda queue: queue[slot], pending)
            following = ProblemState(following.key, following.round, following.context, following.past, waiting)
        value, best = self._in_phase(state, lambda phase: self._judge(phase, state, x))
        ok = outcome.ok & self.task.limits.allows(x)
        return following, feedback, Played(outcome.total, best - value, best, ok)

    def _draw(self, state: ProblemState, x: Array) -> tuple[ProblemState, Feedback, Outcome, Array]:
        arms, nodes = self.task.n_arms, self.task.n_nodes
        # One call for the whole round: a call to the generator costs more than its numbers do.
        sizes = np.cumsum([arms, nodes, 1, 1, arms, nodes, self.model.graph.n_nodes])
        eps = jnp.finfo(self.noise_z.dtype).eps
        u = jax.random.uniform(
            jax.random.fold_in(from_words(state.key), state.round), (sizes[-1],), minval=eps, maxval=1 - eps
        )
        u_signal, u_seen, u_context, u_slot, u_normal = jnp.split(u, sizes[:4])
        on_z, on_y, inside = jnp.split(normal_quantile(u_normal), [arms, arms + nodes])
        context, exposure = self.context(state), self.task.wiring.exposure(x)

        def respond(phase: int) -> tuple[Array, Outcome, Array | None]:
            model = self.models[phase]
            route = model.route(u_signal)
            b = model.signals.quantile(u_signal[:, None])[:, 0]
            outside = jnp.zeros_like(inside) if model.noise is None else model.noise * inside
            if context is not None:
                outside += model.wiring.padded(context)
            outcome = model.respond(exposure, b, outside=outside, past=state.past, route=route)
            return exposure * b, outcome, None if route is None else route.passes(nodes)

        z, outcome, seen = self._in_phase(state, respond)
        y = outcome.y + self.noise_y * on_y
        if self.visible is not None:
            seen = u_seen < self.visible if seen is None else seen & (u_seen < self.visible)
        feedback = Feedback(
            x,
            z + self.noise_z * on_z,
            y if seen is None else jnp.where(seen, y, jnp.nan),
            seen=seen,
            payoff=outcome.total if self.task.wiring.payoff_node else self.model.payoff.total(y),
            context=context,
            round=state.round if self.delay else None,
            arrived=True if self.delay else None,
        )
        past = None if state.past is None else pushed(outcome.y, state.past)
        following = ProblemState(state.key, state.round + 1, self._next_context(u_context[0]), past, state.pending)
        return following, feedback, outcome, u_slot[0]

    def _next_context(self, u: Float[Array, ""]) -> Int[Array, ""]:
        return jnp.zeros((), jnp.int32) if self.contexts is None else (u * len(self.contexts)).astype(jnp.int32)

    def _in_phase(self, state: ProblemState, function: Callable[[int], Result]) -> Result:
        if len(self.models) == 1:
            return function(0)
        phase = (state.round >= self.starts).sum() - 1
        return jax.lax.switch(phase, [partial(function, index) for index in range(len(self.models))])

    def _judge(self, phase: int, state: ProblemState, x: Array) -> tuple[Array, Array]:
        oracle, limits = self.oracles[phase], self.task.limits
        if oracle.values is None:
            value = true_score(self.models[phase], limits, self.context(state))(x[None])[0]
        else:
            value = oracle.values[state.context, limits.index(x)]
        return jnp.where(limits.allows(x), value, jnp.nan), oracle.best[state.context]

    def _consult(self) -> tuple[Oracle, ...]:
        oracles = tuple(consult(model, self.task.limits, self.contexts) for model in self.models)
        for oracle in oracles:
            if not is_traced(oracle) and not np.isfinite(oracle.best).all():
                x = np.asarray(oracle.best_x)[np.argmin(np.isfinite(oracle.best))]
                chosen = joined(compress(self.arm_names, x), "+") or "nothing"
                raise InputError(f"the SEM is singular or has no solution when {chosen} is selected; weaken its loops")
        for model in () if is_traced(oracles) else self.models:
            if fault := instability(model, self.task.limits, self.arm_names):
                warnings.warn(fault, UnstableLoopWarning, stacklevel=3)
        return oracles

    def _check(self) -> None:
        arms, nodes = self.task.n_arms, self.task.n_nodes
        for model in self.models:
            if (model.signals.n_arms, model.n_nodes) != (arms, nodes):
                raise InputError(
                    f"a model has {model.signals.n_arms} signals and {model.n_nodes} nodes, "
                    f"but the problem needs {arms} and {nodes}"
                )
        routed = {isinstance(model.signals, Routes) for model in self.models}
        refuse(len(routed) > 1, "some models have routes and some have none", "give them to all")
        if len(set(self.names)) != nodes or len(set(self.arm_names)) != arms:
            raise InputError("give every node and arm one name of its own")
        if self.contexts is not None and (self.contexts.ndim != 2 or self.contexts.shape[1] != nodes):
            raise InputError(f"contexts must be rows of {nodes} numbers, one per node")
        if self.shuffled and not self.delay:
            raise InputError("feedback can only be out of order if it is late: give a delay")
        if self.shuffled and self.task.wiring.lags:
            raise InputError("lags are learned from consecutive rounds, so feedback cannot come out of order")


def _names(names: Sequence[str] | None) -> tuple[str, ...]:
    return () if names is None else tuple(map(str, names))
