"""How far the mean of a stretch of rounds strays by chance, when neighbouring rounds move together.

A series is taken to be white noise plus an AR(1) process. A short one cannot tell how slow that process is, so every
answer averages over the posterior of its speed and size, from Whittle's likelihood of the cosine transform (Müller and
Watson, 2008).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.fft import dct
from scipy.special import fdtrc, ndtri, stdtr

PerSeries = Float[np.ndarray, " series"]
PerModel = Float[np.ndarray, "models series"]

_MEMORIES = np.geomspace(0.6, 2500, 25)  # rounds in which the slow part decays by a factor of e
_SLOW_SHARES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95, 0.98, 1.0)  # of the variance
_BANDS = np.geomspace(np.pi / 30_000, np.pi, 48)  # of frequency
_MOST_PER_BAND = 8  # cosines that count, so that the many quick ones cannot outvote the few slow ones
_LONG_MEMORY = 100  # rounds, which even a short series may have

# The first model is white noise.
_MEMORY = np.append(1.0, np.repeat(_MEMORIES, len(_SLOW_SHARES)))[:, None]
_SLOW = np.append(0.0, np.tile(_SLOW_SHARES, len(_MEMORIES)))[:, None]
_RHO = np.exp(-1 / _MEMORY)


@dataclass(frozen=True, eq=False)
class Wandering:
    rounds: Int[np.ndarray, " series"]
    probability: PerModel
    variance: PerModel
    freedom: PerSeries

    @staticmethod
    def of(series: Sequence[Float[np.ndarray, " rounds"]]) -> "Wandering":
        """Each series holds its recorded values, in order."""
        rounds = np.array([len(values) for values in series])
        power, weight = np.stack([_periodogram(values) for values in series], axis=-1)
        freedom = np.maximum(weight.sum(0), 1)
        middle = _BANDS / np.sqrt(_BANDS[1] / _BANDS[0])
        spectrum = 1 - _SLOW + _SLOW * (1 - _RHO**2) / (1 - 2 * _RHO * np.cos(middle) + _RHO**2)
        variance = np.maximum((1 / spectrum) @ (power * weight) / freedom, 1e-200)
        fit = -(np.log(spectrum) @ weight + freedom * np.log(variance)) / 2
        prior = _prior(rounds)
        fit = np.where(prior > 0, fit, -np.inf)
        probability = prior * np.exp(fit - fit.max(0))
        return Wandering(rounds, probability / probability.sum(0), variance, freedom)

    @property
    def persistence(self) -> PerSeries:
        """How many rounds say as much about the mean as one independent round would: the posterior median."""
        inflation = np.maximum(self.rounds, 1) * _variance_of_mean(self.rounds)
        order = np.argsort(inflation, axis=0)
        below = np.take_along_axis(self.probability, order, 0).cumsum(0) < 0.5
        return np.take_along_axis(np.take_along_axis(inflation, order, 0), below.sum(0)[None], 0)[0]

    def chance(self, shift: PerSeries, rounds: Int[np.ndarray, " series"], doubt: PerSeries | float = 0.0) -> PerSeries:
        """That the mean of so many other `rounds` lies this far from the series' own. `doubt` is one more error."""
        variance = self.variance * (_variance_of_mean(self.rounds) + _variance_of_mean(rounds))
        return self._tails(shift, np.sqrt(variance + np.square(doubt)))

    def chance_of_spread(self, mean_square: PerSeries, rounds: Int[np.ndarray, " series"]) -> PerSeries:
        """That so many other `rounds` lie this far from the series' mean, on either side."""
        ratio = mean_square / (self.variance * (1 + _variance_of_mean(self.rounds)))
        return self._averaged(fdtrc, 1 / _variance_of_mean(rounds), self.freedom, ratio)

    def error(self, rounds: Int[np.ndarray, " series"]) -> PerSeries:
        """Of the mean of so many rounds: the deviation of the normal law that has the same 95% interval."""
        errors = np.sqrt(self.variance * _variance_of_mean(rounds))
        reach = 2 * (self.probability * errors).sum(0)
        for _ in range(4):  # a normal tail's quantile grows in proportion, so this settles at once
            reach *= ndtri(0.025) / ndtri(np.clip(self._tails(reach, errors), 1e-3, 0.5) / 2)
        return reach / ndtri(0.975)

    def _tails(self, shift: PerSeries, errors: PerModel) -> PerSeries:
        return 2 * self._averaged(stdtr, self.freedom, -np.abs(shift) / errors)

    def _averaged(self, function: Callable[..., np.ndarray], *arguments: PerModel | PerSeries) -> PerSeries:
        """Over the posterior. The function is costly, so models that are ruled out are skipped."""
        is_possible = self.probability > 1e-12
        values = np.zeros(is_possible.shape)
        values[is_possible] = function(*(np.broadcast_to(each, values.shape)[is_possible] for each in arguments))
        return (self.probability * values).sum(0)


def _prior(rounds: Int[np.ndarray, " series"]) -> PerModel:
    """Half is on white noise. Any series could hide a drift that is slow enough, so only a strong one may be slow."""
    shown = _SLOW * (1 - _variance_of_mean(rounds, 1.0))
    odds = shown / np.maximum(1 - _SLOW, 1e-9)
    is_possible = np.minimum(odds * rounds / 2, np.maximum(rounds / 3, _LONG_MEMORY)) >= _MEMORY
    return np.vstack([is_possible.sum(0) + 1, is_possible[1:]])


def _periodogram(values: Float[np.ndarray, " rounds"]) -> Float[np.ndarray, "2 bands"]:
    """The mean power in each band, and how many cosines it counts for."""
    if not np.diff(values).any():
        return np.zeros((2, len(_BANDS)))
    power = dct(values - values[0], norm="ortho")[1:] ** 2
    band = np.searchsorted(_BANDS, np.pi * np.arange(1, len(values)) / len(values))
    cosines = np.bincount(band, minlength=len(_BANDS))
    return np.array(
        [np.bincount(band, power, len(_BANDS)) / np.maximum(cosines, 1), np.minimum(cosines, _MOST_PER_BAND)]
    )


def _variance_of_mean(rounds: Int[np.ndarray, " series"], share: PerModel | float = _SLOW) -> PerModel:
    """For a series of unit variance."""
    rounds = np.maximum(rounds, 1)
    slow = (1 + _RHO) / (1 - _RHO) - 2 * _RHO * (1 - _RHO**rounds) / (rounds * (1 - _RHO) ** 2)
    return (1 - share + share * slow) / rounds
