"""What the lanes of a `vmap` share, and how they take turns on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool, Shaped


@jax.custom_batching.custom_vmap
def across_lanes(count: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The largest `count`, or any true flag, among the lanes of every enclosing `vmap`.

    A loop of that length is one loop for the batch. With a length per lane, each step would copy all that it carries.
    """
    return count


across_lanes.def_vmap(lambda _, batched, count: (across_lanes(count.max(0) if batched[0] else count), False))


def take_turns() -> bool:
    """XLA's CPU backend does not vectorise reads at an index per lane, and a batch of refits falls out of its cache."""
    return jax.default_backend() == "cpu"


def in_turn(step_all: Callable[..., list[Array]], test: Any, step: Any) -> Callable[..., list[Array]]:
    """`step_all` runs the jaxpr `step` if the jaxpr `test` holds. Under `vmap`, the lanes that ask now take turns."""

    def by_lane(size: int, batched: Any, *arrays: list[Array]) -> Any:
        axes = [[0 if each else None for each in part] for part in batched]
        ask = jax.vmap(
            lambda known, leaves: (bound(test, known)(leaves)[0], leaves), (axes[0], axes[2]), axis_size=size
        )
        asks, leaves = ask(arrays[0], arrays[2])
        return _serving(step, batched[1])(asks, arrays[1], leaves), [True] * len(leaves)

    once = jax.custom_batching.custom_vmap(step_all)
    once.def_vmap(by_lane)
    return once if take_turns() else step_all


def _serving(jaxpr: Any, per_lane: list[bool]) -> Callable[..., list[Array]]:
    """One step for each lane that asks for it. Lanes lie along a first axis, which a `vmap` lengthens."""

    @jax.custom_batching.custom_vmap
    def run(asks: Bool[Array, " lanes"], constants: list[Array], leaves: list[Array]) -> list[Array]:
        def serve(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            lane = jnp.argmax(carry[0])
            own = [constant[lane] if has else constant for constant, has in zip(constants, per_lane, strict=True)]
            changed = bound(jaxpr, own)([leaf[lane] for leaf in carry[1]])
            write = partial(jax.lax.dynamic_update_index_in_dim, index=lane, axis=0)
            return carry[0] & (jnp.arange(len(asks)) != lane), list(map(write, carry[1], changed))

        return jax.lax.while_loop(lambda carry: carry[0].any(), serve, (asks, leaves))[1]

    @run.def_vmap
    def lengthened(size: int, batched: Any, asks: Array, constants: list[Array], leaves: list[Array]) -> Any:
        lanes = asks.shape[-1]

        def merged(array: Array, outer: bool, inner: bool = True) -> Array:
            if not (outer or inner):
                return array
            shape = array.shape[outer + inner :]
            array = array.reshape(size if outer else 1, lanes if inner else 1, *shape)
            return jnp.broadcast_to(array, (size, lanes, *shape)).reshape(size * lanes, *shape)

        wider = _serving(jaxpr, [outer or inner for outer, inner in zip(batched[1], per_lane, strict=True)])
        constants = list(map(merged, constants, batched[1], per_lane))
        leaves = wider(merged(asks, batched[0]), constants, list(map(merged, leaves, batched[2])))
        return [leaf.reshape(size, lanes, *leaf.shape[1:]) for leaf in leaves], [True] * len(leaves)

    return run


def bound(jaxpr: Any, constants: list[Array]) -> Callable[[list[Array]], list[Array]]:
    return lambda leaves: jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*leaves)
