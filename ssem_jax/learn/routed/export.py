"""Fitted links and their visits as the core's `Model`."""

import numpy as np

from ssem_jax.learn.routed.fit import Links
from ssem_jax.learn.routed.system import System
from ssem_jax.learn.stepwise.curves import LINE
from ssem_jax.learn.stepwise.export import padded_graph
from ssem_jax.model import Graph
from ssem_jax.model.routes import Routes

_MOST_VISITS = 200_000
_MOST_CELLS = 4_000_000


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
    order = np.random.default_rng(0).permutation(n_rounds)
    lengths = np.bincount(visits.round, minlength=n_rounds)[order]
    # Each round is padded to the longest that is taken, so one that is not taken must not shrink the sample.
    cells = np.arange(1, n_rounds + 1) * np.maximum(n_nodes, 4 * np.maximum.accumulate(lengths))
    kept = np.count_nonzero((np.cumsum(lengths) <= _MOST_VISITS) & (cells <= _MOST_CELLS))
    rounds = np.sort(order[: max(kept, np.argmax(lengths > 0) + 1)])
    at = visits.positions(rounds)[0]
    visits = visits.take(rounds)
    columns = {name: getattr(visits, name) for name in ("round", "node", "to", "after", "start", "awaited", "weight")}
    floor = None if system.floor is None else system.floor[at]
    return Routes.of(n_nodes, z=system.own[at], outside=system.outside[at], floor=floor, rounds=len(rounds), **columns)
