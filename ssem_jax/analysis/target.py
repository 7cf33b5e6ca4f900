"""The figure that an analysis is about: the mean or a quantile, of one node or of a total."""

import re
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np
from jaxtyping import Float

from ssem_jax.analysis.options import NodeValues, Options
from ssem_jax.errors import InputError, unknown
from ssem_jax.io.logs import Log, read_node_values
from ssem_jax.names import by_name, folded, place_of, spelled_as_known

PerNode = Float[np.ndarray, " nodes"]

_QUANTILE = re.compile(r"(?:(?P<node>.+?)\s*:\s*)?(?:p(?P<percent>\d+(?:\.\d+)?)|median)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Target:
    node: str | None
    weights: PerNode
    quantile: float | None

    @staticmethod
    def of(log: Log, options: Options, *, routed: bool) -> "Target":
        node, quantile = _named(log, options.target)
        if node is not None and options.weights is not None:
            raise InputError("--target and --weights both say what counts; drop one")
        if node is None and options.weights is None:
            node = log.root
        if node is not None:
            return Target(node, np.array([name == node for name in log.nodes], float), quantile)
        return Target(None, _weights(log, options.weights, routed=routed), quantile)


def _named(log: Log, text: str | None) -> tuple[str | None, float | None]:
    """The node and the quantile in `web`, `p99` or `web:p99`."""
    if text is None:
        return None, None
    (name,) = spelled_as_known([str(text)], log.nodes)
    if name not in log.nodes and (found := _QUANTILE.fullmatch(name.strip())):
        return _named(log, found["node"])[0], _quantile(found["percent"] or "50")
    if name not in log.nodes:
        raise unknown("--target", name, log.nodes)
    if np.isnan(log.y[:, log.nodes.index(name)]).all():
        raise InputError(f"the log has no y at {name!r}; give another --target")
    if len(log.levels.get(name, ())) > 2:
        raise InputError(f"{name!r} is a column of text with several values, so it has no size; give another --target")
    return name, None


def _quantile(percent: str) -> float:
    percent = re.sub(r"^99(9+)$", r"99.\1", percent)  # as dashboards write it
    if not 0 < float(percent) < 100:
        raise InputError(f"--target p{percent} is no quantile; give one between p0 and p100, such as p99")
    return float(percent) / 100


def _weights(log: Log, given: NodeValues | None, *, routed: bool) -> PerNode:
    """A column of text is no amount, so it counts only where the weights say so."""
    is_amount = np.array([name not in log.levels for name in log.nodes], float)
    if isinstance(given, str) and given == "traffic":  # per round, so that effects stay in the log's unit
        if routed:  # routes count it already
            return is_amount
        return is_amount * (np.isfinite(log.y).mean(0) if log.links is None else log.traffic / len(log.rounds))
    weights = log.weights if given is None else node_values(log, given, "weight")
    if weights is not None and not weights.any():
        raise InputError("every weight is zero, so no choice matters; give at least one node a weight")
    return is_amount if weights is None else weights


def node_values(log: Log, source: NodeValues, what: str) -> PerNode:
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
