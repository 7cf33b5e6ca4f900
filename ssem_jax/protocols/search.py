"""The Search protocol."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from ssem_jax.control.arrays import either
from ssem_jax.protocols.limits import Limits
from ssem_jax.protocols.scorer import Score


class Shortlist(eqx.Module):
    """Super arms, best first. One that is illegal, repeated or scored NaN has the value `-inf`."""

    x: Shaped[Array, "width arms"]
    value: Float[Array, " width"]


class Search(eqx.Module):
    """Finds the `width` best super arms that it can. It keeps no state: the caller hands back the last list."""

    width: eqx.AbstractVar[int]

    @abc.abstractmethod
    def __call__(
        self,
        key: PRNGKeyArray,
        score: Score,
        limits: Limits,
        *,
        start: Shaped[Array, "starts arms"] | None = None,
        available: Bool[Array, " arms"] | None = None,
    ) -> Shortlist: ...

    def candidates(self, key: PRNGKeyArray, score: Score, limits: Limits, start: Array, available: Any) -> Array:
        """The sets among which it chooses, for a policy that compares them all itself."""
        return self(key, score, limits, start=start, available=available).x


def legal_values(
    values: Float[Array, " sets"],
    x: Shaped[Array, "sets arms"],
    limits: Limits,
    available: Bool[Array, " arms"] | None,
) -> Float[Array, " sets"]:
    return jnp.where(limits.allows(x, available) & jnp.isfinite(values), values, -jnp.inf)


def top(values: Float[Array, "*batch sets"], count: int) -> Int[Array, "*batch count"]:
    """Indices of the largest values. XLA's fast top-k on the CPU is for float32 only."""
    return jax.lax.top_k(values.astype(jnp.float32), count)[1]


def repeats(x: Shaped[Array, "sets arms"], among: Bool[Array, " sets"] | bool = True) -> Bool[Array, " sets"]:
    """Which sets equal an earlier one of those that `among` marks."""
    return jnp.tril((x[:, None] == x).all(-1) & among, -1).any(1)


def best_distinct(x: Shaped[Array, "sets arms"], values: Float[Array, " sets"], width: int) -> Shortlist:
    """The best `width` of a short list, each counted once."""
    values = jnp.where(repeats(x, values > -jnp.inf), -jnp.inf, values)
    order = jnp.argsort(-values)[jnp.minimum(jnp.arange(width), len(values) - 1)]
    return Shortlist(x[order], jnp.where(jnp.arange(width) < len(values), values[order], -jnp.inf))


def random_argmax(key: PRNGKeyArray, values: Float[Array, " sets"]) -> Int[Array, ""]:
    """The index of the largest value, with ties broken at random. A NaN never wins over a number."""
    values = jnp.where(jnp.isnan(values), -jnp.inf, values)
    # A multiplicative hash orders the ties, which costs two random numbers and not one per entry.
    factor, offset = jax.random.bits(key, (2,), jnp.uint32)
    order = (jnp.arange(len(values), dtype=jnp.uint32) + offset) * (factor | 1)
    order = (order ^ (order >> 15)) * jnp.uint32(0x9E3779B1)

    def better(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return either((a[0] > b[0]) | ((a[0] == b[0]) & (a[1] > b[1])), a, b)

    # In one pass: XLA may compute a value twice and round it differently, so that none equals the maximum.
    entries = (jax.lax.stop_gradient(values), order | 1, jnp.arange(len(values), dtype=jnp.int32))
    return jax.lax.reduce(entries, (jnp.array(-jnp.inf, values.dtype), jnp.uint32(0), jnp.int32(0)), better, (0,))[2]
