"""The per-arm fit of SSEM-UCB, and the assembly of one model from its columns."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.loops import scan
from ssem_jax.learn.fit.design import Design, Weights
from ssem_jax.learn.fit.joint import JointFit
from ssem_jax.learn.fit.structure import grid, relative_sizes
from ssem_jax.learn.fit.sums import Statistics
from ssem_jax.model.graph import ancestors


class PerArmFit(JointFit):
    """One fit per arm, on the rounds that selected it. `order` lists parents first; by default a joint fit says."""

    order: Int[Array, " nodes"] | None = None

    def subsets(self, x: Bool[Array, "arms rows"]) -> Bool[Array, "subsets rows"]:
        return jnp.concatenate([jnp.ones_like(x[:1]), x])

    def __call__(
        self, design: Design, data: Statistics, allowed: Bool[Array, "nodes nodes"], extent: Float[Array, "2 nodes"]
    ) -> Weights:
        order = self.order
        if order is None:
            joint = self.on(design, data[0], allowed, extent, cycles=False)
            order = jnp.argsort(ancestors((joint != 0).any(2) | design.required()).sum(1))
        place = jnp.argsort(order)
        allowed &= place[:, None] > place
        # The order rules loops out, so these fits need not look for any.
        fits = jax.lax.map(lambda folds: self.on(design, folds, allowed, extent, cycles=True), data[1:])
        return assemble(design, fits, order, allowed, extent, self.threshold)


def assemble(
    design: Design,
    fits: Float[Array, "nodes nodes nodes size"],
    order: Int[Array, " nodes"],
    allowed: Bool[Array, "nodes nodes"],
    extent: Float[Array, "2 nodes"],
    threshold: Float[Array, ""],
) -> Weights:
    """Column `o` is what arm `o` alone does under `fits[o]`, less what the later columns already pass on.

    Each column is projected on the basis at once; left as a formula it would nest all the later ones.
    """
    basis, nodes, points = design.basis, design.n_nodes, grid(extent)

    def add_column(weights: Weights, arm: Array) -> tuple[Weights, None]:
        alone = jnp.zeros_like(points).at[arm].set(points[arm])

        def substitute(u: Array, node: Array) -> tuple[Array, None]:
            return u.at[node].add(design.incoming(fits[arm, node][None], u)[0]), None

        response = scan(substitute, alone, order)[0]
        direct = response - alone - design.incoming(weights, response)
        features = basis(points[arm]).T
        scale = jnp.maximum(jnp.abs(features).max(0), 1e-20)
        column = jnp.linalg.lstsq(features / scale, jnp.nan_to_num(direct.T))[0].T / scale
        weights = weights.at[:, arm].set(jnp.where(column * design.sign()[:, arm, None] < 0, 0, column))
        kept = allowed & (design.required() | (relative_sizes(basis, weights, extent) > threshold))
        return jnp.where(kept[..., None], weights, 0), None

    return scan(add_column, jnp.zeros((nodes, nodes, basis.size)), order, reverse=True)[0]
