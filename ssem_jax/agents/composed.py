"""The agent that joins a learner, a scorer, a policy and a search."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssem_jax.agents.recommend import Recommendation, recommend
from ssem_jax.checks import check_types, floats, is_traced, refuse, structure
from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError
from ssem_jax.keys import check_key
from ssem_jax.model import Model
from ssem_jax.model.feedback import Feedback
from ssem_jax.policies.information import Information
from ssem_jax.policies.upper_bound.policy import degree_found
from ssem_jax.protocols.agent import CheckedAgent, Decision, Info, Taken
from ssem_jax.protocols.learner import Learner
from ssem_jax.protocols.policy import Policy, Situation, decide, leaders_of
from ssem_jax.protocols.scorer import Context, Score, Scorer
from ssem_jax.protocols.search import Search, legal_values
from ssem_jax.protocols.stopping import CONFIDENCE, LEAST_CONFIDENCE, MOST_CONFIDENCE
from ssem_jax.protocols.task import Task
from ssem_jax.record import Record
from ssem_jax.score.degree import DegreeFound
from ssem_jax.score.quadrature import Quadrature
from ssem_jax.search.automatic import automatic_search

Available = Bool[Array, " arms"] | None

POINTS = 512


class AgentState(Record):
    belief: Any
    policy: Any


class ComposedAgent(CheckedAgent):
    """Made by `compose`. `state.belief` is the learner's."""

    task: Task
    learner: Learner
    scorer: Scorer
    policy: Policy
    search: Search

    @compiled
    def model(self, state: AgentState) -> Model:
        """The model learned so far."""
        return self.learner.model(self.situation(state).belief)

    @compiled
    def draw(self, key: PRNGKeyArray, state: AgentState, spread: Any = 1.0) -> Model:
        """A model from the learner's posterior, with its deviations multiplied by `spread`."""
        check_key(key)
        return self.learner.draw(key, self.situation(state).belief, spread)

    def recommend(
        self,
        state: AgentState,
        *,
        level: Any = 0.9,
        confidence: Any = CONFIDENCE,
        context: Context = None,
        available: Available = None,
    ) -> Recommendation:
        """The set to play if no more were to be learned, from many draws of the graph and the signals.

        Returns:
            The set, its payoff's interval at `level`, the chance that it is best, each edge's probability, how far
                it may fall short of the best at `confidence`, and whether the model fits.

        See Also:
            Posterior sampling; [the default agent](default-agent.md#use).
        """
        refuse(not self.has_posterior, "this agent's learner has no posterior to recommend from")
        situation = self.situation(state, context, available)
        if not is_traced(state) and not self.learner.counts(state.belief).any():
            raise InputError("there is nothing to recommend from yet: observe at least one round")
        level = floats("level", level, shape=(), least=0, most=1)
        confidence = floats("confidence", confidence, shape=(), least=LEAST_CONFIDENCE, most=MOST_CONFIDENCE)
        return recommend(situation, leaders_of(state.policy, self.task.limits), level, confidence)

    @property
    def has_posterior(self) -> bool:
        return type(self.learner).draw is not Learner.draw

    @compiled
    def scores(self, state: AgentState, *, context: Context = None) -> Float[Array, " sets"]:
        """What the policy would give each row of `task.limits.super_arms()` now; `-inf` if it is not legal."""
        return self.policy.scores(state.policy, self.situation(state, context))

    def degree(self, state: AgentState) -> DegreeFound:
        """The degree that the paper's q-search last chose, and whether its cap ended the search."""
        return degree_found(state.policy)

    def situation(self, state: AgentState, context: Context = None, available: Available = None) -> Situation:
        self._check_state(state)
        available = None if available is None else self.task.limits.open_arms(available)
        return Situation(self.learner, state.belief, self.scorer, self.search, self._context(context), available)

    def _init(self, key: PRNGKeyArray) -> AgentState:
        belief = self.learner.init(key)
        return AgentState(belief, self.policy.init(key, Situation(self.learner, belief, self.scorer, self.search)))

    def _select(
        self, key: PRNGKeyArray, state: AgentState, context: Context, available: Available
    ) -> tuple[AgentState, Decision]:
        situation = Situation(self.learner, state.belief, self.scorer, self.search, context, available)
        policy, decision = self.policy.select(key, state.policy, situation)
        return AgentState(state.belief, policy), decision

    def _another(
        self, key: PRNGKeyArray, state: AgentState, context: Context, available: Available, taken: Taken
    ) -> Decision:
        """The best set not taken under a posterior draw: parallel Thompson sampling (Kandasamy and others, 2018)."""
        if not self.has_posterior:
            return super()._another(key, state, context, available, taken)
        situation = Situation(self.learner, state.belief, self.scorer, self.search, context, available)
        model, limits = situation.draw(key), self.task.limits

        def untaken(score: Score) -> Score:
            return lambda x: jnp.where(taken.has(x), jnp.nan, score(x))

        x = situation.shortlist(key, untaken(situation.rough.score(key, model)), leaders_of(state.policy, limits))
        values = legal_values(untaken(situation.score(key, model))(x), x, limits, available)
        best = Decision(x[values.argmax()], values.max(), values.max() > -jnp.inf)
        return decide(key, situation, (taken.x != 0).any(0), best)

    def _update(self, key: PRNGKeyArray, state: AgentState, feedback: Feedback) -> tuple[AgentState, Info]:
        belief, info = self.learner.update(key, state.belief, feedback)
        return AgentState(belief, self.policy.update(state.policy, info)), info


def default_scorer(points: int = POINTS) -> Quadrature:
    """A learned graph may hold a false loop, which is worth neither a root finder nor the loss of a score."""
    return Quadrature(points, effort="average", tolerated=0.2)


def compose(
    task: Task,
    *,
    learner: Learner,
    scorer: Scorer | None = None,
    policy: Policy | None = None,
    search: Search | None = None,
) -> ComposedAgent:
    """An agent from its parts. One that is left out is the default agent's.

    Returns:
        An [agent](python.md#agents).

    See Also:
        [Agents from parts](parts.md#agents-from-parts).
    """
    check_types(task=(task, Task), learner=(learner, Learner))
    scorer = default_scorer() if scorer is None else scorer
    policy = Information() if policy is None else policy
    search = automatic_search(task.limits) if search is None else search
    check_types(scorer=(scorer, Scorer), policy=(policy, Policy), search=(search, Search))
    refuse(structure(learner.task) != structure(task), "learner was made for another task", "make it from this one")
    return ComposedAgent(learner.task, learner, scorer, policy.bind(learner, scorer, search), search)
