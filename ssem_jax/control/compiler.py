"""How the programs that users start from Python are compiled."""

from functools import cache

import jax
from jax.extend.core import find_top_trace, take_current_trace

Options = tuple[tuple[str, bool | int], ...]

# Our programs are hundreds of small kernels. XLA's MLIR emitters and LLVM's higher levels spend seconds on them.
_QUICK: Options = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))


def is_outermost() -> bool:
    """Outside every JAX transformation. Inside one, the user's program is compiled as the user says."""
    with take_current_trace() as current:
        return current is find_top_trace(())


def options() -> Options:
    if jax.default_backend() != "cpu":
        return ()
    return _accepted(_QUICK[:1] if jax.config.values["jax_disable_most_optimizations"] else _QUICK)


@cache
def _accepted(wanted: Options) -> Options:
    """XLA drops options between releases, and refuses one that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options=dict(wanted)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return ()
    return wanted
