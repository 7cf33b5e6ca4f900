"""The arguments of an analysis, checked before any work is done."""

from typing import Any, SupportsFloat

import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.analysis.options import NodeValues, Options
from ssem_jax.errors import InputError, unknown
from ssem_jax.io.logs import Log, read_log, read_node_values
from ssem_jax.io.logs.route import is_one_line
from ssem_jax.model import Payoff, Wiring
from ssem_jax.names import by_name, folded, place_of, spelled_as_known
from ssem_jax.protocols.task import Task

FEWEST_ROUNDS, MOST_NODES = 40, 300
ONE_GRAPH = ("links", "only_links", "order", "ignore_route", "basis", "instruments", "hour", "lags")
_END_TO_END = 0.8  # of the trips
_LARGEST, _SMALLEST = 1e15, 1e-15  # their squares fit in float32


def check_size(log: Log, what: str = "the log", fewest: int = FEWEST_ROUNDS) -> None:
    seen = np.isfinite(log.y).any(1)
    if len(log.nodes) > MOST_NODES:
        raise InputError(f"{what} has {len(log.nodes):,} nodes, and the limit is {MOST_NODES}; keep some with --nodes")
    if seen.sum() < fewest:
        raise InputError(
            f"{what} has {seen.sum()} rounds with a y, and fitting and checking a graph needs at least "
            f"{fewest}; give a longer log or, if you gave a --round, a shorter one"
        )
    half, three_quarters = len(seen) // 2, len(seen) * 3 // 4
    if min(part.sum() for part in np.split(seen, [half, three_quarters])) < fewest // 8:
        raise InputError(f"a quarter or more of {what} is almost without y; remove those empty rounds")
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


def as_log(source: Any, options: Options) -> Log:
    if isinstance(source, Log):
        return source
    options.tell("Reading the log")
    return read_log(source, whole_network=options.routes is not False and not options.flags_among(*ONE_GRAPH))


def uses_routes(log: Log, options: Options) -> bool:
    """Trips that all run one line from end to end share a graph, for which there are richer fits."""
    has_routes = log.visits is not None and (log.links is not None or log.root is not None)
    clashes = options.flags_among(*ONE_GRAPH)
    if options.routes and not has_routes:
        raise InputError("--routes needs spans, or trips whose stops are in a known order; drop it")
    if clashes and (options.routes or (options.routes is None and log.root is not None)):
        raise InputError(f"{clashes[0]} is for one graph that all rounds share; drop it, or give --no-routes")
    if options.routes is not None or not has_routes or clashes:
        return bool(options.routes)
    if log.root is not None or not is_one_line(log.nodes, log.links or ()):
        return True
    return bool(np.isfinite(log.y[:, [0, -1]]).mean(0).min() < _END_TO_END)


def task_of(log: Log, options: Options, weights: Float[np.ndarray, " nodes"] | None) -> Task:
    task = Task(
        len(log.nodes),
        options.choose,
        wiring=Wiring(removing=options.question == "fix"),
        payoff=Payoff(weights=weights, minimise=options.minimise),
        costs=None if options.costs is None else node_values(log, options.costs, "cost"),
        budget=options.budget,
    )
    for spec in options.specs.values():
        from ssem_jax.agents.registry import make_agent

        make_agent(spec, task, horizon=options.replay_rounds or 1000)
    return task


def target_of(log: Log, options: Options) -> str | None:
    if options.target is None:
        return log.root if options.weights is None else None
    (name,) = spelled_as_known([str(options.target)], log.nodes)
    if name not in log.nodes:
        raise unknown("--target", name, log.nodes)
    if np.isnan(log.y[:, log.nodes.index(name)]).all():
        raise InputError(f"the log has no y at {name!r}; give another --target")
    return name


def weights_of(log: Log, options: Options, *, routed: bool = False) -> Float[np.ndarray, " nodes"] | None:
    weights = options.weights
    if (target := target_of(log, options)) is not None:
        return np.array([name == target for name in log.nodes], float)
    if isinstance(weights, str) and weights == "traffic":  # per round, so that effects stay in the log's unit
        if routed:  # routes count it already
            return None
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
