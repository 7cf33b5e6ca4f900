"""Posteriors over the arms' signal laws."""

import abc
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssem_jax.checks import as_float
from ssem_jax.learn.posterior.tally import POOLED_ROUNDS, Tally
from ssem_jax.model.signals import Quantiles, Signals, directions, discrete

_KNOTS = 64
# Up to a factor, the mean of each slice of a normal law.
_BELL = -np.diff([0, *(NormalDist().pdf(NormalDist().inv_cdf(k / _KNOTS)) for k in range(1, _KNOTS)), 0])
_CHANCE_MISFIT = 3.0  # normal samples rarely stray further from the bell shape than this, in rounds


class LawLearner(eqx.Module):
    """Turns the tally, and a summary made at each refit, into a law."""

    @abc.abstractmethod
    def summarise(self, b: Float[Array, "arms rows"], weight: Float[Array, "arms rows"]) -> Any: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, tally: Tally, summary: Any, spread: Float[Array, " arms"]) -> Signals:
        """A law from the posterior, with its deviations multiplied by `spread`."""

    @abc.abstractmethod
    def nudged(self, tally: Tally, summary: Any, luck: Float[Array, "2 arms"]) -> Signals:
        """The expected law, with each arm's mean and width moved by `luck` deviations of their posteriors."""

    @abc.abstractmethod
    def doubt(self, tally: Tally, summary: Any) -> Float[Array, "2 arms"]:
        """The posterior variance of each law along its `directions`: about one over the number of rounds."""


class FreeLaws(LawLearner):
    """Any shape of law, read from each arm's own quantiles, moved and stretched by a draw of its moments."""

    def summarise(self, b: Float[Array, "arms rows"], weight: Float[Array, "arms rows"]) -> Float[Array, "arms knots"]:
        counted = weight > 0.1 * weight.max(1, keepdims=True)
        count = counted.sum(1, keepdims=True)
        ordered = _sorted(jnp.where(counted, b, jnp.inf))
        # The mean of each slice of probability, which keeps the weight of a long tail.
        centre = jnp.where(counted, b, 0).sum(1, keepdims=True) / jnp.maximum(count, 1)
        sums = jnp.pad(jnp.cumsum(jnp.where(ordered < jnp.inf, ordered - centre, 0), 1), ((0, 0), (1, 1)))
        edge = jnp.linspace(0, 1, _KNOTS + 1) * count
        below, above = (jnp.take_along_axis(sums, edge.astype(int) + step, 1) for step in (0, 1))
        slices = jnp.diff(below + edge % 1 * (above - below), axis=1)
        varies = jnp.abs(slices).max(1, keepdims=True) * _KNOTS > 1e-5 * count * jnp.abs(centre)
        # Keep only the departure from a bell shape that chance does not explain, as James and Stein would.
        bell = _standardised(as_float(_BELL)[None])
        departure = jnp.where(varies, _standardised(slices) - bell, 0)
        misfit = count * (departure**2).mean(1, keepdims=True)
        return _standardised(bell + departure * (1 - _CHANCE_MISFIT / jnp.maximum(misfit, _CHANCE_MISFIT)))

    def draw(
        self, key: PRNGKeyArray, tally: Tally, summary: Float[Array, "arms knots"], spread: Float[Array, " arms"]
    ) -> Signals:
        return self.nudged(tally, summary, spread * jax.random.normal(key, (2, len(spread))))

    def nudged(self, tally: Tally, summary: Float[Array, "arms knots"], luck: Float[Array, "2 arms"]) -> Signals:
        (mean, doubt, variance), (on_mean, on_width) = tally.posterior(using_ends=True), luck
        kurtosis = jnp.maximum((summary**4).mean(1), 1.5)
        stretch = jnp.exp(on_width * jnp.sqrt((kurtosis - 1) / 4 / (tally.count + POOLED_ROUNDS)))
        width = jnp.sqrt(variance - tally.noise(variance)) * stretch
        return Quantiles((mean + jnp.sqrt(doubt) * on_mean)[:, None] + width[:, None] * summary)

    def doubt(self, tally: Tally, summary: Float[Array, "arms knots"]) -> Float[Array, "2 arms"]:
        _, doubt, variance = tally.posterior(using_ends=True)
        return jnp.stack([doubt / (variance - tally.noise(variance)), 1 / (tally.count + POOLED_ROUNDS)])


class DiscreteLaws(LawLearner):
    """Signals that take known `values`, with a Dirichlet posterior over their chances."""

    values: Float[Array, "arms values"]

    def summarise(self, b: Float[Array, "arms rows"], weight: Float[Array, "arms rows"]) -> Float[Array, "arms values"]:
        nearest = jnp.argmin(jnp.abs(b[:, None] - self.values[..., None]), axis=1)
        return (jax.nn.one_hot(nearest, self.values.shape[1], axis=1) * weight[:, None]).sum(2)

    def draw(
        self, key: PRNGKeyArray, tally: Tally, summary: Float[Array, "arms values"], spread: Float[Array, " arms"]
    ) -> Signals:
        counts = _with_prior(summary)
        # The Wilson-Hilferty form of a gamma draw, which has no rejection loop and can be tempered.
        root = 1 - 1 / (9 * counts) + spread[:, None] * jax.random.normal(key, counts.shape) / (3 * jnp.sqrt(counts))
        mass = counts * jnp.maximum(root, 0.01) ** 3
        return discrete(self.values, mass / mass.sum(1, keepdims=True))

    def nudged(self, tally: Tally, summary: Float[Array, "arms values"], luck: Float[Array, "2 arms"]) -> Signals:
        counts = _with_prior(summary)
        total = counts.sum(1, keepdims=True)
        chances = counts / total
        along = directions(discrete(self.values, chances), self.values)
        mass = chances * jnp.maximum(1 + (luck[..., None] * along).sum(0) / jnp.sqrt(total + 1), 0.01)
        return discrete(self.values, mass / mass.sum(1, keepdims=True))

    def doubt(self, tally: Tally, summary: Float[Array, "arms values"]) -> Float[Array, "2 arms"]:
        return jnp.tile(1 / (_with_prior(summary).sum(1) + 1), (2, 1))


def _with_prior(counts: Float[Array, "arms values"]) -> Float[Array, "arms values"]:
    """One round of each value, and a few at the chances that arms usually have."""
    counts += 1
    return counts + POOLED_ROUNDS * (counts / counts.sum(1, keepdims=True)).mean(0)


def _sorted(rows: Float[Array, "arms rows"]) -> Float[Array, "arms rows"]:
    """By way of integers that have the same order, which XLA sorts nine times faster."""
    integer = jnp.iinfo(f"int{jnp.finfo(rows.dtype).bits}")

    def mirrored(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ integer.max, bits)

    return mirrored(jnp.sort(mirrored(rows.view(integer.dtype)), axis=1, stable=False)).view(rows.dtype)


def _standardised(table: Float[Array, "arms knots"]) -> Float[Array, "arms knots"]:
    centred = table - table.mean(1, keepdims=True)
    size = centred.std(1, keepdims=True)
    return centred / jnp.where(size > 0, size, 1)
