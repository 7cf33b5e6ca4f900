"""The loops that lanes share, against plain Python."""

import jax
import jax.numpy as jnp
import numpy as np

from ssem_jax.control import arrays, compiler, loops
from ssem_jax.control.entry import compiled


def grown(start, factor, count):
    """`start * factor**count` if that count is odd."""

    def multiplied(value):
        return loops.repeat(count, lambda step, value: jnp.where(step < count, value * factor, value), value, 8)

    return loops.when(count % 2 == 1, multiplied, start)


def test_nested_batches_and_their_derivatives():
    starts, factors, counts = np.float32([1, 2, 3]), np.float32([0.5, 1.5]), np.int32([[3, 2, 5], [0, 1, 7]])

    def batched(function):
        return jax.jit(jax.vmap(jax.vmap(function, (0, None, 0)), (None, 0, 0)))(starts, factors, counts)

    powers = counts * (counts % 2)
    values = starts * factors[:, None] ** powers
    np.testing.assert_allclose(batched(grown), values, rtol=1e-6)
    np.testing.assert_allclose(batched(jax.grad(grown, 1)), values * powers / factors[:, None], rtol=1e-6)
    np.testing.assert_allclose(
        jax.grad(lambda s: jax.vmap(grown, (0, None, 0))(s, 0.5, counts[0]).sum())(starts), values[0] / starts
    )


def test_a_count_is_shared_by_all_lanes():
    counts = np.int32([[3, 2, 5], [0, 1, 7]])
    assert jax.vmap(jax.vmap(loops.across_lanes, out_axes=None), out_axes=None)(counts) == 7


def test_a_long_row_is_summed_without_drift():
    sums = jax.jit(arrays.sum_along_rows)(np.full((3, 2**16), 0.4, np.float32))
    np.testing.assert_allclose(sums, 0.4 * 2**16, rtol=1e-6)


def test_a_compiler_option_that_xla_has_dropped_is_left_out(monkeypatch, optimised):
    assert compiler.options()
    dropped, known = ("xla_no_such_option", True), ("xla_backend_optimization_level", 1)
    assert compiler.accepted((dropped, known)) == (known,)
    monkeypatch.setattr(compiler, "_QUICK", (dropped,))
    monkeypatch.setattr(compiler, "_UNTUNED", (dropped,))
    assert compiler.options() == ()
    assert compiled(lambda x: 2 * x)(np.float32([3])) == 6


def test_only_a_program_of_its_own_takes_our_options():
    inside = []
    for transform in (jax.jit, jax.vmap, jax.jacfwd):
        transform(lambda x: (inside.append(compiler.is_outermost()), x)[1])(np.float32([1]))
    assert [compiler.is_outermost(), *inside] == [True, False, False, False]
