"""Tests of whether a residual depends on a column, or on a pair. They work on ranks, so heavy tails fake no link."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc, ndtri

from ssem_jax.learn.stepwise.table import Column, has_levels

Residuals = Float[np.ndarray, "residuals rounds"]

_WAVES = 7
_TINY = 1e-300


class _Probe(NamedTuple):
    """Orthonormal cosines of a column's ranks, and 0 in its gaps. Single precision halves the time of a test."""

    waves: Float[np.ndarray, "waves rounds"]
    squares: Float[np.ndarray, "waves rounds"]
    levels: Int[np.ndarray, " rounds"] | None  # of a column with few values: from 1 up, and 0 in a gap


class Screen:
    """A residual is centred, and 0 where it is missing."""

    def __init__(self, columns: Float[np.ndarray, "columns rounds"]) -> None:
        self.columns = columns
        self._probes: dict[int, _Probe] = {}

    def surprise(self, residuals: Residuals, candidates: Sequence[int]) -> Float[np.ndarray, "candidates residuals"]:
        """`-log p` for each candidate, against a trend, a curve, or levels that differ."""
        probes = [self._probe(column) for column in candidates]
        scaled = _scaled(residuals).T
        squares = scaled * scaled
        sums, variances = np.zeros((2, len(probes), _WAVES, len(residuals)))
        for slot, probe in enumerate(probes):
            sums[slot, : len(probe.waves)] = probe.waves @ scaled
            variances[slot, : len(probe.waves)] = probe.squares @ squares
        scores = sums**2 / np.maximum(variances, _TINY)
        curve = scores.sum(1)
        sizes = np.array([[max(len(probe.waves), 1)] for probe in probes])
        chance = 2 * np.minimum(chdtrc(1, scores[:, 0]), chdtrc(sizes, curve))
        if stepped := {slot: probe.levels for slot, probe in enumerate(probes) if probe.levels is not None}:
            for place, residual in enumerate(residuals):
                normal = _normal_scores(residual)
                for slot, levels in stepped.items():
                    chance[slot, place] = 2 * min(chance[slot, place], _chance_of_levels(normal, levels))
        # Past the range of floats, the statistic itself keeps the candidates in order.
        return np.where(chance > _TINY, -np.log(np.maximum(chance, _TINY)), np.maximum(curve, -np.log(_TINY)))

    def best_pair(self, residual: Column, candidates: Sequence[int]) -> tuple[tuple[int, int], float]:
        """The two whose product goes best with the residual, and the chi-square of that. Alone, neither need show."""
        candidates = [column for column in candidates if len(self._probe(column).waves)]
        if len(candidates) < 2:
            return (0, 0), 0.0
        trends = np.array([self._probe(column).waves[0] for column in candidates])
        weighted = trends * _scaled(residual[None])
        sums = np.abs(weighted @ trends.T)
        np.fill_diagonal(sums, -1)
        first, second = divmod(int(sums.argmax()), len(candidates))
        parts = (weighted[first] * trends[second]).astype(float)
        return (candidates[first], candidates[second]), float(parts.sum() ** 2 / max(parts @ parts, _TINY))

    def _probe(self, column: int) -> _Probe:
        if column not in self._probes:
            self._probes[column] = _probe_of(self.columns[column])
        return self._probes[column]


def _scaled(residuals: Residuals) -> Residuals:
    sizes = np.sqrt(np.vecdot(residuals, residuals))[:, None]
    return (residuals * (1 / np.maximum(sizes, _TINY))).astype(np.float32)


def _probe_of(values: Column) -> _Probe:
    seen = np.isfinite(values)
    _, which, counts = np.unique(values[seen], return_inverse=True, return_counts=True)
    size = max(min(_WAVES, len(counts) - 1), 0)
    waves = np.zeros((size, len(values)), np.float32)
    if size:
        ranks = (np.cumsum(counts) - counts / 2) / len(which)
        cosines = np.polynomial.chebyshev.chebvander(np.cos(np.pi * ranks), size)
        if len(counts) == len(which):  # without ties they are orthogonal as they are
            cosines *= np.sqrt(2 / len(which))
        else:
            roots = np.sqrt(counts)[:, None]
            cosines = np.linalg.qr(cosines * roots)[0] / roots
        rows = np.full(len(values), len(counts))
        rows[seen] = which
        waves = np.pad(cosines.T[1:].astype(np.float32), ((0, 0), (0, 1))).take(rows, 1)
    levels = None
    if has_levels(len(counts), len(which)):
        levels = np.zeros(len(values), int)
        levels[seen] = which + 1
    return _Probe(waves, waves * waves, levels)


def _normal_scores(residual: Column) -> Column:
    """NaN where the residual is missing."""
    seen = residual != 0
    _, which, counts = np.unique(residual[seen].astype(float), return_inverse=True, return_counts=True)
    scores = np.full(len(residual), np.nan)
    scores[seen] = ndtri((np.cumsum(counts) - counts / 2) / max(len(which), 1))[which]
    return scores


def _chance_of_levels(scores: Column, levels: Int[np.ndarray, " rounds"]) -> float:
    """Van der Waerden's test that all levels are alike, and that of the one that differs most. A rare one shows."""
    seen = np.isfinite(scores) & (levels > 0)
    counts = np.bincount(levels[seen])
    present = np.count_nonzero(counts)
    if present < 2 or np.ptp(scores[seen]) == 0:
        return 1.0
    standard = (scores[seen] - scores[seen].mean()) / scores[seen].std()
    parts = np.bincount(levels[seen], standard) ** 2 / np.maximum(counts, 1)
    return float(2 * min(chdtrc(present - 1, parts.sum()), present * chdtrc(1, parts.max())))
