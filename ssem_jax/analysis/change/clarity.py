"""How clearly each node's own signal changed, and whether that is more than the baseline does by itself."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from ssem_jax.analysis.change.comparison import Both, Comparison, PerNode
from ssem_jax.analysis.change.resampling import Counts, block_counts, block_permutations
from ssem_jax.learn.stepwise.table import filled, means

FALSE_ALARM = 0.01
_RESAMPLES, _STRETCHES = 400, 6
_BORROWED_ROUNDS = 3  # at the usual variance of all signals, which steadies that of a rare one
_CLEAR = 3.0  # standard errors

Series = Float[np.ndarray, "rounds signals"]


@dataclass(frozen=True, eq=False)
class Clarity:
    score: PerNode  # what the ranking goes by
    standard_errors: PerNode
    changed: Bool[np.ndarray, " nodes"]
    by_calls: Bool[np.ndarray, " nodes"]  # it shows most in the time that its calls spend on the wire
    payoff_moved: bool
    anything_changed: bool  # even if doubt about the edges leaves open where


@dataclass(frozen=True, eq=False)
class _Shifts:
    """Of means, on a scale that is linear for ordinary values and logarithmic for large ones."""

    size: Float[np.ndarray, " signals"]
    error: Float[np.ndarray, " signals"]
    widening: Float[np.ndarray, " signals"]
    null: Float[np.ndarray, "resamples signals"]  # size over error, between two resamples of the baseline

    @property
    def statistic(self) -> Float[np.ndarray, " signals"]:
        return self.size / (self.error * self.widening)

    @property
    def clarity(self) -> Float[np.ndarray, " signals"]:
        """The size, less and less of it below a few standard errors. Above them, it tells a fault from a drift."""
        return self.size * np.minimum(np.abs(self.size) / (_CLEAR * self.error), 1) ** 3


def clarity_of(comparison: Comparison, rng: np.random.Generator) -> Clarity:
    own, y, (callee, caller) = comparison.own, comparison.y, comparison.wire_ends.T
    nodes, rounds = len(comparison.inferred), Both(len(own.baseline), len(own.now))
    length = min(rounds) // _STRETCHES  # a long log must outdo the slow drifts of the baseline
    counts = Both(*(block_counts(rounds.baseline, taken, _RESAMPLES, rng, length) for taken in rounds))
    level = _levels(Both(*(np.where(comparison.inferred, *pair) for pair in zip(y, own, strict=True))))
    signals = _tamed(Both(*map(np.hstack, zip(own, comparison.wires, strict=True))), np.append(level, level[callee]))
    shifts = _shifts(signals, counts)
    unguarded = _with_calls(shifts.statistic, caller)
    shifts = replace(shifts, error=np.hypot(shifts.error, np.pad(comparison.own_error / level, (0, len(callee)))))
    score, tested = _with_calls(shifts.clarity, caller), _with_calls(shifts.statistic, caller)
    bonferroni = -ndtri(FALSE_ALARM / (2 * nodes))
    threshold = max(np.quantile(_with_calls(shifts.null, caller).max(1), 1 - FALSE_ALARM), bonferroni)
    # A short baseline may lack the spikes that a signal has now and then. A permutation test sees those of both logs.
    permuted = _with_calls(_permuted(signals, rng), caller)
    is_rare = (permuted[1:] >= (1 - 1e-9) * permuted[0]).mean(0) <= FALSE_ALARM
    by_calls = score > np.abs(shifts.clarity[:nodes])
    score = np.where(by_calls, score, np.maximum(score - _callers_part(shifts.clarity, comparison), 0))
    if comparison.inferred.any():
        # A residual may come from a missing link. A real change shows again in the nodes that it feeds.
        parts = np.abs([comparison.spread(node).at_nodes for node in range(nodes)])
        shares = parts / np.maximum(parts.sum(0), 1e-300)
        seen = np.isfinite(y.now).mean(0)
        in_y = _shifts(_tamed(y, _levels(y)), counts)
        downstream = (shares * ~np.eye(nodes, dtype=bool)) @ (seen * np.abs(in_y.clarity))
        score = np.where(comparison.inferred, seen * score + downstream, score)
    payoff = Both(*(part[:, None] for part in comparison.payoff))
    moved = _shifts(_tamed(payoff, _levels(payoff)), counts)
    has_moved = np.abs(moved.statistic).item() > np.quantile(np.abs(moved.null), 0.95)
    return Clarity(
        score,
        tested,
        (tested > threshold) & is_rare,
        by_calls,
        bool(has_moved),
        bool(((unguarded > threshold) & is_rare).any()),
    )


def _levels(series: Both[Series]) -> Float[np.ndarray, " signals"]:
    """A usual size of each, which is not zero."""

    def size(values: np.ndarray) -> float:
        values = np.abs(values[np.isfinite(values) & (values != 0)])
        return float(np.median(values)) if len(values) else 0.0

    return np.array([size(before) or size(now) or 1.0 for before, now in zip(*(s.T for s in series), strict=True)])


def _tamed(series: Both[Series], level: Float[np.ndarray, " signals"]) -> Both[Series]:
    centre = np.array(
        [np.median(column[np.isfinite(column)]) if np.isfinite(column).any() else 0 for column in series.baseline.T]
    )
    return Both(*(np.arcsinh((part - centre) / level) for part in series))


def _permuted(tamed: Both[Series], rng: np.random.Generator) -> Float[np.ndarray, "samples signals"]:
    """Standardised shifts: the real one, then those after dealing the rounds of both logs anew."""
    pooled, taken = np.vstack(tamed), len(tamed.now)
    seen, values = np.isfinite(pooled), filled(pooled - means(pooled), 0.0)
    counts = np.vstack(
        [np.arange(len(pooled)) >= len(pooled) - taken, block_permutations(len(pooled), taken, _RESAMPLES, rng)]
    )
    share = counts @ seen / np.maximum(seen.sum(0), 1)
    return (
        counts
        @ values
        / np.sqrt(np.where(share * (1 - share) > 0, share * (1 - share) * (values**2).sum(0) + 1e-18, np.inf))
    )


def _shifts(tamed: Both[Series], counts: Both[Counts]) -> _Shifts:
    before, now = tamed
    seen, values = np.isfinite(before), filled(before - means(before), 0.0)
    variances = ((values**2).sum(0) / np.maximum(seen.sum(0) - 1, 1))[seen.sum(0) > 2]
    usual = max(np.median(variances[variances > 0]) if variances.any() else 0, 1e-12)

    def error(squares: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        variance = (np.maximum(squares, 0) + _BORROWED_ROUNDS * usual) / (first + _BORROWED_ROUNDS - 1)
        return np.where(
            first * second > 0, np.sqrt(variance * (1 / np.maximum(first, 1) + 1 / np.maximum(second, 1))), np.inf
        )

    first, second = (part @ seen for part in counts)
    mean, other = (part @ values / np.maximum(size, 1) for part, size in zip(counts, (first, second), strict=True))
    null = (other - mean) / error(counts.baseline @ values**2 - first * mean**2, first, second)
    # For neighbouring rounds that move together, and for tails that few rounds hide.
    widening = np.maximum(np.sqrt((null**2).mean(0)), 1)
    observed = error((values**2).sum(0), seen.sum(0), np.isfinite(now).sum(0))
    return _Shifts(means(now) - means(before), observed, widening, null / widening)


def _callers_part(scores: Float[np.ndarray, " signals"], comparison: Comparison) -> PerNode:
    """Of each node's score, the slowing that most links of a caller have in common."""
    (callee, caller), nodes = comparison.wire_ends.T, len(comparison.inferred)
    common = np.zeros(nodes)
    for node in np.flatnonzero(np.bincount(caller, minlength=nodes) > 1):
        common[node] = max(np.quantile(scores[nodes:][caller == node], 0.5, method="lower"), 0)
    used = np.isfinite(comparison.wires.now).sum(0)
    return np.bincount(callee, used * common[caller], nodes) / np.maximum(np.bincount(callee, used, nodes), 1)


def _with_calls(scores: Float[np.ndarray, "*batch signals"], caller: np.ndarray) -> Float[np.ndarray, "*batch nodes"]:
    """A starved service is also slow to make its calls. One slow link is its callee's, so the worst is left out."""
    own, wires = np.split(scores, [scores.shape[-1] - len(caller)], -1)
    combined = np.abs(own)
    for node in np.unique(caller):
        made = wires[..., caller == node]
        worst = np.take_along_axis(made, np.abs(made).argmax(-1)[..., None], -1)[..., 0]
        together = np.abs(own[..., node] + made.sum(-1) - worst) / np.sqrt(made.shape[-1])  # Stouffer's method
        combined[..., node] = np.maximum(combined[..., node], together)
    return combined
