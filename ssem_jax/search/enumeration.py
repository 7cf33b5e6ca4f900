"""Searches that score a fixed number of super arms: all of them, or the leader and random challengers."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, Shaped

from ssem_jax.checks import plain
from ssem_jax.protocols.limits import Limits
from ssem_jax.protocols.scorer import Score
from ssem_jax.protocols.search import Search, Shortlist, best_distinct, legal_values, top


class Enumeration(Search):
    """Score every super arm."""

    width: int = eqx.field(static=True, converter=plain, default=14)

    def __call__(
        self,
        key: PRNGKeyArray,
        score: Score,
        limits: Limits,
        *,
        start: Shaped[Array, "starts arms"] | None = None,
        available: Bool[Array, " arms"] | None = None,
    ) -> Shortlist:
        x = limits.table()
        values = legal_values(score(x), x, limits, available)
        best = top(values, min(self.width, len(x)))
        return best_distinct(x[best], values[best], self.width)

    def candidates(self, key: PRNGKeyArray, score: Score, limits: Limits, start: Array, available: Any) -> Array:
        return limits.table()


class Challengers(Search):
    """Score the leader and `count` rivals, each of which keeps a random part of the leader."""

    count: int = eqx.field(static=True, converter=plain, default=64)
    width: int = eqx.field(static=True, converter=plain, default=8)

    def __call__(
        self,
        key: PRNGKeyArray,
        score: Score,
        limits: Limits,
        *,
        start: Shaped[Array, "starts arms"] | None = None,
        available: Bool[Array, " arms"] | None = None,
    ) -> Shortlist:
        start = jnp.zeros((1, limits.n_arms), bool) if start is None else start
        x = self.candidates(key, score, limits, start, available)
        return best_distinct(x, legal_values(score(x), x, limits, available), self.width)

    def candidates(self, key: PRNGKeyArray, score: Score, limits: Limits, start: Array, available: Any) -> Array:
        leader, keys = start[0] & limits.open_arms(available), jax.random.split(key, self.count)
        return jnp.concatenate([leader[None], jax.vmap(lambda k: rival(k, leader, limits, available))(keys)])


def rival(
    key: PRNGKeyArray, leader: Bool[Array, " arms"], limits: Limits, available: Bool[Array, " arms"] | None
) -> Bool[Array, " arms"]:
    """A random legal set. Most differ little from `leader`, but every set has a chance."""
    draws = jax.random.uniform(key, (2, limits.n_arms + 1))
    (loyalty, thinning), (order, chance) = draws[:, 0], draws[:, 1:]
    dropped = leader & (chance < jnp.maximum(loyalty**3, 1 / limits.choose))
    x = limits.fill(order + (leader & ~dropped), available)
    return x & ((thinning < 0.8) | (order * 64 % 1 > (thinning - 0.8) * 4))
