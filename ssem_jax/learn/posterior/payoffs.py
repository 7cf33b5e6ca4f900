"""Three Bayesian regressions on the features of the choices, and how far the graph is trusted against them.

The first is of the payoffs alone. The second is of the graph's error at each round's own signals, which has little
noise (Kennedy and O'Hagan, 2001). The third is of what the signals' laws miss, as when arms crowd each other out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import matmul, sum_along_rows
from ssem_jax.learn.posterior.memory import Blocks
from ssem_jax.protocols.correction import Correction, Features
from ssem_jax.record import Record

ALONE, GRAPH, LAWS = range(3)

_R_ALONE = 1.0
_SOFT = 0.5
_R_GRAPH = 0.01
_R_LAWS = 0.1
_NU = 1.0
_KEEP = 0.8
_KEEP2 = 0.93
_SURPRISE = 0.05
_LAW_ODDS = -5.0
_RIDGE = 0.7
_DOUBT0 = -3.0
_NOISE0 = 0.2


class Targets(NamedTuple):
    """What each round earned, and what the model says of it: at its own signals, and at usual ones."""

    earned: Float[Array, " rows"]
    own: Float[Array, " rows"]
    usual: Float[Array, " rows"]

    def stacked(self) -> Float[Array, "3 rows"]:
        return jnp.stack([self.earned, self.earned - self.own, self.own - self.usual])


class PayoffFit(Record):
    mean: Float[Array, "3 features"]
    scale: Float[Array, "3 groups"]  # the log of each group's prior variance, against that expected of it
    record: Float[Array, " 5"]  # fading sums over the rounds of new sets, as they were predicted beforehand
    noise: Float[Array, " 3"]
    shares: Float[Array, " 3"]
    misfit: Bool[Array, ""]
    node_misfit: Float[Array, " nodes"]

    @staticmethod
    def blank(features: Features, nodes: int) -> "PayoffFit":
        groups = features.groups
        three = jnp.zeros(3)
        mean = jnp.zeros((3, len(groups)))
        return PayoffFit(mean, jnp.zeros((3, groups[-1] + 1)), three, three, three, jnp.bool(False), jnp.zeros(nodes))


def refit_payoffs(
    fit: PayoffFit,
    features: Features,
    x: Float[Array, "arms rows"],
    before: Targets,
    after: Targets,
    residuals: Float[Array, "nodes rows"],
    weight: Float[Array, " rows"],
    novelty: Float[Array, " rows"],
    blocks: Blocks,
    has_graph: Bool[Array, ""],
    needs_graph: bool,
) -> tuple[PayoffFit, Correction]:
    groups = features.groups
    size = len(groups)
    count = weight.sum()
    targets = after.stacked()
    first = features(x.T)[:, 0]
    level = matmul(targets, weight * first) / ((weight * first**2).sum() + 1e-9)
    targets = jnp.concatenate([targets - level[:, None] * first, residuals])

    def sums(x: Array, targets: Array, weight: Array) -> tuple[Array, tuple[Array, Array]]:
        design = features(x.T)
        rows = jnp.concatenate([design.T, targets])
        return matmul(fit.mean, design.T), matmul(rows * weight, design)

    predicted, products = blocks.over(sums, x, targets, weight)
    gram, cross = products[:size], products[size:]
    squares = sum_along_rows(weight * targets**2)

    # How the last fit did on the sets that it had not seen.
    errors = jnp.stack([before.earned - predicted[ALONE], before.earned - before.own - predicted[GRAPH]])
    novelty = novelty * (weight > 0) * (fit.noise[ALONE] > 0)
    alone, graph = jnp.log(errors**2 + _SOFT * fit.noise[:2].min() + 1e-30)
    keep = jnp.stack([_KEEP, _KEEP, _KEEP2]) ** novelty.sum()
    record = keep * fit.record + matmul(jnp.stack([jnp.ones_like(graph), graph, graph - alone]), novelty)
    surprise = jnp.exp(record[1] / (record[0] + 1e-9)) * (record[0] > 0)
    doubt = jax.nn.sigmoid(_RIDGE * record[2] + _DOUBT0)
    doubt = jnp.where(has_graph, 0 if needs_graph else doubt, 1)

    expected = jnp.stack([_R_ALONE, _R_GRAPH, _R_LAWS])[:, None]
    ratio = expected * jnp.exp(fit.scale)
    noise = jnp.where(fit.noise > 0, fit.noise, 1)
    least = _SURPRISE * jnp.maximum(surprise / noise[GRAPH] - 1, 0) * (fit.noise[GRAPH] > 0)
    ratio = jnp.maximum(ratio, least * (np.arange(3) == GRAPH)[:, None]).clip(max=1e4)
    member = as_float(groups[:, None] == np.arange(groups[-1] + 1))
    precision = jnp.where(groups == 0, 1e-2, matmul(1 / ratio, member.T)) + 1e-6 * jnp.diag(gram)
    factor = jnp.linalg.cholesky(gram + jax.vmap(jnp.diag)(precision), symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(size), factor.shape)
    inverse = jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    covariance = jnp.einsum("kji,kjl->kil", inverse, inverse, precision="highest")
    mean = jnp.einsum("kij,kj->ki", covariance, cross[:3], precision="highest")
    explained = (mean * cross[:3]).sum(1)
    floor = 1e-12 * (squares[ALONE] + count * level[ALONE] ** 2) + 1e-30
    left = jnp.maximum(squares[:3] - explained, 1e-5 * squares[:3]) + floor
    noise = (left + _NOISE0 * squares[:3] / jnp.maximum(count, 1)) / jnp.maximum(count, 1)
    noise = noise + (count < 1.5) * level**2 / 4

    # One of MacKay's (1992) fixed-point steps for each group's variance.
    settled = 1 - precision * jnp.diagonal(covariance, axis1=1, axis2=2)
    ratio = (matmul(mean**2, member) / noise[:, None] + _NU * expected) / (matmul(settled, member).clip(min=0) + _NU)

    occam = (jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)) - jnp.log(precision) / 2)[:, 1:].sum(1)
    evidence = count / 2 * jnp.log((squares[:3] + floor) / left) - occam
    laws = jax.nn.sigmoid(evidence[LAWS] + _LAW_ODDS)
    shares = jnp.stack([doubt, 1 - doubt, (1 - doubt) * laws])
    mean = mean.at[:, 0].add(level)
    mixed = ((shares * noise)[:, None, None] * covariance).sum(0)
    root = jnp.linalg.cholesky(mixed + jnp.diag(1e-5 * jnp.diag(mixed) + 1e-36), symmetrize_input=False)
    correction = Correction(doubt, matmul(shares, mean), mean[ALONE], jnp.nan_to_num(root), (shares * noise).sum())

    by_choice = (matmul(cross[3:], covariance[ALONE]) * cross[3:]).sum(1)
    freedom = settled[ALONE].sum()
    chance = (squares[3:] - by_choice) / jnp.maximum(count - freedom, 1)
    excess = (by_choice - chance * (freedom + 5 * jnp.sqrt(2 * freedom + 1))) / jnp.maximum(count, 1)
    missed = jnp.sqrt(jnp.maximum(excess, 1e-30))
    missed = jnp.where((missed > 0.03) & (count > 2 * freedom), missed, 0)
    misfit = (missed > 0).any() | (laws > 0.9)
    kept = mean * jnp.stack([1, 1, laws])[:, None]
    return PayoffFit(kept, jnp.log(ratio / expected), record, noise, shares, misfit, missed), correction
