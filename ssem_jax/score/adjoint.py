"""The two highest orders of a linear payoff, without those of `y`.

The Lagrangian `w'y + adjoint'(F(y) + z - y)` is stationary at the solution. So `y` up to order `n`, and the adjoint up
to order 1, give the payoff up to order `n + 2`. This is Wigner's rule of perturbation theory.
"""

from collections import defaultdict
from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssem_jax.control.arrays import at
from ssem_jax.control.loops import repeat
from ssem_jax.score import multi_indices, series
from ssem_jax.score.edges import AddedEdges, Rows
from ssem_jax.score.multi_indices import Partition
from ssem_jax.score.series import Part

Factors = dict[Partition, tuple[Rows, Rows]]  # an order of the payoff is the sum of these products, over all sources


def highest_orders(edges: AddedEdges, weights: Float[Array, " nodes"], parts: list[Rows], degree: int) -> list[Part]:
    """The payoff's orders after those of `parts`, up to `degree`."""
    sources, variables, sets = parts[0].shape
    orders = range(len(parts) + 1, degree + 1)
    factors = list(_factors(edges, weights, parts, orders))
    bends = edges.graph.curved_sources(sources)
    so_far = jnp.cumsum(bends, dtype=jnp.int32)

    def add_source(step: Int[Array, ""], sums: list[Part]) -> list[Part]:
        # A spare step takes a source with no curved edge, which adds nothing.
        source = jnp.where(step < so_far[-1], (so_far <= step).sum(dtype=jnp.int32), jnp.argmin(bends))
        added = []
        for order, pairs, so_far_sum in zip(orders, factors, sums, strict=True):
            products = [
                series.product(at(left, source), at(right, source), (sum(half), order - sum(half)), variables)
                for half, (left, right) in pairs.items()
            ]
            added.append(series.total([so_far_sum, *products]))
        return added

    start = [jnp.zeros((len(multi_indices.monomials(variables, order)), sets)) for order in orders]
    return repeat(so_far[-1], add_source, start, sources)


def _factors(edges: AddedEdges, weights: Array, parts: list[Rows], orders: range) -> Iterator[Factors]:
    """Faa di Bruno's formula for each order. Products are cut in halves, and those with equal left halves gathered."""
    sources, variables, sets = parts[0].shape
    known, product_of = len(parts), series.partition_products(parts)
    worth = jnp.broadcast_to(jnp.pad(weights, (0, sources - len(weights)))[:, None, None], (sources, 1, sets))
    slopes = edges.weighed_slopes(worth, orders[-1])
    for order in orders:
        rights = defaultdict(list)
        for partition in multi_indices.partitions(order, known):
            left, right = _halves(partition, order // 2)
            slope = slopes[len(partition) - 1] / multi_indices.symmetries(partition)
            rights[left].append(slope * product_of(right))
        if order == known + 2:
            moved_slopes = edges.weighed_slopes(slopes[1] * parts[0], order - 1)
            for partition in multi_indices.partitions(order - 1, known):
                left, right = _halves(partition, order // 2)
                moved = moved_slopes[len(partition) - 1] / multi_indices.symmetries(partition)
                if right:
                    moved = series.product(product_of(right), moved, (sum(right), 1), variables)
                rights[left].append(moved)
        yield {left: (product_of(left), series.total(each)) for left, each in rights.items()}


def _halves(partition: Partition, most: int) -> tuple[Partition, Partition]:
    """The largest parts that add up to at most `most`, and the others."""
    left: list[int] = []
    right: list[int] = []
    for part in partition:
        (left if sum(left) + part <= most else right).append(part)
    return tuple(left), tuple(right)
