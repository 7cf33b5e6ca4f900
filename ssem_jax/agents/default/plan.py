"""When the default agent looks again, and what it keeps from one look to the next."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from ssem_jax.agents.default.exploration import Exploration
from ssem_jax.agents.default.outlook import Outlook
from ssem_jax.control import when
from ssem_jax.search.base import best_distinct, legal_values

LEADERS = 6  # so many of the best sets, and as many rivals, are always scored again

Leaders = Shaped[Array, "leaders arms"]


class Plan(eqx.Module):
    """All zeros is a plan that has run out."""

    rivals: Leaders
    bonus: Float[Array, " arms"]
    score: Float[Array, ""]
    rounds_left: Int[Array, ""]  # for which the first leader is played without another look
    solved: Bool[Array, ""]  # the last look found a solution at the leader


Choice = tuple[Leaders, Plan, Bool[Array, ""]]  # the last says whether the model could be solved


def choose(
    key: PRNGKeyArray,
    exploration: Exploration,
    outlook: Outlook,
    leaders: Leaders,
    plan: Plan,
    asked: Bool[Array, " arms"],
) -> Choice:
    """Try every arm once. Then rank a short list, and hold its best set until the model has had time to move."""
    limits, available = outlook.limits, outlook.available
    is_open = limits.open_arms(available)
    # A choice made for one context, or among some of the arms, is not held for other rounds.
    ordinary = (outlook.context is None) & (is_open == limits.open_arms()).all()
    untried = ~asked & (outlook.counts == 0) & limits.allows(jnp.eye(limits.n_arms, dtype=bool), available)

    def look_again(held: Choice) -> Choice:
        known, rivals = leaders * is_open, plan.rivals * is_open
        model_key, search_key, cover_key = jax.random.split(key, 3)
        priority = 2 * untried + (untried.any() & (known[0] != 0)) + jax.random.uniform(cover_key, untried.shape)
        covering = known.at[0].set(limits.fill(priority, available).astype(known.dtype))

        def rank(_: Choice) -> Choice:
            rough = exploration.rough(model_key, outlook, plan.bonus)
            x = outlook.short_list(search_key, rough, jnp.concatenate([known, rivals]))
            ranking = exploration.rank(model_key, outlook, x, limits.allows(x, available))
            values = legal_values(ranking.value, x, limits, available)
            best = best_distinct(x, values, LEADERS)
            threats = best_distinct(x, jnp.where(values > -jnp.inf, ranking.threat, -jnp.inf), LEADERS)
            # A model whose loops have no solution at the leader says nothing of the sets that matter. The leader stays
            # once; after that only new sets can mend the model.
            ok = values[0] > -jnp.inf
            fallback = jnp.where(ok | plan.solved, known, covering)
            rounds = jnp.where(ok & ordinary, exploration.patience * outlook.least_count(best.x[0]), 0)
            following = Plan(threats.x, ranking.bonus, jnp.where(ok, best.value[0], 0), rounds.astype(jnp.int32), ok)
            return jnp.where(ok & (best.value > -jnp.inf)[:, None], best.x, fallback), following, ok

        return when(~untried.any(), rank, (covering, jax.tree.map(jnp.zeros_like, plan), held[2]))

    holding = leaders, replace(plan, rounds_left=plan.rounds_left - 1), jnp.bool(True)
    return when((plan.rounds_left <= 0) | ~ordinary | untried.any(), look_again, holding)
