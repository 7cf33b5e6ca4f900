"""Figures of an agent's last state."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Shaped

from ssem_jax.agents.composed import ComposedAgent
from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError
from ssem_jax.keys import from_words
from ssem_jax.protocols.agent import Agent
from ssem_jax.simulation.environment import Environment
from ssem_jax.simulation.loop import Run, Trace
from ssem_jax.simulation.problem import Problem
from ssem_jax.simulation.summary import PerRun

Metric = Callable[[Any, Any, Any], Any]

RECOMMENDED = "recommended_regret"


def measure(
    metrics: Mapping[str, Metric], recommend: bool, agent: Agent, world: Environment, run: Run
) -> dict[str, float]:
    figures = {}
    if recommend and _recommends(agent):
        context = world.context(run.problem)
        best = agent.recommend(run.agent, **{} if context is None else {"context": context})  # type: ignore[attr-defined]
        figures[RECOMMENDED] = float(_relative_regret(world, run, best.x))
    for name, metric in metrics.items():
        value = metric(agent, run.agent, world)
        if value is None:
            continue
        if np.ndim(value) or np.asarray(value).dtype.kind in "OSU":
            raise InputError(f"the metric {name} gave {value!r}; it must give one number, or None where it has none")
        figures[name] = float(value)
    return figures


def regret_of_favourite(trace: Trace) -> PerRun:
    """For agents that recommend nothing: that of the choice played most in the last tenth, and of equals the latest."""
    tail = max(trace.regret.shape[-1] // 10, 1)
    rounds = []
    for x in np.asarray(trace.x)[:, -tail:]:
        _, choice, plays = np.unique(x, axis=0, return_inverse=True, return_counts=True)
        rounds.append(-1 - np.argmax(plays[choice.ravel()][::-1]))
    runs = np.arange(len(rounds))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(trace.regret, float)[runs, rounds] / abs(np.asarray(trace.best))[runs, rounds]


def edge_f1(agent: Agent, state: Any, world: Environment) -> float | None:
    """A metric for `compare`: how well the edges of the agent's model match those of the problem at its start.

    Returns:
        The F1 score, which is 1 if neither has an edge; None if the agent or the world has no graph.

    See Also:
        The harmonic mean of precision and recall; [Comparing agents](compare.md#the-last-state).
    """
    if not (isinstance(agent, ComposedAgent) and isinstance(world, Problem)):
        return None
    nodes = world.task.n_nodes
    found = np.asarray(agent.model(state).graph.adjacency)[:nodes, :nodes]
    true = np.asarray(world.model.graph.adjacency)[:nodes, :nodes]
    named = found.sum() + true.sum()
    return float(2 * (found & true).sum() / named) if named else 1.0


def _recommends(agent: Agent) -> bool:
    return agent.has_posterior if isinstance(agent, ComposedAgent) else hasattr(agent, "recommend")


@compiled
def _relative_regret(world: Environment, run: Run, x: Shaped[Array, " arms"]) -> Float[Array, ""]:
    played = world.play(from_words(run.key), run.problem, x, run.oracle)[2]
    return played.regret / abs(played.best)
