"""Checks of arguments, shared by every constructor. They pass over values that are being traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssem_jax.control.compiler import is_outermost
from ssem_jax.errors import InputError, unknown
from ssem_jax.sizes import finite


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """The array library for code that serves both. On known values it is NumPy, which compiles nothing."""
    return jnp if is_traced(values) else np


def plain(value: Any) -> Any:
    """Python's own for a NumPy scalar, which JAX would take for an array; an array for one of pandas' kinds."""
    if isinstance(value, np.generic):
        return value.item()
    return value.to_numpy() if hasattr(value, "to_numpy") else value


def floats(
    name: str,
    value: Any,
    *,
    shape: tuple[int, ...] | None = None,
    least: float = -np.inf,
    most: float = np.inf,
) -> Float[Array, "..."]:
    """`value` as a finite array of the default float type. A scalar is repeated to fill `shape`."""
    if not is_traced(value):
        value = finite(name, value, least=least, most=most)
    xp = namespace(value)
    array = xp.asarray(value)
    if shape is not None and array.shape not in (shape, ()):
        raise InputError(f"{name} must have shape {shape}, not {array.shape}")
    return as_float(array if shape is None else xp.broadcast_to(array, shape))


def as_float(value: Any) -> Float[Array, "..."]:
    """An array of the default float type that is not weakly typed, so that it never forces a second trace."""
    return as_array(value, jax.dtypes.canonicalize_dtype(np.float64))


def as_array(value: Any, dtype: Any = None) -> Array:
    """`jnp.asarray`, which would compile a program for each new shape."""
    if isinstance(value, jax.Array) or not is_outermost():
        return jnp.asarray(value, dtype)
    return jax.device_put(np.array(value, dtype))


def one_of(name: str, value: Any, *options: str) -> str:
    if not isinstance(value, str) or value not in options:
        raise unknown(name, value, options)
    return value


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def refuse(unsupported: Any, why: str, instead: str = "use the default agent") -> None:
    if unsupported:
        raise InputError(f"{why}; {instead}")


def check_types(**arguments: tuple[Any, type]) -> None:
    for name, (value, kind) in arguments.items():
        if not isinstance(value, kind):
            raise InputError(f"{name} must be of type {kind.__name__}, not {type(value).__name__}; check the order")


def structure(tree: Any) -> tuple[Any, ...]:
    """Trees with equal structures can share a compiled program."""
    leaves, definition = jax.tree.flatten(tree)
    return definition, tuple(np.shape(leaf) for leaf in leaves)
