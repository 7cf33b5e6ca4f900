"""Truncated power series in several variables, held as their distinct mixed derivatives."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssem_jax.score import multi_indices
from ssem_jax.score.multi_indices import Partition

Part = Float[Array, "*rows monomials sets"]  # the derivatives of one order


def derivatives(function: Callable[[Array], Array], at: Float[Array, "*batch"], degree: int) -> list[Array]:
    """An elementwise function and its derivatives up to `degree`."""

    def up_to(order: int, u: Array) -> list[Array]:
        if order == 0:
            return [function(u)]
        lower, higher = jax.jvp(lambda u: up_to(order - 1, u), (u,), (jnp.ones_like(u),))
        return [*lower, higher[-1]]

    return up_to(degree, at)


def product(first: Part, second: Part, orders: tuple[int, int], variables: int) -> Part:
    """Of two parts of the given orders, by Leibniz's rule."""
    return total([rows(first, left) * rows(second, right) for left, right in multi_indices.splits(variables, *orders)])


def partition_products(parts: Sequence[Part]) -> Callable[[Partition], Part]:
    """A function from some orders to the product of the parts of those orders. Each is worked out once."""

    @cache
    def product_of(partition: Partition) -> Part:
        first, *rest = partition
        if not rest:
            return parts[first - 1]
        return product(parts[first - 1], product_of(tuple(rest)), (first, sum(rest)), parts[0].shape[-2])

    return product_of


def powers(parts: Sequence[Part], order: int) -> dict[int, Part]:
    """That order of `u**m / m!` for each `m` from 2, by Faa di Bruno's formula.

    They need only the lower orders of `u`, which is what lets an implicit equation be solved one order at a time.
    """
    product_of = partition_products(parts)
    found = defaultdict(list)
    for partition in multi_indices.partitions(order, order - 1):
        found[len(partition)].append(product_of(partition) / multi_indices.symmetries(partition))
    return {power: total(terms) for power, terms in found.items()}


def total(parts: Sequence[Array]) -> Array:
    return sum(parts[1:], parts[0])


def rows(part: Part, index: Int[np.ndarray, " chosen"]) -> Float[Array, "*rows chosen sets"]:
    return part.at[..., index, :].get(mode="promise_in_bounds", wrap_negative_indices=False)


def compose(slopes: Sequence[Float[Array, "*rows sets"]], parts: Sequence[Part]) -> list[Part]:
    """The series of an elementwise function of a series, from the function's derivatives from the first up."""
    composed = []
    for order, part in enumerate(parts, 1):
        by_power = {1: part, **powers(parts, order)}
        composed.append(total([slopes[power - 1][..., None, :] * term for power, term in by_power.items()]))
    return composed


def compose_map(
    function: Callable[[Float[Array, "nodes *batch"]], Float[Array, "*batch"]],
    at: Float[Array, "nodes sets"],
    parts: Sequence[Float[Array, "nodes _ sets"]],
) -> list[Float[Array, "_ sets"]]:
    """The series of any function of all rows: derivatives along rays, which fix the mixed ones exactly."""
    variables, degree = parts[0].shape[1], len(parts)
    rays, unmix = multi_indices.interpolation(variables, degree)
    powers = multi_indices.exponents(variables, degree)
    weights = (rays[:, None] ** powers).prod(2) / multi_indices.factorials(variables, degree)
    paths = [
        jnp.einsum("rm,nms->nrs", jnp.asarray(weights[:, powers.sum(1) == k], at.dtype), part, precision="highest")
        for k, part in enumerate(parts, 1)
    ]

    def along(t: Float[Array, ""]) -> Float[Array, "rays sets"]:
        return function(at[:, None] + total([path * t**k for k, path in enumerate(paths, 1)]))

    slopes = derivatives(along, jnp.zeros((), at.dtype), degree)[1:]
    return [jnp.matmul(m.astype(at.dtype), slope, precision="highest") for m, slope in zip(unmix, slopes, strict=True)]


def coefficients(value: Float[Array, " sets"], parts: Sequence[Float[Array, "_ sets"]]) -> Float[Array, "terms sets"]:
    """Taylor coefficients, in the order of `multi_indices.exponents`."""
    if not parts:
        return value[None]
    divisors = multi_indices.factorials(len(parts[0]), len(parts))
    joined = jax.lax.optimization_barrier(jnp.concatenate([value[None], *parts]))  # fused, this would not vectorise
    return joined * (1 / divisors).astype(value.dtype)[:, None]
