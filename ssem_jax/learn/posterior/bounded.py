"""The midrange as an estimate of each arm's mean, where signals keep between two ends.

The mean of `n` draws errs by `1 / sqrt(n)`. Midway between their extremes, the error falls as `1 / n` for a uniform
law, and faster for a U-shaped one. Which kind of law the arms have is weighed from all of them together: a bounded one
has a short range for its deviation, and a symmetric one has its mean near the middle.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import sum_of_rows

PerArm = Float[Array, " arms"]
PerKind = Float[np.ndarray, " kinds"]

_BETA_SHAPES = (0.5, 1.0, 2.5)  # U-shaped, flat and domed
_LOPSIDED = (0.02, 0.1, 0.25)  # how far an arm's mean may lie from its middle, in deviations
_SIZES = 2 ** np.arange(2, 9)  # more rounds than the last are given no further credit
_SIMULATED = 1024
_RANGE_SLACK = 0.12  # for laws between those listed, and for noise on z
_BOUNDED_LOG_ODDS = -4.0
_ODD_ARMS, _ODD_DENSITY = 0.05, 0.15  # the share of arms that are unlike the rest, and the density of their statistics


def sharpened(count: PerArm, mean: PerArm, variance: PerArm, low: PerArm, high: PerArm) -> tuple[PerArm, PerArm]:
    """Each arm's mean, and its variance as a share of the plain mean's. Other laws keep the plain mean."""
    usable = (count >= _SIZES[0]) & (high > low) & jnp.isfinite(high - low) & (variance > 0)
    deviation = jnp.sqrt(jnp.where(usable, variance, 1))
    span = jnp.where(usable, high - low, 0) / deviation
    offset = jnp.where(usable, mean - (high + low) / 2, 0) / deviation
    rounds = jnp.maximum(count, _SIZES[0])
    place = jnp.minimum(jnp.log2(rounds / _SIZES[0]), len(_SIZES) - 1)
    between = jnp.maximum(1 - jnp.abs(place - jnp.arange(len(_SIZES))[:, None]), 0)
    table, lopsided, log_odds = map(as_float, _hypotheses())
    usual_span, span_variance, own, log_middle = jnp.matmul(table, between, precision="highest")

    # The offset is the mean's error less the middle's. `shared` is its covariance with the former.
    shared = own / rounds
    offset_variance = (2 * own - 1) / rounds + jnp.exp(log_middle) + lopsided[:, None] ** 2
    offset_variance = jnp.maximum(offset_variance, shared)
    misfit = (span - usual_span) ** 2 / span_variance + offset**2 / offset_variance
    alike = (1 - _ODD_ARMS) * jnp.exp(-misfit / 2) / (2 * jnp.pi * jnp.sqrt(span_variance * offset_variance))
    density = alike + _ODD_ARMS * _ODD_DENSITY
    belief = jax.nn.softmax(log_odds + jnp.where(usable, jnp.log(density), 0).sum(1))
    pull = shared / offset_variance
    chance = jnp.where(usable, belief[:, None] * alike / density, 0)
    expected, square, saved = (sum_of_rows(chance * each) for each in (pull, pull**2, pull * own))
    unsure = rounds * (square - expected**2) * offset**2  # of which kind the law is
    return mean - expected * offset * deviation, jnp.maximum(1 - saved, 0.01) + unsure


@cache
def _hypotheses() -> tuple[Float[np.ndarray, "4 kinds sizes"], PerKind, PerKind]:
    """Each kind of law's statistics by the number of rounds, how lopsided it may be, and its prior log odds."""
    random, shape = np.random.default_rng(0), (_SIMULATED, _SIZES[-1])
    bounded = [_statistics((2 * random.beta(a, a, shape) - 1) * np.sqrt(2 * a + 1)) for a in _BETA_SHAPES]
    others = [
        random.normal(size=shape),
        random.exponential(size=shape) - 1,
        18**0.5 * (random.beta(1, 2, shape) - 1 / 3),
    ]
    plain = np.stack([_statistics(draws) for draws in others])
    plain[:, 2] = 0  # the middle says nothing of their means
    table = np.stack([*np.repeat(bounded, len(_LOPSIDED), 0), *plain], 1)
    lopsided = np.append(np.tile(_LOPSIDED, len(bounded)), np.zeros(len(plain)))
    return table, lopsided, np.where(lopsided > 0, _BOUNDED_LOG_ODDS, 0)


def _statistics(draws: Float[np.ndarray, "samples rounds"]) -> Float[np.ndarray, "4 sizes"]:
    """The range's mean and variance; the share of the mean's error that the middle lacks; the middle's log variance."""
    columns = []
    for size in _SIZES:
        sample = draws[:, :size]
        low, high, mean = sample.min(1), sample.max(1), sample.mean(1)
        span, middle = (high - low) / sample.std(1), (high + low) / 2
        own = 1 - (mean * middle).mean() / (mean**2).mean()
        columns.append([span.mean(), span.var() + _RANGE_SLACK**2, own, np.log((middle**2).mean())])
    return np.array(columns).T
