"""The paths by which a node's effect spreads."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

_MOST_STEPS, _FAINTEST = 40, 0.01


class Spread(NamedTuple):
    """The mean change that one node's signal makes to `y`, and to what each edge `(source, target)` passes on."""

    at_nodes: Float[np.ndarray, " nodes"]
    on_edges: Mapping[tuple[int, int], float]


def describe_paths(names: tuple[str, ...], spreads: Mapping[int, Spread]) -> dict[str, list[dict[str, Any]]]:
    """For each node, a tree that grows by the edge that carries most. A step is `via` an earlier one."""
    paths = {}
    for first, (at_nodes, on_edges) in spreads.items():
        via: dict[int, str | None] = {first: None}
        faintest = _FAINTEST * np.abs(at_nodes).max()
        edges = sorted((pair for pair in on_edges if abs(on_edges[pair]) > faintest), key=lambda e: -abs(on_edges[e]))
        while len(via) < _MOST_STEPS and (edge := next((e for e in edges if e[0] in via and e[1] not in via), None)):
            via[edge[1]] = names[edge[0]]
        paths[names[first]] = [{"node": names[node], "via": via[node], "effect": float(at_nodes[node])} for node in via]
    return paths
