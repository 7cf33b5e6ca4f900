"""Importance weights on the rounds that made a target's choice, and whether they stand for all rounds."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssem_jax.control.arrays import TINY

LEAST_ROUNDS = 10  # of the target's own choices, for an interval that rests on them
_FALSE_ALARM = 0.005  # of each of the two tests of overlap


class Weighting(NamedTuple):
    correction: Float[Array, ""]  # NaN where the weights cannot give one
    error: Float[Array, ""]
    effective_rounds: Float[Array, ""]
    mean_weight: Float[Array, ""]
    overlap: Bool[Array, ""]


def reweigh(
    residual: Float[Array, " rounds"], probability: Float[Array, " rounds"], matched: Bool[Array, " rounds"]
) -> Weighting:
    """The self-normalised mean of the residuals. A round whose `probability` is NaN takes no part."""
    known = jnp.isfinite(probability)
    weight = jnp.where(known & matched, 1 / probability, 0)
    residual = jnp.where(weight > 0, residual, 0)
    total = jnp.maximum(weight.sum(), TINY)
    effective = weight.sum() ** 2 / jnp.maximum((weight**2).sum(), TINY)
    correction = (weight * residual).sum() / total
    error = jnp.linalg.norm(weight * (residual - correction)) / total * effective / (effective - 1)
    left_no_chance = known.any() & ~(probability < 1).any()
    overlap = jnp.where((weight > 0).any(), _overlaps(weight, known), ~left_no_chance)
    correction = jnp.where((effective >= LEAST_ROUNDS) & overlap, correction, jnp.nan)
    return Weighting(correction, error, effective, weight.sum() / known.sum(), overlap)


def _overlaps(weight: Float[Array, " rounds"], known: Bool[Array, " rounds"]) -> Bool[Array, ""]:
    """A weight has mean 1 in a round that could have made the target's choice, and is 0 in any other.

    So the weights must add up to about the number of rounds, and no stretch may go too long without a match.
    """
    rounds = known.sum()
    wait = (weight**2).sum() / weight.sum()  # the mean of 1 / probability over all rounds
    deviation = jnp.sqrt(rounds * jnp.maximum(wait - 1, 0))
    # No single round decides, as one would where the log's policy is nearly certain.
    adds_up = jnp.abs(weight.sum() - rounds) <= NormalDist().inv_cdf(1 - _FALSE_ALARM / 2) * deviation + weight.max()

    passed = jnp.cumsum(known)
    last_match = jax.lax.cummax(jnp.where(weight > 0, passed, 0))
    longest_gap = (passed - last_match).max()
    return adds_up & (longest_gap <= weight.max() * jnp.log((weight > 0).sum() / _FALSE_ALARM))
