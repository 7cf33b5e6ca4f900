"""Ways for a learner to follow a world that changes."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.checks import floats
from ssem_jax.errors import InputError, unknown
from ssem_jax.sizes import whole


class Forgetting(eqx.Module):
    """The base class forgets nothing. A learner weighs rounds by `weight`, and restarts what `watch` names."""

    @property
    def fades(self) -> bool:
        """Whether `weight` falls with age."""
        return False

    @property
    def lifetime(self) -> Float[Array, ""] | float:
        """The sum of a round's weights over all later rounds."""
        return math.inf

    def weight(self, age: Int[Array, "*rows"]) -> Float[Array, "*rows"]:
        return jnp.ones(age.shape)

    def init(self, channels: int) -> Any:
        return ()

    def watch(
        self, state: Any, residual: Float[Array, " channels"], seen: Bool[Array, " channels"]
    ) -> tuple[Any, Bool[Array, " channels"]]:
        """Take each arm's and node's standardised residual, and say which have changed."""
        return state, jnp.zeros_like(seen)


class Discount(Forgetting):
    """A round's weight is multiplied by `factor` with each later round."""

    factor: Float[Array, ""]

    def __init__(self, factor: Any = 0.99) -> None:
        self.factor = floats("factor", factor, shape=(), least=0.5, most=1)

    @property
    def fades(self) -> bool:
        return True

    @property
    def lifetime(self) -> Float[Array, ""]:
        return 1 / (1 - self.factor)

    def weight(self, age: Int[Array, "*rows"]) -> Float[Array, "*rows"]:
        return self.factor ** jnp.maximum(age, 0).astype(self.factor.dtype)


class Window(Forgetting):
    """Only the last `rounds` rounds count."""

    rounds: int = eqx.field(static=True)

    def __init__(self, rounds: int = 200) -> None:
        self.rounds = whole("rounds", rounds, least=2)

    @property
    def fades(self) -> bool:
        return True

    @property
    def lifetime(self) -> float:
        return self.rounds

    def weight(self, age: Int[Array, "*rows"]) -> Float[Array, "*rows"]:
        return jnp.where(age < self.rounds, jnp.ones(age.shape), 0)


class ChangeDetector(Forgetting):
    """CUSUM tests (Page, 1954) for a rise, a fall and a wider spread, on each arm and node. What fails starts again."""

    threshold: Float[Array, ""]

    def __init__(self, threshold: Any = 14.0) -> None:
        self.threshold = floats("threshold", threshold, shape=(), least=1)

    def init(self, channels: int) -> Float[Array, "3 channels"]:
        return jnp.zeros((3, channels))

    def watch(
        self,
        state: Float[Array, "3 channels"],
        residual: Float[Array, " channels"],
        seen: Bool[Array, " channels"],
    ) -> tuple[Float[Array, "3 channels"], Bool[Array, " channels"]]:
        residual = jnp.clip(residual, -4, 4)  # one outlier is not a change
        # Log-likelihood ratios of a shift by one deviation either way, and of a tripled deviation.
        evidence = jnp.stack([residual - 0.5, -residual - 0.5, 4 / 9 * residual**2 - jnp.log(3.0)])
        state = jnp.where(seen, jnp.maximum(state + evidence, 0), state)
        changed = (state > self.threshold).any(0)
        return jnp.where(changed, 0, state), changed


def as_forgetting(drift: "Forgetting | str | None") -> Forgetting | None:
    """Read `"detect"`, `"discount"`, `"window"` or `"none"`, with an optional number: `"window/300"`."""
    if drift is None or isinstance(drift, Forgetting):
        return drift
    name, _, number = str(drift).partition("/")
    kinds: dict[str, Any] = {"detect": ChangeDetector, "discount": Discount, "window": Window, "none": None}
    if name not in kinds:
        raise unknown("kind of drift", name, kinds)
    if name == "none":
        return None
    if not number:
        return kinds[name]()
    return kinds[name](int(number) if number.isdigit() else number)


def describe(drift: Forgetting) -> str:
    """The text that `as_forgetting` reads back."""
    if isinstance(drift, ChangeDetector):
        return f"detect/{float(drift.threshold)!r}"
    if isinstance(drift, Discount):
        return f"discount/{float(drift.factor)!r}"
    if isinstance(drift, Window):
        return f"window/{drift.rounds}"
    raise InputError(f"the Python class {type(drift).__name__} cannot be written to a file")
