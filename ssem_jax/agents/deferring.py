"""A composed agent for a whole run, with one branch in a round where `select` and `update` have one each."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, UInt32

from ssem_jax.agents.composed import AgentState, Available, ComposedAgent
from ssem_jax.control.loops import repeat
from ssem_jax.keys import from_words, key_words
from ssem_jax.model.feedback import Feedback
from ssem_jax.protocols.agent import Agent, Decision, Info, check_feedback
from ssem_jax.protocols.learner import Due, ScheduledLearner
from ssem_jax.protocols.policy import PlanningPolicy
from ssem_jax.protocols.scorer import Context
from ssem_jax.record import Record


class DeferredState(Record):
    agent: AgentState
    due: Due  # since the last update
    key: UInt32[Array, " 2"]  # of that update


class Deferring(Agent):
    """Makes the choices of `agent`. A refit waits for the next `select`, which also plans anew in the same branch."""

    agent: ComposedAgent

    def init(self, key: PRNGKeyArray) -> DeferredState:
        return DeferredState(self.agent.init(key), Due(jnp.bool(False), jnp.bool(False)), key_words(key))

    def select(
        self, key: PRNGKeyArray, state: DeferredState, *, context: Context = None, available: Available = None
    ) -> tuple[DeferredState, Decision]:
        learner, policy = self._parts
        situation = self.agent.situation(state.agent, context, available)

        def catch_up(_: Array, behind: AgentState) -> AgentState:
            belief = learner.catch_up(from_words(state.key), behind.belief, state.due)
            return AgentState(belief, policy.planned(key, behind.policy, replace(situation, belief=belief)))

        # A loop of one step, or none, changes the state in place. Branches inside a branch would copy it.
        asks = state.due.work | policy.needs_plan(state.agent.policy, situation)
        current = repeat(asks.astype(jnp.int32), catch_up, state.agent, 1)
        chosen, decision = policy.choose(key, current.policy, replace(situation, belief=current.belief))
        return replace(state, agent=AgentState(current.belief, chosen)), decision

    def update(self, key: PRNGKeyArray, state: DeferredState, feedback: Feedback) -> tuple[DeferredState, Info]:
        learner, policy = self._parts
        check_feedback(self.agent.task, feedback)
        belief, info, due = learner.record(state.agent.belief, feedback)
        return DeferredState(AgentState(belief, policy.update(state.agent.policy, info)), due, key_words(key)), info

    @property
    def _parts(self) -> tuple[ScheduledLearner, PlanningPolicy]:
        learner, policy = self.agent.learner, self.agent.policy
        assert isinstance(learner, ScheduledLearner)
        assert isinstance(policy, PlanningPolicy)
        return learner, policy


def for_whole_run(agent: Agent) -> Agent:
    """`agent`, for a run whose state nobody reads. Parts with an `update` or a `select` of their own are left so."""
    if type(agent) is not ComposedAgent:
        return agent
    defers = type(agent.learner).update is ScheduledLearner.update
    plans = type(agent.policy).select is PlanningPolicy.select
    return Deferring(agent) if defers and plans else agent
