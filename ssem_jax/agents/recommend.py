"""The best set so far, and how sure that is."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from ssem_jax.agents.draws import CANDIDATES, draws_of
from ssem_jax.checks import floats
from ssem_jax.control.entry import compiled
from ssem_jax.model.signals import normal_quantile
from ssem_jax.policies.best_set import rounds_to_see_tails
from ssem_jax.protocols.policy import Situation
from ssem_jax.protocols.scorer import Sets
from ssem_jax.protocols.stopping import TOLERANCE
from ssem_jax.record import Record

_MOST_IN_DOUBT = 0.75  # the highest probability that is given while the model misfits, or a rare value may hide
_WIDENING = 0.3  # of an interval from the payoffs alone, whose regression flatters the set that it picks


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
    is_short = situation.seen_fewer_than(rounds_to_see_tails(confidence))
    unset = situation.learner.unset_counts(situation.belief)
    return ~is_short.any() & (unset is None or (unset > 0).all())


@compiled
def recommend(
    situation: Situation, known: Sets, level: Float[Array, ""], confidence: Float[Array, ""]
) -> Recommendation:
    """From many draws of the model, searched for their own best sets, starting from the `known` sets."""
    learner = situation.learner
    belief, sets, values, edges, misfits, node_misfit = draws_of(situation, known)
    own = jnp.where(values > -jnp.inf, values, jnp.nan)[:, :CANDIDATES]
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
    widening = 0.0 if situation.correction is None else _WIDENING * situation.correction.doubt
    return Recommendation(
        x=sets[best],
        value=middle,
        low=low - widening * (middle - low),
        high=high + widening * (high - middle),
        probability_best=jnp.minimum(is_best.mean(), most_for_set),
        edge_probability=jnp.minimum(edges.mean(0), most),
        shortfall=jnp.where(is_judged, bound, jnp.inf),
        misfit=misfit,
        node_misfit=jnp.median(node_misfit, 0),
    )
