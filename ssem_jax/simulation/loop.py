"""One round as one jitted function, and a run as its scan."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped, UInt32

from ssem_jax.agents.deferring import for_whole_run
from ssem_jax.checks import check_types
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import scan
from ssem_jax.errors import InputError
from ssem_jax.keys import check_key, from_words, key_words
from ssem_jax.protocols.agent import Agent, Informed
from ssem_jax.record import Record
from ssem_jax.simulation.environment import Environment
from ssem_jax.simulation.oracle import Oracle
from ssem_jax.simulation.problem import Problem
from ssem_jax.sizes import whole


class Run(Record):
    """All that changes between rounds."""

    key: UInt32[Array, " 2"]
    agent: Any
    problem: Any
    oracle: Oracle | None = None


class Trace(Record):
    """One round, or many along the last axis (before `arms`).

    Attributes:
        payoff: what the round earned, free of observation noise.
        regret: `best` less the expected payoff of `x`; NaN in an environment that has no regret.
        best: the expected payoff of the best super arm.
        ok: false where a NaN, an illegal choice or an unsolved SEM was met.
    """

    x: Shaped[Array, "*rounds arms"]
    payoff: Float[Array, "*rounds"]
    regret: Float[Array, "*rounds"]
    best: Float[Array, "*rounds"]
    ok: Bool[Array, "*rounds"]
    refitted: Bool[Array, "*rounds"]

    @property
    def relative_regret(self) -> Float[Array, "*runs"]:
        return self.regret.sum(-1) / abs(self.best).sum(-1)

    @property
    def last_tenth(self) -> Float[Array, "*runs"]:
        """The relative regret of the last tenth of the rounds."""
        tail = max(self.regret.shape[-1] // 10, 1)
        return self.regret[..., -tail:].sum(-1) / abs(self.best[..., -tail:]).sum(-1)


@compiled
def start(key: PRNGKeyArray, agent: Agent, problem: Environment) -> Run:
    """The state before the first round. With the same key, all agents meet the same draws.

    Returns:
        A run, whose `agent` is the agent's state, for `step` and `advance`.

    See Also:
        [Playing](python.md#playing).
    """
    check_key(key)
    check_players(agent, problem)
    round_key, agent_key, problem_key = jax.random.split(from_words(key_words(key)), 3)
    informed = isinstance(agent, Informed) and isinstance(problem, Problem)
    state = agent.init_informed(agent_key, problem.model) if informed else agent.init(agent_key)  # type: ignore[attr-defined]
    state, world = jax.tree.map(_as_array, (state, problem.init(problem_key)))
    return Run(key_words(round_key), state, world, problem.oracle_from(world))


def _as_array(leaf: Any) -> Any:
    """A first state may hold Python's numbers, as gymnax's do."""
    return jnp.asarray(leaf) if isinstance(leaf, int | float) else leaf


@compiled
def step(agent: Agent, problem: Environment, run: Run) -> tuple[Run, Trace]:
    """Select, act and learn.

    Returns:
        The run after the round, and the round's `Trace`.

    References:
        The semi-bandit round of Bauschmann and Maghsudi (2026); [Playing](python.md#playing).
    """
    check_players(agent, problem)
    check_types(run=(run, Run))
    key, select_key, update_key, world_key = jax.random.split(from_words(run.key), 4)
    state, decision = agent.select(select_key, run.agent, context=problem.context(run.problem))
    if decision.x.shape != (problem.task.n_arms,):
        raise InputError(f"the agent has {len(decision.x)} arms, but the problem has {problem.task.n_arms}")
    world, feedback, played = problem.play(world_key, run.problem, decision.x, run.oracle)
    state, info = agent.update(update_key, state, feedback)
    ok = decision.ok & played.ok & info.ok
    trace = Trace(decision.x, played.payoff, played.regret, played.best, ok, info.refitted)
    return Run(key_words(key), state, world, run.oracle), trace


def advance(agent: Agent, problem: Environment, run: Run, *, rounds: int) -> tuple[Run, Trace]:
    """Play `rounds` more rounds.

    Returns:
        The run after them, and their `Trace`.

    See Also:
        A scan of `step`; [Playing](python.md#playing).
    """
    return _advance(agent, problem, run, whole("rounds", rounds))


@compiled
def _advance(agent: Agent, problem: Environment, run: Run, rounds: int) -> tuple[Run, Trace]:
    return scan(lambda run, _: step(agent, problem, run), run, length=rounds)


def simulate(key: PRNGKeyArray, agent: Agent, problem: Environment, *, rounds: int) -> Trace:
    """Play `rounds` rounds from the start.

    Returns:
        A `Trace` with each round's choice, payoff and regret.

    See Also:
        Regret is against [the oracle](simulate.md#presets).
    """
    check_players(agent, problem)
    check_key(key)
    return _simulate(key, for_whole_run(agent), problem.with_oracle(), whole("rounds", rounds))


@compiled
def _simulate(key: PRNGKeyArray, agent: Agent, problem: Environment, rounds: int) -> Trace:
    return _advance(agent, problem, start(key, agent, problem), rounds)[1]


def check_players(agent: Any, problem: Any) -> None:
    """An agent need not be a subclass, as long as it has the methods."""
    if not hasattr(agent, "select"):
        check_types(agent=(agent, Agent))
    check_types(problem=(problem, Environment))
