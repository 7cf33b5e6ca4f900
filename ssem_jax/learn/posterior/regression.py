"""The products of rounds that the sampler needs, for all nodes at once."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

PerCandidate = Float[Array, "nodes candidates"]
PerRound = Float[Array, "nodes rounds"]
Nodes = Int[Array, " nodes"] | slice

_BLOCK, _BATCH = 128, 48  # rounds, and nodes


class Regression(eqx.Module):
    """Every node's weighted regression, in units where its size is 1.

    Products go by blocks of rounds, and stop at the last block in use: most refits come early, with few rounds.
    """

    columns: Float[Array, "columns rounds"]  # the features, then the instruments
    target: PerRound
    weight: PerRound
    instrumented: Bool[Array, "nodes candidates"]
    used: Int[Array, ""]
    block: int = eqx.field(static=True)

    def __init__(
        self,
        features: Float[Array, "sources atoms rounds"],
        instruments: Float[Array, "nodes atoms rounds"],
        instrumented: Bool[Array, "nodes nodes"],
        target: Float[Array, "nodes rounds"],
        weight: Float[Array, "nodes rounds"],
    ) -> None:
        """Node `i` sees `instruments` in place of `features` at each source `j` where `instrumented[i, j]`."""
        sources, atoms, rounds = features.shape
        self.block = _BLOCK if rounds % _BLOCK == 0 else rounds
        self.columns = jnp.concatenate([features, instruments]).reshape(-1, rounds)
        self.target, self.weight = target, weight
        self.instrumented = jnp.repeat(jnp.pad(instrumented, ((0, 0), (0, sources - len(target)))), atoms, axis=1)
        self.used = jnp.where((weight != 0).any(0), jnp.arange(rounds) // self.block + 1, 0).max()

    def products(self, rows: PerRound, *, squared: bool = False, nodes: Nodes = slice(None)) -> PerCandidate:
        """The row of each of `nodes` with each of its candidates."""
        weighted, candidates, size = rows * self.weight[nodes], self.instrumented.shape[1], self.block

        def add(block: Array, total: Array) -> Array:
            columns = jax.lax.dynamic_slice_in_dim(self.columns, block * size, size, 1) ** (2 if squared else 1)
            part = jax.lax.dynamic_slice_in_dim(weighted, block * size, size, 1)
            return total + jnp.einsum("nr,cr->nc", part, columns, precision="highest")

        total = jax.lax.fori_loop(0, self.used, add, jnp.zeros((len(rows), len(self.columns))))
        stand_ins = jnp.pad(total[:, candidates:], ((0, 0), (0, 2 * candidates - total.shape[1])))
        return jnp.where(self.instrumented[nodes], stand_ins, total[:, :candidates])

    def crossed(
        self, candidate: Int[Array, " nodes"], needed: Bool[Array, " nodes"], known: PerCandidate
    ) -> PerCandidate:
        """The products of one candidate per node with all of its others. Where not `needed`, `known` may stand.

        In a large graph a step changes few nodes, so only those are multiplied, a batch at a time.
        """
        candidate, everyone = jnp.maximum(candidate, 0), jnp.arange(len(candidate))
        column = candidate + self.instrumented[everyone, candidate] * self.instrumented.shape[1]
        if len(candidate) <= _BATCH:
            return self.products(self.columns[column])
        order = jnp.argsort(~needed)

        def fill(batch: Array, known: Array) -> Array:
            nodes = jax.lax.dynamic_slice_in_dim(order, batch * _BATCH, _BATCH)
            return known.at[nodes].set(self.products(self.columns[column[nodes]], nodes=nodes))

        return jax.lax.fori_loop(0, -(-needed.sum() // _BATCH), fill, known)
