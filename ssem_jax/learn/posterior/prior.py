"""The prior of each term, from the wiring and from what an expert knows."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Float

from ssem_jax.control.entry import compiled
from ssem_jax.learn.posterior.dictionary import Dictionary
from ssem_jax.model import Wiring
from ssem_jax.protocols.expert import Expert

CERTAIN = 30.0  # log odds that no Occam factor outweighs
UNLIKELY = -4.6  # log odds of 1 to 100, for what a task does not tell of: a level, a shock, a product or a loop
_EXPECTED_PARENTS = 2.0
_FURTHER_TERM = -1.0  # log odds of an edge's next term, before its share among the atoms


class Prior(eqx.Module):
    """Sources are the graph's nodes, and then the model's inputs."""

    pair: Float[Array, "graph_nodes sources"]  # log odds, paid once by a source that has any term
    term: Float[Array, "graph_nodes sources atoms"]  # log odds, paid by each term
    offset: Float[Array, " graph_nodes"]  # log odds of an intercept
    sign: Float[Array, "graph_nodes sources"] | None
    start: Float[Array, "graph_nodes sources atoms"] | None


@compiled
def make_prior(wiring: Wiring, n_arms: int, dictionary: Dictionary, expert: Expert | None) -> Prior:
    nodes = wiring.n_nodes(n_arms)
    own = np.eye(nodes, dtype=bool)
    ordinary = np.log(_EXPECTED_PARENTS / max(nodes - 1, 2))
    edges = jnp.asarray(np.where(own, -np.inf, ordinary))
    if expert is not None:
        is_given = expert.probability > 0
        edges = jnp.where(is_given, logit(jnp.where(is_given, expert.probability, 0.5)), edges)
        edges = jnp.where(expert.forbidden | own, -jnp.inf, jnp.where(expert.required, CERTAIN, edges))
    blocks = [edges, jnp.full((nodes, int(wiring.payoff_node)), -jnp.inf)]
    if wiring.gains:
        blocks.append(jnp.where(own if wiring.routing is None else wiring.routing != 0, CERTAIN, -jnp.inf))
    blocks += [jnp.asarray(np.where(own, 0, ordinary))] * wiring.lags
    pair = jnp.concatenate(blocks, 1)
    if wiring.payoff_node:
        pair = jnp.concatenate([pair, jnp.where(np.arange(pair.shape[1]) < nodes, 0, -jnp.inf)[None]])
    offset = wiring.padded(jnp.full(nodes, CERTAIN if wiring.offsets else UNLIKELY))

    term = jnp.broadcast_to(jnp.log(jnp.asarray(dictionary.shares)), (*pair.shape, dictionary.size)) + _FURTHER_TERM
    sign = start = None
    if expert is not None:
        sign = jnp.zeros_like(pair).at[:nodes, :nodes].set(expert.sign)
        term = jnp.where((sign != 0)[..., None] & ~dictionary.signable, -jnp.inf, term)
        if expert.start is not None:
            start = jnp.zeros_like(term).at[:nodes, :nodes, : dictionary.n_given].set(expert.start)
            term -= UNLIKELY * (start != 0)
    return Prior(pair - _FURTHER_TERM, term, offset, sign, start)
