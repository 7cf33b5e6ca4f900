"""Branches and loops that keep the lanes of a `vmap` in step, and work under `grad` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Shaped

from ssem_jax.control.arrays import either
from ssem_jax.control.entry import varying

State = TypeVar("State")
Test = Callable[[State], Bool[Array, ""]]


@jax.custom_batching.custom_vmap
def across_lanes(count: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The largest `count`, or any true flag, among the lanes of every enclosing `vmap`.

    With a flag per lane, a `cond` would run both branches, and each step of a loop would copy all that it carries.
    """
    return count


across_lanes.def_vmap(lambda _, batched, count: (across_lanes(count.max(0) if batched[0] else count), False))


@jax.custom_batching.custom_vmap
def _own(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """A lane's `flag`, given that some lane's is true. Without lanes it is a constant, which costs no kernel."""
    return jnp.ones((), bool)


_own.def_vmap(lambda _, batched, flag: (flag, True) if batched[0] else (_own(flag), False))


def when(flag: Bool[Array, ""], change: Callable[[State], State], state: State) -> State:
    """`change(state)` if `flag`, else `state`. Under `vmap` it runs only when some lane asks."""

    def for_those_that_ask(state: State) -> State:
        return varying(either(_own(flag), change(state), state))

    return jax.lax.cond(across_lanes(flag), for_those_that_ask, lambda state: state, varying(state))


def loop(proceed: Test[State], body: Callable[[State], State], state: State, most: int) -> State:
    """`body` while any lane would `proceed`, which must end within `most` steps. It has a reverse derivative.

    In a lane that has finished, `body` must change nothing.
    """
    state = varying(state)
    # A custom derivative must be handed the arrays that the functions close over.
    test = eqx.filter_closure_convert(lambda state: across_lanes(proceed(state)), state)
    step = eqx.filter_closure_convert(lambda state: varying(body(state)), state)
    return _bounded_loop((test, step, state), most=most)


def repeat(count: Int[Array, ""], body: Callable[[Int[Array, ""], State], State], state: State, most: int) -> State:
    """`lax.fori_loop` to the largest `count` of any lane. Past a lane's own count, `body` must change nothing."""
    steps = across_lanes(count)

    def counted(carry: tuple[Array, State]) -> tuple[Array, State]:
        step, state = carry
        return step + 1, body(step, state)

    return loop(lambda carry: carry[0] < steps, counted, (jnp.int32(0), state), most)[1]


def scan(body: Callable[[State, Any], tuple[State, Any]], state: State, xs: Any = None, **options: Any) -> Any:
    return jax.lax.scan(lambda *step: varying(body(*step)), varying(state), xs, **options)


def fori_loop(count: Any, body: Callable[[Int[Array, ""], State], State], state: State, **options: Any) -> State:
    return jax.lax.fori_loop(0, count, lambda *step: varying(body(*step)), varying(state), **options)


def while_loop(proceed: Test[State], body: Callable[[State], State], state: State) -> State:
    return jax.lax.while_loop(proceed, lambda state: varying(body(state)), varying(state))


@eqx.filter_custom_jvp
def _bounded_loop(parts: tuple[Test[State], Callable[[State], State], State], *, most: int) -> State:
    test, step, state = parts
    return jax.lax.while_loop(lambda state: test(state), lambda state: step(state), state)


@_bounded_loop.def_jvp
def _bounded_loop_jvp(primals: Any, tangents: Any, *, most: int) -> Any:
    """A `while_loop` cannot be run backwards, but a scan that skips its spare steps can."""

    def scanned(parts: tuple[Test[State], Callable[[State], State], State]) -> State:
        test, step, start = parts

        @jax.checkpoint
        def step_or_skip(state: State, _: None) -> tuple[State, None]:
            return jax.lax.cond(test(state), lambda: step(state), lambda: state), None

        return jax.lax.scan(step_or_skip, start, length=most)[0]

    return eqx.filter_jvp(scanned, primals, tangents)
