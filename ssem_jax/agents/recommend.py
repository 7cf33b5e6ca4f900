"""The best set so far, and how sure that is."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from ssem_jax.checks import floats
from ssem_jax.control.entry import compiled
from ssem_jax.control.loops import scan, when
from ssem_jax.model.signals import normal_quantile
from ssem_jax.policies.best_set import TOLERANCE, rounds_to_see_tails
from ssem_jax.protocols.policy import Situation
from ssem_jax.protocols.scorer import Sets
from ssem_jax.protocols.search import best_distinct, legal_values
from ssem_jax.record import Record
from ssem_jax.score.quadrature import Quadrature
from ssem_jax.search.local import LocalSearch

_CANDIDATES = 12
_GRAPHS = 16
_DRAWS_PER_GRAPH = 8
_MOST_IN_DOUBT = 0.75  # the highest probability that is given while the model misfits, or a rare value may hide


class Recommendation(Record):
    """The best set as far as is known.

    Attributes:
        value: its expected payoff, which lies between `low` and `high` with the probability asked for.
        probability_best: that no other set has a higher one.
        edge_probability: `[i, j]` is the probability of an edge from `j` into `i`.
        shortfall: with the confidence asked for, no set's expected payoff is higher by more than this. It is infinite
            while some arm has been seen too seldom for a rare value to show.
        misfit: the model does not fit the rounds. The figures then lean on the payoffs seen, and are less sure.
        node_misfit: the share of its size by which each node is clearly missed; 0 for the others.
    """

    x: Shaped[Array, " arms"]
    value: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    probability_best: Float[Array, ""]
    edge_probability: Float[Array, "nodes nodes"]
    shortfall: Float[Array, ""] = eqx.field(default_factory=lambda: jnp.full((), jnp.inf))
    misfit: Bool[Array, ""] = eqx.field(default_factory=lambda: jnp.zeros((), bool))
    node_misfit: Float[Array, " nodes"] = eqx.field(default_factory=lambda: jnp.zeros(0))

    def may_stop(self, tolerance: Any = TOLERANCE) -> Bool[Array, ""]:
        """Whether the set is within this share of the best payoff. A model that does not fit cannot vouch for that."""
        return (self.shortfall <= floats("tolerance", tolerance, shape=(), least=0) * abs(self.value)) & ~self.misfit


def may_judge(situation: Situation, confidence: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether every arm has been seen often enough for its tails to show, and every node has shown its parents."""
    limits = situation.limits
    is_open = limits.allows(jnp.eye(limits.n_arms), situation.available)
    is_short = is_open & (situation.learner.counts(situation.belief) < rounds_to_see_tails(confidence))
    unset = situation.learner.unset_counts(situation.belief)
    return ~is_short.any() & (unset is None or (unset > 0).all())


@compiled
def recommend(
    situation: Situation, known: Sets, level: Float[Array, ""], confidence: Float[Array, ""]
) -> Recommendation:
    """From many draws of the model, searched for their own best sets, starting from the `known` sets."""
    limits = situation.limits
    learner = situation.learner
    scorer = situation.scorer
    key = jax.random.key(0)
    if isinstance(scorer, Quadrature) and scorer.points < 1024:  # each draw stands alone, so it needs more points
        situation = replace(situation, scorer=Quadrature(1024, effort=scorer.effort, tolerated=scorer.tolerated))
    if isinstance(situation.search, LocalSearch) and situation.search.apart:
        # One wide search finds the local optima, and a narrow one from those serves each draw.
        known = situation.shortlist(key, situation.rough.score(key, situation.model()), known)
        situation = replace(situation, search=LocalSearch(beam=8))
    room = _CANDIDATES + situation.search.width
    known = jnp.concatenate([known, limits.nothing(room)])[:room]
    # A local search is dear, so the draws of one graph share two.
    searches = jnp.arange(_DRAWS_PER_GRAPH) % (4 if isinstance(situation.search, LocalSearch) else 1) == 0

    def walk(carry: tuple[Any, Sets], step: tuple[PRNGKeyArray, Array]) -> tuple[Any, tuple[Any, ...]]:
        keys = jax.random.split(step[0], _DRAWS_PER_GRAPH + 1)
        now = replace(situation, belief=learner.refit(keys[0], carry[0]))

        def rank(sets: Sets, draw: tuple[PRNGKeyArray, Array, Array]) -> tuple[Sets, Array]:
            """The first of the `sets` are the candidates, and the others what the last search found."""
            key, spread, searches = draw
            model = now.draw(key, spread)
            x = when(searches, lambda x: now.shortlist(key, now.rough.score(key, model), x[:_CANDIDATES]), sets)
            values = legal_values(now.score(key, model)(x), x, limits, now.available)
            candidates = jnp.where(spread == 0, best_distinct(x, values, _CANDIDATES).x, x[:_CANDIDATES])
            return x.at[:_CANDIDATES].set(candidates), values

        sets, values = scan(rank, carry[1], (keys[1:], step[1], searches))
        nodes = learner.task.n_nodes
        edges = learner.model(now.belief).graph.adjacency[:nodes, :nodes]
        trust = 1.0 if now.correction is None else 1 - now.correction.doubt
        return (now.belief, sets), (values, trust * edges, learner.misfit(now.belief))

    # The first draw is the mean, whose best sets are the candidates. It shares the others' code, to compile sooner.
    spreads = jnp.arange(_GRAPHS * _DRAWS_PER_GRAPH, dtype=float).clip(max=1).reshape(_GRAPHS, -1)
    steps = jax.random.split(key, _GRAPHS), spreads
    (belief, sets), (values, edges, (misfits, node_misfit)) = scan(walk, (situation.belief, known), steps)
    values = values.reshape(-1, values.shape[-1])[1:]
    own = jnp.where(values > -jnp.inf, values, jnp.nan)[:, :_CANDIDATES]
    shortfall = values.max(1, keepdims=True) - own
    # Against each draw's own best, so that draws with no solution for a set do not shift its mean.
    best = jnp.argmin(jnp.nan_to_num(jnp.nanmean(shortfall, 0), nan=jnp.inf))
    low, middle, high = jnp.nanquantile(own[:, best], jnp.stack([1 - level, jnp.ones_like(level), 1 + level]) / 2)
    is_best = shortfall[:, best] <= 4 * jnp.finfo(own.dtype).eps * jnp.abs(own[:, best])

    # The rule may be asked in every round, so its risk is shared among the doublings of the rounds. The draws are too
    # few to show so far a tail, so each rival's lead is also taken as normal.
    risk = (1 - confidence) / jnp.log2(learner.counts(belief).max() + 2)
    leads = own - own[:, best, None]
    bound = jnp.nanmax(jnp.nanmean(leads, 0) - normal_quantile(risk) * jnp.nanstd(leads, 0))
    bound = jnp.maximum(bound, jnp.nanquantile(shortfall[:, best], 1 - risk))
    situation = replace(situation, belief=belief)
    is_judged = may_judge(situation, confidence) & ~jnp.isnan(bound)
    misfit = misfits.mean() > 0.5
    most = jnp.where(misfit, _MOST_IN_DOUBT, 1)
    most_for_set = jnp.where(may_judge(situation, jnp.array(0.9)), most, _MOST_IN_DOUBT)
    return Recommendation(
        x=sets[best],
        value=middle,
        low=low,
        high=high,
        probability_best=jnp.minimum(is_best.mean(), most_for_set),
        edge_probability=jnp.minimum(edges.mean(0), most),
        shortfall=jnp.where(is_judged, bound, jnp.inf),
        misfit=misfit,
        node_misfit=jnp.median(node_misfit, 0),
    )
