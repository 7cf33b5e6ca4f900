"""The periods of a log."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from ssem_jax.io.logs import Log
from ssem_jax.learn.stepwise.table import Column, Table, lagged

MOST_ROUNDS, MOST_CELLS, _FEWEST_SAMPLED = 12_000, 300_000, 1_000


@dataclass(frozen=True, eq=False)
class History:
    """Hands out periods of a log as tables of bounded size."""

    log: Log
    derived: Bool[np.ndarray, " nodes"]
    lags: int
    half_life: float | None

    @property
    def most_rounds(self) -> int:
        return min(MOST_ROUNDS, max(MOST_CELLS // len(self.log.nodes), _FEWEST_SAMPLED))

    @cached_property
    def everything(self) -> Table:
        return self.quarters(0, 4)

    @property
    def positions(self) -> Int[np.ndarray, " picked"]:
        """Of `everything` in the log."""
        return self.rounds_until(len(self.log.rounds))

    def quarters(self, first: int, end: int) -> Table:
        start, stop = (len(self.log.rounds) * quarter // 4 for quarter in (first, end))
        return self.between(start, stop) if first else self.until(stop)

    def until(self, stop: int) -> Table:
        return self._table(self.rounds_until(stop))

    def between(self, start: int, stop: int) -> Table:
        return self._table(start + self._sample(np.ones(stop - start)))

    def rounds_until(self, stop: int) -> Int[np.ndarray, " picked"]:
        """Rounds to fit on. A round is kept with a chance equal to its weight, which halves every half-life."""
        age = np.arange(stop)[::-1]
        return self._sample(np.ones(stop) if self.half_life is None else 0.5 ** (age / self.half_life))

    def _sample(self, weights: Column) -> Int[np.ndarray, " picked"]:
        # At random, since every k-th round could fall in step with a timetable.
        chances = weights * min(self.most_rounds / weights.sum(), 1)
        return np.flatnonzero(np.random.default_rng(0).random(len(weights)) < chances)

    def _table(self, rounds: Int[np.ndarray, " picked"]) -> Table:
        log = self.log
        y, selected = log.y[rounds], log.selected[rounds]
        z = np.zeros_like(y) if log.z is None else log.z[rounds]
        z = np.where(self.derived | (~selected & np.isnan(z) & np.isfinite(y)), 0, z)
        hour = None if log.hour is None else log.hour[rounds]
        return Table(y, z, lagged(log.y, rounds, self.lags), hour, selected, self.derived)
