"""Bases: the lists of functions that a learner may combine into an edge."""

import operator
from collections.abc import Collection, Sequence
from functools import reduce
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssem_jax.checks import as_float, floats, namespace
from ssem_jax.errors import InputError
from ssem_jax.model.shapes import Elementwise, Shape, as_shape, power
from ssem_jax.sizes import whole


class Basis(eqx.Module):
    """Functions `f((u - shift) / scale)`, each lowered so that it is zero at zero. Join bases with `+`."""

    functions: tuple[Shape, ...] = eqx.field(static=True)
    shift: Float[Array, " size"]
    scale: Float[Array, " size"]
    norm: Float[Array, "size size"]  # an edge with weights w has the squared RKHS norm w' norm w

    @property
    def size(self) -> int:
        return len(self.functions)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The distinct shapes."""
        return tuple(dict.fromkeys(self.functions))

    @property
    def shape_index(self) -> tuple[int, ...]:
        """Each function's place in `shapes`."""
        return tuple(self.shapes.index(function) for function in self.functions)

    def __call__(self, u: Float[Array, "*batch"]) -> Float[Array, "size *batch"]:
        return jnp.stack(
            [
                shape.function((u - shift) / scale) - shape.function(-shift / scale)
                for shape, shift, scale in zip(self.functions, self.shift, self.scale, strict=True)
            ]
        )

    def __add__(self, other: "Basis") -> "Basis":
        xp = namespace(self, other)
        shift, scale = xp.concatenate([self.shift, other.shift]), xp.concatenate([self.scale, other.scale])
        norm = xp.pad(self.norm, (0, other.size)) + xp.pad(other.norm, (self.size, 0))
        return Basis(self.functions + other.functions, *map(as_float, (shift, scale, norm)))


BasisLike = Basis | str | Shape | Elementwise | Sequence[Basis | str | Shape | Elementwise]


def basis(*parts: BasisLike) -> Basis:
    """Join kinds (`"linear"`, `"sine"`, ...), elementwise JAX functions and other bases.

    Returns:
        A `Basis` with all their functions, in order.

    References:
        The edge functions of Bauschmann and Maghsudi (2026); [the kinds](simulate.md#problem-files).
    """
    if not parts:
        raise InputError("a basis needs at least one function, such as 'linear'")
    pieces = [_piece(part) for part in parts]
    return reduce(operator.add, pieces)


def _piece(part: BasisLike) -> Basis:
    if isinstance(part, Basis):
        return part
    if isinstance(part, Collection) and not isinstance(part, str):
        return basis(*part)
    return scaled(part)


def scaled(shape: str | Shape | Elementwise, *, shift: Any = 0.0, scale: Any = 1.0) -> Basis:
    """`shape((u - shift) / scale)`, once for each shift and scale given.

    Returns:
        A `Basis` of those functions.

    See Also:
        [Models](python.md#models).
    """
    shift, scale = floats("shift", shift), floats("scale", scale, least=1e-30)
    xp = namespace(shift, scale)
    shifts, scales = xp.broadcast_arrays(xp.atleast_1d(shift), scale)
    return Basis((as_shape(shape),) * len(shifts), *map(as_float, (shifts, scales, np.eye(len(shifts)))))


def polynomial(degree: int) -> Basis:
    """`u` to `u**degree`.

    Returns:
        A `Basis` of `degree` functions.

    See Also:
        [Models](python.md#models).
    """
    return basis(*map(power, range(1, whole("degree", degree) + 1)))


def kernel_features(low: float, high: float, *, size: int = 8, width: float | None = None) -> Basis:
    """Sections of a Gaussian kernel at evenly spaced centres, with that kernel's norm.

    Returns:
        A `Basis` of `size` functions.

    References:
        The RKHS penalty of Bauschmann and Maghsudi (2026); [its settings](paper.md#settings).
    """
    centres = np.linspace(low, high, whole("size", size, least=2))
    width = centres[1] - centres[0] if width is None else width
    bumps = scaled("gaussian", shift=centres, scale=width)
    kernel = np.exp(-0.5 * ((centres[:, None] - centres) / width) ** 2)
    return eqx.tree_at(lambda part: part.norm, bumps, jnp.asarray(kernel))


def splines(low: float, high: float, *, size: int = 8) -> Basis:
    """Cubic B-splines on even knots, which span the cubic splines between `low` and `high`.

    Returns:
        A `Basis` of `size` functions.

    References:
        de Boor (2001).
    """
    step = (high - low) / (whole("size", size, least=4) - 3)
    return scaled("spline", shift=low + step * (np.arange(size) - 1), scale=step)
