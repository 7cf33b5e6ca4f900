"""A residual network that learns to solve the SEM, as in the paper's railway experiment."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssem_jax.control.arrays import matmul
from ssem_jax.control.loops import scan
from ssem_jax.model.graph import Graph
from ssem_jax.model.solve import solve
from ssem_jax.record import Record

_BATCH = 128
_LEARNING_RATE = 0.025


class Block(Record):
    """Adds `out @ tanh(into @ h + bias) + straight @ h + shift` to `h`."""

    into: Float[Array, "*blocks hidden nodes"]
    bias: Float[Array, "*blocks hidden 1"]
    out: Float[Array, "*blocks nodes hidden"]
    straight: Float[Array, "*blocks nodes nodes"]
    shift: Float[Array, "*blocks nodes 1"]


class Network(Record):
    """Maps what drives the nodes to `y`, in units of `unit`. Untrained, it is the identity."""

    blocks: Block
    unit: Float[Array, ""]

    @staticmethod
    def untrained(key: PRNGKeyArray, nodes: int, *, hidden: int = 32, blocks: int = 3) -> "Network":
        into, bias = jnp.split(jax.random.normal(key, (blocks, hidden, nodes + 1)), [nodes], axis=2)
        out, straight, shift = (jnp.zeros((blocks, nodes, width)) for width in (hidden, nodes, 1))
        return Network(Block(into / nodes**0.5, bias / 2, out, straight, shift), jnp.ones(()))

    def __call__(self, drive: Float[Array, "nodes columns"]) -> Float[Array, "nodes columns"]:
        def add(h: Array, block: Block) -> tuple[Array, None]:
            hidden = jnp.tanh(matmul(block.into, h) + block.bias)
            return h + matmul(block.out, hidden) + matmul(block.straight, h) + block.shift, None

        return self.unit * scan(add, drive / self.unit, self.blocks)[0]

    @eqx.filter_jit
    def trained(
        self, key: PRNGKeyArray, graph: Graph, drives: Float[Array, "nodes columns"], *, steps: int = 400
    ) -> "Network":
        """Go on from the present weights, lowering `|Net(z) - F(Net(z)) - z|^2` on columns of `drives`."""
        unit = jnp.sqrt((drives**2).mean())
        unit = jnp.where(unit > 0, unit, 1)
        import optax  # slow to import, and only this solver needs it

        schedule = optax.warmup_cosine_decay_schedule(0.0, _LEARNING_RATE, steps // 10, steps)
        optimiser = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))

        def loss(blocks: Block, drive: Array) -> Array:
            y = Network(blocks, unit)(drive)
            return (((y - graph(y) - graph.intercept[:, None] - drive) / unit) ** 2).mean()

        def step(carry: tuple[Block, optax.OptState], batch: Array) -> tuple[tuple[Block, optax.OptState], None]:
            blocks, memory = carry
            changes, memory = optimiser.update(jax.grad(loss)(blocks, drives[:, batch]), memory)
            return (eqx.apply_updates(blocks, changes), memory), None

        batches = jax.random.randint(key, (steps, _BATCH), 0, drives.shape[1])
        return Network(scan(step, (self.blocks, optimiser.init(self.blocks)), batches)[0][0], unit)

    def error(self, graph: Graph, drives: Float[Array, "nodes columns"]) -> Float[Array, ""]:
        """The root mean square of its difference from the exact solver's `y`, as a share of that `y`'s."""
        exact = solve(graph, drives, effort="rescue").y
        return jnp.linalg.norm(self(drives) - exact) / jnp.linalg.norm(exact)
