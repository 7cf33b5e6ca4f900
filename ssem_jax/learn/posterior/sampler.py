"""A Gibbs sampler over each node's terms, with the weights and the noise integrated out (Smith and Kohn, 1996).

A node has a few slots, each empty or holding a candidate: one atom at one source. A step redraws one slot of
every node at once, from all candidates. It needs only the products of the held terms with the candidates, so
its cost grows with the number of sources, not with their square.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import IN_RANGE, along_rows, matmul, sum_along_rows, with_row
from ssem_jax.control.loops import repeat
from ssem_jax.learn.posterior.regression import PerCandidate, Regression
from ssem_jax.record import Record

EMPTY = -1
Slots = Int[Array, "nodes slots"]
Cross = Float[Array, "nodes slots candidates"]  # the products of each held term with every candidate

_BIRTHS = 2  # empty slots offered to the fullest node in a sweep
_DROPPED, _FAR_BETTER = 0.75, 5.0
_RIDGE = 1e-5  # relative; keeps float32 factorisations positive
_NOISE_ROUNDS, _NOISE_SIZE = 6.0, 0.03  # the prior on the noise: this many rounds, of this share of a node's size


class SweepPrior(eqx.Module):
    """The prior of one sweep. A weight is normal around `mean`, with deviation `spread`."""

    pair: Float[Array, "nodes sources"]
    term: PerCandidate
    mean: PerCandidate
    spread: PerCandidate | Float[Array, ""]
    sign: PerCandidate | None


class Sample(Record):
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


def sweep(key: PRNGKeyArray, regression: Regression, prior: SweepPrior, last: Sample) -> Sample:
    """Redraw every held term, and offer a few new ones.

    One term at a time cannot leave a wrong parent that other terms have patched up. So a restart with most terms
    dropped takes over at the nodes where its log posterior ends far higher. That is a search for the mode, not a valid
    move of the chain; within a mode it is rarely taken.
    """
    sums, room = _sums(regression, prior, last.variance), last.slots.shape[1]
    dropped, *uniform = jax.random.uniform(key, (3, *last.slots.shape), minval=1e-6, maxval=1 - 1e-6)
    held = (last.slots != EMPTY).sum(1, dtype=jnp.int32).max()
    steps = jnp.minimum(held + _BIRTHS, room)

    def crossed(slots: Slots, cross: Cross, slot: Int[Array, ""], before: Int[Array, " nodes"] | int) -> Cross:
        """Bring one slot up to date. So far it has the products of the terms `before`."""
        terms = _column(slots, slot)
        products = regression.crossed(terms, (terms != before) & (terms != EMPTY), _column(cross, slot))
        return with_row(cross, slot, products, 1)

    def one_pass(start: tuple[Slots, Array, Array]) -> tuple[Sample, Float[Array, " nodes"]]:
        slots, uniform, restart = start

        def redraw(slot: Array, carry: tuple[Slots, Cross, Array]) -> tuple[Slots, Cross, Array]:
            slots, cross, declined = carry
            here, before = jnp.arange(room) == slot, _column(slots, slot)
            others = jnp.where(here, EMPTY, slots)
            chosen = _draw(_column(uniform, slot), _log_odds(others, *jax.lax.stop_gradient((cross, sums, prior))))
            # Once a node has declined every candidate, a further offer would give each a second chance.
            offered = (slot < steps) & ((before != EMPTY) | ~declined | restart)
            drawn = jnp.where(here & offered[:, None], chosen[:, None], others)
            return drawn, crossed(drawn, cross, slot, before), declined | (chosen == EMPTY)

        return _sample(*repeat(steps, redraw, (slots, first, jnp.zeros(len(slots), bool)), room)[:2], sums, prior)

    first = jnp.zeros((*last.slots.shape, sums.right.shape[1]))
    first = repeat(held, lambda slot, cross: crossed(last.slots, cross, slot, EMPTY), first, room)
    starts = jnp.stack([last.slots, jnp.where(dropped < _DROPPED, EMPTY, last.slots)])
    samples, (kept, fresh) = jax.lax.map(one_pass, (starts, jnp.stack(uniform), jnp.array([False, True])))
    better = fresh > jnp.where(jnp.isnan(kept), -jnp.inf, kept) + _FAR_BETTER
    return jax.tree.map(lambda part: jnp.where(better, part[1].T, part[0].T).T, samples)


def _column(table: Shaped[Array, "nodes slots *rest"], slot: Int[Array, ""]) -> Shaped[Array, "nodes *rest"]:
    return jax.lax.dynamic_index_in_dim(table, slot, 1, keepdims=False, allow_negative_indices=False)


def _sample(slots: Slots, cross: Cross, sums: _Sums, prior: SweepPrior) -> tuple[Sample, Float[Array, " nodes"]]:
    """The posterior of the weights, and each node's log posterior up to a constant."""
    whiten, explained, residual = _fit(slots, cross, sums)
    variance = residual / sums.rounds
    mean = jnp.einsum("nij,ni->nj", whiten, explained, precision="highest")
    root = whiten.mT * jnp.sqrt(variance)[:, None, None]
    # Sorted, a source's terms are neighbours and the empty slots come last.
    order = jnp.argsort(-slots, axis=1)
    sample = Sample(along_rows(slots, order), along_rows(mean, order), along_rows(root, order), variance)

    index, atoms = jnp.maximum(slots, 0), prior.term.shape[1] // prior.pair.shape[1]
    owner = jax.lax.div(index, jnp.int32(atoms))
    source = jnp.where(slots == EMPTY, EMPTY, owner)
    first_of_source = ~jnp.tril(source[..., None] == source[:, None], -1).any(2)
    per_term = (
        jnp.log(jnp.diagonal(whiten, axis1=1, axis2=2) * jnp.sqrt(along_rows(sums.ridge, index)))
        + along_rows(prior.term, index)
        + jnp.where(first_of_source, along_rows(prior.pair, owner), 0)
    )
    return sample, jnp.where(slots == EMPTY, 0, per_term).sum(1) - sums.rounds / 2 * jnp.log(residual)


def _sums(regression: Regression, prior: SweepPrior, variance: Float[Array, " nodes"]) -> _Sums:
    diagonal = regression.products(jnp.ones_like(regression.target), squared=True)
    ridge = variance[:, None] / prior.spread**2 + _RIDGE * diagonal
    return _Sums(
        diagonal=diagonal + ridge,
        right=regression.products(regression.target) + ridge * prior.mean,
        ridge=ridge,
        anchor=ridge * prior.mean**2,
        total=sum_along_rows(regression.weight * regression.target**2) * (1 + _RIDGE) + _NOISE_ROUNDS * _NOISE_SIZE**2,
        rounds=sum_along_rows(regression.weight) + _NOISE_ROUNDS,
    )


def _fit(slots: Slots, cross: Cross, sums: _Sums) -> tuple[Array, Array, Array]:
    """The inverse Cholesky factor of the held terms, the target in that frame, and the residual sum of squares."""
    held, index = slots != EMPTY, jnp.maximum(slots, 0)

    def of_held(values: PerCandidate) -> Array:
        return jnp.where(held, along_rows(values, index), 0)

    identity = jnp.eye(slots.shape[1])
    gram = jnp.where(held[:, None] & held[..., None], jnp.take_along_axis(cross, index[:, None], 2, **IN_RANGE), 0)
    factor = jnp.linalg.cholesky(gram + identity * (of_held(sums.ridge) + ~held)[:, None], symmetrize_input=False)
    whiten = solve_triangular(factor, jnp.broadcast_to(identity, factor.shape), lower=True) * held[:, None]
    explained = jnp.einsum("nij,nj->ni", whiten, of_held(sums.right), precision="highest")
    residual = sums.total + of_held(sums.anchor).sum(1) - (explained**2).sum(1)
    return whiten, explained, jnp.maximum(residual, _RIDGE * sums.total)


def _log_odds(others: Slots, cross: Cross, sums: _Sums, prior: SweepPrior) -> PerCandidate:
    """The posterior log odds of each candidate against an empty slot, given the other terms."""
    whiten, explained, residual = _fit(others, cross, sums)
    overlap = jnp.matmul(whiten, cross, precision="highest")
    novelty = jnp.maximum(sums.diagonal - matmul(as_float(others != EMPTY)[:, None], overlap**2)[:, 0], sums.ridge)
    pull = sums.right - matmul(explained[:, None], overlap)[:, 0]
    left = jnp.maximum(residual[:, None] + sums.anchor - pull**2 / novelty, _RIDGE * sums.total[:, None])
    evidence = -0.5 * (jnp.log(novelty / sums.ridge) + sums.rounds[:, None] * jnp.log(left / residual[:, None]))
    if prior.sign is not None:
        certainty = pull / jnp.sqrt(novelty * left / sums.rounds[:, None])
        evidence += jnp.where(prior.sign != 0, jnp.log(2) + log_ndtr(prior.sign * certainty), 0)

    nodes, sources = prior.pair.shape
    taken = (others[..., None] == jnp.arange(evidence.shape[1])).any(1)
    known = taken.reshape(nodes, sources, -1).any(2) & (prior.pair > -jnp.inf)
    odds = (prior.term.reshape(nodes, sources, -1) + jnp.where(known, 0, prior.pair)[..., None]).reshape(nodes, -1)
    return jnp.where(taken | jnp.isnan(evidence), -jnp.inf, evidence + odds)


def _draw(uniform: Float[Array, " nodes"], log_odds: PerCandidate) -> Int[Array, " nodes"]:
    """By the inverse of the distribution function, which takes one random number per node."""
    log_odds = jnp.concatenate([jnp.zeros_like(log_odds[:, :1]), log_odds], 1)
    cumulative = jnp.cumsum(jnp.exp(log_odds - log_odds.max(1, keepdims=True)), 1)
    return (cumulative < uniform[:, None] * cumulative[:, -1:]).sum(1, dtype=jnp.int32) + EMPTY
