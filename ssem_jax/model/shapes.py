"""The functions of one variable that edges are made of."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ssem_jax.errors import InputError, unknown

Elementwise = Callable[[Float[Array, "*batch"]], Float[Array, "*batch"]]


@dataclass(frozen=True)
class Shape:
    """An elementwise JAX function, and the name that problem files know it by."""

    name: str
    function: Elementwise


_SINE_SERIES = [(-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(7)]


@jax.custom_jvp
@jax.jit
def _sine(u: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    turn = u - jnp.round(u)
    if turn.dtype != jnp.float32:
        return jnp.sin(2 * math.pi * turn)
    # XLA's CPU sine is a scalar library call. This series vectorises, and is exact to float32.
    turn = jnp.maximum(jnp.minimum(turn, 0.5 - turn), -0.5 - turn)  # folded into a quarter turn
    square = turn * turn
    return turn * reduce(lambda series, coefficient: series * square + coefficient, reversed(_SINE_SERIES))


_sine.defjvps(lambda tangent, _, u: 2 * math.pi * _sine(u + 0.25) * tangent)


def _library(u: Any) -> Any:
    """A shape computes in NumPy, and so in float64, on NumPy's arrays."""
    return np if isinstance(u, np.ndarray | np.generic) else jnp


def _cubic_b_spline(u: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    near, far = (_library(u).maximum(reach - abs(u), 0) for reach in (1, 2))
    return (far * far * far - 4 * near * near * near) / 6


_NAMED = {
    name: Shape(name, function)
    for name, function in {
        "linear": lambda u: u,
        "quadratic": lambda u: u**2,
        "cubic": lambda u: u * u * u,
        "sine": lambda u: np.sin(2 * np.pi * u) if _library(u) is np else _sine(u),
        "tanh": lambda u: _library(u).tanh(u),
        "gaussian": lambda u: _library(u).exp(-(u**2) / 2),
        "hinge": lambda u: _library(u).maximum(u, 0),
        "spline": _cubic_b_spline,
    }.items()
}


@cache
def power(degree: int) -> Shape:
    if degree <= 3:
        return _NAMED[("linear", "quadratic", "cubic")[degree - 1]]
    return Shape(f"power{degree}", lambda u: u**degree)


def as_shape(shape: str | Shape | Elementwise) -> Shape:
    """A built-in shape by name, or a user's function."""
    if isinstance(shape, Shape):
        return shape
    if callable(shape):
        return Shape(getattr(shape, "__name__", "custom"), shape)
    if isinstance(shape, str) and shape in _NAMED:
        return _NAMED[shape]
    if isinstance(shape, str) and (match := re.fullmatch(r"power([1-9]\d?)", shape)):
        return power(int(match[1]))
    raise unknown("edge kind", shape, [*_NAMED, "power4"])


def is_built_in(shape: Shape) -> bool:
    try:
        return as_shape(shape.name) == shape
    except InputError:
        return False


def evaluate(
    shapes: tuple[Shape, ...], index: Int[ArrayLike, "*#batch"], u: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """`shapes[index]` at `u`. With many indices every shape is evaluated, and one that is not chosen has no slope."""
    if np.ndim(index) == 0 and np.ndim(u) > 0:  # a single value is not worth a branch
        return jax.lax.switch(jnp.asarray(index), [shape.function for shape in shapes], u)
    values, fixed = jnp.zeros_like(u), jax.lax.stop_gradient(u)
    for place, shape in enumerate(shapes):
        values = jnp.where(index == place, shape.function(jnp.where(index == place, u, fixed)), values)
    return values
