"""How much a set's value hangs on each arm's law, from the draws that gave the value.

Weighing the draws by `1 + t h(b)` tilts one arm's law along `h`, with no further solve. Moving the draws would measure
the same, but its error grows with the steepness of the edges, and on composed sines that drowns the answer.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssem_jax.model import Model
from ssem_jax.model.signals import directions

_TILT = 0.1


def read_influence(
    model: Model,
    b: Float[Array, "arms #sets points"],
    payoffs: Float[Array, "sets points"],
    chances: Float[Array, "sets points"],
) -> Float[Array, "sets 1+2*arms"]:
    """The value, then its slope along each arm's mean, then along each arm's width; see `directions`."""
    along = directions(model.signals, b.reshape(len(b), -1)).reshape(-1, *b.shape[1:])
    along, value = model.over_rounds(along), model.payoff.value(payoffs, chances)

    def slope(direction: Array) -> Array:
        tilted = chances * jnp.maximum(1 + _TILT * direction, 0.01)
        return (model.payoff.value(payoffs, tilted / tilted.sum(1, keepdims=True)) - value) / _TILT

    if model.payoff.seeks_mean and b.shape[1] == 1:  # the same, as one matrix product
        slopes = jnp.matmul(chances * (payoffs - value[:, None]), along[:, 0].T, precision="highest")
    else:
        slopes = jax.vmap(slope, out_axes=1)(along)
    return jnp.concatenate([value[:, None], slopes], 1)
