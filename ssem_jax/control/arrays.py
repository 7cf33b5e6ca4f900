"""Choices, sums and chunks of arrays, in the forms that XLA runs fastest."""

from collections.abc import Callable
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

State = TypeVar("State")

_MOST_UNROLLED = 24


def either(flag: Bool[Array, ""], chosen: State, otherwise: State) -> State:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


def zeros_like_result(function: Callable[[], State]) -> State:
    return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(function))


def pushed(new: Shaped[Array, "*entry"], queue: Shaped[Array, "length *entry"]) -> Shaped[Array, "length *entry"]:
    """`queue` with `new` in front, and without its last entry."""
    return jnp.concatenate([new[None], queue])[:-1]


def max_of_rows(rows: Float[Array, "rows *batch"]) -> Float[Array, "*batch"]:
    return reduce(jnp.maximum, rows) if len(rows) <= _MOST_UNROLLED else rows.max(0)


def sum_of_rows(rows: Shaped[Array, "rows *batch"]) -> Shaped[Array, "*batch"]:
    """`rows.sum(0)`. A few rows are added one by one, which fuses, where a reduction would be a slow library call."""
    return reduce(jnp.add, rows) if len(rows) <= _MOST_UNROLLED and rows.ndim > 1 else rows.sum(0)


def sum_along_rows(rows: Float[Array, "*batch entries"]) -> Float[Array, "*batch"]:
    """`rows.sum(-1)`, as a product with ones, which XLA's CPU backend does several times faster."""
    return jnp.matmul(rows, jnp.ones(rows.shape[-1], rows.dtype), precision="highest")


def in_chunks(
    function: Callable[[Shaped[Array, "chunk ..."]], State], rows: Shaped[Array, "rows ..."], most: int
) -> State:
    """A batched `function` on at most `most` rows at a time. `lax.map` would compile it again for a last chunk."""
    count = rows.shape[0]
    if count <= most:
        return function(rows)
    chunks = -(-count // max(most, 1))
    size = -(-count // chunks)
    padded = jnp.concatenate([rows, rows[: chunks * size - count]])
    results = jax.lax.map(function, padded.reshape(chunks, size, *rows.shape[1:]))
    return jax.tree.map(lambda part: part.reshape(chunks * size, *part.shape[2:])[:count], results)
