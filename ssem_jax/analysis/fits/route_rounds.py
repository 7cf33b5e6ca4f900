"""Rounds that carry their own edges, worked out again with other own signals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from ssem_jax.analysis.fits.protocol import Amounts, Losses, Signals
from ssem_jax.analysis.study import FEWEST_TRACES
from ssem_jax.analysis.target import PerNode
from ssem_jax.io.logs import Log
from ssem_jax.learn.routed.fit import Links
from ssem_jax.learn.routed.system import Interventions, System
from ssem_jax.learn.stepwise.table import Column, Grid
from ssem_jax.visits import Amount, Visits

# Of visits, when every node is removed in turn. Trips are solved again for each refit, and traces only once.
_MOST_STOP_COPIES = 2_000_000
_MOST_SPAN_COPIES = 12_000_000


@dataclass(frozen=True, eq=False)
class RouteRounds:
    links: Links
    system: System
    positions: Int[np.ndarray, " rounds"]
    weights: PerNode

    @property
    def visits(self) -> Visits:
        return self.system.visits

    @cached_property
    def y(self) -> Grid:
        return self.visits.sums(self.visits.weight * self.visits.y, (len(self.positions), len(self.weights)))

    @cached_property
    def payoff(self) -> Column:
        return self.payoff_of(self.visits.y)

    @property
    def signals(self) -> Signals:
        return Signals(self.visits.node, self.system.own)

    @cached_property
    def singles(self) -> Interventions:
        return Interventions(self.visits, np.eye(len(self.weights), dtype=bool))

    def payoff_of(self, y: Amount) -> Column:
        visits = self.visits
        return np.bincount(visits.round, self.weights[visits.node] * visits.weight * y, len(self.positions))

    def by_round(self, sets: Interventions, changes: Float[np.ndarray, " picks"]) -> Float[np.ndarray, "rounds sets"]:
        spread_out = np.zeros((len(self.positions), sets.size))
        spread_out[sets.round, sets.set] = changes
        return spread_out

    def losses(self, lowered_by: Amounts) -> Losses:
        singles = self.singles
        nodes = len(self.weights)
        lost = -singles.changes(self.system, self.system.own, self.system.own - lowered_by)
        lengths = np.bincount(self.visits.round)[singles.round]
        ends = np.cumsum(np.bincount(singles.set, lengths, nodes)).astype(int)[:-1]
        at_nodes = [
            np.bincount(self.visits.node[at], self.visits.weight[at] * part, nodes) / len(self.positions)
            for at, part in zip(np.split(singles.at, ends), np.split(lost, ends), strict=True)
        ]
        return Losses(self.by_round(singles, singles.by_round(lost, self.weights)), np.array(at_nodes))

    def flows(self, lowered_by: Amounts) -> dict[tuple[int, int], float]:
        system = self.system
        before, after = (system.passed_on(system.respond(own)) for own in (system.own, system.own - lowered_by))
        passed = np.bincount(self.links.of(self.visits), before - after, len(self.links.keys) + 1)
        return dict(zip(self.links.pairs, passed / len(self.positions), strict=False))

    def silenced(self) -> "RouteRounds":
        return replace(self, system=replace(self.system, own=np.zeros_like(self.system.own)))


def sampled_rounds(log: Log, half_life: float | None = None, most: float = np.inf) -> Int[np.ndarray, " picked"]:
    """As many as there is time for."""
    assert log.visits is not None
    rounds = len(log.rounds)
    copies = np.bincount(log.visits.round, minlength=rounds) * np.isfinite(log.y).sum(1)
    chances = np.ones(rounds) if half_life is None else 0.5 ** (np.arange(rounds)[::-1] / half_life)
    most_copies = _MOST_STOP_COPIES if log.root is None else _MOST_SPAN_COPIES
    chances *= min(most_copies / max(chances @ copies, 1), most / chances.sum(), 1)
    draws = np.random.default_rng(0).random(rounds) / np.maximum(chances, 1e-300)
    return np.flatnonzero(draws <= max(np.sort(draws)[:FEWEST_TRACES].max(), 1))
