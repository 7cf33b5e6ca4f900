"""Rounds as the columns that a fit reads, and their resampling."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

Column = Float[np.ndarray, " rounds"]
Grid = Float[np.ndarray, "rounds nodes"]

_MOST_LEVELS = 30
_ROUNDS_PER_LEVEL = 4


@dataclass(frozen=True, eq=False)
class Table:
    """NaN means missing. A node with no recorded signal has `z = 0`, and is marked `derived`."""

    y: Grid
    z: Grid
    past: Float[np.ndarray, "rounds lagged"]  # the last round's y, then the one before
    hour: Column | None
    selected: Bool[np.ndarray, "rounds nodes"]
    derived: Bool[np.ndarray, " nodes"]
    cut: Bool[np.ndarray, "rounds nodes"] | None = None  # a hard intervention set the node to its `z`

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rounds: Int[np.ndarray, " picked"]) -> "Table":
        hour = None if self.hour is None else self.hour[rounds]
        cut = None if self.cut is None else self.cut[rounds]
        # Node by node in memory, which is how a fit reads them.
        y, z, past, selected = (part.T.take(rounds, 1).T for part in self._by_node)
        return Table(y, z, past, hour, selected, self.derived, cut)

    @cached_property
    def _by_node(self) -> list[np.ndarray]:
        return [np.asfortranarray(part) for part in (self.y, self.z, self.past, self.selected)]

    @property
    def n_nodes(self) -> int:
        return self.y.shape[1]

    @cached_property
    def sources(self) -> Float[np.ndarray, "sources rounds"]:
        """All that an edge can start from: `y`, then `z`, then `past`."""
        return np.ascontiguousarray(np.vstack([self.y.T, self.z.T, filled(self.past, means(self.past)).T]))

    @cached_property
    def recorded(self) -> Bool[np.ndarray, "sources rounds"]:
        return np.isfinite(self.sources)

    def is_set(self, node: int) -> Bool[np.ndarray, " rounds"]:
        """Such a round says nothing of the node's own equation."""
        return np.zeros(len(self), bool) if self.cut is None else self.cut[:, node]

    def shuffled(self, rng: np.random.Generator) -> "Table":
        """Each node keeps its own pairs of `z` and `y`, in an order unrelated to any other node's."""
        rounds = rng.permuted(np.indices(self.y.shape)[0], axis=0)
        y, z, selected = (np.take_along_axis(part, rounds, 0) for part in (self.y, self.z, self.selected))
        cut = None if self.cut is None else np.take_along_axis(self.cut, rounds, 0)
        return Table(y, z, self.past, self.hour, selected, self.derived, cut)


def lagged(y: Grid, rounds: Int[np.ndarray, " picked"], lags: int) -> Float[np.ndarray, "picked lagged"]:
    past = [np.where((rounds >= lag)[:, None], y[np.maximum(rounds - lag, 0)], np.nan) for lag in range(1, lags + 1)]
    return np.hstack([y[rounds, :0], *past])


def means(values: Float[np.ndarray, "rounds columns"]) -> Float[np.ndarray, " columns"]:
    """Of what is recorded; 0 for a column with nothing."""
    sums = values.sum(0)
    if np.isfinite(sums).all():
        return sums / max(len(values), 1)
    return np.nansum(values, 0) / np.maximum(np.isfinite(values).sum(0), 1)


def mean_of(values: Column) -> float:
    total = float(values.sum())
    return total / max(len(values), 1) if math.isfinite(total) else float(means(values[:, None])[0])


def has_levels(distinct: int, rounds: int) -> bool:
    """Whether a column takes so few values that they may stand for categories, in no order."""
    return 2 <= distinct <= min(_MOST_LEVELS, rounds // _ROUNDS_PER_LEVEL)


def quantiles(ordered: Float[np.ndarray, " values"], shares: Any) -> Any:
    """`np.quantile` of sorted values. A fit takes so many that its overhead would be much of the work."""
    places = np.multiply(shares, len(ordered) - 1)
    below = ordered[places.astype(int)]
    return below + places % 1 * (ordered[np.ceil(places).astype(int)] - below)


def median(values: Float[np.ndarray, "*rows values"]) -> Float[np.ndarray, "*rows"]:
    ordered = np.sort(values)
    count = values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def nearest_to_zero(u: Column) -> float:
    """Of the values in the bulk of a column. Its outer tenths are too thin to shape an edge."""
    ordered = np.sort(u[np.isfinite(u)])
    tenth = len(ordered) // 10
    return float(min(max(0.0, ordered[tenth]), ordered[-1 - tenth])) if len(ordered) else 0.0


def filled(values: Float[np.ndarray, "*shape"], fill: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "*shape"]:
    return np.where(np.isnan(values), fill, values)


def varies(values: Float[np.ndarray, "rounds columns"]) -> Bool[np.ndarray, " columns"]:
    high = np.fmax.reduce(values, axis=0)
    low = np.fmin.reduce(values, axis=0)
    return high - low > 1e-12 * np.maximum(np.abs(high), np.abs(low))


def block_length(rounds: int) -> int:
    """Neighbouring rounds share their disruptions, so they are resampled and compared in blocks."""
    return max(round(np.sqrt(rounds) / 2), 1)


def block_counts(rounds: int, rng: np.random.Generator, least: int = 1) -> Int[np.ndarray, " rounds"]:
    """How often each round is taken, when as many are drawn with replacement in blocks of at `least` so many."""
    length = max(block_length(rounds), least)
    starts = rng.integers(rounds, size=-(-rounds // length))
    taken = ((starts[:, None] + np.arange(length)) % rounds).ravel()[:rounds]
    return np.bincount(taken, minlength=rounds)


def block_score(gains: Column) -> float:
    """How many standard errors the mean of `gains` lies above zero."""
    blocks = np.add.reduceat(gains, np.arange(0, len(gains), block_length(len(gains))))
    error = blocks.std() * np.sqrt(len(blocks))
    return float(blocks.sum() / error) if error > 0 else 0.0
