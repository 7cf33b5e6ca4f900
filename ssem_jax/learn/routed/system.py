"""The equations of a set of visits. `model.routes` solves the same in JAX, but pads every round and must compile."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from ssem_jax.learn.stepwise.curves import Curve
from ssem_jax.visits import Amount, Visits


@dataclass(frozen=True, eq=False)
class Schedule:
    """Visits in the order that solves them: the first of every round together, then the second, and so on."""

    visits: Visits

    @cached_property
    def _steps(self) -> list[tuple[np.ndarray, ...]]:
        visits = self.visits
        order = np.argsort(visits.slot, kind="stable")
        slots = np.split(order, np.cumsum(np.bincount(visits.slot))[:-1])
        return [(at, visits.to[at], visits.after[at], visits.start[at], visits.awaited[at]) for at in slots]

    def solve(self, drive: Amount, slope: Amount, bends: Curve) -> Amount:
        """Each visit passes on `slope * y + bends(y)`."""
        # The last entries are for the index -1.
        inputs, ended = np.append(np.where(self.visits.has_input, -np.inf, 0), 0), np.zeros(len(drive) + 1)
        y = np.empty(len(drive))
        for at, to, after, start, awaited in self._steps:
            y[at] = now = drive[at] + inputs[at]
            ends = ended[after] + start + awaited * (slope[at] * now + bends(now))
            inputs[to] = ended[at] = np.maximum(inputs[to], ends)
        return y


@dataclass(frozen=True, eq=False)
class System:
    """With every `own` signal on, it gives back the recorded `y`: `outside` holds all that is not explained."""

    schedule: Schedule
    own: Amount
    outside: Amount
    slope: Amount
    bends: Curve

    @property
    def visits(self) -> Visits:
        return self.schedule.visits

    def respond(self, drive: Amount) -> Amount:
        return self.schedule.solve(self.outside + drive, self.slope, self.bends)

    def passed_on(self, y: Amount) -> Amount:
        return self.visits.awaited * (self.slope * y + self.bends(y))


class Interventions:
    """Sets of nodes, each to be changed by itself. Only the rounds that pass one of a set's nodes are solved again."""

    def __init__(self, visits: Visits, sets: Bool[np.ndarray, "sets nodes"]) -> None:
        rounds = [np.unique(visits.round[nodes[visits.node]]) for nodes in sets]
        self.size, self.round = len(sets), np.concatenate(rounds)
        self.set = np.repeat(np.arange(len(sets)), list(map(len, rounds)))
        self.at, self.pick = visits.positions(self.round)
        self.schedule = Schedule(visits.take(self.round))
        self.is_changed = sets[self.set[self.pick], self.schedule.visits.node]

    def changes(self, system: System, drive: Amount, changed: Amount) -> Float[np.ndarray, " copies"]:
        """Of `y` at the visits `self.at`, when a set's nodes get `changed` in place of `drive`."""
        moved = system.outside[self.at] + np.where(self.is_changed, changed[self.at], drive[self.at])
        return self.schedule.solve(moved, system.slope[self.at], system.bends) - system.respond(drive)[self.at]

    def by_round(
        self, changes: Float[np.ndarray, " copies"], weights: Float[np.ndarray, " nodes"]
    ) -> Float[np.ndarray, " picks"]:
        """Of the payoff, for each pair of `self.set` and `self.round`."""
        copies = self.schedule.visits
        return np.bincount(self.pick, weights[copies.node] * copies.weight * changes, len(self.round))

    def means(
        self, by_round: Float[np.ndarray, " picks"], counts: Int[np.ndarray, " rounds"]
    ) -> Float[np.ndarray, " sets"]:
        """Over all rounds, each taken so many times."""
        return np.bincount(self.set, by_round * counts[self.round], self.size) / counts.sum()
