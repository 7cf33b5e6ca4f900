"""Exploration that pays for an observation what it is expected to save in later rounds."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from ssem_jax.checks import floats
from ssem_jax.control.loops import when
from ssem_jax.model.wiring import observation_weight
from ssem_jax.protocols.agent import Decision, Info
from ssem_jax.protocols.limits import Limits
from ssem_jax.protocols.policy import LEADERS, PlanningPolicy, Situation, decide
from ssem_jax.protocols.scorer import Score, Sets
from ssem_jax.protocols.search import best_distinct, legal_values, top
from ssem_jax.record import Record
from ssem_jax.search.enumeration import Enumeration

_SWAPS = 10
_HORIZON = 2000.0  # the rounds to come are taken to be this many, or as many as have passed
_SOFTENING = 1.6  # in deviations of an arm's part in a gap
_BEYOND_GAP = 1.2  # likewise
_OWED = 0.75  # rounds of each arm, times the logarithm of the usual number
_OPTIMISM = 2.0  # in deviations of a set's correction


class Plan(Record):
    """A short list of sets, whose values are linear in the arms' means about `centre`. All zeros is no plan."""

    x: Sets
    value: Float[Array, " sets"]
    slopes: Float[Array, "sets arms"]
    centre: Float[Array, " arms"]
    features: Float[Array, "sets features"] | None


class InformationState(Record):
    plan: Plan
    leaders: Shaped[Array, "leaders arms"]
    current: Bool[Array, ""]  # the plan is of the last fit
    asked: Bool[Array, " arms"]


class Information(PlanningPolicy):
    """Play the set whose expected payoff, plus the value of the information that it gives, is highest.

    Say a rival trails the leader by a gap with mean `m` and deviation `s`. Each unit of its variance that is resolved
    saves `pdf(m / s) / (2 s)` in every later round. This is the one-step look-ahead of the online knowledge gradient
    (Ryzhov, Powell and Frazier, 2012), to first order. Any set that holds an arm resolves that arm's part, so an
    uncertain arm is tried in the cheapest set that has it. What is not seen now can be seen in the next round, so an
    arm's bonus grows only as the logarithm of that saving, as a Gittins index does. `spread` multiplies the horizon.

    What is unsure of a set itself, as its edges or its doses may be, adds an upper confidence bound (Srinivas, Krause,
    Kakade and Seeger, 2010). Sets are searched and scored after each refit. In the rounds between, their values follow
    the arms' means and the payoffs.
    """

    spread: Float[Array, ""]

    def __init__(self, spread: Any = 1.0) -> None:
        self.spread = floats("spread", spread, shape=(), least=0)

    def score(self, key: PRNGKeyArray, situation: Situation) -> Score:
        """The expected payoff alone: the value of information depends on a set's rivals."""
        return situation.score(key, situation.model())

    def screen(self, key: PRNGKeyArray, situation: Situation) -> Score:
        expected = self.score(key, situation.rough)
        return lambda x: expected(x) + self._optimism(situation, situation.features(x))

    def init(self, key: PRNGKeyArray, situation: Situation) -> InformationState:
        arms = situation.limits.n_arms
        x = situation.limits.nothing(LEADERS + situation.search.width + min(arms, _SWAPS))
        features = None if situation.correction is None else jnp.zeros((len(x), len(situation.correction.weights)))
        plan = Plan(x, jnp.zeros(len(x)), jnp.zeros(x.shape), jnp.zeros(arms), features)
        return InformationState(plan, x[:LEADERS], jnp.bool(False), jnp.zeros(arms, bool))

    def needs_plan(self, state: InformationState, situation: Situation) -> Bool[Array, ""]:
        return ~(state.current & _is_ordinary(situation))

    def planned(self, key: PRNGKeyArray, state: InformationState, situation: Situation) -> InformationState:
        def plan_anew(state: InformationState) -> InformationState:
            plan = self._plan(key, situation, state.leaders)
            values = legal_values(_values(plan, situation), plan.x, situation.limits, None)
            return replace(state, plan=plan, leaders=best_distinct(plan.x, values, LEADERS).x)

        return when(self.needs_plan(state, situation), plan_anew, state)

    def choose(
        self, key: PRNGKeyArray, state: InformationState, situation: Situation
    ) -> tuple[InformationState, Decision]:
        best = self._choice(key, state.plan, situation)
        # Where no set has a value, the last leader is played on, and the decision says that it is a fallback.
        leader = state.leaders[0]
        stands_in = ~best.ok & leader.any() & situation.limits.allows(leader, situation.available)
        best = Decision(jnp.where(stands_in, leader, best.x), jnp.where(stands_in, 0, best.score), best.ok | stands_in)
        decision = decide(key, situation, state.asked, best)
        decision = replace(decision, ok=decision.ok & ~stands_in)
        return replace(state, current=_is_ordinary(situation), asked=state.asked | (decision.x != 0)), decision

    def update(self, state: InformationState, info: Info) -> InformationState:
        return replace(super().update(state, info), current=state.current & ~info.refitted & ~info.changed)

    def _optimism(self, situation: Situation, features: Array | None) -> Float[Array, " sets"] | float:
        if situation.correction is None or features is None:
            return 0.0
        variance = situation.correction.variance(features)
        return _OPTIMISM * jnp.sqrt(jnp.minimum(self.spread, 1) * variance)

    def _plan(self, key: PRNGKeyArray, situation: Situation, leaders: Sets) -> Plan:
        model = situation.model()
        limits = situation.limits
        screen = self.screen(key, situation)
        crowded = limits.n_arms > _SWAPS + limits.choose
        if isinstance(situation.search, Enumeration) and not crowded:  # the swaps are among the sets that it scores
            screen = _tabulated(screen, limits)
        x = situation.shortlist(key, screen, leaders)
        leader = jnp.where(x[0].any(), x[0], x[LEADERS])
        # Where not every arm can have a rival, a posterior draw gives each its turn.
        swaps = _swaps(leader, situation.rough.score(key, situation.draw(key)) if crowded else screen, situation)
        x = jnp.concatenate([x, swaps])
        value, slopes = situation.scorer.with_slopes(model, x, key=key, context=situation.context)
        # The points' error would lend a slope to arms that play no part.
        plays = (observed(situation, x) > 0) | model.wiring.removing
        slopes = jnp.nan_to_num(plays * slopes / jnp.sqrt(model.signals.variance), posinf=0, neginf=0)
        features = None
        if (correction := situation.correction) is not None:
            features = situation.features(x)
            slopes *= 1 - correction.doubt
        return Plan(x, value, slopes, situation.learner.means(situation.belief)[0], features)

    def _choice(self, key: PRNGKeyArray, plan: Plan, situation: Situation) -> Decision:
        """By each set's value, its arms' bonuses, and the doubt that is left of the set itself."""
        counts = situation.learner.counts(situation.belief)
        drift = situation.learner.task.drift
        value, gap, by_arm = compare(plan, situation)
        deviation = jnp.sqrt(by_arm.sum(1))
        saving = jnp.where(deviation > 0, jax.scipy.stats.norm.pdf(gap / deviation) / (2 * deviation), 0)
        horizon = jnp.maximum(_HORIZON, counts.max())
        horizon = self.spread * (horizon if drift is None else jnp.minimum(horizon, drift.lifetime))
        rival = jnp.argmax(saving[:, None] * by_arm, 0)
        part = jnp.sqrt(by_arm[rival, jnp.arange(len(counts))])
        bonus = _SOFTENING * part * jnp.log1p(horizon * saving[rival] * part / (counts + 1) / _SOFTENING)
        index = value + (observed(situation, plan.x) * jnp.minimum(bonus, gap[rival] + _BEYOND_GAP * part)).sum(1)
        index += self._optimism(situation, plan.features)
        is_owed, is_overdue = self._owed(situation)
        repays = (observed(situation, plan.x) * is_owed > 0.5).any(1) & (index > -jnp.inf)
        index = jnp.where(repays | ~repays.any(), index, -jnp.inf)
        ties = jax.random.uniform(jax.random.fold_in(key, 6), counts.shape)
        together = situation.limits.fill(is_overdue + ties, situation.available)
        x = jnp.where(is_overdue.any(), together, plan.x[jnp.argmax(index)])
        return Decision(x, jnp.where(is_overdue.any(), 0, index.max()), index.max() > -jnp.inf)

    def _owed(self, situation: Situation) -> Bool[Array, "2 arms"]:
        """The arms that are owed a round in their best set, and those further behind, which are played together.

        No fit knows what a round or two have not shown: a product with a leader, or an edge that a leader's outruns.
        """
        task = situation.learner.task
        limits = task.limits
        counts = situation.learner.counts(situation.belief)
        if task.wiring.removing or (task.drift is not None and task.drift.fades):
            return jnp.zeros((2, len(counts)), bool)
        share = min(1, 3 * limits.choose / limits.n_arms)  # or one turn of all arms would take too many rounds
        least = jnp.minimum(self.spread, 1) * _OWED * share * jnp.log1p(counts.mean())
        return jnp.stack([situation.seen_fewer_than(least), situation.seen_fewer_than(0.6 * least)])


def compare(plan: Plan, situation: Situation) -> tuple[Float[Array, " sets"], Array, Float[Array, "sets arms"]]:
    """Each set's value, or `-inf` if it cannot be played; its gap to the leader; and each arm's variance in that."""
    variance = situation.learner.means(situation.belief)[1]
    value = legal_values(_values(plan, situation), plan.x, situation.limits, situation.available)
    leader, playable = jnp.argmax(value), value > -jnp.inf
    by_arm = playable[:, None] * (plan.slopes - plan.slopes[leader]) ** 2 * variance
    return value, jnp.where(playable, value[leader] - value, 0), by_arm


def _values(plan: Plan, situation: Situation) -> Float[Array, " sets"]:
    """As of this round's means and payoffs."""
    mean = situation.learner.means(situation.belief)[0]
    value = plan.value
    correction = situation.correction
    if correction is not None and plan.features is not None:
        value = correction.value(plan.features, value)
    return value + (plan.slopes * (mean - plan.centre)).sum(1)


def _is_ordinary(situation: Situation) -> Bool[Array, ""]:
    """A plan made for one context, or among some of the arms, is not kept for other rounds."""
    limits = situation.limits
    return (situation.context is None) & (limits.open_arms(situation.available) == limits.open_arms()).all()


def _tabulated(score: Score, limits: Limits) -> Score:
    """Looks sets up. One with too many arms gets another's value."""
    values = score(limits.table())
    return lambda x: values.at[limits.index(x)].get(mode="clip", wrap_negative_indices=False)


def _swaps(leader: Shaped[Array, " arms"], score: Score, situation: Situation) -> Sets:
    """The best way into the leader for each of the most promising other arms. One in no rival would never be tried."""
    arms, limits = len(leader), situation.limits
    one = jnp.eye(arms + 1, arms, dtype=bool)  # the last row stands for no arm
    dropped = one[jnp.append(top(leader, limits.choose), arms)]
    x = jnp.where(one[:arms, None], 1, jnp.where(dropped, 0, leader)).astype(leader.dtype)
    values = legal_values(score(x.reshape(-1, arms)).reshape(arms, -1), x, limits, situation.available)
    best = top(jnp.where(leader != 0, -jnp.inf, values.max(1)), min(arms, _SWAPS))
    return x[best, values.argmax(1)[best]]


def observed(situation: Situation, x: Sets) -> Float[Array, "sets arms"]:
    """What a round of each set adds to each arm's count."""
    return observation_weight(situation.learner.task.wiring.exposure(x))
