"""Posteriors over the arms' signal laws."""

from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import along_rows, matmul
from ssem_jax.learn.posterior.tally import POOLED_ROUNDS, ArmEstimate, PerArm
from ssem_jax.model.signals import Quantiles, Signals, discrete

Moves = Float[Array, "moves arms"]

_KNOTS = 64
# Up to a factor, the mean of each slice of a normal law.
BELL = -np.diff([0, *(NormalDist().pdf(NormalDist().inv_cdf(k / _KNOTS)) for k in range(1, _KNOTS)), 0])
_SCORES = BELL / BELL.std()
_HERMITE = np.stack([(_SCORES**2 - 1) / 6**0.5, (_SCORES**3 - 3 * _SCORES) / 24**0.5])
MOVES = 2 + len(_HERMITE)
_CHANCE_MISFIT = 1.5  # how far chance takes normal samples from the bell shape, times their number


class FreeLaws(eqx.Module):
    """Any shape of law, read from each arm's own quantiles, moved and stretched by a draw of its moments."""

    def summarise(self, b: Float[Array, "arms rows"], weight: Float[Array, "arms rows"]) -> Float[Array, "arms knots"]:
        """Each law's shape, with mean 0 and variance 1."""
        counted = weight > 0.1 * weight.max(1, keepdims=True)
        count = counted.sum(1, keepdims=True)
        ordered = _sorted(jnp.where(counted, b, jnp.inf))
        # The mean of each slice of probability, which keeps the weight of a long tail.
        above_least = jnp.where(ordered < jnp.inf, ordered - ordered[:, :1], 0)
        sums = jnp.pad(jnp.cumsum(above_least, 1), ((0, 0), (1, 1)))
        edge = as_float(np.linspace(0, 1, _KNOTS + 1)) * count
        whole = edge.astype(jnp.int32)
        below, above = (along_rows(sums, whole + step) for step in (0, 1))
        slices = jnp.diff(below + (edge - whole) * (above - below), axis=1)
        varies = slices[:, -1:] * _KNOTS > 1e-5 * count * jnp.abs(ordered[:, :1])
        # James-Stein shrinkage: keep only the departure from a bell shape that chance does not explain.
        bell = as_float(_SCORES)
        departure = jnp.where(varies, _standardised(slices) - bell, 0)
        misfit = count * (departure**2).mean(1, keepdims=True)
        return _standardised(bell + departure * (1 - _CHANCE_MISFIT / jnp.maximum(misfit, _CHANCE_MISFIT)))

    def moved(
        self, estimate: ArmEstimate, count: PerArm, summary: Float[Array, "arms knots"], by: Moves | None
    ) -> Signals:
        """The expected law, with each arm's mean, width and shape moved by so many deviations of their posteriors."""
        mean = estimate.mean
        width = jnp.sqrt(estimate.variance - estimate.noise)
        if by is not None:
            rounds = count + POOLED_ROUNDS
            kurtosis = jnp.maximum((summary**4).mean(1), 1.5)
            mean += by[0] * jnp.sqrt(estimate.error)
            width *= jnp.exp(by[1] * jnp.sqrt((kurtosis - 1) / 4 / rounds))
            summary = self.reshaped(summary, by[2:] * jax.lax.rsqrt(rounds))
        return Quantiles(mean[:, None] + width[:, None] * summary)

    def reshaped(
        self, summary: Float[Array, "arms knots"], by: Float[Array, "shapes arms"]
    ) -> Float[Array, "arms knots"]:
        """With its skewness and kurtosis moved, as those of a sample vary (Cornish and Fisher, 1938)."""
        return _standardised(summary + matmul(by.T, as_float(_HERMITE)))


class DiscreteLaws(eqx.Module):
    """Signals that take known `values`, with a Dirichlet posterior over their chances."""

    values: Float[Array, "arms values"]

    def summarise(self, b: Float[Array, "arms rows"], weight: Float[Array, "arms rows"]) -> Float[Array, "arms values"]:
        nearest = jnp.argmin(jnp.abs(b[:, None] - self.values[..., None]), axis=1)
        return (jax.nn.one_hot(nearest, self.values.shape[1], axis=1) * weight[:, None]).sum(2)

    def moved(
        self, estimate: ArmEstimate, count: PerArm, summary: Float[Array, "arms values"], by: Moves | None
    ) -> Signals:
        """The chances, tilted so that each arm's mean moves by `by[0]` deviations of its posterior."""
        counts = summary + 1  # one round of each value, and a few at the chances that arms usually have
        counts += POOLED_ROUNDS * (counts / counts.sum(1, keepdims=True)).mean(0)
        total = counts.sum(1, keepdims=True)
        law = discrete(self.values, counts / total)
        if by is None:
            return law
        along = (self.values - law.mean[:, None]) / jnp.sqrt(law.variance[:, None] * (total + 1) + 1e-30)
        mass = counts * jnp.maximum(1 + by[0, :, None] * along, 0.01)
        return discrete(self.values, mass / mass.sum(1, keepdims=True))


def _sorted(rows: Float[Array, "arms rows"]) -> Float[Array, "arms rows"]:
    """By way of integers that have the same order, which XLA sorts nine times faster."""
    integer = jnp.iinfo(f"int{jnp.finfo(rows.dtype).bits}")

    def mirrored(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ integer.max, bits)

    return mirrored(jnp.sort(mirrored(rows.view(integer.dtype)), axis=1, stable=False)).view(rows.dtype)


def _standardised(table: Float[Array, "arms knots"]) -> Float[Array, "arms knots"]:
    centred = table - table.mean(1, keepdims=True)
    size = jnp.sqrt((centred**2).mean(1, keepdims=True))
    return centred / jnp.where(size > 0, size, 1)
