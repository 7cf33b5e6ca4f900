"""What a round earns, and which property of its law is sought."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssem_jax.checks import floats, plain
from ssem_jax.control.arrays import sum_along_rows, sum_of_rows
from ssem_jax.errors import InputError

PayoffMap = Callable[[Float[Array, " nodes"]], Float[Array, ""]]
Objective = Callable[[Float[Array, " points"], Float[Array, " points"]], Float[Array, ""]]


class Payoff(eqx.Module):
    """The default is the mean of `sum(y)`.

    Args:
        weights: earn `sum(weights * y)`.
        function: earn `function(y)`, for any JAX function.
        minimise: earn the negative, so that larger is still better.
        risk: seek the mean less `risk` standard deviations.
        objective: seek `objective(payoffs, probabilities)`, for any JAX function of the payoff's law.
    """

    weights: Float[Array, " nodes"] | None
    risk: Float[Array, ""] | None
    function: PayoffMap | None = eqx.field(static=True)
    objective: Objective | None = eqx.field(static=True)
    minimise: bool = eqx.field(static=True, converter=plain)

    def __init__(
        self,
        *,
        weights: Any = None,
        function: PayoffMap | None = None,
        minimise: bool = False,
        risk: Any = None,
        objective: Objective | None = None,
    ) -> None:
        if weights is not None and function is not None:
            raise InputError("weights and function both say what a round earns: put the weights in the function")
        if risk is not None and objective is not None:
            raise InputError("risk and objective both say what is sought: put the risk in the objective")
        self.weights = None if weights is None else floats("weights", weights)
        self.risk = None if risk is None else floats("risk", risk, shape=())
        self.function, self.objective, self.minimise = function, objective, minimise

    @property
    def sign(self) -> int:
        return -1 if self.minimise else 1

    @property
    def seeks_mean(self) -> bool:
        return self.risk is None and self.objective is None

    def total(self, y: Float[Array, "nodes *batch"]) -> Float[Array, "*batch"]:
        """`h(y)`, before the sign."""
        if self.function is not None:
            return jax.vmap(self.function, in_axes=1)(y.reshape(len(y), -1)).reshape(y.shape[1:])
        if self.weights is not None:
            return jnp.tensordot(self.weights, y, 1, precision="highest")
        return sum_of_rows(y)

    def value(
        self, payoffs: Float[Array, "sets points"], probabilities: Float[Array, "sets points"]
    ) -> Float[Array, " sets"]:
        if self.objective is not None:
            return jax.vmap(self.objective)(payoffs, probabilities)
        mean = sum_along_rows(payoffs * probabilities)
        if self.risk is None:
            return mean
        variance = ((payoffs - mean[:, None]) ** 2 * probabilities).sum(1)
        return mean - self.risk * jnp.sqrt(variance + jnp.finfo(variance.dtype).tiny)
