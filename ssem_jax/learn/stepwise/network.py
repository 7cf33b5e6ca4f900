"""A whole fitted network: every node's edges, its intercepts, and what it predicts."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from ssem_jax.learn.stepwise.beyond import continued
from ssem_jax.learn.stepwise.curves import Curve
from ssem_jax.learn.stepwise.doubts import doubts_at_zero
from ssem_jax.learn.stepwise.forms import Family
from ssem_jax.learn.stepwise.interactions import with_interactions
from ssem_jax.learn.stepwise.known import Known, Pairs, in_loops, solving_order
from ssem_jax.learn.stepwise.parents import ParentSearch
from ssem_jax.learn.stepwise.refitting import Refit
from ssem_jax.learn.stepwise.regression import NodeFit, Regression
from ssem_jax.learn.stepwise.table import Column, Grid, Table, filled, mean_of, means, varies
from ssem_jax.model.signals import normal_midpoints

_PARTS_OF_DAY = 8
_DRAWS = 16
_SWEEPS = 200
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
    _refits: dict["Network | None", list[Refit]] = field(default_factory=dict, init=False, repr=False)

    @property
    def edges(self) -> dict[tuple[int, int], Curve]:
        """By `(source, target)`, within a round."""
        return {pair: curve for pair, curve in self.curves.items() if pair[0] < len(self.fits)}

    @property
    def curves(self) -> dict[tuple[int, int], Curve]:
        return {(source, node): curve for node, fit in enumerate(self.fits) for source, curve in fit.curves.items()}

    @cached_property
    def adjacency(self) -> Pairs:
        return _links(self.fits, self.table)[0]

    @property
    def usual_intercepts(self) -> Float[np.ndarray, " nodes"]:
        """Those of an average hour."""
        return self.intercepts[parts_of_day(self.table, self.table, self.recipe)].mean(0)

    def passed_on(self, source: int, target: int) -> Float[np.ndarray, " recorded"]:
        """What the target would lose if the source were zero, in each round that shows the source."""
        return _passed_on(self.fits[target], source, self.table)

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
        """Its own edges and forms, or those of `like`, fitted again with each round taken so many times.

        Between zero and its data, each edge is also bent at random, by as much as the log leaves open.
        """
        like = None if like is self else like
        if like not in self._refits:
            regression = _regression(self.table, self.recipe)
            fits = [regression.fit(node, fit.forms, fit.joints) for node, fit in enumerate((like or self).fits)]
            fits = _with_tails(fits, self.table, self.recipe)
            doubts = doubts_at_zero(fits, self.table) if self.recipe.family == "flexible" else [{} for _ in fits]
            self._refits[like] = [Refit(regression, node, fit, doubts[node]) for node, fit in enumerate(fits)]
        picked = np.repeat(np.arange(len(counts)), counts)
        weights = counts.astype(float)
        fits = [refit(weights, picked, rng) for refit in self._refits[like]]
        return _finished(self.recipe, fits, self.table[picked], draws=2)


def fit_network(table: Table, known: Known, recipe: Recipe, *, start: Network | None = None) -> Network:
    """`start`, fitted on the same table and with the same instruments, saves finding its edges again."""
    search = ParentSearch(_regression(table, recipe), known, recipe.family)
    nodes = table.n_nodes
    may_interact = recipe.family == "flexible" and not recipe.instruments
    fits = []
    for node in range(nodes):
        allowed = np.flatnonzero(known.allowed[node])
        own_signal = [nodes + node] if recipe.gains else []
        earlier = 2 * nodes + np.flatnonzero(np.tile(known.lagged[node], recipe.lags))
        extra = np.array([*own_signal, *earlier], int)
        if start is None:
            fit = search.polish(node, search.extend(node, search.start(node), np.concatenate([allowed, extra])))
            fits.append(with_interactions(search, node, fit, allowed) if may_interact else fit)
            continue
        first = start.fits[node]
        if recipe.hour != start.recipe.hour or start.damped:
            first = search.regression.fit(node, first.forms, first.joints)
        fit = search.extend(node, first, extra)
        fits.append(fit if fit is first and not recipe.hour else search.polish(node, fit))
    return _finished(recipe, _with_tails(fits, table, recipe), table, _DRAWS)


def parts_of_day(fitted: Table, table: Table, recipe: Recipe) -> Int[np.ndarray, " rounds"]:
    """The day is cut into parts that hold equally many of the fitted rounds."""
    if not recipe.hour or fitted.hour is None or table.hour is None:
        return np.zeros(len(table), int)
    cuts = np.unique(np.quantile(fitted.hour, np.arange(1, _PARTS_OF_DAY) / _PARTS_OF_DAY, method="lower"))
    return np.searchsorted(cuts[cuts < fitted.hour.max()], table.hour)


def _regression(table: Table, recipe: Recipe) -> Regression:
    return Regression(table, parts_of_day(table, table, recipe), recipe.instruments)


def _with_tails(fits: list[NodeFit], table: Table, recipe: Recipe) -> list[NodeFit]:
    """A basis that was given is taken to hold as it is."""
    return [continued(fit, table) for fit in fits] if recipe.family == "flexible" else fits


def _finished(recipe: Recipe, fits: list[NodeFit], table: Table, draws: int) -> Network:
    fits, damped = _stable(fits, table)
    blank = np.zeros((parts_of_day(table, table, recipe).max() + 1, table.n_nodes))
    network = Network(recipe, fits, table, blank, damped)
    return replace(network, intercepts=_propagate(network, table, draws, calibrate=True)[1])


def _passed_on(fit: NodeFit, source: int, table: Table) -> Float[np.ndarray, " recorded"]:
    """A gap in another parent of the same joint is filled with its mean."""
    shown = table.recorded[source]
    rows = {source, *(other for joint in fit.joints_of(source) for other in joint.sources)}
    return fit.passed_on(source, {row: filled(table.sources[row], mean_of(table.sources[row]))[shown] for row in rows})


def _links(fits: list[NodeFit], table: Table) -> Bool[np.ndarray, "now_and_earlier nodes nodes"]:
    """The edges that pass something on, within a round and from earlier ones."""
    nodes = table.n_nodes
    links = np.zeros((2, nodes, nodes), bool)
    for node, fit in enumerate(fits):
        for source, curve in fit.curves.items():
            if source // nodes != 1 and (curve.weights.any() or fit.joints_of(source)):
                links[int(source >= nodes), node, source % nodes] = True
    return links & varies(table.y)


def _slopes(fits: list[NodeFit], table: Table) -> Float[np.ndarray, "now_and_earlier nodes nodes"]:
    """Each edge's trend over its data, within a round and summed over earlier ones."""
    nodes = table.n_nodes
    slopes = np.zeros((2, nodes, nodes))
    for node, fit in enumerate(fits):
        for source in fit.curves:
            u = table.sources[source][table.recorded[source]]
            if source // nodes != 1 and len(u) and (centred := u - u.mean()).any():
                trend = centred @ _passed_on(fit, source, table) / (centred @ centred)
                slopes[int(source >= nodes), node, source % nodes] += trend
    return slopes


def _stable(fits: list[NodeFit], table: Table) -> tuple[list[NodeFit], bool]:
    """Weaken the edges of loops, within a round or through time, until an effect dies out as it goes round."""
    nodes = table.n_nodes
    loops = in_loops(np.logical_or(*_links(fits, table)))
    if not loops.any():
        return fits, False
    slopes = _slopes(fits, table)
    growth = max(np.abs(np.linalg.eigvals(part * loops)).max() for part in (slopes[0], slopes.sum(0)))
    if growth < 1 - (1 - _MOST_LOOP_GAIN) / 10:
        return fits, False
    factor = _MOST_LOOP_GAIN / growth

    def weakened(node: int, fit: NodeFit) -> NodeFit:
        looped = {source for source in fit.curves if source // nodes != 1 and loops[node, source % nodes]}
        added, bends = (
            {source: curve.times(factor) if source in looped else curve for source, curve in curves.items()}
            for curves in (fit.added, fit.bends)
        )
        joints = (joint.times(factor) if looped.intersection(joint.sources) else joint for joint in fit.joints)
        return replace(fit, added=added, bends=bends, joints=tuple(joints))

    return [weakened(node, fit) for node, fit in enumerate(fits)], True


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
    nodes = table.n_nodes
    fitted = network.table
    adjacency = network.adjacency
    is_linear = all(fit.adds_up and curve.is_straight for fit in network.fits for curve in fit.curves.values())
    if is_linear or (calibrate and table.derived.all() and table.recorded.all()):
        draws = 1
    parts = parts_of_day(fitted, table, network.recipe)
    past = filled(table.past, means(fitted.past)).T if network.recipe.lags else table.past.T
    z, base = _drawn_inputs(network, table, draws, own_rounds=calibrate)
    for node, fit in enumerate(network.fits):
        for source, curve in fit.addends:
            if source >= nodes:
                base[node] += curve(z[node] if source < 2 * nodes else past[source - 2 * nodes])
    intercepts = network.intercepts.copy()
    recorded = table.sources[:nodes]
    if not derived:  # `z` then stands for the own signals that the intercepts hold
        intercepts[:, fitted.derived] = 0
    y = np.broadcast_to(means(fitted.y)[:, None, None], base.shape).copy()
    predicted = np.zeros((nodes, len(table)))
    order = solving_order(adjacency)
    has_loops = in_loops(adjacency).any()
    for _ in range(_SWEEPS):
        before = predicted.copy()
        for node in order:
            total = base[node] + network.fits[node].incoming(y)
            is_set = table.is_set(node)
            if calibrate:
                gap = np.where(is_set, np.nan, recorded[node] - total.mean(0))
                intercepts[:, node] = _mean_by_part(gap, parts, len(intercepts))
            total += intercepts[:, node].take(parts)
            if is_set.any():
                total[:, is_set] = filled(recorded[node, is_set], z[node][:, is_set])
            predicted[node] = total.mean(0)
            y[node] = filled(recorded[node], total) if from_parents else total
        if not has_loops or np.abs(predicted - before).mean() <= 1e-4 * predicted.std(1).mean():
            break
    return predicted.T, intercepts


def _mean_by_part(values: Column, parts: Int[np.ndarray, " rounds"], size: int) -> Float[np.ndarray, " parts_of_day"]:
    overall = mean_of(values)
    if size == 1:
        return np.array([overall])
    # One round at the overall mean stands in where a part of the day has none.
    seen = np.isfinite(values)
    return (np.bincount(parts[seen], values[seen], size) + overall) / (np.bincount(parts[seen], minlength=size) + 1)


def _drawn_inputs(
    network: Network, table: Table, draws: int, *, own_rounds: bool
) -> tuple[list[Float[np.ndarray, "#draws rounds"]], Float[np.ndarray, "nodes draws rounds"]]:
    """`z`, and `z` plus model noise. Each round meets every slice of each law once, so their means are exact.

    In the network's `own_rounds`, a node without a recorded signal has its residual, as it has in the exported model.
    """
    nodes = table.n_nodes
    scores = normal_midpoints(draws)
    scores /= scores.std() or 1
    rng = np.random.default_rng(0)
    signals = []
    noisy = np.empty((nodes, draws, len(table)))
    for node, fit in enumerate(network.fits):
        turns = (rng.permutation(draws)[:, None] + np.arange(draws)) % draws  # a column for each first turn
        firsts = rng.integers(draws, size=len(table))
        row = nodes + node
        z = table.sources[row][None]
        if not table.recorded[row].all():
            seen = network.table.sources[row][network.table.recorded[row]]
            slices = np.repeat(np.sort(seen) if len(seen) else [0.0], draws).reshape(draws, -1).mean(1)
            z = filled(z, slices[turns].take(firsts, 1))
        noise = (fit.deviation * rng.permutation(scores)[turns]).take(firsts, 1)
        if own_rounds and table.derived[node]:
            noise = filled(fit.residual - mean_of(fit.residual), noise)
        signals.append(z)
        np.add(z, noise, out=noisy[node])
    return signals, noisy
