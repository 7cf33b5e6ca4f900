"""Search outside compiled programs, for scores that NumPy works out."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.protocols.limits import Limits

Sets = Bool[np.ndarray, "sets arms"]
Values = Float[np.ndarray, " sets"]

_MOST_SCORED = 150_000
_MOST_SWAPS = 5


def grow_sets(
    with_each: Callable[[Sets], Float[np.ndarray, "sets arms"]], limits: Limits, *, affordable: int, kept: int
) -> Sets:
    """Legal sets, best first and smaller first among equals. The empty set has the value 0.

    A beam grows by an arm at a time, and in a small problem holds every set. Otherwise the best set then tries each
    swap. `with_each` gives the value of each set with each arm added, and may be asked for about `affordable` values.
    """
    limits = jax.device_get(limits)
    width = max(min(affordable, _MOST_SCORED) // (limits.choose * limits.n_arms), 2)
    beam = sets = np.zeros((1, limits.n_arms), bool)
    values = np.zeros(1)
    is_complete = True
    for size in range(1, limits.choose + 1):
        wider, wider_values = _widened(beam, with_each, limits)
        if not len(wider):
            break
        sets, values = _best(np.vstack([sets, wider]), np.append(values, wider_values), kept)
        is_complete &= len(wider) <= width or size == limits.choose
        beam = _beam(wider, wider_values, limits, width)
    for _ in range(0 if is_complete else _MOST_SWAPS):
        best = sets[0]
        if not best.any():
            break
        swapped, swapped_values = _widened(best ^ np.diag(best)[best], with_each, limits)
        sets, values = _best(np.vstack([sets, swapped]), np.append(values, swapped_values), kept)
        if (sets[0] == best).all():
            break
    return sets


def _widened(
    beam: Sets, with_each: Callable[[Sets], Float[np.ndarray, "sets arms"]], limits: Limits
) -> tuple[Sets, Values]:
    member, arm = np.nonzero(~beam)
    sets = beam[member] | np.eye(limits.n_arms, dtype=bool)[arm]
    _, first = np.unique(np.packbits(sets, 1), axis=0, return_index=True)
    first = first[np.asarray(limits.allows(sets[first]))]  # type: ignore[arg-type]
    return sets[first], with_each(beam)[member[first], arm[first]] if len(first) else np.zeros(0)


def _best(sets: Sets, values: Values, kept: int) -> tuple[Sets, Values]:
    """Rounding must not put a larger set before its equal. A set with no value comes last."""
    largest = np.nanmax(np.abs(values)) or 1
    order = np.lexsort((sets.sum(1), -np.round(values / largest, 7)))[: 2 * kept]
    _, first = np.unique(sets[order], axis=0, return_index=True)
    order = order[np.sort(first)[:kept]]
    return sets[order], values[order]


def _beam(sets: Sets, values: Values, limits: Limits, width: int) -> Sets:
    """Under a budget it takes turns at the best sets, and at the best for their cost."""
    rank = np.argsort(np.argsort(-values, kind="stable"))
    if limits.costs is not None:
        cost = np.maximum(sets @ np.asarray(limits.prices()), 1e-30)
        rank = np.minimum(rank, np.argsort(np.argsort(-values / cost, kind="stable")) + 0.5)
    return sets[np.argsort(rank, kind="stable")[:width]]
