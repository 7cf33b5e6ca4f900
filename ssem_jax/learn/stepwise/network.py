"""A whole fitted network: every node's edges, its intercepts, and what it predicts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from ssem_jax.learn.stepwise.curves import Curve
from ssem_jax.learn.stepwise.forms import Family
from ssem_jax.learn.stepwise.known import Known, Pairs, in_loops, solving_order
from ssem_jax.learn.stepwise.parents import ParentSearch
from ssem_jax.learn.stepwise.regression import NodeFit, Regression
from ssem_jax.learn.stepwise.table import Grid, Table, filled, means
from ssem_jax.model.signals import normal_midpoints

_PARTS_OF_DAY = 8
_DRAWS, _SWEEPS = 16, 200
_MOST_LOOP_GAIN = 0.95


@dataclass(frozen=True)
class Recipe:
    """The choices that a validation period settles."""

    family: Family
    instruments: bool = False
    gains: bool = False  # a node's own signal enters through a fitted curve
    hour: bool = False
    lags: int = 0


@dataclass(frozen=True, eq=False)
class Network:
    recipe: Recipe
    fits: list[NodeFit]
    table: Table  # what it was fitted on
    intercepts: Float[np.ndarray, "parts_of_day nodes"]
    damped: bool  # its loops had to be weakened to keep them stable

    @property
    def edges(self) -> dict[tuple[int, int], Curve]:
        """By `(source, target)`, within a round."""
        return {pair: curve for pair, curve in self.curves.items() if pair[0] < len(self.fits)}

    @property
    def curves(self) -> dict[tuple[int, int], Curve]:
        return {(source, node): curve for node, fit in enumerate(self.fits) for source, curve in fit.curves.items()}

    @cached_property
    def adjacency(self) -> Pairs:
        return _slopes(self.fits, self.table)[0] != 0

    @property
    def usual_intercepts(self) -> Float[np.ndarray, " nodes"]:
        """Those of an average hour."""
        return self.intercepts[parts_of_day(self.table, self.table, self.recipe)].mean(0)

    def passed_on(self, source: int, target: int) -> Float[np.ndarray, " recorded"]:
        """What an edge adds to its target, in each round that shows its source."""
        u = self.table.sources[source]
        return self.fits[target].curves[source](u[np.isfinite(u)])

    def predict(self, table: Table, *, from_parents: bool = False) -> Grid:
        """The mean of `y` given the round's `z`; or, `from_parents`, given the recorded `y` of each node's parents."""
        return _propagate(self, table, _DRAWS, from_parents=from_parents)[0]

    def typical_response(self, z: Grid) -> Grid:
        """`y` for made-up signals, with no model noise, after ordinary rounds."""
        rounds = self.table[np.arange(len(z)) * len(self.table) // len(z)]
        return _propagate(self, replace(rounds, z=z, past=np.full_like(rounds.past, np.nan)), 1, derived=False)[0]

    def resampled(
        self, counts: Int[np.ndarray, " rounds"], rng: np.random.Generator, like: "Network | None" = None
    ) -> "Network":
        """Its own edges and forms, or those of `like`, fitted again with each round taken so many times."""
        table = self.table[np.repeat(np.arange(len(counts)), counts)]
        regression = _regression(table, self.recipe)
        fits = [regression.fit(node, fit.forms) for node, fit in enumerate((like or self).fits)]
        return _finished(self.recipe, fits, table, draws=4)


def fit_network(table: Table, known: Known, recipe: Recipe, *, start: Network | None = None) -> Network:
    """`start`, fitted on the same table, saves finding its edges again."""
    search, nodes = ParentSearch(_regression(table, recipe), known, recipe.family), table.n_nodes
    fits = []
    for node in range(nodes):
        allowed = np.flatnonzero(known.allowed[node])
        own_signal = [nodes + node] if recipe.gains else []
        earlier = 2 * nodes + np.flatnonzero(np.tile(known.lagged[node], recipe.lags))
        extra = np.array([*own_signal, *earlier], int)
        first = search.start(node) if start is None else search.regression.fit(node, start.fits[node].forms)
        fit = search.extend(node, first, np.concatenate([allowed if start is None else allowed[:0], extra]))
        fits.append(fit if start is not None and fit is first and not recipe.hour else search.polish(node, fit))
    return _finished(recipe, fits, table, _DRAWS)


def parts_of_day(fitted: Table, table: Table, recipe: Recipe) -> Int[np.ndarray, " rounds"]:
    """The day is cut into parts that hold equally many of the fitted rounds."""
    if not recipe.hour or fitted.hour is None or table.hour is None:
        return np.zeros(len(table), int)
    cuts = np.unique(np.quantile(fitted.hour, np.arange(1, _PARTS_OF_DAY) / _PARTS_OF_DAY, method="lower"))
    return np.searchsorted(cuts[cuts < fitted.hour.max()], table.hour)


def _regression(table: Table, recipe: Recipe) -> Regression:
    return Regression(table, parts_of_day(table, table, recipe), recipe.instruments)


def _finished(recipe: Recipe, fits: list[NodeFit], table: Table, draws: int) -> Network:
    fits, damped = _stable(fits, table)
    blank = np.zeros((parts_of_day(table, table, recipe).max() + 1, table.n_nodes))
    network = Network(recipe, fits, table, blank, damped)
    return replace(network, intercepts=_propagate(network, table, draws, calibrate=True)[1])


def _slopes(fits: list[NodeFit], table: Table) -> Float[np.ndarray, "now_and_earlier nodes nodes"]:
    """Each edge's trend over its data, within a round and summed over earlier ones."""
    nodes = table.n_nodes
    slopes = np.zeros((2, nodes, nodes))
    for node, fit in enumerate(fits):
        for source, curve in fit.curves.items():
            u = table.sources[source][table.recorded[source]]
            if source // nodes != 1 and len(u) and (centred := u - u.mean()).any():
                slopes[int(source >= nodes), node, source % nodes] += centred @ curve(u) / (centred @ centred)
    return slopes


def _stable(fits: list[NodeFit], table: Table) -> tuple[list[NodeFit], bool]:
    """Weaken the edges of loops, within a round or through time, until an effect dies out as it goes round."""
    nodes, slopes = table.n_nodes, _slopes(fits, table)
    loops = in_loops((slopes != 0).any(0))
    if not loops.any():
        return fits, False
    growth = max(np.abs(np.linalg.eigvals(part * loops)).max() for part in (slopes[0], slopes.sum(0)))
    if growth < 1 - (1 - _MOST_LOOP_GAIN) / 10:
        return fits, False

    def weakened(node: int, source: int, curve: Curve) -> Curve:
        in_loop = source // nodes != 1 and loops[node, source % nodes]
        return Curve(curve.form, curve.weights * _MOST_LOOP_GAIN / growth) if in_loop else curve

    return [
        replace(fit, curves={source: weakened(node, source, curve) for source, curve in fit.curves.items()})
        for node, fit in enumerate(fits)
    ], True


def _propagate(
    network: Network,
    table: Table,
    draws: int,
    *,
    from_parents: bool = False,
    calibrate: bool = False,
    derived: bool = True,
) -> tuple[Grid, Float[np.ndarray, "parts_of_day nodes"]]:
    """Solve the network in every round, and average over the model noise and the signals that are missing.

    Edges are fitted on complete rounds and with outliers held back. To `calibrate` is to set each intercept so
    that the model's mean is the mean of all recorded rounds.
    """
    nodes, fitted, adjacency = table.n_nodes, network.table, network.adjacency
    if all(curve.is_straight for curve in network.curves.values()):
        draws = 1
    parts = parts_of_day(fitted, table, network.recipe)
    past = filled(table.past, means(fitted.past)).T
    z, base = _drawn_inputs(network, table, draws)
    for (source, node), curve in network.curves.items():
        if source >= nodes:
            base[node] += curve(z[node] if source < 2 * nodes else past[source - 2 * nodes])
    intercepts, recorded = network.intercepts.copy(), table.sources[:nodes]
    if not derived:  # `z` then stands for the own signals that the intercepts hold
        intercepts[:, fitted.derived] = 0
    y = np.broadcast_to(means(fitted.y)[:, None, None], base.shape).copy()
    predicted = np.zeros((nodes, len(table)))
    order = solving_order(adjacency)
    for _ in range(_SWEEPS if in_loops(adjacency).any() else 1):
        before = predicted.copy()
        for node in order:
            total = base[node] + network.fits[node].incoming(y)
            is_set = table.is_set(node)
            if calibrate:
                gap = np.where(is_set, np.nan, recorded[node] - total.mean(0))
                seen, size = np.isfinite(gap), len(intercepts)
                # One round at the overall mean stands in where a part of the day has none.
                sums = np.bincount(parts[seen], gap[seen], size) + means(gap[:, None])
                intercepts[:, node] = sums / (np.bincount(parts[seen], minlength=size) + 1)
            total += intercepts[parts, node]
            total[:, is_set] = filled(recorded[node, is_set], z[node][:, is_set])
            predicted[node] = total.mean(0)
            y[node] = filled(recorded[node], total) if from_parents else total
        if np.abs(predicted - before).mean() <= 1e-4 * predicted.std(1).mean():
            break
    return predicted.T, intercepts


def _drawn_inputs(
    network: Network, table: Table, draws: int
) -> tuple[Float[np.ndarray, "nodes draws rounds"], Float[np.ndarray, "nodes draws rounds"]]:
    """`z`, and `z` plus model noise. Each round meets every slice of each law once, so their means are exact."""
    rng, nodes = np.random.default_rng(0), table.n_nodes
    scores = normal_midpoints(draws)
    scores /= scores.std() or 1
    z, noisy = np.empty((2, nodes, draws, len(table)))
    for node, fit in enumerate(network.fits):
        seen = network.table.sources[nodes + node][network.table.recorded[nodes + node]]
        slices = np.repeat(np.sort(seen) if len(seen) else [0.0], draws).reshape(draws, -1).mean(1)
        turns = (rng.permutation(draws)[:, None] + np.arange(draws)) % draws  # a column for each first turn
        firsts, gaps = rng.integers(draws, size=len(table)), ~table.recorded[nodes + node]
        z[node] = table.sources[nodes + node]
        z[node][:, gaps] = slices[turns].take(firsts[gaps], 1)
        np.add(z[node], (fit.deviation * rng.permutation(scores)[turns]).take(firsts, 1), out=noisy[node])
    return z, noisy
