"""Tests by near replicates: rounds that are alike should not have residuals that are alike."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import at, fixed_uniform, matmul
from ssem_jax.learn.posterior.denoise import weighted_mean

_DEVIATIONS = 4.0  # of a statistic: it is worked out for every node, and many times in a run
_LEAST_MISFIT = 0.01  # of a node's size; a fit through noisy parents is never exact


def node_misfit(
    inputs: Float[Array, "nodes inputs rows"], residual: Float[Array, "nodes rows"], counted: Bool[Array, "nodes rows"]
) -> Float[Array, " nodes"]:
    """The root mean square of what its inputs could explain of each node's residual; 0 if chance explains it."""
    places = jnp.arange(residual.shape[1])
    ours, theirs = as_float(1e-4 * fixed_uniform(2, len(places)))  # or equal rounds would all choose the same
    apart = jnp.where(places[:, None] == places, jnp.inf, jnp.abs(ours[:, None] - theirs))

    def of_node(node: tuple[Array, Array, Array]) -> Array:
        inputs, residual, counted = node
        distance = jnp.where(counted, (inputs**2).sum(0), jnp.inf) - 2 * matmul(inputs.T, inputs) + apart
        # Two minima vectorise, and `argmin` does not.
        nearest = jnp.where(distance <= distance.min(1, keepdims=True), as_float(places), places[-1]).min(1).astype(int)
        product = jnp.where(counted & at(counted, nearest), residual * at(residual, nearest), 0)
        # Two rounds are often each other's nearest, so that their product counts twice.
        deviation = jnp.sqrt((product**2 * (1 + (at(nearest, nearest) == places))).sum())
        variance = product.sum() / jnp.maximum(counted.sum(), 1)
        is_clear = (product.sum() > _DEVIATIONS * deviation) & (variance > _LEAST_MISFIT**2)
        return jnp.where(is_clear, jnp.sqrt(jnp.abs(variance)), 0)

    return jax.lax.map(of_node, (inputs, residual, counted))


def depends_on_choice(
    values: Float[Array, "series rows"], x: Float[Array, "arms rows"], counted: Bool[Array, " rows"]
) -> Bool[Array, ""]:
    """Whether some series, which may have gaps, go with the arms that were chosen: a pooled score test."""
    scores, x = _standard_scores(values, counted), _centred(x, counted)
    terms = matmul(scores.T, scores) * matmul(x.T, x) * (1 - jnp.eye(len(counted)))
    return terms.sum() > _DEVIATIONS * jnp.sqrt(2 * (terms**2).sum())


def are_correlated(values: Float[Array, "series rows"], counted: Bool[Array, " rows"]) -> Bool[Array, ""]:
    """Whether some series, which may have gaps, move together: the squared correlations of all pairs, pooled."""
    scores = _standard_scores(values, counted)
    second, fourth = (matmul(scores**power, scores.T**power) for power in (1, 2))
    others = ~jnp.eye(len(scores), dtype=bool) & (fourth > 0)
    excess = jnp.where(others, second**2 / jnp.where(others, fourth, 1) - 1, 0).sum() / 2
    return excess > _DEVIATIONS * jnp.sqrt(others.sum() + 2 * _DEVIATIONS)


def _centred(table: Float[Array, "series rows"], counted: Bool[Array, " rows"]) -> Float[Array, "series rows"]:
    seen = counted & jnp.isfinite(table)
    return jnp.where(seen, table - weighted_mean(jnp.where(seen, table, 0), seen)[:, None], 0)


def _standard_scores(table: Float[Array, "series rows"], counted: Bool[Array, " rows"]) -> Float[Array, "series rows"]:
    centred = _centred(table, counted)
    return centred * jax.lax.rsqrt(weighted_mean(centred**2, centred != 0) + 1e-30)[:, None]
