"""A Gibbs sampler over each node's terms, with the weights and the noise integrated out.

A node has a few slots, each empty or holding a candidate: one atom at one source. A step redraws one slot of
every node at once, from all candidates. It needs only the products of the held terms with the candidates, so
its cost grows with the number of sources, not with their square.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssem_jax.learn.posterior.regression import PerCandidate, Regression

EMPTY = -1
Slots = Int[Array, "nodes slots"]
Cross = Float[Array, "nodes slots candidates"]  # the products of each held term with every candidate

_BIRTHS = 2  # empty slots offered to the fullest node in a sweep
_DROPPED, _FAR_BETTER = 0.75, 5.0
_RIDGE = 1e-5  # relative; keeps float32 factorisations positive
_NOISE_ROUNDS, _NOISE_SIZE = 6.0, 0.03  # the prior on the noise: this many rounds, of this share of a node's size


class Belief(eqx.Module):
    """The prior of one sweep. A weight is normal around `mean`, with deviation `spread`."""

    pair: Float[Array, "nodes sources"]
    term: PerCandidate
    mean: PerCandidate | float
    spread: PerCandidate | float
    sign: PerCandidate | None


class Sample(eqx.Module):
    """Terms, and the normal posterior of their weights: `mean + root @ standard normal`."""

    slots: Slots
    mean: Float[Array, "nodes slots"]
    root: Float[Array, "nodes slots slots"]
    variance: Float[Array, " nodes"]


class _Sums(eqx.Module):
    """The regression's sums, with the prior added as pseudo-observations."""

    diagonal: PerCandidate
    right: PerCandidate
    ridge: PerCandidate
    anchor: PerCandidate  # ridge * mean**2
    total: Float[Array, " nodes"]
    rounds: Float[Array, " nodes"]


def sweep(key: PRNGKeyArray, regression: Regression, belief: Belief, last: Sample) -> Sample:
    """Redraw every held term, and offer a few new ones.

    One term at a time cannot leave a wrong parent that other terms have patched up. So a second pass starts with
    most terms dropped, and takes over at the nodes where it ends far better.
    """
    sums = _sums(regression, belief, last.variance)
    drop_key, *pass_keys = jax.random.split(key, 3)
    thinned = jnp.where(jax.random.uniform(drop_key, last.slots.shape) < _DROPPED, EMPTY, last.slots)
    steps = jnp.minimum((last.slots != EMPTY).sum(1).max() + _BIRTHS, last.slots.shape[1])
    cross = jax.lax.fori_loop(
        0,
        (last.slots != EMPTY).sum(1).max(),
        lambda slot, cross: _with_products(regression, last.slots, cross, slot, EMPTY),
        jnp.zeros((*last.slots.shape, sums.right.shape[1])),
    )
    samples, (kept, fresh) = jax.vmap(partial(_pass, cross, steps, regression, belief, sums))(
        jnp.stack(pass_keys), jnp.stack([last.slots, thinned]), jnp.array([False, True])
    )
    better = (fresh > jnp.nan_to_num(kept, nan=-jnp.inf) + _FAR_BETTER).astype(jnp.int32)
    return jax.tree.map(lambda part: part[better, jnp.arange(len(better))], samples)


def _with_products(
    regression: Regression, slots: Slots, cross: Cross, slot: Int[Array, ""], before: Int[Array, " nodes"] | int
) -> Cross:
    """Bring one slot up to date. So far it has the products of the terms `before`."""
    terms = slots[:, slot]
    return cross.at[:, slot].set(regression.crossed(terms, (terms != before) & (terms != EMPTY), cross[:, slot]))


def _pass(
    cross: Cross,
    steps: Int[Array, ""],
    regression: Regression,
    belief: Belief,
    sums: _Sums,
    key: PRNGKeyArray,
    slots: Slots,
    insistent: Array,
) -> tuple[Sample, Float[Array, " nodes"]]:
    """A sample, and each node's log posterior up to a constant."""
    luck = jax.random.uniform(key, slots.shape, minval=1e-6, maxval=1 - 1e-6)

    def redraw(slot: Array, carry: tuple[Slots, Cross, Array]) -> tuple[Slots, Cross, Array]:
        slots, cross, declined = carry
        others = slots.at[:, slot].set(EMPTY)
        chosen = _draw(luck[:, slot], _log_odds(others, cross, sums, belief))
        # Once a node has declined every candidate, a further offer would give each a second chance. That biases a
        # sample, but only helps the pass that looks for a better mode.
        offered = (slots[:, slot] != EMPTY) | ~declined | insistent
        drawn = others.at[:, slot].set(jnp.where(offered, chosen, EMPTY))
        return drawn, _with_products(regression, drawn, cross, slot, slots[:, slot]), declined | (chosen == EMPTY)

    slots, cross, _ = jax.lax.fori_loop(0, steps, redraw, (slots, cross, jnp.zeros(len(slots), bool)))

    whiten, explained, residual = _fit(slots, cross, sums)
    variance = residual / sums.rounds
    mean = jnp.einsum("nij,ni->nj", whiten, explained, precision="highest")
    root = whiten.mT * jnp.sqrt(variance)[:, None, None]
    # Sorted, a source's terms are neighbours and the empty slots come last.
    order = jnp.argsort(-slots, axis=1)
    at = (jnp.arange(len(slots))[:, None], order)
    sample = Sample(slots[at], mean[at], root[at], variance)

    index, atoms = jnp.maximum(slots, 0), belief.term.shape[1] // belief.pair.shape[1]
    source = jnp.where(slots == EMPTY, EMPTY, index // atoms)
    first_of_source = ~jnp.tril(source[..., None] == source[:, None], -1).any(2)
    per_term = (
        jnp.log(jnp.diagonal(whiten, axis1=1, axis2=2) * jnp.sqrt(jnp.take_along_axis(sums.ridge, index, 1)))
        + jnp.take_along_axis(belief.term, index, 1)
        + jnp.where(first_of_source, jnp.take_along_axis(belief.pair, index // atoms, 1), 0)
    )
    return sample, jnp.where(slots == EMPTY, 0, per_term).sum(1) - sums.rounds / 2 * jnp.log(residual)


def _sums(regression: Regression, belief: Belief, variance: Float[Array, " nodes"]) -> _Sums:
    diagonal = regression.products(jnp.ones_like(regression.target), squared=True)
    ridge = variance[:, None] / belief.spread**2 + _RIDGE * diagonal
    return _Sums(
        diagonal=diagonal + ridge,
        right=regression.products(regression.target) + ridge * belief.mean,
        ridge=ridge,
        anchor=ridge * belief.mean**2,
        total=(regression.weight * regression.target**2).sum(1) * (1 + _RIDGE) + _NOISE_ROUNDS * _NOISE_SIZE**2,
        rounds=regression.weight.sum(1) + _NOISE_ROUNDS,
    )


def _fit(slots: Slots, cross: Cross, sums: _Sums) -> tuple[Array, Array, Array]:
    """The inverse Cholesky factor of the held terms, the target in that frame, and the residual sum of squares."""
    held, index = slots != EMPTY, jnp.maximum(slots, 0)

    def of_held(values: PerCandidate) -> Array:
        return jnp.where(held, jnp.take_along_axis(values, index, 1), 0)

    identity = jnp.eye(slots.shape[1])
    gram = jnp.where(held[:, None] & held[..., None], jnp.take_along_axis(cross, index[:, None], 2), 0)
    factor = jnp.linalg.cholesky(gram + identity * (of_held(sums.ridge) + ~held)[:, None])
    whiten = solve_triangular(factor, jnp.broadcast_to(identity, factor.shape), lower=True) * held[:, None]
    explained = jnp.einsum("nij,nj->ni", whiten, of_held(sums.right), precision="highest")
    residual = sums.total + of_held(sums.anchor).sum(1) - (explained**2).sum(1)
    return whiten, explained, jnp.maximum(residual, _RIDGE * sums.total)


def _log_odds(others: Slots, cross: Cross, sums: _Sums, belief: Belief) -> PerCandidate:
    """The posterior log odds of each candidate against an empty slot, given the other terms."""
    whiten, explained, residual = _fit(others, cross, sums)
    overlap = jnp.matmul(whiten, cross, precision="highest")
    novelty = jnp.maximum(sums.diagonal - (overlap**2).sum(1), sums.ridge)
    pull = sums.right - (overlap * explained[..., None]).sum(1)
    left = jnp.maximum(residual[:, None] + sums.anchor - pull**2 / novelty, _RIDGE * sums.total[:, None])
    evidence = -0.5 * (jnp.log(novelty / sums.ridge) + sums.rounds[:, None] * jnp.log(left / residual[:, None]))
    if belief.sign is not None:
        certainty = pull / jnp.sqrt(novelty * left / sums.rounds[:, None])
        evidence += jnp.where(belief.sign != 0, jnp.log(2) + log_ndtr(belief.sign * certainty), 0)

    nodes, sources = belief.pair.shape
    taken = jnp.zeros(evidence.shape, bool).at[jnp.arange(nodes)[:, None], others].max(others != EMPTY)
    known = taken.reshape(nodes, sources, -1).any(2) & (belief.pair > -jnp.inf)
    prior = (belief.term.reshape(nodes, sources, -1) + jnp.where(known, 0, belief.pair)[..., None]).reshape(nodes, -1)
    return jnp.where(taken | jnp.isnan(evidence), -jnp.inf, evidence + prior)


def _draw(luck: Float[Array, " nodes"], log_odds: PerCandidate) -> Int[Array, " nodes"]:
    """By the inverse of the distribution function, which takes one random number per node."""
    log_odds = jnp.concatenate([jnp.zeros_like(log_odds[:, :1]), log_odds], 1)
    cumulative = jnp.cumsum(jnp.exp(log_odds - log_odds.max(1, keepdims=True)), 1)
    return (cumulative < luck[:, None] * cumulative[:, -1:]).sum(1, dtype=jnp.int32) + EMPTY
