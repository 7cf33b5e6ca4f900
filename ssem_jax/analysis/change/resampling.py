"""Rounds drawn in blocks of neighbours, as a count for each round."""

import numpy as np
from jaxtyping import Float

from ssem_jax.learn.stepwise.table import block_length, block_resample

Counts = Float[np.ndarray, "resamples rounds"]


def block_counts(rounds: int, taken: int, resamples: int, rng: np.random.Generator, least: int = 1) -> Counts:
    picks = (block_resample(rounds, rng, taken, least) for _ in range(resamples))
    return np.array([np.bincount(row, minlength=rounds) for row in picks], float).reshape(resamples, rounds)


def block_permutations(rounds: int, taken: int, resamples: int, rng: np.random.Generator) -> Counts:
    """Without replacement, and never just the last rounds, which are the ones under test."""
    block = np.arange(rounds) // block_length(min(taken, rounds - taken))
    counts = np.zeros((resamples, rounds))
    for row in counts:
        row[np.argsort(rng.permutation(block[-1] + 1)[block], kind="stable")[:taken]] = 1
    return counts[counts[:, :-taken].any(1)]
