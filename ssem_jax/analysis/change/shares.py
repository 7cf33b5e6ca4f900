"""The change in the target and each node's part of it, with their replicates."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ssem_jax.analysis.change.aspects import Both, by_round, recorded
from ssem_jax.analysis.change.noticing import Notice
from ssem_jax.analysis.fits.protocol import Amounts, EdgeDoubt, Losses, Rounds
from ssem_jax.analysis.resampling import Resamples, Samples
from ssem_jax.analysis.target import PerNode
from ssem_jax.analysis.wandering import Wandering
from ssem_jax.learn.stepwise.table import Column, Grid, filled, means

_NUDGE = 1e-6  # of a signal's size


@dataclass(frozen=True, eq=False)
class Shares:
    """Along `samples`, the first entry is the estimate."""

    quantile: float | None
    target: Both[Float[np.ndarray, " samples"]]
    own_change: Float[np.ndarray, "samples nodes"]
    effects: Float[np.ndarray, "samples nodes"]
    doubt: EdgeDoubt
    excess: Amounts  # of each own signal, over what it would be if it had the baseline's law
    losses: Losses  # without that excess
    persistence: PerNode  # the baseline's rounds that are worth one independent round

    @property
    def change(self) -> Float[np.ndarray, " samples"]:
        return self.target.now - self.target.baseline

    def of(self, effect: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " samples"]:
        """By the delta method: a resample that misses a short fault would divide by nearly nothing."""
        change = self.change[0] or np.nan
        return (effect[0] + effect - effect[0] / change * self.change) / change


def shares_of(
    logs: Both[Rounds],
    found: Notice,
    doubt: EdgeDoubt,
    resamples: Both[Resamples],
    quantile: float | None,
    rng: np.random.Generator,
) -> Shares:
    """An effect is what the target would lose if the node's signal had the baseline's law."""
    nodes = logs.now.y.shape[1]
    series = Both(*(np.column_stack([own, rounds.payoff]) for own, rounds in zip(found.own, logs, strict=True)))
    wandering = Wandering.of([recorded(series, column).baseline for column in range(nodes + 1)])
    samples = min(len(each.counts) for each in resamples)
    before, now = (_means(values, each, wandering)[:samples] for values, each in zip(series, resamples, strict=True))
    own_change = now[:, :nodes] - before[:, :nodes]

    excess = _excess(logs, found)
    losses = logs.now.losses(excess)
    if quantile is None:
        target = Both(before[:, nodes], now[:, nodes])
        # Matched rank for rank, an excess hardly varies. So its noise is replaced by that of the two means.
        influence = _influence(logs.now)
        excesses = np.where(np.isfinite(found.own.now), by_round(logs.now, excess), np.nan)
        per_round = influence / np.maximum(np.isfinite(excesses).mean(0), 1e-9)
        effects = resamples.now.of(losses.payoff - per_round * filled(excesses - means(excesses), 0.0))[:samples]
        effects += influence * filled(own_change - own_change[0], 0.0)
    else:
        target = Both(
            *(
                each.of(rounds.payoff[:, None], quantile)[:samples, 0]
                for each, rounds in zip(resamples, logs, strict=True)
            )
        )
        restored = resamples.now.of(logs.now.payoff[:, None] - losses.payoff, quantile)[:samples]
        effects = target.now[:, None] - restored
        part = np.clip(effects[0] / (target.now[0] - target.baseline[0] or np.inf), 0, 1)
        change = target.now - target.baseline
        effects += part * (change - change[0])[:, None]
    edges = rng.normal(size=(samples - 1, nodes))
    effects[1:] += doubt.effect * edges
    own_change[1:] += doubt.own_change * edges
    return Shares(quantile, target, own_change, effects, doubt, excess, losses, wandering.persistence[:nodes])


def _means(values: Grid, resamples: Resamples, wandering: Wandering) -> Samples:
    """A short log cannot show how far it wanders, so its replicates spread at least as the baseline implies."""
    samples = resamples.of(values)
    if len(samples) < 3:
        return samples
    least = wandering.error(np.isfinite(values).sum(0))
    error = samples[1:].std(0)
    stretch = np.divide(least, error, out=np.ones(len(error)), where=(least > error) & (error > 0))
    return samples[0] + stretch * (samples - samples[0])


def _influence(rounds: Rounds) -> PerNode:
    """The payoff's slope in each node's own signal."""
    signals = rounds.signals
    nudge = _NUDGE * (np.abs(rounds.payoff).mean() or 1)
    return rounds.losses(nudge * np.isfinite(signals.value)).payoff.mean(0) / nudge


def _excess(logs: Both[Rounds], found: Notice) -> Amounts:
    before, now = (rounds.signals for rounds in logs)
    excess = np.zeros(len(now.value))
    for node in np.unique(now.node):
        values = now.value[now.node == node]
        excess[now.node == node] = filled(values - as_in_baseline(values, before.value[before.node == node]), 0.0)
    if found.wires is not None and (visits := logs.now.visits) is not None:
        # Of a service that is called twice as often, half of each call is in excess.
        rates = Both(*map(means, found.shares["calls"]))
        surplus = np.where(found.has_changed("calls"), 1 - rates.baseline / np.maximum(rates.now, 1e-9), 0)
        excess += surplus[now.node] * (visits.y - excess)
    return excess


def as_in_baseline(now: Column, baseline: Column) -> Column:
    """Each value becomes the mean of the baseline's slice of the same rank, so the mean is the baseline's too."""
    at = np.flatnonzero(np.isfinite(now))
    ordered = np.sort(baseline[np.isfinite(baseline)])
    moved = now.copy()
    if len(at) and len(ordered):
        sums = np.append(0, np.cumsum(ordered))
        sums = np.interp(np.linspace(0, 1, len(at) + 1), np.linspace(0, 1, len(sums)), sums)
        moved[at[np.argsort(now[at], kind="stable")]] = np.diff(sums) * len(at) / len(ordered)
    return moved
