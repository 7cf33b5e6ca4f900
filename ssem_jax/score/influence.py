"""How much a set's value hangs on each arm's mean, from the draws that gave the value.

This is the likelihood-ratio estimator: weighing the draws tilts one arm's law, with no further solve. Moving them would
measure the same, but its error grows with the steepness of the edges, and on composed sines that drowns the answer.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssem_jax.control.arrays import sum_along_rows
from ssem_jax.model import Model

_TILT, _UNFELT = 0.1, 1e-5


def read_influence(
    model: Model,
    b: Float[Array, "arms #sets points"],
    payoffs: Float[Array, "sets points"],
    chances: Float[Array, "sets points"],
) -> Float[Array, "sets 1+arms"]:
    """The value, then its slope in each arm's mean, per deviation of that arm's signal."""
    mean, variance = model.signals.mean[:, None, None], model.signals.variance[:, None, None]
    varies = variance > 1e-10 * mean**2
    along = jnp.where(varies, (b - mean) * jax.lax.rsqrt(jnp.where(varies, variance, 1)), 0)
    along, value = model.over_rounds(along), model.payoff.value(payoffs, chances)

    def slope(direction: Array) -> Array:
        tilted = chances * jnp.maximum(1 + _TILT * direction, 0.01)
        return (model.payoff.value(payoffs, tilted / tilted.sum(1, keepdims=True)) - value) / _TILT

    def of_mean() -> Array:
        centred = chances * (payoffs - sum_along_rows(payoffs * chances)[:, None])
        if b.shape[1] == 1:
            return jnp.matmul(centred, along[:, 0].T, precision="highest")
        return sum_along_rows(centred * along).T

    as_product = model.payoff.seeks_mean and b.shape[1] == 1  # the same slopes, from one matrix product
    slopes = of_mean() if as_product else jax.vmap(slope, out_axes=1)(along)
    if model.payoff.objective is not None:
        # One that ignores the chances, as a plain median does, feels no tilt. The mean's slopes stand in.
        slopes = jnp.where((jnp.abs(slopes) > _UNFELT * jnp.abs(value)[:, None]).any(), slopes, of_mean())
    return jnp.concatenate([value[:, None], slopes], 1)
