"""Fitted links and their visits as the core's `Model`."""

import numpy as np

from ssem_jax.learn.routed.fit import Links
from ssem_jax.learn.routed.system import System
from ssem_jax.learn.stepwise.curves import LINE
from ssem_jax.learn.stepwise.export import padded_graph
from ssem_jax.model import Graph
from ssem_jax.model.routes import Routes

_MOST_VISITS, _MOST_CELLS = 200_000, 4_000_000


def to_graph(links: Links) -> Graph:
    terms = [
        (source, target, term, weight)
        for (source, target), slope in zip(links.pairs, links.slopes, strict=False)
        for term, weight in [(LINE, slope), *zip(*links.bends, strict=True)]
    ]
    return padded_graph(terms, np.zeros(links.n_nodes))


def to_routes(system: System, n_nodes: int, n_rounds: int) -> Routes:
    """Of all rounds, or of a random sample where those are too many."""
    visits = system.visits
    kept = min(
        n_rounds * _MOST_VISITS // len(visits), _MOST_CELLS // max(n_nodes, 4 * (visits.slot.max() + 1)), n_rounds
    )
    rounds = np.sort(np.random.default_rng(0).choice(n_rounds, max(kept, 1), replace=False))
    at, visits = visits.positions(rounds)[0], visits.take(rounds)
    columns = {name: getattr(visits, name) for name in ("round", "node", "to", "after", "start", "awaited", "weight")}
    return Routes.of(n_nodes, z=system.own[at], outside=system.outside[at], rounds=len(rounds), **columns)
