"""The sizes and numbers that are refused at once. Nothing here imports JAX."""

from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Float

from ssem_jax.errors import InputError

LIMITS = {
    "--rounds": 10_000_000,
    "--runs": 100_000,
    "--repeats": 100_000,
    "--rounds times --runs times --repeats": 1_000_000_000,
    "--points": 1 << 24,
    "--lags": 5,  # of an analysis
    "--bootstrap": 10_000,
    "--replay-rounds": 1_000_000,
    "lags": 200,
    "delay": 1_000_000,
    "the number of rounds of routes": 1_000_000,
    "the number of nodes": 5_000,
    "the number of arms": 5_000,
}


def at_most(what: str, size: int | None) -> None:
    if size is not None and size > LIMITS[what]:
        raise InputError(f"{what} is {size:,}, and the limit is {LIMITS[what]:,}; give fewer")


def whole(name: str, value: Any, *, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def finite(name: str, value: Any, *, least: float = -np.inf, most: float = np.inf) -> Float[np.ndarray, "..."]:
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {value!r}") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} holds a NaN or an infinity; give finite numbers")
    if (numbers < least).any() or (numbers > most).any():
        limits = f"at least {least:g}" if most == np.inf else f"between {least:g} and {most:g}"
        raise InputError(f"{name} must be {limits}")
    return numbers


def number(name: str, value: Any, *, least: float, most: float) -> float:
    numbers = finite(name, value, least=least, most=most)
    if numbers.shape:
        raise InputError(f"{name} must be one number, not an array of shape {numbers.shape}")
    return float(numbers)
