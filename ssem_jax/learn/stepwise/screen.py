"""A test of whether a residual depends on a column. It works on ranks, so that heavy tails cannot fake a link."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc

from ssem_jax.learn.stepwise.table import Column

_WAVES = 7


class Screen:
    def __init__(self, columns: Float[np.ndarray, "columns rounds"]) -> None:
        self.columns = columns
        self._waves: dict[int, Float[np.ndarray, "waves rounds"]] = {}

    def surprise(self, residual: Column, candidates: Int[np.ndarray, " some"]) -> Float[np.ndarray, " some"]:
        """`-log p` for each candidate, against a trend or a curve. `residual` is centred, and 0 where missing."""
        trend, curve, sizes = np.zeros((3, len(candidates)))
        squares = residual * residual
        for slot, column in enumerate(candidates):
            waves = self._waves_of(column)
            if len(waves):
                scores = (waves @ residual) ** 2 / np.maximum((waves * waves) @ squares, 1e-300)
                trend[slot], curve[slot], sizes[slot] = scores[0], scores.sum(), len(scores)
        chance = 2 * np.minimum(chdtrc(1, trend), chdtrc(np.maximum(sizes, 1), curve))
        # Past the range of floats, the statistic itself keeps the candidates in order.
        return np.where(chance > 1e-300, -np.log(np.maximum(chance, 1e-300)), curve)

    def _waves_of(self, column: int) -> Float[np.ndarray, "waves rounds"]:
        if column not in self._waves:
            values = self.columns[column]
            seen = np.isfinite(values)
            _, which, counts = np.unique(values[seen], return_inverse=True, return_counts=True)
            distinct = len(counts)
            waves = np.zeros((max(min(_WAVES, distinct - 1), 0), len(values)))
            if len(waves):
                ranks = (np.cumsum(counts) - counts / 2)[which] / seen.sum()
                waves[:, seen] = np.linalg.qr(np.cos(np.pi * np.outer(ranks, range(len(waves) + 1))))[0].T[1:]
            self._waves[column] = waves
        return self._waves[column]
