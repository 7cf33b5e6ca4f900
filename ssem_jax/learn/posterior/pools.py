"""A node's pool: the weighted maximum or the weighted sum of a few sources, whichever a curve of fits better."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssem_jax.control.loops import fori_loop
from ssem_jax.model.shapes import as_shape

CURVES = tuple(map(as_shape, ("linear", "tanh", "quadratic")))
_STEPS = 8
_KEPT = 12.0  # the square of the deviations from zero at which a source stays in the pool


class Pool(NamedTuple):
    weight: Float[Array, " members"]  # 0 for a source that is left out
    is_maximum: Bool[Array, ""]


def fit_pool(u: Float[Array, "members rows"], target: Float[Array, " rows"], weight: Float[Array, " rows"]) -> Pool:
    """By damped Gauss-Newton steps. For a maximum they are those of Magnani and Boyd (2009). All have about unit size."""
    members = len(u)
    size = members + len(CURVES)

    def fit(is_maximum: Array) -> tuple[Array, Array]:
        def step(index: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            parameters, kept, _ = found
            pooled = parameters[:members, None] * u
            largest = jnp.where(kept[:members, None], pooled, -jnp.inf).max(0)
            counts = kept[:members, None] & ((pooled >= largest) | ~is_maximum)
            pool = (counts * pooled).sum(0)
            bent = jnp.tanh(pool)
            line, bend, square = parameters[members:]
            slope = line + bend * (1 - bent**2) + 2 * square * pool
            residual = target - line * pool - bend * bent - square * pool**2
            jacobian = jnp.concatenate([counts * u * slope, jnp.stack([pool, bent, pool**2]) * ~is_maximum])
            rows = jnp.concatenate([jacobian, residual[None]])
            gram = jnp.matmul(rows * weight, rows.T, precision="highest")
            variance = gram[-1, -1] / (weight.sum() + 1) + 1e-6
            damping = variance * np.where(np.arange(size) < members, 4.0, 30.0) + 1e-4 * jnp.diag(gram)[:-1]
            inverse = _inverse(gram[:-1, :-1] + jnp.diag(damping))
            parameters += (inverse * gram[-1, :-1]).sum(1)
            # Given the curve, since the pool's scale can be traded against it.
            is_clear = parameters**2 * jnp.diag(gram)[:-1] > _KEPT * variance
            kept &= is_clear | (index < _STEPS // 2)
            return jnp.where(kept | (np.arange(size) >= members), parameters, 0), kept, gram[-1, -1]

        curve = jnp.where(is_maximum, np.array([1.0, 0, 0]), np.array([0.3, 0.7, 0]))
        first = jnp.concatenate([jnp.full(members, 0.4 + 0.4 * is_maximum), curve]).astype(u.dtype)
        parameters, _, squares = fori_loop(_STEPS, step, (first, jnp.ones(size, bool), jnp.zeros((), u.dtype)))
        return parameters[:members], squares

    weights, squares = jax.vmap(fit)(jnp.array([False, True]))
    is_maximum = ~(squares[0] < squares[1])
    return Pool(jnp.nan_to_num(jnp.where(is_maximum, weights[1], weights[0]), posinf=0, neginf=0), is_maximum)


def _inverse(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    from ssem_jax.learn.posterior.selection import sweep

    return -fori_loop(len(matrix), lambda index, swept: sweep(swept, index, True), matrix)
