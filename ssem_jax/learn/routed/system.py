"""The equations of a set of visits. `model.routes` solves the same in JAX, but pads every round and must compile."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ssem_jax.learn.routed.steps import Dependencies, Steps
from ssem_jax.learn.stepwise.curves import Curve
from ssem_jax.visits import Amount, Visits

_MOST_CELLS = 1_000_000  # visits times sets in one solve
_WIDELY = 1 / 3  # of the visits: a set whose rounds hold more is solved on them all


@dataclass(frozen=True, eq=False)
class Schedule:
    """Visits in the order that solves them: together, all those whose inputs are known."""

    visits: Visits

    def solve(
        self, drive: Float[np.ndarray, "*batch visits"], slope: Amount, bends: Curve, floor: Amount | None = None
    ) -> Float[np.ndarray, "*batch visits"]:
        """Each visit passes on `slope * y + bends(y)`."""
        return (self._straight if _is_straight(bends, floor) else self._curved).solve(drive, slope, bends, floor)

    @cached_property
    def _straight(self) -> Steps:
        return Steps(Dependencies.of(self.visits, is_straight=True), np.arange(len(self.visits)))

    @cached_property
    def _curved(self) -> Steps:
        return Steps(Dependencies.of(self.visits, is_straight=False), np.arange(len(self.visits)))


@dataclass(frozen=True, eq=False)
class System:
    """With every `own` signal on, it gives back the recorded `y`: `outside` holds all that is not explained."""

    schedule: Schedule
    own: Amount
    outside: Amount
    slope: Amount
    bends: Curve
    floor: Amount | None = None  # under `y`

    @property
    def visits(self) -> Visits:
        return self.schedule.visits

    def respond(self, drive: Float[np.ndarray, "*batch visits"]) -> Float[np.ndarray, "*batch visits"]:
        return self.schedule.solve(self.outside + drive, self.slope, self.bends, self.floor)

    def passed_on(self, y: Amount) -> Amount:
        return self.visits.awaited * (self.slope * y + self.bends(y))


class _Copies(NamedTuple):
    """Those of several sets, to be solved together."""

    places: Int[np.ndarray, " copies"]
    is_changed: Bool[np.ndarray, " copies"]
    steps: Steps


class Interventions:
    """Sets of nodes, each to be changed by itself. Only the rounds that pass one of a set's nodes can change.

    Those rounds' visits are a set's copies. They are solved end to end. Where that takes too much memory, the sets
    with most copies are solved side by side on all visits, so that nothing is stored for them.
    """

    def __init__(self, visits: Visits, sets: Bool[np.ndarray, "sets nodes"]) -> None:
        lengths = np.bincount(visits.round)
        self._visits = visits
        self._sets = sets
        self._passes = np.zeros((len(sets), len(lengths)), bool)
        for passes, nodes in zip(self._passes, sets, strict=True):
            passes[visits.round[nodes[visits.node]]] = True
        self.size = len(sets)
        self.set, self.round = np.nonzero(self._passes)
        self._lengths = lengths[self.round]
        copies = np.bincount(self.set, self._lengths, self.size).astype(int)
        self._slices = [slice(*edges) for edges in pairwise([0, *np.cumsum(copies).tolist()])]
        is_wide = (copies > _WIDELY * len(visits)) & (copies.sum() > _MOST_CELLS)
        self._wide = _batches(np.flatnonzero(is_wide), len(visits))
        self._narrow = _batches(np.flatnonzero(~is_wide), copies[~is_wide])
        self._steps: dict[bool, list[_Copies]] = {}

    @cached_property
    def at(self) -> Int[np.ndarray, " copies"]:
        """The visit of each copy, by set and then by round."""
        return np.concatenate([np.flatnonzero(passes[self._visits.round]).astype(np.int32) for passes in self._passes])

    def changes(self, system: System, drive: Amount, changed: Amount) -> Float[np.ndarray, " copies"]:
        """Of `y` at the visits `self.at`, when a set's nodes get `changed` in place of `drive`."""
        node = self._visits.node
        before = system.respond(drive)
        changes = np.empty(len(self.at))
        for batch in self._wide:
            after = system.respond(np.where(self._sets[batch].take(node, 1), changed, drive))
            for each, y in zip(batch, after, strict=True):
                own = self._slices[each]
                changes[own] = (y - before).take(self.at[own])

        drive = system.outside + drive
        changed = system.outside + changed
        for copies, is_changed, steps in self._narrow_steps(is_straight=_is_straight(system.bends, system.floor)):
            at = self.at.take(copies).astype(np.intp)
            after = steps.solve(np.where(is_changed, changed[at], drive[at]), system.slope, system.bends, system.floor)
            changes[copies] = after - before[at]
        return changes

    def by_round(
        self, changes: Float[np.ndarray, " copies"], weights: Float[np.ndarray, " nodes"]
    ) -> Float[np.ndarray, " picks"]:
        """Of the payoff, for each pair of `self.set` and `self.round`."""
        worth = (weights[self._visits.node] * self._visits.weight)[self.at]
        worth *= changes
        return np.add.reduceat(worth, np.cumsum(self._lengths) - self._lengths)

    def means(
        self, by_round: Float[np.ndarray, " picks"], counts: Int[np.ndarray, " rounds"]
    ) -> Float[np.ndarray, " sets"]:
        """Over all rounds, each taken so many times."""
        return np.bincount(self.set, by_round * counts[self.round], self.size) / counts.sum()

    def _narrow_steps(self, *, is_straight: bool) -> list[_Copies]:
        if self._narrow and is_straight not in self._steps:
            dependencies = Dependencies.of(self._visits, is_straight=is_straight)
            self._steps[is_straight] = [self._copies(batch, dependencies) for batch in self._narrow]
        return self._steps.get(is_straight, [])

    def _copies(self, batch: Int[np.ndarray, " batch"], dependencies: Dependencies) -> _Copies:
        places = [np.r_[self._slices[each]] for each in batch]
        copies = np.concatenate(places).astype(np.int32)
        at = self.at[copies]
        is_changed = self._sets[np.repeat(batch, list(map(len, places))), self._visits.node[at]]
        return _Copies(copies, is_changed, Steps(dependencies, at))


def _is_straight(bends: Curve, floor: Amount | None) -> bool:
    return not bends.form and floor is None


def _batches(sets: Int[np.ndarray, " sets"], cells: Int[np.ndarray, " sets"] | int) -> list[Int[np.ndarray, " batch"]]:
    """So many sets at a time as bound the memory of a solve."""
    batch = np.cumsum(np.broadcast_to(cells, len(sets))) // _MOST_CELLS
    return [sets[batch == each] for each in np.unique(batch)]
