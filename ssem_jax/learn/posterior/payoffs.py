"""Three Bayesian regressions on the features of the choices, and how far the graph is doubted against the first.

The first is of the payoffs alone. The second is of the graph's error at each round's own signals, which has little
noise (Kennedy and O'Hagan, 2001). The third is of what the signals' laws miss, as when arms crowd each other out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import TINY, matmul, sum_along_rows
from ssem_jax.learn.posterior.checking import Findings
from ssem_jax.learn.posterior.memory import Blocks
from ssem_jax.learn.posterior.prior import UNLIKELY
from ssem_jax.protocols.correction import Correction, Features
from ssem_jax.record import Record

ALONE, GRAPH, LAWS = range(3)

_ERROR_VARIANCE = 0.1  # the prior variance of a model's error, against its noise; that of the payoffs alone is 1
_RECALL = 0.93  # of the record, after each new set
_MOST_MISSED = 0.125  # a graph that misses this share of the variance between sets has no say
_CLEAR = 3.0  # deviations


class Payoffs(NamedTuple):
    """What each stored round earned, and what the model says of it."""

    x: Float[Array, "arms rows"]
    weight: Float[Array, " rows"]
    novelty: Float[Array, " rows"]
    earned: Float[Array, " rows"]
    foreseen: Float[Array, " rows"]  # by the last model, at the round's own signals
    own: Float[Array, " rows"]  # by this one, likewise
    usual: Float[Array, " rows"]  # by this one, at signals drawn from their laws


class PayoffFit(Record):
    mean: Float[Array, "3 features"]
    scale: Float[Array, "3 groups"]  # the log of each group's prior variance, against that expected of it
    noise: Float[Array, " 3"]
    record: Float[Array, ""]  # how much better the payoffs alone have foreseen new sets than the graph, in log odds
    misfit: Bool[Array, ""]
    node_misfit: Float[Array, " nodes"]

    @staticmethod
    def blank(features: Features, nodes: int) -> "PayoffFit":
        groups = features.groups
        mean = jnp.zeros((3, len(groups)))
        scale = jnp.zeros((3, groups[-1] + 1))
        return PayoffFit(mean, scale, jnp.zeros(3), jnp.zeros(()), jnp.bool(False), jnp.zeros(nodes))


class Regressions(NamedTuple):
    mean: Float[Array, "3 features"]
    covariance: Float[Array, "3 features features"]  # against the noise
    noise: Float[Array, " 3"]
    explained: Float[Array, " 3"]  # sums of squares
    freedom: Float[Array, " 3"]  # how many weights the rounds have settled
    evidence: Float[Array, " 3"]  # the log of its odds against noise alone
    ratio: Float[Array, "3 groups"]  # the next prior variances, against the noise


def refit_payoffs(
    last: PayoffFit,
    features: Features,
    rows: Payoffs,
    blocks: Blocks,
    found: Findings,
    *,
    doubt_within: tuple[Array, Array],
) -> tuple[PayoffFit, Correction]:
    """The doubt of the graph is held between the two of `doubt_within`."""
    size = len(features.groups)
    rounds = rows.weight.sum()
    # The level is taken off first, so that a large one costs no digits.
    targets = jnp.stack([rows.earned, rows.earned - rows.own, rows.own - rows.usual])
    first = features.level(rows.x.T)
    level = matmul(targets, rows.weight * first) / ((rows.weight * first**2).sum() + 1e-9)
    targets -= level[:, None] * first

    def sums(x: Array, targets: Array, weight: Array) -> tuple[Array, Array]:
        design = features(x.T)
        return matmul(last.mean[:LAWS], design.T), matmul(jnp.concatenate([design.T, targets]) * weight, design)

    predicted, products = blocks.over(sums, rows.x, targets, rows.weight)
    gram, cross = jnp.split(products, [size])
    rounding = rounds * (jnp.finfo(level.dtype).eps * level[ALONE]) ** 2 + TINY
    squares = sum_along_rows(rows.weight * targets**2) + rounding

    # A graph that explains most of a round's noise is not expected to be far out anywhere.
    unexplained = jnp.where(last.noise[GRAPH] < last.noise[ALONE], last.noise[GRAPH] / (last.noise[ALONE] + TINY), 1)
    expected = jnp.stack([1, _ERROR_VARIANCE * unexplained**2 + 1e-4, _ERROR_VARIANCE])[:, None]
    fits = _regress(gram, cross, squares, rounds, features.groups, expected, expected * jnp.exp(last.scale))
    noise = jnp.where(rounds > 1, fits.noise, level**2 / 4 + TINY)

    record = _record(last, rows, predicted)
    missed = _missed(fits, rounds)
    doubt = _doubt(record, missed, features.task.limits.doses).clip(*doubt_within)
    graph_errs = jnp.maximum(fits.evidence[GRAPH] + UNLIKELY / 2, found.past_graph)
    laws_miss = jnp.maximum(fits.evidence[LAWS] + UNLIKELY, found.crowding)
    shares = jnp.stack([doubt, (1 - doubt) * jax.nn.sigmoid(graph_errs), (1 - doubt) * jax.nn.sigmoid(laws_miss)])
    mean = fits.mean + level[:, None] * (np.arange(size) == 0)
    weights = matmul(shares, mean)
    # The payoffs alone are one of two rival accounts. Each error is instead shrunk by its chance of being there.
    covariance = ((shares * shares.at[ALONE].set(1) * noise)[:, None, None] * fits.covariance).sum(0)
    # Even a sound graph lacks its faintest edges, and the model draws each arm by itself, though arms may move
    # together. Only the payoffs show what that does to their level, and how surely.
    of_level = (1 - doubt - shares) * jnp.stack([0, 1, jax.nn.sigmoid(found.correlation)])
    weights = weights.at[0].add(matmul(of_level, level))
    covariance = covariance.at[0, 0].add(matmul(of_level, noise) / jnp.maximum(rounds, 1))
    root = jnp.linalg.cholesky(covariance * (1 + 1e-5 * jnp.eye(size)) + TINY * jnp.eye(size), symmetrize_input=False)
    correction = Correction(doubt, weights, mean[ALONE], jnp.nan_to_num(root), matmul(shares, noise))

    misfit = (found.past_graph > 0) | (found.crowding > 0) | ((missed > 1) & (doubt_within[0] == 0))
    return PayoffFit(mean, jnp.log(fits.ratio / expected), noise, record, misfit, found.node_misfit), correction


def _regress(
    gram: Float[Array, "features features"],
    cross: Float[Array, "3 features"],
    squares: Float[Array, " 3"],
    rounds: Float[Array, ""],
    groups: np.ndarray,
    expected: Float[Array, "3 1"],
    ratio: Float[Array, "3 groups"],
) -> Regressions:
    """Ridge regressions, and one of MacKay's (1992) fixed-point steps for each group's prior variance."""
    member = as_float(groups[:, None] == np.arange(groups[-1] + 1))
    precision = jnp.where(groups == 0, 1e-2, matmul(1 / ratio, member.T)) + 1e-6 * jnp.diag(gram)
    factor = jnp.linalg.cholesky(gram + jax.vmap(jnp.diag)(precision), symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(len(gram)), factor.shape)
    inverse = jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    covariance = jnp.einsum("kji,kjl->kil", inverse, inverse, precision="highest")
    mean = jnp.einsum("kij,kj->ki", covariance, cross, precision="highest")
    explained = (mean * cross).sum(1)
    left = jnp.maximum(squares - explained, 1e-5 * squares)
    count = jnp.maximum(rounds, 1)
    noise = (left + squares / count / 5) / count  # a fifth of one round is put down to noise beforehand

    settled = matmul(1 - precision * jnp.diagonal(covariance, axis1=1, axis2=2), member).clip(min=0)
    say = 0.7  # of what was expected, against one settled weight
    ratio = (matmul(mean**2, member) / noise[:, None] + say * expected) / (settled + say)
    occam = (jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)) - jnp.log(precision) / 2)[:, 1:].sum(1)
    evidence = rounds / 2 * jnp.log(squares / left) - occam
    return Regressions(mean, covariance, noise, explained, settled.sum(1), evidence, ratio.clip(max=1e4))


def _record(last: PayoffFit, rows: Payoffs, predicted: Float[Array, "2 rows"]) -> Float[Array, ""]:
    """A prequential score (Dawid, 1984) with heavy tails, on the sets that the last fit had not seen."""
    errors = jnp.stack([rows.earned, rows.earned - rows.foreseen]) - predicted
    alone, graph = jnp.log(errors**2 + last.noise[:LAWS].min() / 2 + TINY)
    novelty = rows.novelty * (rows.weight > 0) * (last.noise[ALONE] > 0)
    new_sets = novelty.sum()
    # A refit counts as a new set too, so that a graph that was doubted gets another try.
    return _RECALL ** (new_sets + (new_sets > 0)) * last.record + 0.7 * matmul(graph - alone, novelty)


def _doubt(record: Float[Array, ""], missed: Float[Array, ""], doses: bool) -> Float[Array, ""]:
    """A graph is doubted if it foresees new sets worse, or if it misses much of how the sets differ.

    A model is linear in each dose, and a search over doses finds every fault of its curves. There it starts in doubt.
    """
    foresight = jax.nn.sigmoid(record + (-UNLIKELY if doses else UNLIKELY))
    return jnp.maximum(foresight, missed**2)


def _missed(fits: Regressions, rounds: Float[Array, ""]) -> Float[Array, ""]:
    """How much of the variance between sets the graph misses beyond chance, against the most that it may."""
    freedom = fits.freedom[GRAPH]
    chance = fits.noise[GRAPH] * (freedom + _CLEAR * jnp.sqrt(2 * freedom + 1))
    share = jnp.maximum(fits.explained[GRAPH] - chance, 0) / (fits.explained[ALONE] + TINY)
    return share / _MOST_MISSED * rounds / (rounds + 20)  # no graph is learned in the first rounds
