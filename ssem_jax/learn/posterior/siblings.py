"""Keeps a sibling from passing for a parent.

Where an edge is steep, a child shows its parent's value more exactly than the parent's own noisy reading does. It then
predicts its siblings better than their parent. Its fitted value holds no such news, so that is read in its place, as
in two-stage least squares.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import TINY, along_rows, matmul, sum_along_rows
from ssem_jax.learn.posterior.columns import Columns
from ssem_jax.learn.posterior.evidence import Evidence, PerRow

_GATE = 3.0  # deviations, past which a residual is the graph's fault and the reading stands


def observation_noise(residual: PerRow, weight: PerRow, model_noise: Float[Array, " nodes"]) -> PerRow:
    """The part of each residual that no child inherits."""
    variance = sum_along_rows(weight * residual**2) / jnp.maximum(sum_along_rows(weight), 1)
    share = jnp.maximum(1 - model_noise / (variance + TINY), 0)
    is_noise = (residual**2 < _GATE**2 * variance[:, None]) & (weight > 0)
    return jnp.where(is_noise, share[:, None] * residual, 0)


def with_fitted_sources(
    columns: Columns, evidence: Evidence, fitted: PerRow, adjacency: Bool[Array, "nodes nodes"]
) -> tuple[Columns, Evidence]:
    """The columns read `fitted` at every node but those parents of their own node that share no parent with it."""
    parents = as_float(adjacency)
    is_suspect = ~adjacency | (matmul(parents, parents.T) > 0)
    is_suspect = jnp.pad(is_suspect, ((0, 0), (0, len(evidence.inputs))))
    source = columns.terms.source
    source += along_rows(is_suspect, source) * len(evidence.sources)
    reading = replace(columns, terms=replace(columns.terms, source=source))
    return reading, evidence._replace(inputs=jnp.concatenate([evidence.inputs, fitted]))
