"""The arguments of an analysis, checked before any work is done."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, SupportsFloat

import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.errors import InputError, unknown
from ssem_jax.io.logs import Link, Log, read_links, read_node_values
from ssem_jax.names import as_link, as_names, by_name, folded, place_of, spelled_as_known

NodeValues = Mapping[str, float] | str | Path

FEWEST_ROUNDS, MOST_NODES, SHORTEST_HALF_LIFE = 40, 300, 25
_LARGEST, _SMALLEST = 1e15, 1e-15  # their squares fit in float32


def check_size(log: Log) -> None:
    seen = np.isfinite(log.y).any(1)
    if len(log.nodes) > MOST_NODES:
        raise InputError(f"the log has {len(log.nodes):,} nodes, and the limit is {MOST_NODES}; keep some with --nodes")
    if seen.sum() < FEWEST_ROUNDS:
        raise InputError(
            f"the log has {seen.sum()} rounds with a y, and fitting and checking a graph needs at least "
            f"{FEWEST_ROUNDS}; give a longer log or, if you gave a --round, a shorter one"
        )
    half, three_quarters = len(seen) // 2, len(seen) * 3 // 4
    if min(part.sum() for part in np.split(seen, [half, three_quarters])) < FEWEST_ROUNDS // 8:
        raise InputError("a quarter or more of the log is almost without y; remove those empty rounds")
    for name, values in (("y", log.y), ("z", log.z)):
        largest = 0 if values is None else max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None))
        if largest > _LARGEST or 0 < largest < _SMALLEST:
            raise InputError(f"the largest {name} is {largest:.3g}; change the unit, or remove a faulty row")


def derived_nodes(log: Log, own_signal: str) -> Bool[np.ndarray, " nodes"]:
    """The nodes whose own signal is what their parents do not explain."""
    if own_signal not in ("recorded", "unexplained"):
        raise unknown("own signal", own_signal, ("recorded", "unexplained"))
    if log.z is None or own_signal == "unexplained":
        return np.ones(len(log.nodes), bool)
    return ~np.isfinite(log.z).any(0) & (log.selected.any(0) | ~np.isfinite(log.y).any(0))


def links_of(log: Log, links: Any) -> Sequence[Link]:
    def spelled(name: str) -> str:
        return spelled_as_known([name], log.nodes)[0]

    if links is None:
        return ()
    listed = map(as_link, links) if isinstance(links, list | tuple | np.ndarray) else read_links(links)
    return [Link(spelled(source), spelled(target), kind) for source, target, kind in listed]


def order_of(log: Log, order: Any) -> list[str] | None:
    return None if order is None else spelled_as_known(as_names("--order", order), log.nodes)


def weights_of(log: Log, weights: NodeValues | None) -> Float[np.ndarray, " nodes"] | None:
    if isinstance(weights, str) and weights == "traffic":  # per round, so that effects stay in the log's unit
        return np.isfinite(log.y).mean(0) if log.links is None else log.traffic / len(log.rounds)
    values = log.weights if weights is None else node_values(log, weights, "weight")
    if values is not None and not values.any():
        raise InputError("every weight is zero, so no choice matters; give at least one node a weight")
    return values


def node_values(log: Log, source: NodeValues, what: str) -> Float[np.ndarray, " nodes"]:
    """A later visit to a place takes the place's value, unless it has its own."""
    is_table = hasattr(source, "columns") or not hasattr(source, "items")
    given = read_node_values(source) if is_table else by_name(f"the {what}s", source)
    values = {folded(name): value for name, value in given.items()}
    found = [given.get(name, values.get(folded(name), values.get(folded(place_of(name))))) for name in log.nodes]
    for name, value in zip(log.nodes, found, strict=True):
        if value is None:
            raise InputError(f"node {name!r} has no {what}; give one for every node of the log")
        if not isinstance(value, SupportsFloat) or not np.isfinite(float(value)):
            raise InputError(f"the {what} of node {name!r} is {value}; give a finite number")
    return np.array(found, float)
