"""Loops that keep the lanes of a `vmap` in step, and work under `grad` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ssem_jax.control.arrays import either
from ssem_jax.control.entry import varying
from ssem_jax.control.lanes import across_lanes, bound, in_turn

State = TypeVar("State")


def loop(proceed: Callable[[State], Bool[Array, ""]], body: Callable[[State], State], state: State, most: int) -> State:
    """`lax.while_loop` for at most `most` steps. Its derivative is a scan of that length, so reverse mode works."""
    leaves, structure = jax.tree.flatten(varying(state))
    test, step = (
        jax.make_jaxpr(lambda *leaves, part=part: varying(part(jax.tree.unflatten(structure, leaves))))(*leaves)
        for part in (proceed, body)
    )
    arrays = test.consts, step.consts, leaves
    return jax.tree.unflatten(structure, _loop(arrays, jaxprs=(test.jaxpr, step.jaxpr), most=most))


def repeat(count: Int[Array, ""], body: Callable[[Int[Array, ""], State], State], state: State, most: int) -> State:
    """`lax.fori_loop` to the largest `count` of any lane. Past a lane's own count, `body` must change nothing."""
    steps = across_lanes(count)
    return loop(lambda c: c[0] < steps, lambda c: (c[0] + 1, body(*c)), (jnp.int32(0), state), most)[1]


def when(flag: Bool[Array, ""], change: Callable[[State], State], state: State) -> State:
    """`change(state)` if `flag`, else `state`. Unlike a `cond` under vmap, it runs only when some lane asks."""
    return loop(lambda c: c[0], lambda c: (jnp.zeros((), bool), change(c[1])), (flag, state), 1)[1]


def scan(body: Callable[[State, Any], tuple[State, Any]], state: State, xs: Any = None, **options: Any) -> Any:
    return jax.lax.scan(lambda *step: varying(body(*step)), varying(state), xs, **options)


def fori_loop(count: Any, body: Callable[[Int[Array, ""], State], State], state: State) -> State:
    return jax.lax.fori_loop(0, count, lambda *step: varying(body(*step)), varying(state))


def while_loop(proceed: Callable[[State], Bool[Array, ""]], body: Callable[[State], State], state: State) -> State:
    return jax.lax.while_loop(proceed, lambda state: varying(body(state)), varying(state))


@eqx.filter_custom_jvp
def _loop(arrays: tuple[list[Array], ...], *, jaxprs: tuple[Any, Any], most: int) -> list[Array]:
    def plain(*arrays: list[Array]) -> list[Array]:
        test, step = map(bound, jaxprs, arrays)
        return jax.lax.while_loop(lambda leaves: test(leaves)[0], step, arrays[2])

    return (in_turn(plain, *jaxprs) if most == 1 else plain)(*arrays)


@_loop.def_jvp
def _loop_jvp(primals: Any, tangents: Any, *, jaxprs: tuple[Any, Any], most: int) -> Any:
    def scanned(arrays: tuple[list[Array], ...]) -> list[Array]:
        @jax.checkpoint
        def guarded(leaves: list[Array], _: None) -> tuple[list[Array], None]:
            goes_on = bound(jaxprs[0], arrays[0])(leaves)[0]

            def step() -> list[Array]:
                # A lane that has finished must not be handed the derivative of a step too many, which may be NaN.
                constants, state = either(goes_on, (arrays[1], leaves), jax.lax.stop_gradient((arrays[1], leaves)))
                return either(goes_on, bound(jaxprs[1], constants)(state), leaves)

            return jax.lax.cond(across_lanes(goes_on), step, lambda: leaves), None

        return jax.lax.scan(guarded, arrays[2], length=most)[0]

    return eqx.filter_jvp(scanned, primals, tangents)
