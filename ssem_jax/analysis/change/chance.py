"""Whether a series differs from its baseline by more than chance.

A baseline can excuse new values in two ways: it wanders, or it has spikes. The difference must outdo both.

On the scale that makes the baseline normal, a series is white noise plus an AR(1) process. The p-value is averaged over
the posterior of that process, since a short baseline cannot tell how slow it is. For spikes, Fisher's exact test counts
the values past each threshold, and a Pareto tail goes on past the baseline's largest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, ndtri

from ssem_jax.analysis.wandering import PerSeries, Wandering
from ssem_jax.learn.stepwise.table import Column, median

FEWEST_ROUNDS = 5  # of the baseline
_TAIL = 0.05  # the share of the baseline from which its tail is extended


class Series(NamedTuple):
    """The recorded values of both logs, in order. `doubt` is the standard error of an offset between the two."""

    baseline: Column
    now: Column
    doubt: float = 0.0
    is_spread: bool = False  # what is asked is whether they stray further from the baseline's centre, on either side

    @property
    def can_differ(self) -> bool:
        if len(self.baseline) < FEWEST_ROUNDS or not len(self.now):
            return False
        return bool(np.ptp(self.baseline) or (self.now != self.baseline[0]).any())


def chances(series: Sequence[Series]) -> PerSeries:
    """A p-value for each."""
    found = np.ones(len(series))
    tested = [index for index, each in enumerate(series) if each.can_differ]
    if not tested:
        return found
    scores = [_normal_scores(series[index]) for index in tested]
    shifts = np.array([each.now.mean() - each.baseline.mean() for each in scores])
    rounds = np.array([len(each.now) for each in scores])
    doubts = np.array([each.doubt for each in scores])
    squares = np.array([np.mean((each.now - each.baseline.mean()) ** 2) for each in scores])
    wandering = Wandering.of([each.baseline for each in scores])
    by_wandering = np.where(
        [series[index].is_spread for index in tested],
        wandering.chance_of_spread(squares, rounds),
        wandering.chance(shifts, rounds, doubts),
    )
    by_spikes = [_chance_of_spikes(series[index]) for index in tested]
    found[tested] = np.clip(np.maximum(by_wandering, by_spikes), 1e-300, 1)
    return found


def _normal_scores(series: Series) -> Series:
    """On the scale that makes the baseline normal (van der Waerden, 1952). It goes on as a line past the baseline."""
    values, counts = np.unique(series.baseline, return_counts=True)
    if len(values) == 1:
        return series
    scores = ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
    middle = np.searchsorted(scores, 0).clip(max=len(values) - 1)
    whole = np.ptp(scores) / np.ptp(values)
    below, above = (
        (scores[end] - scores[middle]) / (values[end] - values[middle]) if end != middle else whole
        for end in (0, len(values) - 1)
    )

    def scored(x: Column) -> Column:
        beyond = below * np.minimum(x - values[0], 0) + above * np.maximum(x - values[-1], 0)
        return np.interp(x, values, scores) + beyond

    now = scored(series.now)
    doubt = np.mean(scored(series.now + series.doubt) - scored(series.now - series.doubt)) / 2
    return Series(scored(series.baseline), now, float(doubt))


def _chance_of_spikes(series: Series) -> float:
    """If rounds were independent: the rarest count of new values past a threshold, by Fisher's exact test."""
    baseline, now = series.baseline, series.now
    if series.is_spread:
        baseline, now = (np.abs(values - median(series.baseline)) for values in (baseline, now))
    baseline, now = np.sort(baseline), np.sort(now)
    rarest = min(_log_chances(baseline, now).min(), _log_chances(-baseline[::-1], -now[::-1]).min())
    return 2 * (1 + np.log(len(now))) * float(np.exp(rarest))  # neighbouring thresholds are nearly one test


def _log_chances(baseline: Column, now: Column) -> Float[np.ndarray, " some"]:
    """That as many new values reach each of them. Both are sorted."""
    thresholds = np.unique(now)
    new = len(now) - np.searchsorted(now, thresholds)
    old = len(baseline) - np.searchsorted(baseline, thresholds)
    exactly = _log_choose(len(now), new) + _log_choose(len(baseline), old)
    exactly -= _log_choose(len(now) + len(baseline), new + old)
    # Each further count is rarer by at least this ratio, so a geometric series bounds the tail.
    ratio = (len(now) - new) * old / ((new + 1) * (len(baseline) - old + 1))
    at_least = np.where(ratio < 1, exactly - np.log1p(-np.where(ratio < 1, ratio, 0)), 0)
    return at_least + _log_chance_beyond(baseline, thresholds, new)


def _log_chance_beyond(
    baseline: Column, thresholds: Float[np.ndarray, " some"], counts: Int[np.ndarray, " some"]
) -> Float[np.ndarray, " some"]:
    """That so many values past the baseline's largest go this far, under a Pareto tail of unknown index (Hill, 1975).

    Ranks alone could never make one or two rounds rarer than one in the baseline's length.
    """
    tail = baseline[-max(round(_TAIL * len(baseline)), FEWEST_ROUNDS - 1) - 1 :]
    if tail[-1] == tail[0]:
        return np.zeros(len(thresholds))
    scale = max(tail[0] - median(baseline), 0) or np.ptp(baseline)
    excess = np.log1p((tail - tail[0]) / scale).sum()
    further = np.log1p(np.maximum(thresholds - tail[-1], 0) / (tail[-1] - tail[0] + scale))
    return -(len(tail) - 1) * np.log1p(counts * further / excess)


def _log_choose(total: int, taken: Int[np.ndarray, " some"]) -> Float[np.ndarray, " some"]:
    return gammaln(total + 1) - gammaln(taken + 1) - gammaln(total - taken + 1)
