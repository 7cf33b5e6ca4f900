"""The paths by which a node's effect spreads."""

import numpy as np

from ssem_jax.analysis.fits.protocol import Amounts, Json, Losses, Rounds

_MOST_STEPS = 40
_FAINTEST = 0.01


def describe_paths(
    names: tuple[str, ...], nodes: list[int], rounds: Rounds, lowered_by: Amounts, losses: Losses
) -> dict[str, list[Json]]:
    """For each node, a tree that grows by the edge that carries most. A step is `via` an earlier one."""
    paths = {}
    for first in nodes:
        at_nodes = losses.at_nodes[first]
        flows = rounds.flows(lowered_by * (rounds.signals.node == first))
        via: dict[int, str | None] = {first: None}
        faintest = _FAINTEST * np.abs(at_nodes).max()
        edges = sorted((pair for pair in flows if abs(flows[pair]) > faintest), key=lambda pair: -abs(flows[pair]))
        while len(via) < _MOST_STEPS and (edge := next((e for e in edges if e[0] in via and e[1] not in via), None)):
            via[edge[1]] = names[edge[0]]
        paths[names[first]] = [{"node": names[node], "via": via[node], "effect": float(at_nodes[node])} for node in via]
    return paths
