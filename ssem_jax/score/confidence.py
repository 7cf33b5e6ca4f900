"""Confidence intervals of the signals' moments, and the external bound."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.arrays import at
from ssem_jax.control.loops import fori_loop

Interval = tuple[Array, Array]  # the lower ends, then the upper

_LEAST_COUNT = 0.1  # for an arm whose feedback is still to come, or has faded


def radius(count: Float[Array, " arms"], rounds: Float[Array, ""], choose: int) -> Float[Array, " arms"]:
    """`C = sqrt((s + 1) ln(n) / m)`."""
    return jnp.sqrt((choose + 1) * jnp.log(jnp.maximum(rounds, 1)) / jnp.maximum(count, _LEAST_COUNT))


class Belief(eqx.Module):
    """What is known of the signals. `radius` is for signals in [0, 1]; `width` is their range in their own units."""

    centre: Float[Array, " arms"]
    moments: Float[Array, "orders arms"]
    radius: Float[Array, " arms"]
    width: Float[Array, " arms"]
    count: Float[Array, " arms"]
    rounds: Float[Array, ""]

    def intervals(self, degree: int) -> Interval:
        """Where each moment up to `degree` may lie, by order and arm."""
        order, moments = np.arange(degree + 1)[:, None], self.moments[: degree + 1]
        unit, odd = jnp.stack([self.width**p for p in range(degree + 1)]), order % 2 == 1
        reach = np.where(order == 0, 0, 1 + odd).astype(moments.dtype) * self.radius * unit
        low, high = jnp.maximum(moments - reach, jnp.where(odd, -unit, 0)), jnp.minimum(moments + reach, unit)
        return jnp.minimum(low, moments), jnp.maximum(high, moments)


def product(intervals: Sequence[Sequence[Array]]) -> Interval:
    """The range of a product whose factors each lie in an interval."""
    least, most = intervals[0]
    for factor in intervals[1:]:
        a, b, c, d = (end * other for end in (least, most) for other in factor)
        least = jnp.minimum(jnp.minimum(a, b), jnp.minimum(c, d))
        most = jnp.maximum(jnp.maximum(a, b), jnp.maximum(c, d))
    return least, most


class External(eqx.Module):
    """`weight * n**-decay * E(x)`. For the joint fit, `sqrt(ln n)` in `E` gives way to `n**(1/4)`."""

    weight: Float[Array, ""]
    decay: Float[Array, ""]
    choose: int = eqx.field(static=True)
    summed: bool = eqx.field(static=True)
    joint: bool = eqx.field(static=True)

    def __call__(
        self, x: Bool[Array, "sets arms"], plays: Float[Array, " arms"], rounds: Float[Array, ""]
    ) -> Float[Array, " sets"]:
        n = jnp.maximum(rounds, 1)
        growth = n**0.25 if self.joint else jnp.sqrt(jnp.log(n))
        radii, members = radius(plays, rounds, self.choose), jnp.asarray(x).T

        def take_in(arm: Int[Array, ""], so_far: Array) -> Array:
            own = jnp.where(at(members, arm), at(radii, arm), 0)
            return so_far + own / self.choose if self.summed else jnp.maximum(so_far, own)

        # Unrolled in full, this would be fused into the search for the best set, which does not vectorise.
        combined = fori_loop(len(radii), take_in, jnp.zeros(len(x)), unroll=2)
        return 4 * self.weight * n**-self.decay * growth * combined
