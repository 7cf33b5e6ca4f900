"""What is counted of each arm's signal, and the posterior over its mean and variance."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssem_jax.control.arrays import sum_along_rows
from ssem_jax.record import Record

PerArm = Float[Array, " arms"]

POOLED_ROUNDS = 3.0  # what the other arms' spread counts for: a normal law's kurtosis


class ArmEstimate(Record):
    mean: PerArm
    error: PerArm  # the variance of `mean`
    variance: PerArm  # of one round's signal, as it is recorded
    noise: PerArm  # the part of `variance` that is noise on `z`


class Tally(Record):
    """Running moments of each arm's signal, and of `z` on arms that emit nothing, which is pure noise.

    Attributes:
        lean, reach: the third and the fourth moment about the arms' means, over the second, of all arms together. Where
            rare values make up the variance, these are the size of such a value and its square.
    """

    count: PerArm
    mean: PerArm
    variance: PerArm
    silent_count: Float[Array, ""]
    silent_variance: Float[Array, ""]
    lean: Float[Array, ""]
    reach: Float[Array, ""]

    @staticmethod
    def empty(n_arms: int) -> "Tally":
        return Tally(*[jnp.zeros(n_arms)] * 3, *[jnp.zeros(())] * 4)

    def add(self, b: PerArm, weight: PerArm, silent: PerArm) -> "Tally":
        """`silent` is NaN where an arm emitted or was not seen."""
        count = self.count + weight
        rate = weight / jnp.maximum(count, 1e-9)
        gap = jnp.where(weight > 0, b - self.mean, 0)
        is_silent = ~jnp.isnan(silent)
        silent_count = self.silent_count + is_silent.sum()
        excess = jnp.where(is_silent, silent**2 - self.silent_variance, 0).sum()
        return replace(
            self,
            count=count,
            mean=self.mean + rate * gap,
            variance=self.variance + rate * ((1 - rate) * gap**2 - self.variance),
            silent_count=silent_count,
            silent_variance=self.silent_variance + excess / jnp.maximum(silent_count, 1),
        )

    def recounted(
        self, b: Float[Array, "arms rows"], weight: Float[Array, "arms rows"], only: Bool[Array, "*arms"] | bool = True
    ) -> "Tally":
        """With the tails of the stored rounds, and with their moments too for the arms that `only` marks."""
        count = sum_along_rows(weight)
        rounds = jnp.maximum(count, 1e-9)
        mean = sum_along_rows(weight * b) / rounds
        gap = b - mean[:, None]
        square = weight * gap**2  # a faint dose magnifies the gap, and its weight takes that off again
        second, third, fourth = sum_along_rows(jnp.stack([square, square * weight * gap, square**2]))
        spread = jnp.where(second.sum() > 0, second.sum(), 1)
        return replace(
            self,
            count=jnp.where(only, count, self.count),
            mean=jnp.where(only, mean, self.mean),
            variance=jnp.where(only, second / rounds, self.variance),
            lean=third.sum() / spread,
            reach=fourth.sum() / spread,
        )

    def estimate(self) -> ArmEstimate:
        """Arms are pooled by empirical Bayes (Efron and Morris, 1975).

        Each is credited with one value that it has yet to
        show, as far out as the tails of all arms reach. For clicks, that is Laplace's rule of succession.
        """
        known = jnp.minimum(self.count, 1)
        freedom = jnp.maximum(self.count - 1, 0)
        say = jnp.minimum(freedom, POOLED_ROUNDS)
        unbiased = self.variance * self.count / jnp.maximum(freedom, 0.5)
        arms, total, says, within = jnp.stack([known, known * self.mean, say, say * unbiased]).sum(1)
        arms = jnp.maximum(arms, 1e-9)
        centre = total / arms
        between = (known * (self.mean - centre) ** 2).sum() / arms
        pooled = (within + between) / (says + 1)
        pooled = jnp.where(pooled > 0, pooled, jnp.where(centre == 0, 1, centre**2) / (says + 1))  # all are alike
        unseen = jnp.maximum(POOLED_ROUNDS * pooled, self.reach)
        variance = (self.count * self.variance + unseen) / (freedom + POOLED_ROUNDS)
        prior = 0.6 * between + 0.1 * pooled  # part of the spread of the means is only their own error
        pull = prior * self.count / (prior * self.count + variance)
        mean = centre + pull * (self.mean - centre) + self.lean / (self.count + POOLED_ROUNDS)
        deviation = jnp.sqrt(prior * variance / (prior * self.count + variance))
        # A skewed law is wider where its mean is further out, as in Wilson's (1927) interval at three deviations.
        error = (deviation + 1.5 * jnp.abs(self.lean) / (self.count + POOLED_ROUNDS)) ** 2
        return ArmEstimate(mean, error, variance, jnp.minimum(self.silent_variance, variance / 3))
