"""The products of rounds that the sampler needs, for all nodes at once."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.arrays import at
from ssem_jax.control.loops import repeat
from ssem_jax.learn.posterior.memory import Blocks

PerCandidate = Float[Array, "nodes candidates"]
PerRound = Float[Array, "nodes rounds"]
Nodes = Int[Array, " nodes"] | slice

_BATCH = 48  # nodes


class Regression(eqx.Module):
    """Every node's weighted regression, in units where its size is 1.

    Node `i` sees an instrument in place of the candidate `c` where `instrumented[i, c]`.
    """

    columns: Float[Array, "columns rounds"]  # the candidates, then the instruments for the first of them
    instrumented: Bool[Array, "nodes candidates"]
    target: PerRound
    weight: PerRound
    blocks: Blocks

    def products(self, rows: PerRound, *, squared: bool = False, nodes: Nodes = slice(None)) -> PerCandidate:
        """The row of each of `nodes` with each of its candidates."""

        def of_block(weighted: Array, columns: Array) -> Array:
            return jnp.matmul(columns ** (2 if squared else 1), weighted.T, precision="highest")

        candidates = self.instrumented.shape[1]
        total = self.blocks.sum(of_block, (len(self.columns), len(rows)), rows * self.weight[nodes], self.columns).T
        stand_ins = jnp.pad(total[:, candidates:], ((0, 0), (0, 2 * candidates - total.shape[1])))
        return jnp.where(self.instrumented[nodes], stand_ins, total[:, :candidates])

    def crossed(
        self, candidate: Int[Array, " nodes"], needed: Bool[Array, " nodes"], known: PerCandidate
    ) -> PerCandidate:
        """The products of one candidate per node with all of its others. Where not `needed`, `known` may stand.

        A step changes few nodes, so only those are multiplied, a batch at a time.
        """
        candidate, size = jnp.maximum(candidate, 0), min(_BATCH, len(candidate))
        column = candidate + jax.vmap(at)(self.instrumented, candidate) * self.instrumented.shape[1]
        order = jnp.argsort(~needed) if size < len(needed) else None

        def fill(batch: Array, known: Array) -> Array:
            if order is None:
                return self.products(at(self.columns, column))
            nodes = jax.lax.dynamic_slice_in_dim(order, batch * size, size)
            return known.at[nodes].set(self.products(at(self.columns, column[nodes]), nodes=nodes))

        return repeat(
            jax.lax.div(needed.sum(dtype=jnp.int32) + size - 1, jnp.int32(size)), fill, known, -(-len(needed) // size)
        )
