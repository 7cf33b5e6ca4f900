"""A comparison of two logs whose rounds share a graph, which is fitted to the baseline."""

from dataclasses import replace
from functools import cache

import numpy as np

from ssem_jax.analysis import stages, summary
from ssem_jax.analysis.change.comparison import Both, Comparison, PerNode, as_in_baseline
from ssem_jax.analysis.change.extended import Edge, slopes_beyond
from ssem_jax.analysis.history import History
from ssem_jax.analysis.options import Options
from ssem_jax.analysis.paths import Spread
from ssem_jax.io.logs import Log
from ssem_jax.learn.stepwise.export import to_model
from ssem_jax.learn.stepwise.forms import family_of
from ssem_jax.learn.stepwise.known import Known, in_loops, solving_order
from ssem_jax.learn.stepwise.network import Network, Recipe
from ssem_jax.learn.stepwise.ordering import Fitter
from ssem_jax.learn.stepwise.table import Column, Grid, Table, filled, means
from ssem_jax.model import Payoff

_SWEEPS = 50

Parents = list[dict[int, Edge]]


def compare_graph(logs: Both[Log], known: Known, derived: np.ndarray, weights: PerNode, options: Options) -> Comparison:
    tables = Both(*(History(log, derived, 0, None).everything for log in logs))
    network = _fitted(tables.baseline, known, options)
    order, sweeps = solving_order(network.adjacency), _SWEEPS if in_loops(network.adjacency).any() else 1
    parents = _extended(network, tables, order)
    y = Both(*(_completed(table, tables.baseline, parents, order) for table in tables))
    own = Both(*(_own_signals(table, part, parents) for table, part in zip(tables, y, strict=True)))

    @cache
    def restoring(node: int) -> tuple[Column, Spread]:
        """What each round's payoff loses when the node's own signal is as in the baseline."""
        lost: dict[int, Column] = {}
        first = filled(own.now[:, node] - as_in_baseline(own.now[:, node], own.baseline[:, node]), 0.0)
        passed: dict[tuple[int, int], Column] = {}
        for target in order * sweeps:
            sources = [source for source in parents[target] if source in lost]
            for source in sources:
                edge, u = parents[target][source], y.now[:, source]
                passed[source, target] = edge(u) - edge(u - lost[source])
            if sources or target == node:
                lost[target] = sum((passed[source, target] for source in sources), first * (target == node))
        at_nodes = np.array([lost[each].mean() if each in lost else 0.0 for each in range(len(order))])
        effect = np.sum([weights[each] * lost[each] for each in lost], 0)
        return effect, Spread(at_nodes, {pair: part.mean() for pair, part in passed.items()})

    linear = _Linearised(parents, y, own, derived, weights)
    return Comparison(
        y=Both(*(table.y for table in tables)),
        own=own,
        payoff=Both(*(part @ weights for part in y)),
        inferred=derived,
        own_error=derived * np.sqrt(linear.errors**2 @ linear.moved**2),
        effects=np.column_stack([restoring(node)[0] for node in range(len(order))]),
        influence=linear.influence(linear.slopes),
        spread=lambda node: restoring(node)[1],
        edge_error=linear.error,
        wires=Both(*(table.y[:, :0] for table in tables)),
        wire_ends=np.zeros((0, 2), int),
        model=to_model(network, removing=True, payoff=Payoff(weights=weights)),
        edges=summary.describe_edges(logs.now.nodes, network, {}),
        method=stages.describe_method(logs.now.nodes, network, known),
    )


def _fitted(table: Table, known: Known, options: Options) -> Network:
    if table.derived.all():  # a parent that is seldom recorded must not cost its child all other rounds
        table = replace(table, y=filled(table.y, means(table.y)), z=np.where(np.isfinite(table.y), 0, np.nan))
    return Fitter.of(table, known)(table, Recipe(family_of(options.basis), bool(options.instruments)))


def _incoming(edges: dict[int, Edge], y: Grid) -> Column:
    return sum((edge(y[:, source]) for source, edge in edges.items()), np.zeros(len(y)))


def _extended(network: Network, tables: Both[Table], order: list[int]) -> Parents:
    baseline, now = tables
    parents: Parents = [
        {source: Edge.of(network, source, node, baseline.y[:, source]) for source in fit.curves}
        for node, fit in enumerate(network.fits)
    ]
    before, y = (_completed(table, baseline, parents, order) for table in tables)
    for node, edges in enumerate(parents):
        gained, normal = (t.y[:, node] - t.z[:, node] - _incoming(edges, u) for t, u in ((now, y), (baseline, before)))
        seen = np.isfinite(gained)
        if not (edges and seen.any() and np.isfinite(normal).any()):
            continue
        spread = np.nanvar(baseline.y[:, node] - baseline.z[:, node]) or 1.0
        noise = max(np.nanvar(normal), 1e-12 * spread)
        # The less the baseline's edges explain, the less they say of what lies beyond. Nodes share a unit.
        scale = np.array([max(abs(edge.beyond), 1) for edge in edges.values()]) * min(noise / spread, 1) ** 0.5
        excess = np.column_stack([edge.excess(y[seen, source]) for source, edge in edges.items()])
        prior = np.array([edge.beyond for edge in edges.values()])
        found = slopes_beyond(excess, gained[seen] - np.nanmean(normal), prior, scale, noise)
        for (source, edge), beyond, error in zip(list(edges.items()), *found, strict=True):
            edges[source] = replace(edge, beyond=beyond, beyond_error=error)
    return parents


def _completed(table: Table, baseline: Table, parents: Parents, order: list[int]) -> Grid:
    """`y`, with each gap filled from the node's parents."""
    usual = means(baseline.y)
    y, before = filled(table.y, usual), filled(baseline.y, usual)
    for node in order:
        expected = _incoming(parents[node], y) - _incoming(parents[node], before).mean() + usual[node]
        expected += filled(table.z[:, node] - means(baseline.z[:, [node]]), 0.0)
        y[:, node] = filled(table.y[:, node], expected)
    return y


def _own_signals(table: Table, y: Grid, parents: Parents) -> Grid:
    unexplained = table.y - np.column_stack([_incoming(edges, y) for edges in parents])
    return np.where(table.derived, unexplained, table.z)


class _Linearised:
    """The change between the logs' means, as a linear system whose slopes are in doubt."""

    def __init__(self, parents: Parents, y: Both[Grid], own: Both[Grid], derived: np.ndarray, weights: PerNode) -> None:
        self.derived, self.weights, self.moved = derived, weights, y.now.mean(0) - y.baseline.mean(0)
        seen = np.isfinite(own.now).mean(0) * np.isfinite(own.baseline).any(0)
        self.own = (means(own.now) - means(own.baseline)) * seen
        self.slopes, self.errors = np.zeros((2, len(weights), len(weights)))
        for node, edges in enumerate(parents):
            for source, edge in edges.items():
                excess = edge.excess(y.now[:, source]).mean() - edge.excess(y.baseline[:, source]).mean()
                share = np.clip(excess / self.moved[source], 0, 1) if self.moved[source] else 0.0
                self.slopes[node, source] = (1 - share) * edge.slope + share * edge.beyond
                self.errors[node, source] = np.hypot((1 - share) * edge.slope_error, share * edge.beyond_error)

    def influence(self, slopes: np.ndarray) -> PerNode:
        return np.linalg.solve((1 + 1e-9) * np.eye(len(slopes)) - slopes.T, self.weights)

    def error(self, rng: np.random.Generator) -> PerNode:
        change = self.errors * rng.normal(size=self.errors.shape)
        own = self.own - self.derived * (change @ self.moved)
        return self.influence(self.slopes + change) * own - self.influence(self.slopes) * self.own
