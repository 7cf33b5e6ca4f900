"""The programs of a live agent. Besides the agent, each takes and gives only plain arrays, so it can be exported."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from ssem_jax.agents.baselines.simple import Uniform
from ssem_jax.agents.composed import ComposedAgent
from ssem_jax.checks import refuse
from ssem_jax.control.entry import compiled
from ssem_jax.io.states import from_arrays, named_leaves
from ssem_jax.model.feedback import Feedback
from ssem_jax.policies.best_set import rounds_to_see_tails
from ssem_jax.protocols.agent import Agent, CheckedAgent

Named = dict[str, Any]
Seed = UInt32[ArrayLike, ""]
Count = Int[Array, ""]
Nodes = Bool[Array, " nodes"]

_INIT, _UPDATE, _SELECT = range(3)
_RECOMMENDED = (
    *("x", "value", "low", "high", "probability_best", "shortfall"),
    *("edge_probability", "misfit", "node_misfit"),
)


@compiled
def fresh(agent: Agent, seed: Seed) -> Named:
    return named_leaves(_init(agent, seed))


@compiled
def learn(agent: Agent, seed: Seed, stored: Named, block: Named, first: Count, count: Count) -> Named:
    key, rounds = _stream(seed, _UPDATE), Feedback(**block)

    def update(row: Array, state: Any) -> Any:
        return agent.update(jax.random.fold_in(key, first + row), state, jax.tree.map(lambda x: x[row], rounds))[0]

    return named_leaves(jax.lax.fori_loop(0, count, update, restored(agent, stored)))


@compiled
def select(
    agent: Agent,
    seed: Seed,
    stored: Named,
    place: UInt32[Array, " 3"],
    places: Count,
    context: Float[Array, " nodes"] | None,
    available: Nodes,
    count: int | None,
) -> Named:
    """With the key of the first `places` numbers of `place`."""
    key = jax.lax.fori_loop(0, places, lambda at, key: jax.random.fold_in(key, place[at]), _stream(seed, _SELECT))
    state = restored(agent, stored)
    if count is None:
        decision = agent.select(key, state, context=context, available=available)[1]
    else:
        refuse(not isinstance(agent, CheckedAgent), "this agent gives one set at a time", "ask for each --round")
        decision = agent.select_many(key, state, count, context=context, available=available)[1]  # type: ignore[attr-defined]
    return {"x": decision.x != 0, "ok": decision.ok}


@compiled
def uniform_probability(agent: Uniform, seed: Seed, x: Nodes, available: Nodes) -> Float[Array, ""]:
    return agent.probability(_stream(seed, _SELECT), (), x, available=available)


@compiled
def recommend(
    agent: Agent, seed: Seed, stored: Named, available: Nodes, tolerance: Float[Array, ""], confidence: Float[Array, ""]
) -> Named:
    """Nothing, from an agent that has no posterior."""
    if not isinstance(agent, ComposedAgent) or not agent.has_posterior:
        return {}
    state = restored(agent, stored)
    best = agent.recommend(state, confidence=confidence, available=available)
    needed = jnp.ceil(rounds_to_see_tails(confidence))
    return {name: getattr(best, name) for name in _RECOMMENDED} | {
        "has_seen": agent.learner.counts(state.belief).any(),
        "may_stop": best.may_stop(tolerance),
        "rounds_per_node": needed,
        "seen_too_seldom": agent.situation(state, available=available).seen_fewer_than(needed),
    }


def restored(agent: Agent, stored: Named) -> Any:
    return from_arrays(stored, jax.eval_shape(lambda: _init(agent, np.uint32(0))))


@compiled
def _init(agent: Agent, seed: Seed) -> Any:
    return agent.init(_stream(seed, _INIT))


def _stream(seed: Seed, purpose: int) -> PRNGKeyArray:
    """Keys depend on the seed and the round alone, so any process makes the same choices."""
    return jax.random.fold_in(jax.random.key(seed), purpose)
