"""A fitted network as the core's `Model`, which does all the scoring and is what a problem file holds."""

from collections.abc import Sequence
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ssem_jax.checks import as_array, as_float, floats
from ssem_jax.learn.stepwise.curves import LINE, Curve, Term
from ssem_jax.learn.stepwise.joints import Joint, Maximum, Product
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.learn.stepwise.origin import anchored
from ssem_jax.learn.stepwise.table import Grid, Table, means
from ssem_jax.model import Graph, Model, Payoff, Wiring
from ssem_jax.model.combining import ADDED, MAXIMISED, OUTER, SUMMED
from ssem_jax.model.graph import Terms, arrange
from ssem_jax.model.shapes import as_shape
from ssem_jax.model.signals import Rounds

_MOST_ROWS = 4096
_MOST_CELLS = 200_000
_LEAST_ROOM = 128
_USUAL_KINDS = ("linear", "quadratic", "cubic", "sine", "tanh", "hinge", "spline")
_NOTCH = 1e-6  # of a parent's spread


class Entry(NamedTuple):
    """One term of a graph, with its role in `model.combining` and the node that multiplies it."""

    source: int
    target: int
    term: Term
    weight: float
    role: int = ADDED
    partner: int = -1


def to_model(network: Network, *, removing: bool, payoff: Payoff) -> Model:
    network = anchored(network)
    table = network.table
    nodes = table.n_nodes
    gains = any(source // nodes == 1 for source, _ in network.curves)
    lags = max([0, *(source // nodes - 1 for source, _ in network.curves)])
    entries = [Entry(nodes + node, node, LINE, 1.0) for node in range(nodes * gains)]
    for target, fit in enumerate(network.fits):
        for source, curve in fit.addends:
            row = source - nodes if source >= 2 * nodes and not gains else source
            entries += _of_curve(row, target, curve)
        entries += [entry for joint in fit.joints for entry in _of_joint(joint, target, table)]
    graph = padded_graph(entries, np.where(table.derived, 0, network.usual_intercepts))
    return Model(
        graph,
        Rounds(as_float(_whole_rounds(own_signals(network)))),
        noise=np.where(table.derived, 0, [fit.deviation for fit in network.fits]),
        wiring=Wiring(removing=removing, offsets=True, gains=gains, lags=lags, hard=table.cut is not None),
        payoff=payoff,
    )


def contexts(network: Network) -> Float[np.ndarray, "parts_of_day nodes"] | None:
    """What each part of the day adds to the nodes, beyond an average one."""
    return network.intercepts - network.usual_intercepts if len(network.intercepts) > 1 else None


def own_signals(network: Network) -> Grid:
    """`b`, where the log shows it. Without a recorded `z`, it is what the node's parents leave unexplained."""
    table = network.table
    signals = table.z
    if table.derived.any():
        residuals = np.array([fit.residual for fit in network.fits]).T
        signals = np.where(table.derived, residuals + (network.usual_intercepts - means(residuals)), signals)
    return np.where(table.selected, signals, np.nan)


def own_effects(network: Network) -> Float[np.ndarray, " nodes"]:
    """What each node's signal adds to its own `y`, on average."""
    signals = own_signals(network)
    nodes = network.table.n_nodes
    for (source, node), curve in network.curves.items():
        if source // nodes == 1:
            signals[:, node] += curve(signals[:, node])
    return means(signals)


def padded_graph(terms: Sequence[tuple[Any, ...]], intercept: Float[np.ndarray, " nodes"]) -> Graph:
    """From the fields of `Entry`. Padded, and with every usual shape, so that one log's programs serve the next."""
    room = max(1 << len(terms).bit_length(), _LEAST_ROOM)
    entries = [*starmap(Entry, terms), *[Entry(0, 0, LINE, 0.0)] * (room - len(terms))]
    source, target, forms, weight, role, partner = zip(*entries, strict=True)
    kinds, *settings = zip(*forms, strict=True)
    shapes = tuple(dict.fromkeys(map(as_shape, dict.fromkeys((*_USUAL_KINDS, *kinds)))))
    places = {kind: shapes.index(as_shape(kind)) for kind in dict.fromkeys(kinds)}
    columns = [as_array(np.array(part), np.int32) for part in (source, target, [places[kind] for kind in kinds])]
    columns += [floats("a fitted weight", np.array(weight)), *(as_float(np.array(part)) for part in settings)]
    if set(role) != {ADDED} or max(partner) >= 0:
        columns += [as_array(np.array(part), np.int32) for part in (role, partner)]
    live = as_array(np.arange(room) < len(terms))
    return arrange(Terms(*columns), live, floats("a fitted intercept", intercept), shapes)[0]


def _of_curve(source: int, target: int, curve: Curve, role: int = ADDED) -> list[Entry]:
    return [Entry(source, target, term, weight, role) for term, weight in zip(curve.form, curve.weights, strict=True)]


def _of_joint(joint: Joint, target: int, table: Table) -> list[Entry]:
    if isinstance(joint, Maximum):
        return _of_maximum(joint, target, table)
    if isinstance(joint, Product):
        first, second = joint.sources
        return [
            Entry(first, target, LINE, joint.weight, partner=second),
            Entry(first, target, LINE, -joint.weight * joint.centres[1]),
            Entry(second, target, LINE, -joint.weight * joint.centres[0]),
        ]
    parts = zip(joint.sources, joint.slopes, strict=True)
    lines = [Entry(source, target, LINE, slope, SUMMED) for source, slope in parts]
    return lines + _of_curve(target, target, joint.curve.plus(joint.tails), OUTER)


def _of_maximum(joint: Maximum, target: int, table: Table) -> list[Entry]:
    """A graph's edges are zero at zero, so an offset has to be written in another way."""
    sign = joint.sign  # a minimum is the negative of the negatives' maximum
    slopes = sign * joint.slopes
    levels = sign * joint.levels
    if len(levels) == 2 and levels.any():  # max(a, b) = a + hinge(b - a)
        first, second = joint.sources
        return [
            Entry(first, target, LINE, joint.slopes[0]),
            Entry(first, target, LINE, -slopes[0], SUMMED),
            Entry(second, target, LINE, slopes[1], SUMMED),
            Entry(target, target, Term("hinge", levels[0] - levels[1]), sign, OUTER),
        ]
    entries = [Entry(target, target, LINE, sign, OUTER)]
    for source, slope, level in zip(joint.sources, slopes, levels, strict=True):
        entries.append(Entry(source, target, LINE, slope, MAXIMISED))
        if level:  # a narrow bell, less its peak, is -1 everywhere but at zero
            bell = Term("gaussian", scale=_NOTCH * float(np.nanstd(table.sources[source])) or 1.0)
            entries.append(Entry(source, target, bell, -level, MAXIMISED))
    return entries


def _whole_rounds(signals: Grid) -> Float[np.ndarray, "rows nodes"]:
    """Rounds without gaps, which are filled from the node's own recorded values. Every mean is kept."""
    rng = np.random.default_rng(0)
    rows = signals.copy()
    for node in np.flatnonzero(np.isnan(signals.sum(0))):
        column = rows[:, node]
        gaps = np.isnan(column)
        shares = (rng.permutation(gaps.sum()) + 0.5) / max(gaps.sum(), 1)
        column[gaps] = 0 if gaps.all() else np.sort(column[~gaps])[(shares * (~gaps).sum()).astype(int)]
    # In order of their total, evenly spaced points cover quiet and bad rounds in proportion.
    rows = rows[np.argsort(rows.sum(1).astype(np.float32), kind="stable")]
    kept = min(len(rows), _MOST_ROWS, _MOST_CELLS // rows.shape[1])
    rows = rows[((np.arange(kept) + 0.5) * len(rows) / kept).astype(int)]
    rows += means(signals) - rows.mean(0)
    return rows
