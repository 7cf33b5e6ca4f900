"""Which of its candidate terms each node keeps: Bayesian variable selection (George and McCulloch, 1993).

All nodes take each step together, by the sweep operator (Goodnight, 1979) on their Gram matrices.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import at
from ssem_jax.control.loops import loop, scan
from ssem_jax.learn.posterior.order import reordered, total_effects
from ssem_jax.learn.posterior.prior import UNLIKELY
from ssem_jax.record import Record

PerColumn = Float[Array, "nodes columns"]
Held = Bool[Array, "nodes columns"]
Grams = Float[Array, "nodes columns+1 columns+1"]

# The prior of a node's noise: so many rounds, whose variance is this share of all that the node has to explain.
_NOISE_ROUNDS = 3.0
_NOISE_SHARE = 0.01
_ROUNDING = 1e-5  # the share of a sum of squares that float32 cannot resolve
_LENIENCY = 2.8  # log odds added in the first climb: each of several parents may explain too little alone
_MOST_LOOP_GAIN = 0.9


class Candidates(NamedTuple):
    """The priors of each node's columns, and which sources they read. The first sources are the nodes."""

    log_odds: PerColumn
    mean: PerColumn
    spread: PerColumn
    sign: PerColumn  # that the weight must have, or 0
    slope: Float[Array, "nodes columns sources"]  # in each source, at unit weight; 0 in those that it does not read
    pair: Float[Array, "nodes sources"]  # log odds, paid once for each source that is read
    is_term: Bool[np.ndarray, " columns"]  # it takes one of the node's slots
    is_interaction: Bool[np.ndarray, " columns"]


class Selection(Record):
    held: Held
    weight: PerColumn
    covariance: Float[Array, "nodes columns columns"]
    variance: Float[Array, " nodes"]  # of the residual
    rank: Int[Array, " nodes"]  # an order of the nodes; only a loop's edge runs against it
    effects: Float[Array, "nodes nodes"]  # how far each node moves each later one, along all paths

    @staticmethod
    def none(nodes: int, columns: int) -> "Selection":
        weight = jnp.zeros((nodes, columns))
        covariance = jnp.zeros((nodes, columns, columns))
        rank = jnp.zeros(nodes, jnp.int32)
        return Selection(weight > 0, weight, covariance, jnp.zeros(nodes), rank, jnp.zeros((nodes, nodes)))


def sweep(matrix: Float[Array, "size size"], index: Int[Array, ""], go: Bool[Array, ""] | bool) -> Array:
    """Take a column into a regression, or out of it. The diagonal is negative at those that are in."""
    row = at(matrix, index)
    is_pivot = jnp.arange(len(matrix)) == index
    pivot = jnp.where(go, at(row, index), 1)
    edge = jnp.where(is_pivot, -1 / pivot, row / jnp.abs(pivot))
    inside = matrix - row[:, None] * (row / pivot)
    return jnp.where(go, jnp.where(is_pivot[:, None], edge, jnp.where(is_pivot, edge[:, None], inside)), matrix)


def select(gram: Grams, rounds: Float[Array, " nodes"], prior: Candidates, last: Selection, slots: int) -> Selection:
    """`gram` has the target last. A lenient climb from no terms puts the nodes in order, and a strict one follows."""
    nodes, columns = last.held.shape
    squares = jnp.diagonal(gram, axis1=1, axis2=2)
    guess = _NOISE_SHARE * squares[:, -1] / jnp.maximum(rounds, 1) + jnp.finfo(jnp.float32).eps ** 2
    freedom = (rounds + _NOISE_ROUNDS)[:, None]
    least = (_NOISE_ROUNDS * guess + _ROUNDING * squares[:, -1])[:, None]
    ridge = (last.variance + guess)[:, None] / prior.spread**2
    off_centre = ridge * prior.mean**2  # what a held column's prior adds to the sum of squares
    reads = as_float(prior.slope != 0)
    slope = jax.lax.stop_gradient(prior.slope[..., :nodes])

    def residual_squares(matrix: Grams) -> Float[Array, "nodes 1"]:
        return jnp.maximum(matrix[:, -1, -1:] + (_held(matrix) * off_centre).sum(1, keepdims=True), 0) + least

    def gains(matrix: Grams) -> tuple[PerColumn, PerColumn]:
        """Each column's log odds of being in, given the others, and its weight if it is."""
        pivot = jnp.diagonal(matrix, axis1=1, axis2=2)[:, :-1]
        cross = matrix[:, -1, :-1]
        held = pivot < 0
        side = jnp.sign(pivot)
        now = residual_squares(matrix)
        flipped = jnp.maximum(now - cross**2 / pivot + side * off_centre, least)
        occam = jnp.log(jnp.where(held, -1 / pivot, pivot) / ridge) / 2
        readers = jnp.einsum("nc,ncs->ns", as_float(held), reads, precision="highest")
        is_alone = readers[:, None] == held[..., None]
        pair = jnp.where((reads > 0) & is_alone, prior.pair[:, None], 0).sum(2)
        gain = side * freedom / 2 * jnp.log(now / flipped) - occam + prior.log_odds + pair
        weight = jnp.where(held, cross, cross / pivot)
        return jnp.where((weight * prior.sign < 0) | jnp.isnan(gain), -jnp.inf, gain), weight

    def climb(carry: tuple[Grams, Array, Array], is_strict: Bool[Array, ""]) -> tuple[Any, None]:
        """Flip the column that pays most, until none does. Then put the nodes in order, and find their effects."""
        matrix, rank, effects = carry
        feedback = (slope * effects.T[:, None]).sum(2)
        runs_back = ((slope != 0) & (rank > rank[:, None])[:, None]).any(2)
        on_loops = jnp.where(runs_back, jnp.where(rounds[:, None] < nodes, -jnp.inf, 2 * UNLIKELY), 0)
        bias = jnp.where(is_strict, on_loops, jnp.where(prior.is_interaction, -jnp.inf, _LENIENCY))

        def flip(found: tuple[Grams, PerColumn, PerColumn, Array]) -> tuple[Grams, PerColumn, PerColumn, Array]:
            matrix, _, _, flips_left = found
            held = _held(matrix)
            gain, weight = jax.lax.stop_gradient(gains(matrix))
            # A descendant carries the node's own noise, and explains it for nothing. The likelihood's Jacobian says so.
            loop_gain = jnp.abs(weight) * feedback
            jacobian = jnp.where(loop_gain < _MOST_LOOP_GAIN, freedom * jnp.log1p(-loop_gain), -jnp.inf)
            net = jax.lax.stop_gradient(gain + jacobian + bias)
            is_full = (held & prior.is_term).sum(1, keepdims=True) >= slots
            rise = jnp.where(held, -net, jnp.where(is_full & prior.is_term, -jnp.inf, net))
            pays = (rise.max(1) > 0) & (flips_left > 0)
            return jax.vmap(sweep)(matrix, rise.argmax(1), pays), gain, weight, (flips_left - 1) * pays.any()

        start = matrix, jnp.zeros_like(ridge), jnp.zeros_like(ridge), jnp.int32(columns)
        matrix, gain, weight, _ = loop(lambda found: found[-1] > 0, flip, start, columns)
        held = _held(matrix)
        rank = reordered(rank, _worth(held, gain, reads[..., :nodes], rounds))
        is_likely = (gain > 0) & (held | ~is_strict)
        direct = (jnp.where(is_likely, jnp.abs(weight), 0)[..., None] * slope).sum(1)
        return (matrix, rank, total_effects(direct * (rank < rank[:, None]))), None

    with_prior = _with_prior(gram, ridge + _ROUNDING * squares[:, :-1], ridge * prior.mean)
    matrix, rank, effects = scan(climb, (with_prior, last.rank, last.effects), np.array([False, True]))[0]
    held = _held(matrix)
    variance = residual_squares(matrix) / freedom
    covariance = -matrix[:, :-1, :-1] * (held[:, None] & held[..., None]) * variance[..., None]
    return Selection(held, jnp.where(held, matrix[:, -1, :-1], 0), covariance, variance[:, 0], rank, effects)


def _held(matrix: Grams) -> Held:
    return jnp.diagonal(matrix, axis1=1, axis2=2)[:, :-1] < 0


def _with_prior(gram: Grams, ridge: PerColumn, pull: PerColumn) -> Grams:
    diagonal = np.eye(gram.shape[1], dtype=bool)
    is_target = diagonal[-1]
    ridge, pull = jnp.pad(jnp.stack([ridge, pull]), ((0, 0), (0, 0), (0, 1)))
    return gram + ridge[:, None] * diagonal + pull[:, None] * is_target[:, None] + pull[..., None] * is_target


def _worth(held: Held, gain: PerColumn, reads: Array, rounds: Float[Array, " nodes"]) -> Float[Array, "nodes nodes"]:
    """`[i, j]` is the log evidence that `i` would lose if `j` did not come before it."""
    best = (jax.nn.softplus(gain)[..., None] * reads).max(1)
    # The terms of a curved edge stand in for each other, so that none shows what the edge is worth.
    is_curved = (held[..., None] * reads).sum(1) > 1
    return best + is_curved * jax.lax.stop_gradient(rounds)[:, None]
