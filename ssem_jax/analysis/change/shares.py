"""The change in the payoff and each node's part of it, with their replicates."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from ssem_jax.analysis.change.comparison import Both, Comparison
from ssem_jax.analysis.change.resampling import block_counts
from ssem_jax.learn.stepwise.table import filled, means


@dataclass(frozen=True, eq=False)
class Shares:
    """Along `samples`, the first entry is the estimate."""

    change: Float[np.ndarray, " samples"]
    own_change: Float[np.ndarray, "samples nodes"]
    effects: Float[np.ndarray, "samples nodes"]

    def of(self, node: int) -> Float[np.ndarray, " samples"]:
        """By the delta method: a resample that misses a short fault would divide by nearly nothing."""
        effect, change = self.effects[:, node], self.change[0] or np.nan
        return (effect[0] + effect - effect[0] / change * self.change) / change


def shares_of(comparison: Comparison, replicates: int, rng: np.random.Generator) -> Shares:
    """Both logs are resampled in blocks, and the edges drawn anew. A single round gives no replicates."""
    rounds = Both(*map(len, comparison.payoff))
    replicates *= min(rounds) > 1
    counts = Both(*(np.vstack([np.ones(n), block_counts(n, n, replicates, rng)]) for n in rounds))
    payoff = Both(
        *(_resampled(part[:, None], each)[:, 0] for part, each in zip(comparison.payoff, counts, strict=True))
    )
    own = Both(*map(_resampled, comparison.own, counts))
    effects = _resampled(comparison.effects, counts.now)
    effects -= comparison.influence * filled(own.baseline - own.baseline[0], 0.0) * np.isfinite(own.now[0])
    for row in effects[1:]:
        row += comparison.edge_error(rng)
    return Shares(payoff.now - payoff.baseline, own.now - own.baseline, effects)


def _resampled(
    values: Float[np.ndarray, "rounds columns"], counts: Float[np.ndarray, "samples rounds"]
) -> Float[np.ndarray, "samples columns"]:
    """Means. A bootstrap of few values is too narrow, so it is widened to Student's interval."""
    seen, mean = np.isfinite(values), means(values)
    size = np.maximum(seen.sum(0), 2)
    widening = stdtrit(size - 1, 0.975) / ndtri(0.975) * np.sqrt(size / (size - 1))
    deviations = counts @ filled(values - mean, 0.0) / np.maximum(counts @ seen, 1)
    return np.where(seen.any(0), mean + widening * deviations, np.nan)
