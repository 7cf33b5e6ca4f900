"""Tests of what the model takes for granted: that no residual goes with the choice, and no signal with another."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssem_jax.control.arrays import TINY, matmul, sum_along_rows
from ssem_jax.learn.posterior.prior import UNLIKELY

_TIED = 0.3  # if any pairs are tied, the share that are
_NEGLIGIBLE = 0.04  # of a node's size: no curve is fitted better than this


class Residuals(NamedTuple):
    value: Float[Array, "channels rows"]
    weight: Float[Array, "channels rows"]


class Findings(NamedTuple):
    """The log odds of each fault."""

    past_graph: Float[Array, ""]  # a choice moves a node, and not through its parents
    crowding: Float[Array, ""]  # an arm's signal changes with the set
    correlation: Float[Array, ""]  # the arms' signals move together
    node_misfit: Float[Array, " nodes"]  # where the first is clear, the largest effect of one arm on the residual


def check_model(x: Float[Array, "arms rows"], signals: Residuals, nodes: Residuals, choose: int) -> Findings:
    """Bayes factors, summed over pairs, for a slope that is either 0 or normal. Nodes are in units of their size."""
    arms = len(x)
    weight = jnp.concatenate([signals.weight, nodes.weight])
    value = jnp.where(weight > 0, jnp.concatenate([signals.value, nodes.value]), 0)
    rounds = sum_along_rows(weight)[:, None] + TINY
    value -= sum_along_rows(weight * value)[:, None] / rounds
    floor = np.where(np.arange(len(value)) < arms, TINY, _NEGLIGIBLE**2).astype(value.dtype)[:, None]
    deviation = jnp.sqrt(sum_along_rows(weight * value**2)[:, None] / rounds + floor)
    scores = weight * value / deviation

    causes = jnp.concatenate([x, scores[:arms]])
    products = matmul(scores, causes.T)
    sums, squares = jnp.split(matmul(weight, jnp.concatenate([causes, causes**2]).T), 2, 1)
    # The prior of a slope is such that a whole set moves a residual by about its deviation.
    precision = choose + jnp.maximum(squares - sums**2 / rounds, 0)
    slope = products / precision
    log_factor = jnp.logaddexp(np.log1p(-_TIED), np.log(_TIED) + (slope * products - jnp.log(precision / choose)) / 2)

    by_node = log_factor[arms:, :arms].sum(1)
    past_graph = jnp.maximum(by_node.sum(), by_node.max() - np.log(len(by_node))) + UNLIKELY
    effect = jnp.abs(slope[arms:, :arms]).max(1) * deviation[arms:, 0]
    return Findings(
        past_graph=past_graph,
        crowding=log_factor[:arms, :arms].sum() + UNLIKELY,
        correlation=(log_factor[:arms, arms:] * np.tri(arms, k=-1, dtype=bool)).sum() + UNLIKELY,
        node_misfit=jnp.where((past_graph > 0) & (by_node > 0), effect, 0),
    )
