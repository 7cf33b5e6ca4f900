"""The joint fit: one regression per node over all rounds."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssem_jax.checks import plain
from ssem_jax.control.loops import loop
from ssem_jax.learn.fit.design import Design, Weights
from ssem_jax.learn.fit.penalties import Penalty
from ssem_jax.learn.fit.regression import Estimate, Regression, shifted
from ssem_jax.learn.fit.strength import Strength
from ssem_jax.learn.fit.structure import relative_sizes
from ssem_jax.learn.fit.sums import Statistics
from ssem_jax.model.graph import weakest_in_a_loop

_MOST_PASSES = 4
# Noise on a parent's y lends its neighbours small edges that are significant, yet explain little of the residuals.
_FAINT_EVIDENCE, _FAINT_THRESHOLDS = 0.15, 4


class JointFit(eqx.Module):
    """Drops edges below `threshold` of their target's range and, without `cycles`, the weakest of each loop."""

    penalty: Penalty
    strength: Strength
    threshold: Float[Array, ""]
    cycles: bool = eqx.field(static=True, converter=plain)

    def subsets(self, x: Bool[Array, "arms rows"]) -> Bool[Array, "subsets rows"]:
        """The sets of rounds that need statistics of their own. The first holds every round."""
        return jnp.ones_like(x[:1])

    def __call__(
        self, design: Design, data: Statistics, allowed: Bool[Array, "nodes sources"], extent: Float[Array, "2 sources"]
    ) -> Weights:
        """`data` has the axes subsets, folds and nodes."""
        return self.on(design, data[0], allowed, extent, cycles=self.cycles)

    def on(
        self, design: Design, folds: Statistics, allowed: Bool[Array, "nodes sources"], extent: Array, *, cycles: bool
    ) -> Weights:
        """Fit one subset of rounds; then fit again without the edges that were dropped, until none is."""
        nodes, start, required = design.n_nodes, design.start(), design.required()
        pooled = folds[0] if self.strength.folds == 1 else folds[0] + folds[1]

        def per_feature(pairs: Array) -> Array:
            return jnp.repeat(pairs, design.basis.size, axis=1)

        def one_pass(carry: tuple[Array, Array, Weights, Array]) -> tuple[Array, Array, Weights, Array]:
            passes, allowed, _, _ = carry
            # The penalty pulls towards the expert's starting values, so the fit is of the departure from them.
            origin = start * allowed[..., None]

            def products(statistics: Statistics) -> Array:
                plain = statistics.products(centred=design.wiring.offsets)
                return plain if design.expert is None else shifted(plain, origin.reshape(nodes, -1))

            def weights_of(estimate: Estimate) -> Weights:
                weights = origin + estimate.weights.reshape(origin.shape)
                return jnp.where(weights * design.sign()[..., None] < 0, 0, weights)

            def large(estimate: Estimate) -> Array:
                faint = estimate.evidence.reshape(origin.shape).sum(2) < _FAINT_EVIDENCE
                least = self.threshold * jnp.where(faint, _FAINT_THRESHOLDS, 1)
                return required | (relative_sizes(design.basis, weights_of(estimate), extent) > least)

            sign = per_feature(design.sign()) * (origin == 0).reshape(nodes, -1)
            problems = Regression(
                products(pooled), pooled.count.value, per_feature(allowed), per_feature(required), sign
            )
            found = self.strength(self.penalty, problems, products(folds), lambda e: large(e)[:, :nodes].sum())
            weights = weights_of(found)
            present = (weights != 0).any(2)
            # A starting value that no data has touched is not small for lack of a range.
            dropped = present & ~large(found) & (weights != origin).any(2)
            if not cycles:
                evidence = found.evidence.reshape(origin.shape).sum(2) + (origin != 0).any(2)
                strength = jnp.where(required, jnp.inf, jnp.maximum(evidence, 1e-20))
                looped = weakest_in_a_loop(jnp.where(present & ~dropped, strength, 0)[:, :nodes])
                dropped = dropped | jnp.pad(looped, ((0, 0), (0, design.n_sources - nodes)))
            return passes + 1, allowed & ~dropped, jnp.where(dropped[..., None], 0, weights), dropped.any()

        first = (jnp.int32(0), allowed, start, jnp.bool(True))
        return loop(lambda carry: carry[3] & (carry[0] < _MOST_PASSES), one_pass, first, _MOST_PASSES)[2]
