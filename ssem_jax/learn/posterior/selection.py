"""Which of its candidate terms each node keeps: Bayesian variable selection (George and McCulloch, 1993).

All nodes take each step together, by the sweep operator (Goodnight, 1979) on their Gram matrices. The prior odds come
with logistic noise added, so that the best selection is a draw (Papandreou and Yuille, 2011).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import at, matmul
from ssem_jax.control.loops import fori_loop, loop, scan
from ssem_jax.learn.posterior.prior import UNLIKELY

PerColumn = Float[Array, "nodes columns"]
Grams = Float[Array, "nodes columns+1 columns+1"]

_NOISE_ROUNDS = 3.0  # what the prior of a node's noise counts for
_NOISE_SHARE = 0.01  # that prior's variance, as a share of all that the node has to explain
_ROUNDING = 1e-5  # the share of a sum of squares that float32 cannot resolve
_MOST_LOOP_GAIN = 0.9
_BACK = 2.0
_BONUS = 2.8
_FLOOR = 0.0


class Candidates(NamedTuple):
    """The priors of each node's columns, and which sources they read. The first sources are the nodes."""

    log_odds: PerColumn
    mean: PerColumn
    spread: PerColumn
    sign: PerColumn  # that the weight must have, or 0
    slope: Float[Array, "nodes columns sources"]  # in each source, at unit weight; 0 in those that it does not read
    pair: Float[Array, "nodes sources"]  # log odds, paid once for each source that is read
    is_interaction: Bool[np.ndarray, " columns"]
    is_term: Bool[np.ndarray, " columns"]  # it takes one of the node's slots


class Selection(NamedTuple):
    held: Bool[Array, "nodes columns"]
    weight: PerColumn
    covariance: Float[Array, "nodes columns columns"]
    variance: Float[Array, " nodes"]  # of the residual
    rank: Int[Array, " nodes"]  # an order of the nodes; only a loop's edge runs against it
    effects: Float[Array, "nodes nodes"]  # how far each node moves each later one, along all paths


def sweep(matrix: Float[Array, "size size"], index: Int[Array, ""], go: Bool[Array, ""] | bool) -> Array:
    """Take a column into a regression, or out of it. The diagonal is negative at those that are in."""
    row = at(matrix, index)
    is_pivot = jnp.arange(len(matrix)) == index
    pivot = jnp.where(go, at(row, index), 1)
    edge = jnp.where(is_pivot, -1 / pivot, row / jnp.abs(pivot))
    inside = matrix - row[:, None] * (row / pivot)
    return jnp.where(go, jnp.where(is_pivot[:, None], edge, jnp.where(is_pivot, edge[:, None], inside)), matrix)


def select(gram: Grams, rounds: Float[Array, " nodes"], prior: Candidates, last: Selection, slots: int) -> Selection:
    """`gram` has the target last. From the `last` selection: put the nodes in order, then add and drop columns."""
    nodes, columns = last.held.shape
    squares = jnp.diagonal(gram, axis1=1, axis2=2)
    usual = squares[:, -1] / jnp.maximum(rounds, 1)
    freedom = rounds + _NOISE_ROUNDS
    tiny = jnp.finfo(gram.dtype).eps ** 2
    least = (_NOISE_ROUNDS * _NOISE_SHARE + _FLOOR * rounds) * usual + _ROUNDING * squares[:, -1] + tiny
    variance = last.variance + _NOISE_SHARE * usual + tiny
    ridge = variance[:, None] / prior.spread**2
    with_prior = _with_prior(gram, ridge + _ROUNDING * squares[:, :-1], ridge * prior.mean)
    reads = as_float(prior.slope != 0)

    def residual_squares(matrix: Grams, held: Array) -> Float[Array, " nodes"]:
        return jnp.maximum(matrix[:, -1, -1] + (held * ridge * prior.mean**2).sum(1), 0) + least

    def gains(matrix: Grams) -> tuple[Array, PerColumn, PerColumn]:
        """Which columns are held; each one's log odds of being in, given the others; and its weight if it is."""
        pivot = jnp.diagonal(matrix, axis1=1, axis2=2)[:, :-1]
        cross = matrix[:, -1, :-1]
        held = pivot < 0
        side = jnp.sign(pivot)
        now = residual_squares(matrix, held)[:, None]
        flipped = jnp.maximum(now - cross**2 / pivot + side * ridge * prior.mean**2, least[:, None])
        occam = jnp.log(jnp.where(held, -1 / pivot, pivot) / ridge) / 2
        readers = jnp.einsum("nc,ncs->ns", as_float(held), reads, precision="highest")
        is_alone = readers[:, None] == held[..., None]
        pair = jnp.where((reads > 0) & is_alone, prior.pair[:, None], 0).sum(2)
        gain = side * freedom[:, None] / 2 * jnp.log(now / flipped) - occam + prior.log_odds + pair
        weight = jnp.where(held, cross, cross / pivot)
        return held, jnp.where((weight * prior.sign < 0) | jnp.isnan(gain), -jnp.inf, gain), weight

    slope = jax.lax.stop_gradient(prior.slope[..., :nodes])

    def climb(carry: tuple[Grams, Array, Array], is_last: Bool[Array, ""]) -> tuple[Any, Array]:
        """Flip columns until none pays. Then put the nodes in order, and find the effects along it."""
        matrix, rank, effects = carry
        feedback = (slope * effects.T[:, None]).sum(2)
        runs_back = ((slope != 0) & (rank > rank[:, None])[:, None]).any(2)
        against_order = jnp.where(is_last, _BACK * UNLIKELY * runs_back, jnp.where(prior.is_interaction, -jnp.inf, _BONUS))

        def flip(found: tuple[Any, ...]) -> tuple[Any, ...]:
            matrix, *_, flips = found
            held, gain, weight = jax.lax.stop_gradient(gains(matrix))
            # A descendant carries the node's own noise, and explains it for nothing. The likelihood's Jacobian says so.
            loop_gain = jnp.abs(weight) * feedback
            jacobian = jnp.where(loop_gain < _MOST_LOOP_GAIN, freedom[:, None] * jnp.log1p(-loop_gain), -jnp.inf)
            net = gain + jacobian + against_order
            is_full = (held & prior.is_term).sum(1, keepdims=True) >= slots
            rise = jnp.where(held, -net, jnp.where(is_full & prior.is_term, -jnp.inf, net))
            pays = (rise.max(1) > 0) & (flips > 0)
            return jax.vmap(sweep)(matrix, rise.argmax(1), pays), held, gain, weight, (flips - 1) * pays.any()

        start = matrix, ridge < 0, ridge, ridge, jnp.int32(columns)
        start = (matrix, *jax.lax.stop_gradient(start[1:]))
        matrix, held, gain, weight, _ = loop(lambda found: found[-1] > 0, flip, start, columns)
        rank = _reordered(rank, _worth(held, gain, reads[..., :nodes], rounds))
        strength = ((gain > 0) * (held | ~is_last) * jnp.abs(weight))[..., None] * slope
        return (matrix, rank, _total_effects(strength.sum(1) * (rank < rank[:, None]))), None

    key = last.rank * nodes + np.arange(nodes, dtype=np.int32)  # breaks the ties of a first order
    rank = (key[:, None] > key).sum(1, dtype=jnp.int32)
    matrix, rank, effects = scan(climb, (with_prior, rank, last.effects), np.array([False, True]))[0]
    held = jnp.diagonal(matrix, axis1=1, axis2=2)[:, :-1] < 0
    variance = residual_squares(matrix, held) / freedom
    covariance = -matrix[:, :-1, :-1] * (held[:, None] & held[..., None]) * variance[:, None, None]
    return Selection(held, jnp.where(held, matrix[:, -1, :-1], 0), covariance, variance, rank, effects)


def _with_prior(gram: Grams, ridge: PerColumn, pull: PerColumn) -> Grams:
    is_target = np.arange(gram.shape[1]) == ridge.shape[1]
    ridge = jnp.pad(ridge, ((0, 0), (0, 1)))
    pull = jnp.pad(pull, ((0, 0), (0, 1)))
    return gram + ridge[:, None] * np.eye(len(is_target), dtype=bool) + pull[:, None] * is_target[:, None] + pull[..., None] * is_target


def _worth(held: Array, gain: PerColumn, reads: Array, rounds: Float[Array, " nodes"]) -> Float[Array, "nodes nodes"]:
    """`[i, j]` is the log evidence that `i` would lose if `j` did not come before it."""
    best = (jax.nn.softplus(gain)[..., None] * reads).max(1)
    # The terms of a curved edge stand in for each other, so that none shows what the edge is worth.
    is_curved = (held[..., None] * reads).sum(1) > 1
    return best + is_curved * rounds[:, None]


def _reordered(rank: Int[Array, " nodes"], worth: Float[Array, "nodes nodes"]) -> Int[Array, " nodes"]:
    """Move each node in turn to the place where the edges that follow the order are worth most."""
    nodes = np.arange(len(rank), dtype=np.int32)
    net = worth - worth.T

    def move(node: Array, rank: Array) -> Array:
        others = rank - (rank > at(rank, node))
        place = jnp.where(others < nodes[:, None], at(net, node), 0).sum(1).argmax().astype(jnp.int32)
        return jnp.where(nodes == node, place, others + (others >= place))

    return fori_loop(len(rank), move, rank)


def _total_effects(direct: Float[Array, "nodes nodes"]) -> Float[Array, "nodes nodes"]:
    """The sum over all paths of a DAG."""

    def double(_: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        total, power = sums
        return total + matmul(total, power), matmul(power, power)

    return fori_loop(math.ceil(math.log2(max(len(direct), 2))), double, (direct, direct))[0]
