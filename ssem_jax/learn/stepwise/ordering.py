"""The order of the nodes, where none is given, and how clearly the data favour each edge's direction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from ssem_jax.learn.stepwise.known import Known
from ssem_jax.learn.stepwise.network import Network, Recipe, fit_network
from ssem_jax.learn.stepwise.parents import FEWEST_SHARED_ROUNDS, ParentSearch
from ssem_jax.learn.stepwise.regression import NodeFit, Regression
from ssem_jax.learn.stepwise.table import Table, block_score

CLEAR = 3.0  # standard errors: more than the usual two, as the better of two directions was picked
_PASSES = 4
_MOST_ROUNDS = 4_000


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits recipes. Least squares keeps to the order, or it would take a node's children for its parents."""

    known: Known
    ordered: Known

    @staticmethod
    def of(table: Table, known: Known) -> "Fitter":
        return Fitter(known, known if known.settles_direction else known.along(learn_order(table, known)))

    def __call__(self, table: Table, recipe: Recipe, *, start: Network | None = None) -> Network:
        return fit_network(table, self.known if recipe.instruments else self.ordered, recipe, start=start)


def learn_order(table: Table, known: Known) -> list[int]:
    """Place next the node that the placed ones explain best, then turn round the edges that fit better that way."""
    table = table[np.arange(0, len(table), -(-len(table) // _MOST_ROUNDS))]
    search = _rough_search(table, replace(known, required=np.zeros_like(known.required)))
    fits = [search.start(node) for node in range(table.n_nodes)]
    residuals = np.array([fit.tamed for fit in fits])
    order: list[int] = []
    waiting = list(range(table.n_nodes))
    while waiting:
        ready = np.compress(~known.required[np.ix_(waiting, waiting)].any(1), waiting).tolist() or waiting
        placed = min(ready, key=lambda node: fits[node].deviation)
        order.append(placed)
        waiting.remove(placed)
        children = np.array([node for node in waiting if known.allowed[node, placed]], int)
        surprise = search.screen.surprise(residuals[children], [placed])[0]
        for node in children[surprise >= search.least_surprise].tolist():
            fits[node] = search.extend(node, fits[node], np.array([placed]))
            residuals[node] = fits[node].tamed
    scores: dict[tuple[int, int, frozenset[int]], float] = {}
    for _ in range(_PASSES):
        parents = [set(fit.curves) for fit in fits]
        turned = _turn_edges(search, known, parents, scores)
        if not turned:
            break
        order = _sorted(parents) or order
        allowed = known.along(order).allowed
        for node in turned:
            fits[node] = search.extend(node, search.start(node), np.flatnonzero(allowed[node]))
    return order


def direction_scores(table: Table, known: Known, fits: list[NodeFit]) -> dict[tuple[int, int], float]:
    """For each edge `(source, target)` that could run either way, by how many standard errors this way wins."""
    search = _rough_search(table, known)
    parents = [{source for source in fit.curves if source < table.n_nodes} for fit in fits]
    return {
        (source, target): _direction_score(search, source, target, _shared_parents(parents, source, target))
        for target in range(table.n_nodes)
        for source in parents[target]
        if known.allowed[source, target] and not known.required[target, source]
    }


def _rough_search(table: Table, known: Known) -> ParentSearch:
    return ParentSearch(Regression(table, np.zeros(len(table), int)), known, "rough")


def _turn_edges(
    search: ParentSearch, known: Known, parents: list[set[int]], scores: dict[tuple[int, int, frozenset[int]], float]
) -> set[int]:
    """Reverse edges in `parents` where that is clearly better and closes no loop. Returns the nodes affected."""
    edges = [
        (source, target, _shared_parents(parents, source, target))
        for target in range(len(parents))
        for source in sorted(parents[target])
        if known.allowed[source, target] and not known.required[target, source]
    ]
    scores.update({edge: _direction_score(search, *edge) for edge in edges if edge not in scores})
    turned: set[int] = set()
    for edge in sorted((edge for edge in edges if scores[edge] < -1), key=scores.__getitem__):
        source, target, _ = edge
        trial = [*parents]
        trial[target] = parents[target] - {source}
        trial[source] = parents[source] | {target}
        if _sorted(trial):
            parents[:] = trial
            turned |= {source, target}
    return turned


def _shared_parents(parents: list[set[int]], source: int, target: int) -> frozenset[int]:
    return frozenset(other for other in parents[source] | parents[target] if source not in parents[other]) - {
        source,
        target,
    }


def _direction_score(search: ParentSearch, source: int, target: int, shared: frozenset[int]) -> float:
    """Where straight edges leave no doubt, curves are not worth their search."""
    table = search.regression.table
    score = _vuong_score(table, search.straight, source, target, shared)
    return score if score > 2 * CLEAR else _vuong_score(table, search.shaped, source, target, shared)


def _vuong_score(
    table: Table, fit: Callable[[int, list[int]], NodeFit], source: int, target: int, shared: frozenset[int]
) -> float:
    """Vuong's test of the two directions, on the same rounds.

    A node's own signal moves only what lies downstream, and reversing an edge mixes independent residuals. Both
    leave the wrong direction with larger absolute residuals. A round that sets one end counts for the other alone.
    """
    others = sorted(shared)
    pairs = [(source, others), (target, [*others, source]), (target, others), (source, [*others, target])]
    sizes = np.abs([fit(node, parents).residual for node, parents in pairs])
    is_set = np.array([table.is_set(node) for node, _ in pairs])
    shown = (np.isfinite(sizes) | is_set).all(0)
    counts = ~is_set.compress(shown, 1)
    sizes = np.where(counts, sizes.compress(shown, 1), 0)
    if counts.sum(1).min() < FEWEST_SHARED_ROUNDS or not sizes.any():
        return 0.0
    mean = (sizes.sum(1) / np.count_nonzero(counts, 1))[:, None]
    scale = np.maximum(mean, 1e-9 * mean.mean())
    cost = counts * (np.log(scale) + (sizes - mean) / scale)
    gains = cost[2] + cost[3] - cost[0] - cost[1]
    return block_score(gains) if np.abs(gains).max() > 1e-6 else 0.0


def _sorted(parents: list[set[int]]) -> list[int] | None:
    try:
        return list(TopologicalSorter(dict(enumerate(parents))).static_order())
    except CycleError:
        return None
