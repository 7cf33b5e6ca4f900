"""Doubt about the graph: the edges, their forms and their direction, found again in halves of the rounds."""

from collections.abc import Callable

import numpy as np

from ssem_jax.learn.stepwise.known import Known
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.learn.stepwise.ordering import Fitter
from ssem_jax.learn.stepwise.table import block_length


def other_structures(
    network: Network, known: Known, count: int, rng: np.random.Generator, progress: Callable[[str], None]
) -> list[Network]:
    """A half varies about the whole as the whole does about the truth (Bühlmann and Yu, 2002).

    A bootstrap sample would not do, since its repeated rounds pass for evidence of edges.
    """
    table, found = network.table, []
    block = np.arange(len(table)) // block_length(len(table))
    for index in range(count):
        progress(f"Finding the graph again, {index + 1} of {count}")
        if index % 2 == 0:
            is_first = rng.permutation(block[-1] + 1)[block] % 2 == 0
        half = table[np.flatnonzero(is_first == (index % 2 == 0))]
        found.append(Fitter.of(half, known)(half, network.recipe))
    return found
