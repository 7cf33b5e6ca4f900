"""The Scorer protocol."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from ssem_jax.checks import plain
from ssem_jax.control.entry import entry_point
from ssem_jax.model import Model

Sets = Shaped[Array, "sets arms"]
Score = Callable[[Sets], Float[Array, " sets"]]
Context = Float[Array, " nodes"] | None

_STEP = 0.1  # of a signal's deviation


class Scorer(eqx.Module):
    """A model to a value per super arm, which is NaN where the SEM has no solution."""

    @abc.abstractmethod
    def prepare(self, model: Model, *, key: PRNGKeyArray | None = None, context: Context = None) -> Score:
        """A function from rows of `x` to their values. What all its calls share is done here, once."""

    @entry_point
    def __call__(
        self, model: Model, x: Sets, *, key: PRNGKeyArray | None = None, context: Context = None
    ) -> Float[Array, " sets"]:
        return self.prepare(model, key=key, context=context)(plain(x) if hasattr(x, "shape") else jnp.asarray(x))

    @property
    def rough(self) -> "Scorer":
        """A cheaper scorer, for a search to climb."""
        return self

    def with_slopes(
        self, model: Model, x: Sets, *, key: PRNGKeyArray | None = None, context: Context = None
    ) -> tuple[Float[Array, " sets"], Float[Array, "sets arms"]]:
        """The values, and their change when an arm's mean rises by one deviation of its signal."""
        values, changes = self.differences(model, x, _STEP * model.signals.variance**0.5, key=key, context=context)
        return values, changes.T / _STEP

    def differences(
        self, model: Model, x: Sets, steps: Float[Array, " arms"], **options: Any
    ) -> tuple[Float[Array, " sets"], Float[Array, "arms sets"]]:
        """The values, and their change when each arm's signal in turn is raised by its step."""

        def shifted(shift: Float[Array, " arms"]) -> Float[Array, " sets"]:
            moved = eqx.tree_at(lambda whole: whole.signals, model, model.signals.shifted(shift))
            return self(moved, x, **options)

        values = jax.lax.map(shifted, jnp.eye(model.n_arms + 1, model.n_arms) * steps)
        return values[-1], values[:-1] - values[-1]
