"""How the programs that users start from Python are compiled."""

import os
from functools import cache

import jax
from jax.extend.core import get_opaque_trace_state

Options = tuple[tuple[str, bool | int | str], ...]

# Our programs are hundreds of small kernels. XLA's MLIR emitters and LLVM's higher levels spend seconds on them.
_QUICK: Options = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))
# On a GPU, trying out kernels for our small products takes a third of the compile time, and gains nothing.
_UNTUNED: Options = (("xla_gpu_enable_triton_gemm", False), ("xla_gpu_autotune_level", 0))
# Where each core is a device of its own, none is free to take part of a kernel.
_ONE_THREAD: Options = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"), ("xla_cpu_multi_thread_eigen", False))


def is_outermost() -> bool:
    """Outside every JAX transformation. Inside one, the user's program is compiled as the user says."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current == get_opaque_trace_state())


def options(devices: int = 1, *, quick: bool = True) -> Options:
    """Compiling `quick`ly takes half the time, and a batch can then run a third slower."""
    lighter = _QUICK[:1] if jax.config.values["jax_disable_most_optimizations"] else _QUICK
    return accepted(lighter * quick + _UNTUNED + _ONE_THREAD * (devices >= cores()))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def accepted(wanted: Options) -> Options:
    """XLA drops options between releases, and refuses one that it does not know."""
    return tuple(option for option in wanted if _is_known(*option))


@cache
def _is_known(name: str, value: bool | int | str) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
