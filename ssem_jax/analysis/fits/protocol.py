"""What every question may ask of a fit, whether its rounds share a graph or each has its route."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from ssem_jax.analysis.resampling import Counts
from ssem_jax.analysis.target import PerNode
from ssem_jax.io.logs import Log
from ssem_jax.learn.stepwise.table import Column, Grid
from ssem_jax.model import Model
from ssem_jax.simulation.problem import Problem
from ssem_jax.visits import Visits

Json = dict[str, Any]
Sets = Bool[np.ndarray, "sets nodes"]
Amounts = Float[np.ndarray, " entries"]


class Signals(NamedTuple):
    """An entry for each time that a round passes a node, with the node's own signal there. NaN is a gap."""

    node: Int[np.ndarray, " entries"]
    value: Amounts


class Losses(NamedTuple):
    """What is lost when the own signal of one node, and no other, is lowered."""

    payoff: Grid  # in each round, for each such node
    at_nodes: Float[np.ndarray, "lowered nodes"]  # of the mean `y`


class Rounds(Protocol):
    """Recorded rounds, which can be worked out again with other own signals and with all else as it was."""

    @property
    def positions(self) -> Int[np.ndarray, " rounds"]:
        """In the log, of which they may be a sample."""

    @property
    def y(self) -> Grid: ...

    @property
    def payoff(self) -> Column: ...

    @property
    def signals(self) -> Signals: ...

    @property
    def visits(self) -> Visits | None: ...

    def losses(self, lowered_by: Amounts) -> Losses: ...

    def flows(self, lowered_by: Amounts) -> dict[tuple[int, int], float]:
        """How much less each edge `(source, target)` passes on when all these signals are lowered."""

    def silenced(self) -> "Rounds":
        """With no own signal at all."""


class EdgeDoubt(NamedTuple):
    """What the errors of the edges' slopes do to a comparison of two logs."""

    own_change: PerNode  # the standard error of the change in each own signal's mean
    by_round: Grid  # that of each of its values in the later log
    effect: PerNode  # that of each node's effect
    along_clear_edges: PerNode  # and the part of it from edges that the baseline itself shows


class Fit(Protocol):
    @property
    def rounds(self) -> Rounds:
        """Those that it was fitted to."""

    @property
    def model(self) -> Model: ...

    @property
    def problem(self) -> Problem: ...

    @property
    def affordable_sets(self) -> int:
        """How many a search may score."""

    def refits(self, counts: Counts, rng: np.random.Generator) -> Iterator["Fit"]:
        """With each round taken so many times."""

    def without(self, rounds: Bool[np.ndarray, " rounds"]) -> "Fit": ...

    def carried_to(self, log: Log) -> tuple[Rounds, Rounds, EdgeDoubt]:
        """Its own rounds and those of another log, with the own signals that the same edges leave in both."""

    def effects(self, sets: Sets) -> Float[np.ndarray, " sets"]:
        """What the target loses when a set's signals are removed, or gains when they are the only ones."""

    def effects_with_each(self, sets: Sets) -> Float[np.ndarray, "sets nodes"]:
        """Those of each set with one node added."""

    def own_effects(self) -> PerNode:
        """What each node's signal adds to its own mean `y`."""

    def origins(self) -> Float[np.ndarray, " parts"]:
        """Of the payoff: what comes from outside, from the nodes, and from between them. Empty if that is unknown."""

    def outside_data(self, chosen: Bool[np.ndarray, " nodes"]) -> PerNode:
        """The share of rounds in which a choice takes each parent beyond its recorded range."""

    def check(self, rng: np.random.Generator) -> Json:
        """The evidence: errors on rounds that were not fitted, and what else can show a fault."""

    def describe(self) -> Json:
        """The `edges`, `lagged_edges` and `method`."""

    def tangled(self) -> list[list[int]]:
        """Groups of nodes whose own signals the fit cannot tell apart."""

    def curves(self, pairs: list[tuple[int, int]]) -> list[tuple[Column, Column, Column]]:
        """For the edges that have a curve of their own: the source's `y`, what is passed on, and what is left over."""
