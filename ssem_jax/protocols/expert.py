"""What an expert knows of the graph beforehand."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ssem_jax.checks import as_array, as_float, floats, is_traced, namespace
from ssem_jax.errors import InputError


class Expert(eqx.Module):
    """Knowledge of edges. In every matrix, `[i, j]` is the edge from `j` into `i`.

    Args:
        required: edges that exist. A number between 0 and 1 is the edge's prior probability; 0 says nothing.
        forbidden: edges that do not.
        sign: 1 or -1 where an edge's weights cannot be negative or positive; 0 where that is unknown.
        start: starting values, `[i, j, k]` for function `k` of the basis; 0 where there is none.
    """

    required: Bool[Array, "nodes nodes"]
    forbidden: Bool[Array, "nodes nodes"]
    probability: Float[Array, "nodes nodes"]  # of the edges that are neither; 0 where none was given
    sign: Float[Array, "nodes nodes"]
    start: Float[Array, "nodes nodes size"] | None

    def __init__(
        self, n_nodes: int, *, required: Any = False, forbidden: Any = False, sign: Any = 0, start: Any = None
    ) -> None:
        pairs = (n_nodes, n_nodes)
        given = {"required": required, "forbidden": forbidden, "sign": sign}
        matrices = [floats(name, value, shape=pairs) for name, value in given.items()]
        xp = namespace(matrices)
        required, forbidden, sign = map(xp.asarray, matrices)
        if not is_traced(forbidden) and ((forbidden > 0) & (forbidden < 1)).any():
            raise InputError("forbidden is true or false; give an unlikely edge a small probability in required")
        is_probable = (required > 0) & (required < 1)
        self.probability = as_float(xp.where(is_probable, required, 0))
        self.required = as_array((required != 0) & ~is_probable)
        self.forbidden = as_array(forbidden != 0)
        self.sign = as_float(xp.sign(sign))
        self.start = None if start is None else floats("start", start)
        if self.start is not None and (self.start.ndim != 3 or self.start.shape[:2] != pairs):
            raise InputError(f"start must have shape ({n_nodes}, {n_nodes}, size of the basis)")
        if not is_traced(required, forbidden) and (clash := (required != 0) & (forbidden != 0)).any():
            target, source = np.argwhere(clash)[0]
            raise InputError(f"the edge from node {source} to node {target} is both required and forbidden")

    @property
    def likely(self) -> Bool[Array, "nodes nodes"]:
        """What a fit that has no prior odds takes as required."""
        return self.required | (self.probability > 0.5)
