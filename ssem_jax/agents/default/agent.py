"""The default agent and its state."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from ssem_jax.agents.default.exploration import Exploration
from ssem_jax.agents.default.outlook import Outlook, Scorers
from ssem_jax.agents.default.plan import LEADERS, Plan, choose
from ssem_jax.agents.default.recommend import Recommendation, recommend
from ssem_jax.agents.protocol import Agent, Decision, Info, check_feedback
from ssem_jax.agents.task import Task
from ssem_jax.checks import floats, is_traced
from ssem_jax.learn.posterior.learner import Knowledge, PosteriorLearner
from ssem_jax.model import Model
from ssem_jax.model.feedback import Feedback
from ssem_jax.search.base import Search


class State(eqx.Module):
    knowledge: Knowledge
    leaders: Shaped[Array, "leaders arms"]
    plan: Plan
    asked: Bool[Array, " arms"]
    key: PRNGKeyArray  # for `recommend`


class PosteriorAgent(Agent):
    """The search runs on a cheap score, and `exploration` ranks its short list."""

    task: Task
    learner: PosteriorLearner
    exploration: Exploration
    scorers: Scorers
    search: Search

    def init(self, key: PRNGKeyArray) -> State:
        arms = self.task.n_arms
        leaders = jnp.zeros((LEADERS, arms), float if self.task.limits.doses else bool)
        plan = Plan(leaders, jnp.zeros(arms), jnp.zeros(()), jnp.int32(0), jnp.bool(False))
        return State(self.learner.init(), leaders, plan, jnp.zeros(arms, bool), key)

    def select(
        self,
        key: PRNGKeyArray,
        state: State,
        *,
        context: Float[Array, " nodes"] | None = None,
        available: Bool[Array, " arms"] | None = None,
    ) -> tuple[State, Decision]:
        return _select(key, self.exploration, self._outlook(state, context, available), state)

    def update(self, key: PRNGKeyArray, state: State, feedback: Feedback) -> tuple[State, Info]:
        check_feedback(self.task, feedback)
        return _update(self, key, state, feedback)

    def model(self, state: State) -> Model:
        """The posterior mean of the weights and signals, on the terms that were sampled last."""
        return self.learner.draw(state.key, state.knowledge, 0.0, 0.0)

    def recommend(
        self,
        state: State,
        *,
        level: float = 0.9,
        context: Float[Array, " nodes"] | None = None,
        available: Bool[Array, " arms"] | None = None,
    ) -> Recommendation:
        """The set to play if no more were to be learned, from many draws of the graph and the signals."""
        if not is_traced(state) and not np.any(state.knowledge.rows.filled):
            raise ValueError("there is nothing to recommend from yet: observe at least one round")
        level_array = floats("level", level, shape=(), least=0, most=1)
        known = jnp.concatenate([state.leaders, state.plan.rivals])
        return recommend(state.key, self._outlook(state, context, available), known, level_array)

    def _outlook(self, state: State, context: Array | None, available: Array | None) -> Outlook:
        context = None if context is None else floats("context", context, shape=(self.task.n_nodes,))
        return Outlook(self.learner, state.knowledge, self.scorers, self.search, self.task.limits, context, available)


@eqx.filter_jit
def _select(key: PRNGKeyArray, exploration: Exploration, outlook: Outlook, state: State) -> tuple[State, Decision]:
    leaders, plan, ok = choose(key, exploration, outlook, state.leaders, state.plan, state.asked)
    state = replace(state, leaders=leaders, plan=plan, asked=state.asked | (leaders[0] != 0))
    return state, Decision(leaders[0], plan.score, ok)


@eqx.filter_jit
def _update(agent: PosteriorAgent, key: PRNGKeyArray, state: State, feedback: Feedback) -> tuple[State, Info]:
    learner = agent.learner
    knowledge, changed = learner.observe(state.knowledge, feedback)
    due = learner.is_due(knowledge)
    knowledge = jax.lax.fori_loop(
        0,
        due * learner.steps(knowledge),
        lambda step, known: learner.refit(jax.random.fold_in(key, step), known),
        knowledge,
    )
    plan = replace(state.plan, rounds_left=jnp.where(due | changed, 0, state.plan.rounds_left))
    state = replace(state, knowledge=knowledge, plan=plan, asked=state.asked & ~changed)
    return state, Info(feedback.clean, due, changed)
