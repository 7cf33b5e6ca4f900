"""What is known of the edges before any fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import connected_components, shortest_path

from ssem_jax.protocols.expert import Expert

Pairs = Bool[np.ndarray, "nodes nodes"]


@dataclass(frozen=True, eq=False)
class Known:
    """In every matrix, `[i, j]` is the edge from `j` into `i`."""

    allowed: Pairs
    required: Pairs
    sign: Int[np.ndarray, "nodes nodes"]
    lagged: Pairs  # may run from an earlier round, which is no risk to the order

    @staticmethod
    def of(expert: Expert | None, nodes: int) -> "Known":
        expert = expert or Expert(nodes)
        others = ~np.eye(nodes, dtype=bool)
        allowed = others & ~np.asarray(expert.forbidden)
        return Known(allowed, others & np.asarray(expert.likely), np.asarray(expert.sign, int), allowed | ~others)

    @property
    def settles_direction(self) -> bool:
        return not in_loops(self.allowed).any()

    def along(self, order: Sequence[int]) -> "Known":
        """Only the edges that follow `order`, and those that are required."""
        rank = np.argsort(order)
        return replace(self, allowed=self.allowed & (rank[:, None] > rank) | self.required)


def solving_order(edges: Pairs) -> list[int]:
    """A node has more ancestors than any parent outside its own loop."""
    return np.argsort(np.isfinite(shortest_path(edges, unweighted=True)).sum(1), kind="stable").tolist()


def in_loops(edges: Pairs) -> Pairs:
    _, component = connected_components(edges, connection="strong")
    return edges & (component[:, None] == component)
