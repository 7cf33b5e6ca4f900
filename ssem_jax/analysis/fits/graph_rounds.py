"""Rounds that share a graph, worked out again with other own signals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from ssem_jax.analysis.fits.protocol import Amounts, Losses, Signals
from ssem_jax.analysis.target import PerNode
from ssem_jax.learn.stepwise.known import in_loops, solving_order
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.learn.stepwise.table import Column, Grid, Table, filled, mean_of, means
from ssem_jax.model.graph import ancestors

Rows = Float[np.ndarray, "nodes rounds"]

_MOST_SWEEPS = 200


@dataclass(frozen=True, eq=False)
class GraphRounds:
    network: Network
    positions: Int[np.ndarray, " rounds"]
    y: Grid
    whole: Rows  # `y` without gaps
    own: Grid
    weights: PerNode
    visits: None = None

    @cached_property
    def payoff(self) -> Column:
        return self.weights @ self.whole

    @cached_property
    def signals(self) -> Signals:
        return Signals(np.indices(self.own.shape)[1].ravel(), self.own.ravel())

    def losses(self, lowered_by: Amounts) -> Losses:
        lowered = self._at_own_nodes(lowered_by)
        payoff = np.zeros(self.y.shape)
        at_nodes = np.zeros((len(lowered), len(lowered)))
        for node in np.flatnonzero(lowered.any(1)).tolist():
            lost = self.whole - self._lowered(lowered, [node])
            payoff[:, node] = self.weights @ lost
            at_nodes[node] = lost.mean(1)
        return Losses(payoff, at_nodes)

    def flows(self, lowered_by: Amounts) -> dict[tuple[int, int], float]:
        lowered = self._at_own_nodes(lowered_by)
        after = self._lowered(lowered)
        y = self.whole.copy()
        flows = {}
        for source in np.flatnonzero((after != self.whole).any(1)).tolist():
            y[source] = after[source]
            for target in np.flatnonzero(self.network.adjacency[:, source]).tolist():
                flows[source, target] = float(np.mean(self._incoming[target] - self.network.fits[target].incoming(y)))
            y[source] = self.whole[source]
        return flows

    def silenced(self) -> "GraphRounds":
        lowered = self._at_own_nodes(filled(self.own, means(self.own)).ravel())
        return replace(self, whole=self._lowered(lowered), own=np.zeros_like(self.own))

    @cached_property
    def _incoming(self) -> Rows:
        return incoming(self.network, self.whole)

    @cached_property
    def _reaches(self) -> Bool[np.ndarray, "nodes sources"]:
        return np.asarray(ancestors(self.network.adjacency)) | np.eye(len(self.whole), dtype=bool)  # type: ignore[arg-type]

    @cached_property
    def _order(self) -> Int[np.ndarray, " nodes"]:
        return np.array(solving_order(self.network.adjacency))

    @cached_property
    def _is_in_loop(self) -> Bool[np.ndarray, " nodes"]:
        return in_loops(self.network.adjacency).sum(1) > 0

    def _at_own_nodes(self, lowered_by: Amounts) -> Rows:
        """A signal may enter its node through a curve."""
        lowered = lowered_by.reshape(self.own.shape).T.copy()
        for node, fit in enumerate(self.network.fits):
            for gain in (curve for source, curve in fit.addends if source == len(lowered) + node):
                own = filled(self.own[:, node], mean_of(self.own[:, node]))
                lowered[node] += gain(own) - gain(own - lowered[node])
        return lowered

    def _lowered(self, lowered: Rows, nodes: list[int] | None = None) -> Rows:
        """`y` when these nodes, or else all, lose so much. Only what they reach is solved again."""
        nodes = nodes or np.flatnonzero(lowered.any(1)).tolist()
        reached = self._order[self._reaches[:, nodes].sum(1)[self._order] > 0]
        y = self.whole.copy()
        for _ in range(_MOST_SWEEPS if self._is_in_loop[reached].any() else 1):
            before = y[reached]
            for node in reached:
                passed = self.network.fits[node].incoming(y) - self._incoming[node]
                y[node] = self.whole[node] - (node in nodes) * lowered[node] + passed
            if np.abs(y[reached] - before).sum() <= 1e-5 * np.abs(y[reached] - self.whole[reached]).sum():
                break
        return y


def incoming(network: Network, y: Rows) -> Rows:
    return np.array([fit.incoming(y) for fit in network.fits])


def without_gaps(network: Network, table: Table, fitted: Table) -> Rows:
    """`y`, with each gap filled from the node's parents and own signal, as far as those differ from the `fitted`."""
    usual = means(fitted.y)
    y = filled(table.y, usual).T.copy()
    before = filled(fitted.y, usual).T
    own = filled(table.z - means(fitted.z), 0.0)
    for node in solving_order(network.adjacency):
        if np.isnan(table.y[:, node]).any():
            passed = network.fits[node].incoming(y) - network.fits[node].incoming(before).mean()
            y[node] = filled(table.y[:, node], usual[node] + passed + own[:, node])
    return y
