"""A regression that takes one row at a time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssem_jax.record import Record


class LinearBelief(Record):
    """Recursive least squares, with the covariance kept as a square root so that it stays positive in float32."""

    mean: Float[Array, " features"]
    root: Float[Array, "features features"]
    rounds: Float[Array, ""]
    noise: Float[Array, ""]  # a running estimate of the residual variance

    @staticmethod
    def prior(size: int, spread: Float[Array, ""]) -> "LinearBelief":
        return LinearBelief(jnp.zeros(size), spread * jnp.eye(size), jnp.zeros(()), jnp.zeros(()))

    def add(
        self, features: Float[Array, " features"], target: Float[Array, ""], seen: Bool[Array, ""]
    ) -> "LinearBelief":
        """Potter's update. Products are written as sums, which fuse and vectorise over seeds."""
        features = jnp.where(seen, features, 0)
        lean = (self.root * features[:, None]).sum(0)
        spread = 1 + (lean**2).sum()
        gain = (self.root * lean).sum(1) / spread
        error = jnp.where(seen, target - (self.mean * features).sum(), 0)
        rounds = self.rounds + seen
        return LinearBelief(
            self.mean + gain * error,
            self.root - gain[:, None] * lean / (1 + jax.lax.rsqrt(spread)),
            rounds,
            self.noise + jnp.where(seen, error**2 / spread - self.noise, 0) / jnp.maximum(rounds, 1),
        )
