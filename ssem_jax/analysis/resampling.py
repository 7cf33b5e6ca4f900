"""The bootstrap that gives every question its intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri, stdtrit

from ssem_jax.analysis.wandering import Wandering
from ssem_jax.learn.stepwise.table import Column, block_counts, block_length, filled, means

Counts = Int[np.ndarray, "samples rounds"]
Samples = Float[np.ndarray, "samples *columns"]  # the estimate, and then its replicates

MOST_DRAWS = 24  # resamples whose models are kept
_BLOCK_SPAN = 3  # times the rounds that move together
_FEWEST_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class Resamples:
    """How often each round is taken, in blocks of neighbours (Künsch, 1989). The first sample takes each once."""

    counts: Counts
    blocks: float

    @staticmethod
    def draw(payoffs: Column, replicates: int, rng: np.random.Generator) -> "Resamples":
        """Blocks outlast the memory of the `payoffs`. A single round gives no replicates."""
        rounds = len(payoffs)
        (persistence,) = Wandering.of([payoffs]).persistence
        length = max(block_length(rounds), min(int(_BLOCK_SPAN * (persistence - 1)), rounds // _FEWEST_BLOCKS))
        counts = np.ones((1 + replicates * (rounds > 1), rounds), np.int16)
        for row in counts[1:]:
            row[:] = block_counts(rounds, rng, least=length)
        return Resamples(counts, rounds / length)

    def widened(self, samples: Samples, blocks: Any = np.inf) -> Samples:
        """A bootstrap of few blocks is too narrow, so it is stretched to Student's interval."""
        blocks = np.clip(blocks, 2, max(self.blocks, 2))
        stretch = stdtrit(blocks - 1, 0.975) / ndtri(0.975) * np.sqrt(blocks / (blocks - 1))
        return samples[0] + stretch * (samples - samples[0])

    def of(self, values: Float[np.ndarray, "rounds columns"], quantile: float | None = None) -> Samples:
        """Each column's `statistic` in every sample."""
        return self.widened(statistic(values, self.counts, quantile), np.isfinite(values).sum(0))


def statistic(values: Float[np.ndarray, "rounds columns"], counts: Counts, quantile: float | None) -> Samples:
    """The mean or a quantile of what is recorded, with each round taken so many times."""
    is_seen = np.isfinite(values)
    if quantile is not None:
        columns = [
            _quantiles(column[seen], counts[:, seen], quantile)
            for column, seen in zip(values.T, is_seen.T, strict=True)
        ]
        return np.column_stack(columns)
    centre = np.where(is_seen.any(0), means(values), np.nan)
    weights = counts.astype(float)
    return centre + weights @ filled(values - centre, 0.0) / np.maximum(weights @ is_seen, 1)


def _quantiles(values: Column, counts: Counts, quantile: float) -> Float[np.ndarray, " samples"]:
    """As `np.quantile` of the repeated values."""
    if not len(values):
        return np.full(len(counts), np.nan)
    order = np.argsort(values)
    reached = counts[:, order].cumsum(1)
    place = quantile * np.maximum(reached[:, -1:] - 1, 0)
    below, above = (values[order[(reached > rank).argmax(1)]] for rank in (np.floor(place), np.ceil(place)))
    return below + place[:, 0] % 1 * (above - below)


def estimate(samples: Float[np.ndarray, " samples"]) -> dict[str, float | None]:
    """The first sample, with a 95% interval: Student's, and further out on a side to which the replicates lean."""
    value = float(samples[0]) + 0.0
    replicates = samples[1:][np.isfinite(samples[1:])]
    if not np.isfinite(value):
        return {"value": None, "low": None, "high": None}
    if len(replicates) < 2:
        return {"value": value, "low": None, "high": None}
    error = replicates.std(ddof=1)
    skewness = np.mean(((replicates - replicates.mean()) / error) ** 3) if error else 0.0
    reach = stdtrit(len(replicates) - 1, 0.975)
    # A sample that misses a long tail is both off and too sure of itself (Hall, 1992).
    lean = skewness * (2 * ndtri(0.975) ** 2 + 1) / 6
    low, high = value + error * np.array([min(lean, 0) - reach, max(lean, 0) + reach])
    least, most = np.quantile(replicates, [0.025, 0.975])
    return {"value": value, "low": float(min(low, least)) + 0.0, "high": float(max(high, most)) + 0.0}
