"""What an expert knows of the graph beforehand."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssem_jax.checks import floats, is_traced
from ssem_jax.errors import InputError


class Expert(eqx.Module):
    """Knowledge of edges. In every matrix, `[i, j]` is the edge from `j` into `i`.

    Args:
        required: edges that exist.
        forbidden: edges that do not.
        sign: 1 or -1 where an edge's weights cannot be negative or positive; 0 where that is unknown.
        start: starting values, `[i, j, k]` for function `k` of the basis; 0 where there is none.
    """

    required: Bool[Array, "nodes nodes"]
    forbidden: Bool[Array, "nodes nodes"]
    sign: Float[Array, "nodes nodes"]
    start: Float[Array, "nodes nodes size"] | None

    def __init__(
        self, n_nodes: int, *, required: Any = False, forbidden: Any = False, sign: Any = 0, start: Any = None
    ) -> None:
        pairs = (n_nodes, n_nodes)
        self.required = floats("required", required, shape=pairs) != 0
        self.forbidden = floats("forbidden", forbidden, shape=pairs) != 0
        self.sign = jnp.sign(floats("sign", sign, shape=pairs))
        self.start = None if start is None else floats("start", start)
        if self.start is not None and (self.start.ndim != 3 or self.start.shape[:2] != pairs):
            raise InputError(f"start must have shape ({n_nodes}, {n_nodes}, size of the basis)")
        if not is_traced(self.required, self.forbidden) and (self.required & self.forbidden).any():
            target, source = np.argwhere(self.required & self.forbidden)[0]
            raise InputError(f"the edge from node {source} to node {target} is both required and forbidden")
