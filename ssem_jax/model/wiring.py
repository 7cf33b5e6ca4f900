"""How a choice and the signals enter the SEM. Agents are told the wiring, but not the graph."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from ssem_jax.checks import as_float, floats, is_traced, plain
from ssem_jax.errors import InputError
from ssem_jax.sizes import whole


class Wiring(eqx.Module):
    """The default is the paper's `y = F(y) + x * b`. Each option is one variant of the model.

    Args:
        strength: `k` in `z = (x + k) * b`: what an arm emits when it is not selected.
        routing: `[i, a]` is how much of arm `a`'s signal enters node `i`.
        gains: each signal enters through an unknown curve, `y = F(y) + G(z)`.
        offsets: every node has an unknown intercept.
        inside: the signal enters inside the edges, `y = F(y + z)`.
        masking: a node that is not selected puts out nothing, `y = x * (F(y) + b)`.
        hard: selecting an arm sets its node to `z`, and cuts it from its parents, intercept, noise and context.
            With `routing`, it sets every node that it is routed into. Any dose above 0 sets the node.
        removing: selecting an arm removes its signal, and earns `r(b) - r((1 - x) * b)`.
        lags: `y` also depends on this many earlier rounds. A super arm is worth its long-run payoff.
        payoff_node: the payoff is an unknown function of `y`, which the graph holds as one more node.
    """

    strength: Float[Array, "*arms"] | None
    routing: Float[Array, "nodes arms"] | None
    gains: bool = eqx.field(static=True, converter=plain)
    offsets: bool = eqx.field(static=True, converter=plain)
    inside: bool = eqx.field(static=True, converter=plain)
    masking: bool = eqx.field(static=True, converter=plain)
    hard: bool = eqx.field(static=True, converter=plain)
    removing: bool = eqx.field(static=True, converter=plain)
    lags: int = eqx.field(static=True)
    payoff_node: bool = eqx.field(static=True, converter=plain)

    def __init__(
        self,
        *,
        strength: Any = None,
        routing: Any = None,
        gains: bool = False,
        offsets: bool = False,
        inside: bool = False,
        masking: bool = False,
        hard: bool = False,
        removing: bool = False,
        lags: int = 0,
        payoff_node: bool = False,
    ) -> None:
        self.strength = None if strength is None else floats("strength", strength, least=0)
        self.routing = None if routing is None else floats("routing", routing)
        self.gains, self.offsets, self.inside, self.masking = gains, offsets, inside, masking
        self.removing, self.lags, self.payoff_node = removing, whole("lags", lags, least=0), payoff_node
        self.hard = hard
        if self.routing is not None and self.routing.ndim != 2:
            raise InputError("routing must be a matrix with a row per node and a column per arm")
        for clash, reason in [
            (
                masking and routing is not None,
                "masking selects nodes, so each needs its own arm: drop routing",
            ),
            (
                masking and strength is not None,
                "a masked node puts out nothing, so it has no strength: drop one",
            ),
            (masking and inside, "masking and inside disagree on what a node puts out: drop one"),
            (inside and gains, "with inside, y hides the signal's own effect, so gains cannot be learned"),
            (hard and masking, "masking cuts the nodes that are not selected, and hard those that are: drop one"),
            (hard and strength is not None, "hard sets a node or leaves it alone, so it has no strength: drop one"),
            (hard and inside, "hard makes y the node's signal, and inside leaves that signal out of y: drop one"),
            (hard and gains, "hard makes y the node's signal, so there is no gain to learn: drop one"),
        ]:
            if clash:
                raise InputError(reason)
        if hard and self.routing is not None and not is_traced(self.routing):
            for arm in np.flatnonzero(~np.asarray(self.routing).any(0)):
                raise InputError(
                    f"arm {arm} is routed into no node, so it sets none: to set a node to 0, make the signal 0"
                )

    def n_nodes(self, n_arms: int) -> int:
        """The length of the `y` that agents see."""
        return n_arms if self.routing is None else self.routing.shape[-2]

    def n_inputs(self, n_arms: int) -> int:
        """The graph's sources after its nodes: the signals if there are gains, then each earlier round's `y`."""
        return n_arms * self.gains + self.lags * self.n_nodes(n_arms)

    def exposure(self, x: Shaped[Array, "*batch arms"]) -> Float[Array, "*batch arms"]:
        """The factor on `b` in `z`."""
        on = 1 - as_float(x) if self.removing else as_float(x)
        return on if self.strength is None else on + self.strength

    def choice(self, exposure: Float[Array, "*batch arms"]) -> Float[Array, "*batch arms"]:
        """The `x` that gives this exposure."""
        on = exposure if self.strength is None else exposure - self.strength
        return 1 - on if self.removing else on

    def drive(self, z: Float[Array, "arms *batch"]) -> Float[Array, "graph_nodes *batch"]:
        """What the signals add to each node of the graph directly."""
        direct = z if self.routing is None else jnp.tensordot(self.routing, z, 1, precision="highest")
        return self.padded(jnp.zeros_like(direct) if self.gains else direct)

    @property
    def is_gated(self) -> bool:
        """Whether the choice decides which nodes follow their own equations."""
        return self.masking or self.hard

    @property
    def only_sets(self) -> bool:
        """Whether a signal acts by setting its node alone, and so never meets that node's inputs."""
        return self.hard and not self.removing

    def gate(self, exposure: Float[Array, "arms *batch"]) -> Float[Array, "graph_nodes *batch"] | None:
        """1 where a node follows its own equation, and 0 where it is its `drive` alone. `None` if all always do."""
        if not self.is_gated:
            return None
        if self.masking:
            return self.padded(exposure, 1)
        setters = as_float(self.choice(exposure) > 0)
        if self.routing is not None:
            setters = jnp.tensordot(as_float(self.routing != 0), setters, 1, precision="highest")
        return self.padded(as_float(setters == 0), 1)

    def padded(self, per_node: Float[Array, "nodes *batch"], fill: float = 0) -> Float[Array, "graph_nodes *batch"]:
        """Add an entry for the payoff node, if there is one."""
        return jnp.concatenate([per_node, jnp.full_like(per_node[:1], fill)]) if self.payoff_node else per_node

    def inputs(
        self,
        z: Float[Array, "arms *batch"],
        past: Float[Array, "lags nodes *batch"] | None,
        *,
        own_signals: bool = False,
    ) -> Float[Array, "inputs *batch"] | None:
        parts = [z] if self.gains else []
        if self.lags and past is not None:
            parts.append(past.reshape(-1, *z.shape[1:]))
        parts += [self.drive(z)] if own_signals else []
        return jnp.concatenate(parts) if parts else None


def observation_weight(exposure: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """What a round counts for as an observation of `b`: a faint exposure magnifies the noise on `z`."""
    return jnp.minimum(exposure**2, 1)
