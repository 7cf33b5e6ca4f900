"""What the payoffs that were seen say of each set, beside what a model says."""

from dataclasses import replace
from functools import cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import TINY, matmul, sum_along_rows
from ssem_jax.model import Model
from ssem_jax.model.shapes import as_shape
from ssem_jax.protocols.task import Task
from ssem_jax.record import Record

# Banks of random Fourier features (Rahimi and Recht, 2007): a squared-exponential kernel's length, and how many waves.
_WAVES_OVER_SETS = ((2.5, 24), (1.2, 40))
_WAVES_OVER_DOSES = ((0.6, 32), (0.25, 64), (0.12, 128))


class Features(eqx.Module):
    """Functions of a choice: its level, each arm, and waves for what arms do together."""

    task: Task

    def __call__(self, x: Shaped[Array, "sets arms"]) -> Float[Array, "sets features"]:
        x = as_float(x)
        frequency, phase, height = map(as_float, _waves(x.shape[1], self._banks))
        waves = height * as_shape("sine").function(matmul(x, frequency) + phase)
        level = self.level(x)
        other = 1 + x.sum(1) / self.task.choose - level
        return jnp.concatenate([level[:, None], other[:, None], x / self.task.choose**0.5, waves], 1)

    def level(self, x: Float[Array, "sets arms"]) -> Float[Array, " sets"]:
        """The first feature, which has no prior: a set's size, or 1 where the empty set may well earn something."""
        wiring = self.task.wiring
        if self.task.limits.doses or wiring.offsets or wiring.hard or wiring.removing:
            return jnp.ones(len(x))
        return x.sum(1) / self.task.choose

    def of_value(self, x: Shaped[Array, "sets arms"]) -> Float[Array, "sets features"]:
        """Under `removing`, a set is worth what it earns beyond the empty one."""
        return self(x) - self(jnp.zeros_like(x[:1])) if self.task.wiring.removing else self(x)

    @property
    def groups(self) -> Int[np.ndarray, " features"]:
        """Features of one group share a prior variance."""
        sizes = [1, 1, self.task.n_arms, *(count for _, count in self._banks)]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def _banks(self) -> tuple[tuple[float, int], ...]:
        return _WAVES_OVER_DOSES if self.task.limits.doses else _WAVES_OVER_SETS


class Correction(Record):
    """A set is worth `1 - doubt` times the model's value, plus its features times `weights`. All zeros change nothing.

    Attributes:
        alone: the weights of a regression of the payoffs on the features, which stands in where a model has no value.
        root: of the covariance of `weights`.
        noise: the variance with which one round shows the corrected value.
    """

    doubt: Float[Array, ""]
    weights: Float[Array, " features"]
    alone: Float[Array, " features"]
    root: Float[Array, "features features"]
    noise: Float[Array, ""]

    @staticmethod
    def none(features: Features) -> "Correction":
        weights = jnp.zeros(len(features.groups))
        zero = jnp.zeros(())
        return Correction(zero, weights, weights, jnp.outer(weights, weights), zero)

    def value(self, features: Float[Array, "sets features"], modelled: Float[Array, " sets"]) -> Float[Array, " sets"]:
        is_solved = jnp.isfinite(modelled)
        corrected = (1 - self.doubt) * jnp.where(is_solved, modelled, 0) + matmul(features, self.weights)
        return jnp.where(is_solved, corrected, matmul(features, self.alone))

    def variance(self, features: Float[Array, "sets features"]) -> Float[Array, " sets"]:
        return sum_along_rows(matmul(features, self.root) ** 2)

    def moved(self, normal: Float[Array, " features"]) -> "Correction":
        step = matmul(self.root, normal)
        return replace(self, weights=self.weights + step, alone=self.alone + step)

    def observed(self, features: Float[Array, " features"], payoff: Float[Array, ""]) -> "Correction":
        """After one more round of a set, by Potter's square-root update (Bierman, 1977).

        The model's value of the set is not at hand, so the weights move only as far as the model is doubted.
        """
        along = matmul(features, self.root)
        total = (along**2).sum() + self.noise
        total = jnp.where(total > 0, total, 1)
        gain = matmul(self.root, along) / total
        step = self.doubt * gain * (payoff - (features * self.alone).sum())
        root = self.root - gain[:, None] * along / (1 + jnp.sqrt(self.noise / total + TINY))
        return replace(self, weights=self.weights + step, alone=self.alone + step, root=root)


class Corrected(Model):
    """A model, with the correction that goes with it."""

    correction: Correction

    def __init__(self, model: Model, correction: Correction) -> None:
        for name, part in vars(model).items():
            setattr(self, name, part)
        self.correction = correction


@cache
def _waves(n_arms: int, banks: tuple[tuple[float, int], ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In turns. A state holds their weights, so they come from the generator whose stream NumPy keeps fixed."""
    lengths, counts = np.array(banks).T
    length = np.repeat(lengths, counts.astype(int))
    height = np.repeat(np.sqrt(2 / counts), counts.astype(int))
    random = np.random.RandomState(0)
    frequency = random.normal(size=(n_arms, len(length))) / (2 * np.pi * length)
    return frequency, random.uniform(size=len(length)), height
