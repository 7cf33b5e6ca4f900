"""An extended Kalman pass through the graph, which estimates each node's true value in each round.

Regressing on a noisy parent flattens the edge, and a missing parent would lose the round. So a parent's value is
its prediction, moved towards its observation by the share of the surprise that is real and not measurement error.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssem_jax.model import Graph

PerRow = Float[Array, "nodes rows"]

_LOOP_SWEEPS = 3
_UNEXPLAINED = 4.0  # deviations
_SHARE_GUESS, _SHARE_DOUBT, _NODE_DOUBT = 0.2, 0.4, 0.2  # of the observation noise's share in a node's noise


class Noise(eqx.Module):
    """Variances: of the model noise, which children inherit, and of the noise on `y`, which they do not."""

    model: Float[Array, " nodes"]
    observation: Float[Array, " nodes"]

    @property
    def total(self) -> Float[Array, " nodes"]:
        return self.model + self.observation


class Evidence(eqx.Module):
    """What rounds say of the nodes apart from the graph, each with the variance of its error."""

    y: PerRow
    direct: PerRow
    direct_variance: PerRow
    inputs: Float[Array, "inputs rows"]
    input_variance: Float[Array, "inputs rows"]
    gate: PerRow


class Denoised(eqx.Module):
    value: PerRow
    error: PerRow  # the variance of `value`
    surprise: PerRow  # observed less predicted; 0 where nothing was observed
    inherited: PerRow  # the variance of the prediction that parents and the noise on z cause
    echo: Float[Array, " nodes"]  # echo / sharpness is how much more of a node's surprise its children show
    sharpness: Float[Array, " nodes"]


def denoise(graph: Graph, noise: Noise, evidence: Evidence, weight: PerRow) -> Denoised:
    terms, nodes, at_zero = graph.terms, graph.n_nodes, graph.at_zero()
    seen = ~jnp.isnan(evidence.y)

    def correct(node: Array | slice, incoming: Array, variance: Array) -> tuple[Array, Array, Array, Array]:
        gate = evidence.gate[node]
        predicted = evidence.direct[node] + gate * (incoming + graph.intercept[node, None])
        inherited = evidence.direct_variance[node] + gate * variance
        own, blur = gate * noise.model[node, None], noise.observation[node, None]
        surprise, spread = jnp.where(seen[node], evidence.y[node] - predicted, 0), inherited + own + blur
        # A surprise that no noise explains is the graph's mistake. Handed down, it would spoil every descendant's fit.
        gain = jnp.where(
            surprise**2 > _UNEXPLAINED**2 * spread, 1, jnp.where(seen[node], (inherited + own) / spread, 0)
        )
        error = (1 - gain) ** 2 * (inherited + own) + gain**2 * blur
        return predicted + gain * surprise, error, surprise, inherited

    # Until its terms are reached, a node in a loop stands at its observation.
    zero = jnp.zeros_like(evidence.y)
    value, error, surprise, inherited = correct(slice(None), zero, zero)
    has_terms = jnp.zeros(nodes, bool).at[terms.target].max(graph.live)[:, None] & seen
    value = jnp.concatenate([jnp.where(has_terms, evidence.y, value), evidence.inputs])
    error = jnp.concatenate([error, evidence.input_variance])

    ends = jnp.arange(len(at_zero)) == graph.count - 1
    ends_node = ends | (terms.target != jnp.roll(terms.target, -1))
    ends_pair = ends_node | (terms.source != jnp.roll(terms.source, -1))

    def add_term(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        value, error, surprise, inherited, slopes, incoming, variance, slope = carry
        index = step % graph.count
        term = terms[index]
        u = value[term.source]
        curve, tangent = jax.jvp(lambda u: term.curve(graph.shapes, u), (u,), (jnp.ones_like(u),))
        incoming, slope = incoming + curve - at_zero[index], slope + tangent
        variance += jnp.where(ends_pair[index], slope**2 * error[term.source], 0)
        value, error, surprise, inherited = (
            table.at[term.target].set(row)
            for table, row in zip(
                (value, error, surprise, inherited), correct(term.target, incoming, variance), strict=True
            )
        )
        slopes = slopes.at[index].set(slope)
        return (
            *(value, error, surprise, inherited, slopes),
            jnp.where(ends_node[index], 0, incoming),
            jnp.where(ends_node[index], 0, variance),
            jnp.where(ends_pair[index], 0, slope),
        )

    steps = graph.count * jnp.where(graph.has_loop, _LOOP_SWEEPS, 1)
    slopes = jnp.zeros((len(at_zero), zero.shape[1]))
    value, error, surprise, inherited, slopes, *_ = jax.lax.fori_loop(
        0, steps, add_term, (value, error, surprise, inherited, slopes, zero[0], zero[0], zero[0])
    )

    precision = jnp.where(seen, jnp.sqrt(weight) / (inherited + noise.total[:, None]), 0)
    weighted = precision * surprise

    def add_echo(index: Array, sums: Float[Array, "nodes 2 rows"]) -> Array:
        child, parent = terms.target[index], jnp.minimum(terms.source[index], nodes - 1)
        slope = jnp.where(ends_pair[index] & (terms.source[index] < nodes), slopes[index], 0)
        links = slope * evidence.gate[child] * jnp.stack([weighted[child], slope * precision[child]])
        return jax.lax.dynamic_update_index_in_dim(sums, sums[parent] + links, parent, 0)

    sums = jax.lax.fori_loop(0, graph.count, add_echo, jnp.zeros((nodes, 2, zero.shape[1])))
    echo, sharpness = (sums[:, 0] * weighted).sum(1), (sums[:, 1] * precision).sum(1)
    return Denoised(value[:nodes], error[:nodes], surprise, inherited, echo, sharpness)


def reestimate(noise: Noise, denoised: Denoised, weight: PerRow, floor: Float[Array, " nodes"]) -> Noise:
    """One scoring step for each node's noise, and for how it splits. Nodes share what they learn of the split."""
    trust = weight / (denoised.inherited + noise.total[:, None]) ** 2
    trust /= jnp.maximum(trust.sum(1, keepdims=True), jnp.finfo(trust.dtype).tiny)
    squared = (trust * denoised.surprise**2).sum(1)
    total = jnp.maximum(squared - (trust * denoised.inherited).sum(1), 0.1 * squared + floor)
    total = jnp.where(weight.sum(1) > 0, total, noise.total)

    share = jnp.clip(
        (noise.observation / noise.total * total - denoised.echo / (denoised.sharpness + 1e-9)) / total, -1, 2
    )
    precision = denoised.sharpness * total**2
    vote = 1 / (1 / (precision + 1e-9) + _NODE_DOUBT**2)
    common = ((vote * share).sum() + _SHARE_GUESS / _SHARE_DOUBT**2) / (vote.sum() + 1 / _SHARE_DOUBT**2)
    share = jnp.clip((precision * share + common / _NODE_DOUBT**2) / (precision + 1 / _NODE_DOUBT**2), 1e-3, 1)
    # The graph is fitted to the last split, and the split to the last graph. With whole steps the two swing in turn.
    share = (share + noise.observation / noise.total) / 2
    return Noise((1 - share) * total, share * total)


def capped(noise: Noise, most: Float[Array, " nodes"]) -> Noise:
    return jax.tree.map(lambda part: part * jnp.minimum(most / noise.total, 1), noise)
