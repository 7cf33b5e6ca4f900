"""Two logs of one network, reduced to what the question of change needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from ssem_jax.analysis.paths import Spread
from ssem_jax.analysis.summary import Json
from ssem_jax.learn.stepwise.table import Column, Grid
from ssem_jax.model import Model

Part = TypeVar("Part")
PerNode = Float[np.ndarray, " nodes"]


class Both(NamedTuple, Generic[Part]):
    baseline: Part
    now: Part


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    y: Both[Grid]
    own: Both[Grid]  # per visit, where a round has several
    payoff: Both[Column]
    inferred: Bool[np.ndarray, " nodes"]  # its own signal is only what its parents do not explain
    own_error: PerNode  # what doubt about the edges adds to the standard error of an inferred change
    effects: Grid  # what each round of the log would lose if a node's own signal were as in the baseline
    influence: PerNode  # the payoff's slope in each own signal
    spread: Callable[[int], Spread]  # of that same return to the baseline
    edge_error: Callable[[np.random.Generator], PerNode]  # a draw of what doubt about the edges does to the effects
    wires: Both[Float[np.ndarray, "rounds links"]]  # the part of a callee's own signal that is spent on one link
    wire_ends: Int[np.ndarray, "links 2"]  # callee and caller
    model: Model  # of the baseline
    edges: list[Json]
    method: Json


def as_in_baseline(now: Column, baseline: Column) -> Column:
    """Each value becomes the mean of the baseline's slice of the same rank, so the mean is the baseline's too."""
    at, ordered, moved = np.flatnonzero(np.isfinite(now)), np.sort(baseline[np.isfinite(baseline)]), now.copy()
    if len(at) and len(ordered):
        sums = np.interp(np.linspace(0, 1, len(at) + 1), np.linspace(0, 1, len(ordered) + 1), np.cumsum([0, *ordered]))
        moved[at[np.argsort(now[at], kind="stable")]] = np.diff(sums) * len(at) / len(ordered)
    return moved
