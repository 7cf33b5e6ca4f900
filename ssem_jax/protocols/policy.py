"""The Policy protocol."""

import abc
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from ssem_jax.model import Model
from ssem_jax.protocols.agent import Decision, Info
from ssem_jax.protocols.correction import Corrected, Correction, Features
from ssem_jax.protocols.learner import CorrectingLearner, Learner
from ssem_jax.protocols.limits import Limits
from ssem_jax.protocols.scorer import Context, Score, Scorer, Sets
from ssem_jax.protocols.search import Search, best_distinct, legal_values
from ssem_jax.record import Record

LEADERS = 6
_RANDOM_DOSES = 8  # rounds


class Situation(eqx.Module):
    """What a policy has to go on in one round."""

    learner: Learner
    belief: Any
    scorer: Scorer
    search: Search
    context: Context = None
    available: Bool[Array, " arms"] | None = None

    @property
    def limits(self) -> Limits:
        return self.learner.task.limits

    @property
    def playable(self) -> Bool[Array, " arms"]:
        """The arms that are open in this round, and within every budget."""
        return self.limits.allows(jnp.eye(self.limits.n_arms, dtype=bool), self.available)

    def seen_fewer_than(self, rounds: Any) -> Bool[Array, " arms"]:
        return self.playable & (self.learner.counts(self.belief) < rounds)

    @property
    def rough(self) -> "Situation":
        return replace(self, scorer=self.scorer.rough)

    @property
    def correction(self) -> Correction | None:
        return self.learner.correction(self.belief) if isinstance(self.learner, CorrectingLearner) else None

    def features(self, x: Sets) -> Float[Array, "sets features"]:
        return Features(self.learner.task).of_value(x)

    def model(self) -> Model:
        model = self.learner.model(self.belief)
        return model if self.correction is None else Corrected(model, self.correction)

    def draw(self, key: PRNGKeyArray, spread: Any = 1.0) -> Model:
        model = self.learner.draw(key, self.belief, spread)
        if self.correction is None:
            return model
        normal = jax.random.normal(jax.random.fold_in(key, 4), self.correction.weights.shape)
        return Corrected(model, self.correction.moved(spread * normal))

    def score(self, key: PRNGKeyArray, model: Model) -> Score:
        """The value of sets under `model`, in this round's context, and with what the payoffs seen add to it."""
        score = self.scorer.prepare(model, key=jax.random.fold_in(key, 1), context=self.context)
        if not isinstance(model, Corrected):
            return score
        return lambda x: model.correction.value(self.features(x), score(x))

    def shortlist(self, key: PRNGKeyArray, score: Score, known: Sets) -> Sets:
        """The `known` sets, and then those that the search finds from them."""
        known = known * self.limits.open_arms(self.available)
        found = self.search(jax.random.fold_in(key, 2), score, self.limits, start=known, available=self.available)
        return jnp.concatenate([known, found.x])


class Leaders(Record):
    leaders: Shaped[Array, "leaders arms"]  # the best sets of the last round, which are scored again
    asked: Bool[Array, " arms"]  # the arm has been suggested, though its outcome may still be to come


class Policy(eqx.Module):
    """A belief and a scorer to the value that is maximised. Only `score` has to be written."""

    @abc.abstractmethod
    def score(self, key: PRNGKeyArray, situation: Situation) -> Score:
        """A function from rows of `x` to what the policy makes of them."""

    def screen(self, key: PRNGKeyArray, situation: Situation) -> Score:
        """What the search climbs. `score` then ranks the sets that it finds."""
        return self.score(key, situation.rough)

    def bind(self, learner: Learner, scorer: Scorer, search: Search) -> "Policy":
        """The policy as it serves these parts. It raises an `InputError` if it cannot."""
        return self

    def init(self, key: PRNGKeyArray, situation: Situation) -> Any:
        return Leaders(situation.limits.nothing(LEADERS), jnp.zeros(situation.limits.n_arms, bool))

    def select(self, key: PRNGKeyArray, state: Any, situation: Situation) -> tuple[Any, Decision]:
        x = situation.shortlist(key, self.screen(key, situation), state.leaders)
        values = legal_values(self.score(key, situation)(x), x, situation.limits, situation.available)
        best = best_distinct(x, values, LEADERS)
        decision = decide(key, situation, state.asked, Decision(best.x[0], best.value[0], values[0] > -jnp.inf))
        return Leaders(best.x.at[0].set(decision.x), state.asked | (decision.x != 0)), decision

    def update(self, state: Any, info: Info) -> Any:
        """Hear what the learner made of a round."""
        return replace(state, asked=state.asked & ~info.changed)

    def scores(self, state: Any, situation: Situation) -> Float[Array, " sets"]:
        """`score` of every super arm."""
        x = situation.limits.table()
        return legal_values(self.score(jax.random.key(0), situation)(x), x, situation.limits, None)


def leaders_of(state: Any, limits: Limits) -> Sets:
    """The best sets that a policy's state holds, if any, from which other searches start."""
    return getattr(state, "leaders", limits.nothing(1))


class PlanningPolicy(Policy):
    """A policy that does its costly work after a refit, and chooses cheaply until the next."""

    @abc.abstractmethod
    def needs_plan(self, state: Any, situation: Situation) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def planned(self, key: PRNGKeyArray, state: Any, situation: Situation) -> Any:
        """The state with a new plan, if it needs one."""

    @abc.abstractmethod
    def choose(self, key: PRNGKeyArray, state: Any, situation: Situation) -> tuple[Any, Decision]:
        """The cheap part, from a state that is `planned`."""

    def select(self, key: PRNGKeyArray, state: Any, situation: Situation) -> tuple[Any, Decision]:
        return self.choose(key, self.planned(key, state, situation), situation)


def decide(key: PRNGKeyArray, situation: Situation, asked: Bool[Array, " arms"], best: Decision) -> Decision:
    """`best`, once every arm has been tried. Doses start with a few rounds at random."""
    limits = situation.limits
    available = situation.available
    counts = situation.learner.counts(situation.belief)
    if situation.context is not None:  # a NaN leaves the model no value, and the payoffs must not decide in silence
        best = replace(best, ok=best.ok & jnp.isfinite(situation.context).all())
    untried = ~asked & (counts == 0) & situation.playable
    ties = jax.random.uniform(jax.random.fold_in(key, 3), asked.shape)
    x = limits.fill(2 * untried + (best.ok & (best.x != 0)) + ties, available)
    is_decided = best.ok & ~untried.any()
    if limits.doses and not situation.learner.task.wiring.removing:
        opens = counts.sum() < _RANDOM_DOSES * limits.choose / 3  # a random dose counts for a third
        x = jnp.where(opens, x * jax.random.uniform(jax.random.fold_in(key, 5), x.shape), x)
        is_decided &= ~opens
    decision = Decision(jnp.where(is_decided, best.x, x), jnp.where(is_decided, best.score, 0), best.ok | untried.any())
    return spare(key, situation, decision)


def spare(key: PRNGKeyArray, situation: Situation, decision: Decision) -> Decision:
    """Forced exploration under hard interventions, which leaves each node unset in about `log(t)` of `t` rounds.

    A node that is always set never shows its parents, and so never that it is better left alone. Only a random half
    of the nodes that are owed a round is spared, since the others may be the parents.
    """
    learner = situation.learner
    unset = learner.unset_counts(situation.belief)
    if unset is None:
        return decision
    is_owed = unset < jnp.log(learner.counts(situation.belief).max() + 2)
    spared = is_owed & jax.random.bernoulli(jax.random.fold_in(key, 7), shape=unset.shape)
    routing = learner.task.wiring.routing
    if routing is not None:
        spared = ((routing != 0) & spared[:, None]).any(0)
    dropped = spared & (decision.x != 0)
    return Decision(decision.x * ~dropped, jnp.where(dropped.any(), 0, decision.score), decision.ok)
