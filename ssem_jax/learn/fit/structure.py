"""From fitted weights to a graph: which edges are too small, and which close a loop."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssem_jax.checks import as_float
from ssem_jax.learn.fit.design import Weights
from ssem_jax.model import Basis

_GRID = 32


def grid(extent: Float[Array, "2 sources"]) -> Float[Array, "sources points"]:
    """Even steps over each source's observed range."""
    return extent[0, :, None] + (extent[1] - extent[0])[:, None] * as_float(np.linspace(0, 1, _GRID))


def relative_sizes(basis: Basis, weights: Weights, extent: Float[Array, "2 sources"]) -> Float[Array, "nodes sources"]:
    """Each edge's root mean square over its source's range, as a share of its target's range."""
    curves = jnp.einsum("ijk,kjg->ijg", weights, basis(grid(extent)), precision="highest")
    width = (extent[1] - extent[0])[: len(weights), None]
    return jnp.sqrt((curves**2).mean(2)) / jnp.where(width > 0, width, 1e-9)
