"""Choices, sums and chunks of arrays, in the forms that XLA runs fastest."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

State = TypeVar("State")

IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
TINY = 1e-30  # keeps a division or a logarithm from zero, in any unit that float32 can square
_MOST_UNROLLED = 24
_LONGEST_PRODUCT = 4096  # a product keeps one running total, which in float32 drifts by 6e-4 over 65,536 entries

matmul = partial(jnp.matmul, precision="highest")  # left unsaid, a GPU may drop half the digits


def either(flag: Bool[Array, ""], chosen: State, otherwise: State) -> State:
    """`jnp.where` over two pytrees. A leaf that is in both stays as it is, and so shared if the lanes share it."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def at(array: Shaped[Array, "rows *rest"], index: Int[Array, "*places"]) -> Shaped[Array, "..."]:
    """`array[index]`, without the code that wraps a negative index. Only a single one may lie past the end."""
    if index.ndim == 0:
        return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
    return array.at[index].get(**IN_RANGE)


def along_rows(table: Shaped[Array, "rows columns *rest"], index: Int[Array, "rows places"]) -> Array:
    """Each row's entries at its own indices, which are in range."""
    return jax.vmap(at)(table, index)


def with_row(
    array: Shaped[Array, "rows *rest"], index: Int[Array, ""], row: Shaped[Array, "*rest"], axis: int = 0
) -> Shaped[Array, "rows *rest"]:
    """`array.at[index].set(row)`, for an index that is not negative, and not by way of a scatter."""
    return jax.lax.dynamic_update_index_in_dim(array, row, index, axis % array.ndim, allow_negative_indices=False)


def zeros_like_result(function: Callable[[], State]) -> State:
    return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(function))


def fixed_uniform(*shape: int) -> Float[np.ndarray, "..."]:
    """Random numbers that are the same in every call and release. A call to JAX's generator takes long to compile."""
    return np.random.RandomState(0).uniform(1e-3, 1 - 1e-3, shape)


def pushed(new: Shaped[Array, "*entry"], queue: Shaped[Array, "length *entry"]) -> Shaped[Array, "length *entry"]:
    """`queue` with `new` in front, and without its last entry."""
    return jnp.concatenate([new[None], queue])[:-1]


def sum_of_rows(rows: Shaped[Array, "rows *batch"]) -> Shaped[Array, "*batch"]:
    """`rows.sum(0)`. A few rows are added one by one, which fuses, where a reduction would be a slow library call."""
    return reduce(jnp.add, rows) if len(rows) <= _MOST_UNROLLED and rows.ndim > 1 else rows.sum(0)


def sum_along_rows(rows: Float[Array, "*batch entries"]) -> Float[Array, "*batch"]:
    """`rows.sum(-1)`, as a product with ones, which XLA's CPU backend does several times faster."""
    if rows.shape[-1] > _LONGEST_PRODUCT:
        return rows.sum(-1)
    return matmul(rows, jnp.ones(rows.shape[-1], rows.dtype))


def in_chunks(
    function: Callable[[Shaped[Array, "chunk ..."]], Array], rows: Shaped[Array, "rows ..."], most: int, axis: int = 0
) -> Array:
    """A batched `function` on at most `most` rows at a time, with its results joined along their `axis`.

    `lax.map` would compile it again for a last chunk.
    """
    count = rows.shape[0]
    if count <= most:
        return function(rows)
    chunks = -(-count // max(most, 1))
    size = -(-count // chunks)
    padded = jnp.concatenate([rows, rows[: chunks * size - count]])
    results = jax.lax.map(function, padded.reshape(chunks, size, *rows.shape[1:]))
    joined = jax.lax.collapse(jnp.moveaxis(results, 0, axis), axis, axis + 2)
    return jax.lax.slice_in_dim(joined, 0, count, axis=axis)
