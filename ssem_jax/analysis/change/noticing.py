"""Which nodes changed by more than chance, in which way, and by how much."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from scipy.special import ndtri

from ssem_jax.analysis.change.aspects import (
    CLEAR,
    LAW,
    Both,
    by_round,
    judged,
    law_aspects,
    recorded,
    share_aspects,
    signal_aspects,
    usual_size,
)
from ssem_jax.analysis.change.calls import Wires, call_rates, own_errors, unreported_time
from ssem_jax.analysis.change.chance import Series, chances
from ssem_jax.analysis.fits.protocol import EdgeDoubt, Rounds
from ssem_jax.analysis.study import Study
from ssem_jax.analysis.target import PerNode
from ssem_jax.learn.stepwise.table import Grid, means
from ssem_jax.visits import Visits

# Chances of a false alarm. They leave some of the stated 1% to spare, as an edge's error is known only roughly.
_FOR_NODES = 0.005
_FOR_TARGET = 0.002
FEW_ROUNDS = 10
_MOVED = 0.05  # the level at which a single figure, picked beforehand, is said to have moved


@dataclass(frozen=True, eq=False)
class Notice:
    """`evidence` and `size` are by aspect, and have the sign of the change."""

    own: Both[Grid]
    shares: dict[str, Both[Grid]]  # of errors, of calls, and of rounds that are reported
    evidence: dict[str, PerNode]  # in standard errors
    size: dict[str, PerNode]  # less and less of it below a few standard errors
    threshold: float  # of the evidence, for all the tests together
    wires: Wires | None
    common: PerNode  # of the size of its level, what is its callers' doing
    target_moved: bool
    target_changed: bool  # in any way, at the level of a false alarm

    def has_changed(self, *aspects: str) -> Bool[np.ndarray, " nodes"]:
        """In any of these aspects, or in any at all."""
        return self.strongest(*aspects) > self.threshold

    def strongest(self, *aspects: str) -> PerNode:
        found = [np.abs(values) for name, values in self.evidence.items() if name in aspects or not aspects]
        return np.max([np.zeros(len(self.common)), *found], axis=0)

    def law_has_changed(self, node: int) -> bool:
        return bool(self.has_changed(*LAW, "wires")[node])

    def kinds(self, node: int) -> list[str]:
        """In what it differs beyond chance."""
        others = [name for name in self.shares if self.has_changed(name)[node]]
        return (self._law_kinds(node) if self.law_has_changed(node) else []) + others

    def _law_kinds(self, node: int) -> list[str]:
        """A shift also strays far, and a wider spread also moves a mean. Each counts unless the other explains it."""
        values = recorded(self.own, node)
        if not min(map(len, values)):
            return []
        shift = abs(values.now.mean() - values.baseline.mean())
        widening = abs(values.now.std() - values.baseline.std())
        is_level = self.strongest("level", "wires")[node] > min(CLEAR, self.strongest(*LAW)[node] - 1)
        is_level &= shift > widening / 3
        # In a handful of rounds, a fault that begins among them passes for a wider spread.
        is_spread = self.strongest("steps")[node] > CLEAR and widening > shift / 2 and len(values.now) >= FEW_ROUNDS
        return ["level"] * bool(is_level) + ["spread"] * bool(is_spread or not is_level)


def notice(study: Study, logs: Both[Rounds], doubt: EdgeDoubt) -> Notice:
    nodes = len(study.log.nodes)
    own = Both(*(by_round(rounds, rounds.signals.value) for rounds in logs))
    shapes = Both(*(part.shape for part in own))
    wires = None
    if logs.baseline.visits is None or logs.now.visits is None:
        shares = {"reporting": Both(*(np.isfinite(rounds.y).astype(float) for rounds in logs))}
    else:
        visits = Both(logs.baseline.visits, logs.now.visits)
        shares = {"calls": call_rates(visits, shapes, per_caller=study.log.root is not None)}
        if study.log.root is not None:
            shares["errors"] = Both(*map(own_errors, visits, shapes))
            wires = Wires.of(visits, own)
    aspects = [aspect for name, values in shares.items() for aspect in share_aspects(name, values)]
    if wires is not None:
        doubt = _with_lost_calls(doubt, visits.baseline, shares["calls"])
    aspects += signal_aspects(logs, own, study.derived, doubt)

    evidence, size = ({name: np.zeros(nodes) for name in (*LAW, *shares)} for _ in range(2))
    for aspect, errors, discounted in zip(aspects, *judged(aspects), strict=True):
        evidence[aspect.name][aspect.node] = errors
        size[aspect.name][aspect.node] = discounted
    tests = sum(aspect.series.can_differ for aspect in aspects)
    common = np.zeros(nodes)
    if wires is not None:
        wire_errors, wire_sizes = judged(list(wires.aspects()))
        evidence["wires"] = wires.with_calls(evidence["level"], wire_errors)
        size["wires"] = wires.with_calls(size["level"], wire_sizes)
        common = wires.common(wire_sizes, nodes)
        tests += int(np.count_nonzero(evidence["wires"]))

    moved, changed = _target_chances(study, logs)
    threshold = -ndtri(_FOR_NODES / (2 * max(tests, 1)))
    return Notice(own, shares, evidence, size, threshold, wires, common, moved < _MOVED, changed < _FOR_TARGET)


def _with_lost_calls(doubt: EdgeDoubt, baseline: Visits, rates: Both[Grid]) -> EdgeDoubt:
    """Those of services that clearly lost most of them."""
    evidence, _ = judged(list(share_aspects("calls", rates)))
    lost = 1 - means(rates.now) / np.maximum(means(rates.baseline), 1e-9)
    unreported = unreported_time(baseline, np.where((evidence < -CLEAR) & (lost > 0.5), lost, 0))
    return doubt._replace(own_change=doubt.own_change + unreported, by_round=doubt.by_round + unreported)


def _target_chances(study: Study, logs: Both[Rounds]) -> tuple[float, float]:
    """That its mean or quantile differs as much by chance, and that its law does."""
    if not study.has_total:
        return 1.0, 1.0
    payoffs = Both(*(rounds.payoff for rounds in logs))
    series = [aspect.series for aspect in law_aspects(0, payoffs, usual_size(payoffs))]
    if study.target.quantile is not None:
        limit = np.quantile(payoffs.baseline, study.target.quantile)
        series.insert(0, Series(*((part > limit).astype(float) for part in payoffs)))
    found = chances(series)
    return found[0], len(found) * found.min()
