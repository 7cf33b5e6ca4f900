"""Rounds that carry their own edges: the stops of a trip, or the calls of a trace. Nothing here imports JAX."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

Index = Int[np.ndarray, " visits"]
Amount = Float[np.ndarray, " visits"]

_DEFAULTS = {"after": -1, "start": 0.0, "awaited": 1.0, "weight": 1.0, "brought": 0.0, "wire": 0.0}
_DEFAULTS |= {"enters": False, "failed": False}


@dataclass(frozen=True, kw_only=True, eq=False)
class Visits:
    """One entry for each time that a round passes a node, by round, and with a visit's inputs before it.

    A visit feeds at most one other. Its inputs may overlap in time: each begins `start` after all those up to the
    one that it comes `after` have ended, and the visit's `y` holds the time until the last one ends.
    """

    round: Index
    node: Index
    y: Amount
    z: Amount  # NaN where it was not recorded
    to: Index  # the visit that it feeds, or -1
    after: Index  # or -1
    start: Amount
    awaited: Amount  # the share of what it passes on that its target waits for
    weight: Amount  # what its y counts towards its node's y: under 1 where visits to one node overlap
    brought: Amount  # what a trip already had at its first recorded stop
    enters: Bool[np.ndarray, " visits"]  # the first place of its trip in the log, so `brought` is from outside
    wire: Amount  # the part of z that was spent between a caller and this call
    failed: Bool[np.ndarray, " visits"]  # the call's entry span, or the client span that made it, ended in an error

    @staticmethod
    def of(**columns: Any) -> "Visits":
        size = len(columns["round"])
        return Visits(**{name: np.broadcast_to(value, size) for name, value in _DEFAULTS.items()} | columns)

    def __len__(self) -> int:
        return len(self.round)

    @cached_property
    def has_input(self) -> Bool[np.ndarray, " visits"]:
        return np.bincount(self.to[self.to >= 0], minlength=len(self)) > 0

    def sums(
        self, values: Amount, shape: tuple[int, int], column: Index | None = None
    ) -> Float[np.ndarray, "rounds columns"]:
        """By round and by node, or by another `column`. NaN where there is no visit."""
        cell = self.round.astype(np.int64) * shape[1] + (self.node if column is None else column)
        sums, counts = (np.bincount(cell, part, shape[0] * shape[1]) for part in (values, None))
        return np.where(counts > 0, sums, np.nan).reshape(shape)

    def means(
        self, values: Amount, shape: tuple[int, int], column: Index | None = None
    ) -> Float[np.ndarray, "rounds columns"]:
        return self.sums(values, shape, column) / self.sums(np.ones(len(self)), shape, column)

    def positions(self, rounds: Int[np.ndarray, " picked"]) -> tuple[Index, Index]:
        """Of the visits of some rounds, which may repeat: where each stands here, and which pick it belongs to."""
        first, end = np.searchsorted(self.round, [rounds, rounds + 1])
        pick = np.repeat(np.arange(len(rounds)), end - first)
        return np.arange(len(pick)) + (end - np.cumsum(end - first))[pick], pick

    def take(self, rounds: Int[np.ndarray, " picked"]) -> "Visits":
        """Some rounds, numbered from 0."""
        at, pick = self.positions(rounds)
        columns = {each.name: getattr(self, each.name)[at] for each in fields(self)}
        moved = np.arange(len(at)) - at
        links = {name: np.where(columns[name] < 0, -1, columns[name] + moved) for name in ("to", "after")}
        return Visits(**columns | links | {"round": pick})
