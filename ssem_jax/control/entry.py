"""Where a user's JAX program calls ours."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from ssem_jax.control import compiler
from ssem_jax.control.garbage import collecting_rarely

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

_sharded_axes: ContextVar[frozenset[str]] = ContextVar("sharded_axes")


def entry_point(function: Function) -> Function:
    """For calls from a user's program. They broadcast whatever its rank promotion setting is, and under `shard_map`
    every result varies as the arguments do, so that a fresh state has the type of an updated one."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        outer = _sharded_axes.set(frozenset().union(*map(_axes_of, jax.tree.leaves((arguments, options)))))
        try:
            arguments, options = varying((arguments, options))
            with jax.numpy_rank_promotion("allow"):
                return varying(function(*arguments, **options))
        finally:
            _sharded_axes.reset(outer)

    return cast(Function, call)


def compiled(function: Function) -> Function:
    """An `entry_point` under `jit`, which takes our compiler options where it is a program of its own."""
    inner = entry_point(function)
    jitted = cache(lambda options: eqx.filter_jit(inner, compiler_options=dict(options)))  # type: ignore[call-overload]

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not compiler.is_outermost():
            return jitted(())(*arguments, **keywords)
        with collecting_rarely():
            return jitted(compiler.options())(*arguments, **keywords)

    call.lower = lambda *arguments, **keywords: jitted(compiler.options()).lower(*arguments, **keywords)  # type: ignore[attr-defined]
    return cast(Function, call)


def _axes_of(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.Array) else frozenset()


def varying(tree: State) -> State:
    """`shard_map` checks that a loop's carry varies over the same mesh axes at its start as at its end."""
    axes = _sharded_axes.get(frozenset(jax.sharding.get_abstract_mesh().manual_axes))

    def widened(leaf: Any) -> Any:
        missing = tuple(axes - _axes_of(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing and eqx.is_array(leaf) else leaf

    return jax.tree.map(widened, tree) if axes else tree
