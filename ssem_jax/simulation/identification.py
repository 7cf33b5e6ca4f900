"""Play until the recommended set is good enough."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ssem_jax.agents.composed import ComposedAgent
from ssem_jax.agents.recommend import Recommendation, may_judge
from ssem_jax.checks import floats, refuse
from ssem_jax.control.arrays import zeros_like_result
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import across_lanes, fori_loop, when, while_loop
from ssem_jax.protocols.stopping import CONFIDENCE, LEAST_CONFIDENCE, MOST_CONFIDENCE, TOLERANCE
from ssem_jax.record import Record
from ssem_jax.simulation.environment import Environment
from ssem_jax.simulation.loop import Run, check_players, start, step
from ssem_jax.sizes import whole

_FIRST_CHECK = 32
_CHECKS_PER_DOUBLING = 4


class Identified(Record):
    """The recommendation `best` after `rounds`. `stopped` is false if the rounds ran out before the rule was met."""

    best: Recommendation
    rounds: Int[Array, ""]
    stopped: Bool[Array, ""]


def identify(
    key: PRNGKeyArray,
    agent: ComposedAgent,
    problem: Environment,
    *,
    tolerance: Any = TOLERANCE,
    confidence: Any = CONFIDENCE,
    most_rounds: int = 10_000,
) -> Identified:
    """Play until, with `confidence`, the recommended set's payoff is within the share `tolerance` of the best.

    Returns:
        The recommendation, and the rounds that it took.

    References:
        Best-arm identification with a posterior stopping rule (Russo, 2020); [Knowing when to stop](stopping.md).
    """
    check_players(agent, problem)
    refuse(not getattr(agent, "has_posterior", False), "this agent has no posterior to stop by")
    tolerance, confidence = (
        floats("tolerance", tolerance, shape=(), least=0),
        floats("confidence", confidence, shape=(), least=LEAST_CONFIDENCE, most=MOST_CONFIDENCE),
    )
    return _identify(key, agent, problem.with_oracle(), tolerance, confidence, whole("most_rounds", most_rounds))


@compiled
def _identify(
    key: PRNGKeyArray, agent: ComposedAgent, problem: Environment, tolerance: Array, confidence: Array, most: int
) -> Identified:
    def checked(run: Run, played: Array) -> Identified:
        best = agent.recommend(run.agent, confidence=confidence)
        return Identified(best, played, best.may_stop(tolerance))

    def play_on(carry: tuple[Array, Run, Identified]) -> tuple[Array, Run, Identified]:
        before, run, found = carry
        played = jnp.ceil(before * 2 ** (1 / _CHECKS_PER_DOUBLING)).astype(before.dtype)
        played = jnp.minimum(jnp.maximum(played, _FIRST_CHECK), most)
        run = fori_loop(played - before, lambda _, run: step(agent, problem, run)[0], run)
        due = ~found.stopped & (may_judge(agent.situation(run.agent), confidence) | (played == most))
        return played, run, when(due, lambda _: checked(run, played), found)

    run, none = start(key, agent, problem), jnp.int32(0)
    carry = none, run, zeros_like_result(lambda: checked(run, none))
    return while_loop(lambda carry: (carry[0] < most) & across_lanes(~carry[2].stopped), play_on, carry)[2]
