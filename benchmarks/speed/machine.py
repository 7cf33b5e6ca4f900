"""How close the two hot kernels come to this machine's limits."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp

import ssem_jax as ssem
from benchmarks.speed.timing import Line, seed, typical

_POINTS, _REPEATS = 256, 500


def kernels(problem: ssem.Problem, quick: bool) -> Iterator[Line]:
    matrix, vector = jnp.ones((2048, 2048)), jnp.ones((1 << 15, 2048))
    flops = 2 * 2048**3 / typical(jax.jit(lambda a: a @ a), matrix)
    bandwidth = vector.nbytes / typical(jax.jit(jnp.matmul), vector, matrix[0])
    yield Line("This machine: a large float32 matrix product", f"{flops / 1e9:.0f} GFLOP/s")
    yield Line("This machine: a large matrix-vector product", f"{bandwidth / 1e9:.0f} GB/s")

    x, graph = jnp.asarray(problem.task.limits.super_arms()), problem.model.graph
    seconds = typical(jax.jit(lambda *given: ssem.Quadrature(_POINTS)(*given)), problem.model, x, repeats=30)
    # A term is a multiply and an add after its shape, and the sine's series is 19 operations more.
    sines = int((graph.live & (graph.terms.shape == 1)).sum())
    share = len(x) * _POINTS * (2 * graph.n_nodes + 2 * int(graph.count) + 19 * sines) / seconds / flops
    what = f"Quadrature, {len(x)} sets at {_POINTS} points, in {seconds * 1e3:.2f} ms: share of the FLOP rate"
    yield Line(what, f"{share:.1%}")

    agent = ssem.ssem_ucb_jo(10, 6, **problem.task.told())
    state = ssem.advance(agent, problem, ssem.start(seed(), agent, problem), rounds=200)[0].agent
    prepared, belief = state.policy.cache.prepared, agent.policy._belief(agent.situation(state))

    @jax.jit
    def repeated(prepared: object, radii: jax.Array) -> jax.Array:
        return jax.lax.map(lambda radius: agent.policy.internal(prepared, replace(belief, radius=radius))[1], radii)

    seconds = typical(repeated, prepared, belief.radius * jnp.linspace(1, 2, _REPEATS)[:, None]) / _REPEATS
    read = prepared.stored.coefficients[0].nbytes
    share = read / seconds / bandwidth
    what = f"JO's bound, {read / 1e3:.0f} kB of coefficients, in {seconds * 1e6:.1f} µs: share of the bandwidth"
    yield Line(what, f"{share:.0%}")
