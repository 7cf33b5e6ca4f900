"""A live agent's settings as a task and an agent."""

import equinox as eqx
import numpy as np

from ssem_jax.agents.composed import ComposedAgent
from ssem_jax.agents.registry import make_agent
from ssem_jax.errors import unknown
from ssem_jax.live.settings import Settings
from ssem_jax.model import Payoff, Wiring
from ssem_jax.names import link_probability
from ssem_jax.protocols.agent import Agent
from ssem_jax.protocols.expert import Expert
from ssem_jax.protocols.task import Task
from ssem_jax.search.local import LocalSearch

_LINK_KINDS = ("required", "forbidden", "positive", "negative")


def task_of(settings: Settings) -> Task:
    weights = settings.vector("the weight", settings.weights, 1.0) * settings.active
    return Task(
        len(settings.nodes),
        settings.choose,
        basis=settings.basis,
        wiring=Wiring(removing=settings.question == "fix", lags=settings.lags),
        payoff=Payoff(weights=None if (weights == 1).all() else weights, minimise=settings.minimise),
        expert=_expert(settings),
        drift=settings.drift,
        costs=settings.vector("the cost", settings.costs, 1.0) if settings.costs else None,
        budget=settings.budget,
    )


def agent_of(settings: Settings) -> Agent:
    agent = make_agent(settings.agent, task_of(settings), modules=False)  # a file must not decide what is imported
    if isinstance(agent, ComposedAgent) and agent.has_posterior and isinstance(agent.search, LocalSearch):
        # Each suggestion searches from nothing, so it takes the wide beam.
        return eqx.tree_at(lambda each: each.search, agent, LocalSearch())
    return agent


def _expert(settings: Settings) -> Expert | None:
    if not settings.links:
        return None
    n_nodes = len(settings.nodes)
    marked = {kind: np.zeros((n_nodes, n_nodes)) for kind in _LINK_KINDS}
    for source, target, kind in settings.links:
        probability = link_probability(kind)
        if kind not in marked and probability is None:
            raise unknown("kind of link", kind, [*_LINK_KINDS, "a probability between 0 and 1"])
        edge = settings.column(target), settings.column(source)
        marked["required" if probability else kind][edge] = probability or 1
    sign = marked["positive"] - marked["negative"]
    return Expert(n_nodes, required=marked["required"], forbidden=marked["forbidden"], sign=sign)
