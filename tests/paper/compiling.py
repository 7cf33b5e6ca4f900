"""Nearly all the time of these tests is compilation, so they ask XLA to skip its optimisations."""

import equinox as eqx

from ssem_jax.control.compiler import accepted

WANTED = (
    ("xla_backend_optimization_level", 0),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_use_fusion_emitters", False),
)


def quick(function):
    return eqx.filter_jit(function, compiler_options=dict(accepted(WANTED)))


def run(function, *arguments):
    return quick(function)(*arguments)
