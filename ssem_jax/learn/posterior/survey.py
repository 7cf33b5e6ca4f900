"""One pass over the last graph's residuals, and what it says of new terms, of noise and of a common shock."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import TINY, matmul, sum_along_rows
from ssem_jax.control.loops import fori_loop
from ssem_jax.learn.posterior.evidence import Evidence, PerRow

PerNode = Float[Array, " nodes"]

_LEAST_PASSED = 0.1  # of the gap of a node with no children, or none could be found for it


class Survey(NamedTuple):
    """Weighted sums over the rounds.

    A node's gap is how far it lies from what the signals alone predict. It inherits a part of that from its parents.
    """

    with_atoms: Float[Array, "2 nodes sources atoms"]  # of the residual, and of the fitted value
    among_atoms: Float[Array, "2 sources atoms"]  # of each with itself, and with its source's first
    residuals: Float[Array, "nodes nodes"]
    per_node: Float[Array, "5 nodes"]  # gap times inherited; inherited, gap and fitted squared; the noise on z

    @staticmethod
    def of(evidence: Evidence, residual: PerRow, atoms: Float[Array, "sources atoms rows"]) -> "Survey":
        weight = evidence.weight
        fitted = evidence.y - evidence.direct - residual
        gap = evidence.y - evidence.predicted
        inherited = gap - residual
        per_node = jnp.stack([gap * inherited, inherited**2, gap**2, fitted**2, evidence.signal_noise])
        weighted = weight.mean(0) * atoms
        rooted = jnp.sqrt(jax.lax.stop_gradient(weight)) * residual
        return Survey(
            jnp.einsum("knr,sar->knsa", weight * jnp.stack([residual, fitted]), atoms, precision="highest"),
            sum_along_rows(jnp.stack([weighted * atoms, weighted * atoms[:, :1]])),
            matmul(rooted, rooted.T),
            sum_along_rows(weight * per_node),
        )

    def passed_on(self, adjacency: Bool[Array, "nodes nodes"]) -> PerNode:
        """The share of each node's gap that shows in its children. The rest is noise on `y`.

        Taken at its noisy value, a parent would flatten its edges. One with no children is taken to be like the rest.
        """
        shown, expected = matmul(self.per_node[:2] / (jnp.diag(self.residuals) + TINY), as_float(adjacency))
        slight = 0.02  # of a child's residuals
        usual = jnp.clip((shown.sum() + slight) / (expected.sum() + slight), _LEAST_PASSED, 1)
        return jnp.clip((shown + slight * usual) / (expected + slight), 0, 1)

    def model_noise(self, passed_on: PerNode) -> PerNode:
        """The sum of the squares of what each node passes on and did not inherit."""
        inherited, _, gap, _, on_signal = self.per_node
        return jnp.maximum(passed_on * gap - inherited - on_signal, 0)

    def promise(self, rounds: PerNode) -> Float[Array, "2 nodes sources atoms"]:
        """Roughly the log evidence that each atom would gain: as a whole edge, and as a bend of its source's."""
        with_residual, with_fitted = self.with_atoms
        with_itself, with_first = self.among_atoms
        squares = with_itself * (rounds / (rounds.mean() + TINY))[:, None, None]
        unfitted = jnp.abs(squares - with_fitted**2 / (self.per_node[3] + TINY)[:, None, None])
        slope = with_first / (with_itself[:, :1] + TINY)
        bend = squares * (1 - slope * with_first / (with_itself + TINY))
        products = jnp.stack([with_residual, with_residual - slope * with_residual[..., :1]])
        explained = products**2 / (jnp.stack([unfitted, bend]) + 1e-3 * squares + TINY)
        return explained / (2 * jnp.diag(self.residuals) / (rounds + 1) + TINY)[:, None, None]

    def shock(self) -> Float[Array, "nodes nodes"]:
        """Row `i` estimates a shock that nodes share, from the other nodes' residuals, in the units of its own.

        Its loadings are the leading eigenvector of the residuals' correlations, by power iteration.
        """
        scale = jnp.sqrt(jnp.diag(self.residuals) + TINY)
        others = ~np.eye(len(scale), dtype=bool)
        correlation = self.residuals / scale / scale[:, None] * others

        def iterate(_: Array, loading: PerNode) -> PerNode:
            loading = matmul(correlation, loading) + loading / 4  # the shift keeps it from a negative eigenvalue
            return loading * jax.lax.rsqrt((loading**2).sum() + TINY)

        return others * fori_loop(6, iterate, jnp.ones_like(scale)) / scale * scale[:, None]
