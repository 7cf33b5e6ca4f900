"""A fitted graph's edges and options, as summary.json has them."""

import numpy as np

from ssem_jax.analysis.fits.protocol import Json
from ssem_jax.learn.stepwise.known import Known, in_loops
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.learn.stepwise.ordering import CLEAR, direction_scores
from ssem_jax.learn.stepwise.table import varies
from ssem_jax.model.shapes import as_shape


def describe_graph(names: tuple[str, ...], network: Network, known: Known, structures: int) -> Json:
    recipe = network.recipe
    is_tested = not (known.settles_direction or recipe.instruments)
    edges = _edges(names, network, direction_scores(network.table, known, network.fits) if is_tested else {})
    moves = varies(network.table.y)  # a link at a constant node has nothing to show
    missing = np.argwhere(known.required & ~network.adjacency & np.outer(moves, moves))
    method = {
        "routes": False,
        "basis": [each if isinstance(each, str) else as_shape(each.kind).name for each in recipe.family]
        if isinstance(recipe.family, tuple)
        else None,
        "direction": "given" if known.settles_direction else "instruments" if recipe.instruments else "learned",
        "instruments": recipe.instruments,
        "gains": recipe.gains,
        "hour": recipe.hour,
        "lags": recipe.lags,
        "loops": bool(in_loops(network.adjacency).any()),
        "damped": network.damped,
        "links_left_out": [[names[source], names[target]] for target, source in missing],
        "unclear_direction": _unclear_share(edges),
        "structures": structures,
    }
    return {"edges": edges, "lagged_edges": _lagged_edges(names, network), "method": method}


def _edges(names: tuple[str, ...], network: Network, directions: dict[tuple[int, int], float]) -> list[Json]:
    edges = []
    for source, target in sorted(network.edges):
        u = network.table.sources[source][network.table.recorded[source]]
        passed = network.passed_on(source, target)
        edges.append(
            {
                "from": names[source],
                "to": names[target],
                "strength": float(passed.std()),
                "slope": float(np.mean((u - u.mean()) * passed) / u.var()),
                "form": network.fits[target].kinds(source),
                "rounds": int(np.isfinite(network.fits[target].residual).sum()),
                "direction_score": directions.get((source, target)),
            }
        )
    return edges


def _lagged_edges(names: tuple[str, ...], network: Network) -> list[Json]:
    nodes = len(names)
    return [
        {"from": names[source % nodes], "to": names[target], "lag": source // nodes - 1, "slope": curve.weights.item()}
        for (source, target), curve in sorted(network.curves.items())
        if source >= 2 * nodes
    ]


def _unclear_share(edges: list[Json]) -> float:
    """Of the edge strength, the share whose direction was tested and is not clear."""
    unclear = [edge for edge in edges if edge["direction_score"] is not None and edge["direction_score"] < CLEAR]
    return sum(edge["strength"] for edge in unclear) / (sum(edge["strength"] for edge in edges) or 1)
