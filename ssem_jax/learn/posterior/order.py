"""An order of the nodes, and the effects along it."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssem_jax.control.arrays import at, matmul
from ssem_jax.control.loops import fori_loop

Pairs = Float[Array, "nodes nodes"]


def reordered(rank: Int[Array, " nodes"], worth: Pairs) -> Int[Array, " nodes"]:
    """Move each node in turn to its best place. `worth[i, j]` is gained where `j` comes before `i`."""
    nodes = np.arange(len(rank), dtype=np.int32)
    net = worth - worth.T
    untied = rank * len(rank) + nodes

    def move(node: Array, rank: Array) -> Array:
        others = rank - (rank > at(rank, node))
        place = jnp.where(others < nodes[:, None], at(net, node), 0).sum(1).argmax().astype(jnp.int32)
        return jnp.where(nodes == node, place, others + (others >= place))

    return fori_loop(len(rank), move, (untied[:, None] > untied).sum(1, dtype=jnp.int32))


def total_effects(direct: Pairs) -> Pairs:
    """The sum, over all paths of a DAG, of the product of their edges."""

    def double(_: Array, sums: tuple[Pairs, Pairs]) -> tuple[Pairs, Pairs]:
        total, power = sums
        return total + matmul(total, power), matmul(power, power)

    return fori_loop(math.ceil(math.log2(max(len(direct), 2))), double, (direct, direct))[0]
