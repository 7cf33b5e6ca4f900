"""A node's pool: the weighted maximum of a few sources, or a curve of their weighted sum, whichever fits better."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssem_jax.control.arrays import matmul
from ssem_jax.control.loops import fori_loop
from ssem_jax.learn.posterior.selection import sweep
from ssem_jax.model.shapes import as_shape

PerMember = Float[Array, " members"]

CURVES = tuple(map(as_shape, ("linear", "tanh", "quadratic")))
_STEPS = 6
_CLEAR = 12.0  # the square of the deviations from zero at which a source stays in the pool


class Pool(NamedTuple):
    weight: PerMember  # 0 for a source that is left out
    is_maximum: Bool[Array, ""]


def fit_pool(u: Float[Array, "members rows"], target: Float[Array, " rows"], weight: Float[Array, " rows"]) -> Pool:
    """The sum by damped Gauss-Newton steps, and the maximum by those of Magnani and Boyd (2009). Sizes are about 1."""
    members = len(u)
    rounds = weight.sum() + 1
    is_member = np.arange(members + len(CURVES)) < members

    def step(index: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A weight that has been set to zero stays there."""
        in_maximum, in_sum, _ = found
        may_drop = index >= _STEPS // 2

        edges = jnp.where(in_maximum[:, None] != 0, in_maximum[:, None] * u, -jnp.inf)
        largest = edges.max(0)
        winning = jnp.where((edges >= largest) & (edges > -jnp.inf), u, 0)
        missed = target - jnp.where(largest > -jnp.inf, largest, 0)
        runner_up = jnp.where(edges < largest, edges, -jnp.inf).max(0)
        margin = jnp.where(winning != 0, largest - jnp.where(runner_up > -jnp.inf, runner_up, 0), 0)
        saved = margin * (margin + 2 * missed)
        sums = matmul(jnp.concatenate([winning * missed, winning**2, saved, missed[None] ** 2]), weight)
        slope, curvature, saved, squares = jnp.split(sums, members * np.arange(1, 4))
        in_maximum += slope / (curvature + 1e-3)
        in_maximum *= ~may_drop | (saved > _CLEAR * squares / rounds)

        pool = (in_sum[:members, None] * u).sum(0)
        curves = jnp.stack([curve.function(pool) for curve in CURVES])
        line, bend, square = in_sum[members:]
        steepness = line + bend * (1 - curves[1] ** 2) + 2 * square * pool
        residual = target - line * curves[0] - bend * curves[1] - square * curves[2]
        rows = jnp.concatenate([(in_sum[:members, None] != 0) * u * steepness, curves, residual[None]])
        gram = matmul(rows * weight, rows.T)
        variance = gram[-1, -1] / rounds + 1e-6
        damping = variance * np.append(np.where(is_member, 4, 30), 0).astype(u.dtype) + 1e-4 * jnp.diag(gram)
        solved = fori_loop(len(in_sum), lambda column, swept: sweep(swept, column, True), gram + jnp.diag(damping))
        in_sum += solved[-1, :-1]
        in_sum *= ~(may_drop & is_member) | (in_sum**2 * jnp.diag(gram)[:-1] > _CLEAR * variance)
        return in_maximum, in_sum, ~(gram[-1, -1] < squares[0])

    start = jnp.full(members, 0.8), jnp.array([0.4] * members + [0.3, 0.7, 0]), jnp.bool(False)
    in_maximum, in_sum, is_maximum = fori_loop(_STEPS, step, start)
    return Pool(jnp.nan_to_num(jnp.where(is_maximum, in_maximum, in_sum[:members]), posinf=0, neginf=0), is_maximum)
