"""Importance weights, and the probabilities that they come from."""

import math

import jax
import numpy as np
import pytest

from ssem_jax.protocols.hits import HitCount
from ssem_jax.simulation.weighting import reweigh

ROUNDS = np.arange(200)


def weighed(chance, told=None):
    """500 logs, in which the target's choice has this chance. Its residuals have mean 1."""
    random = np.random.default_rng(0)
    matched = random.uniform(size=(500, len(ROUNDS))) < chance
    probability = np.where(matched, chance if told is None else told, 0.5)
    return jax.jit(jax.vmap(reweigh))(random.normal(ROUNDS / ROUNDS.mean(), 1, matched.shape), probability, matched)


@pytest.mark.parametrize("chance", [0.2, 0.97, 1.0, np.linspace(0.9, 0.1, 200)])
def test_with_overlap_the_weights_give_the_mean_of_all_rounds(chance):
    found = weighed(chance)
    assert found.overlap.mean() > 0.98
    assert np.nanmean(found.correction) == pytest.approx(1, abs=0.03)
    assert np.mean(np.abs(found.correction - 1) < 1.645 * found.error) > 0.85


@pytest.mark.parametrize(
    ("chance", "told"), [((ROUNDS < 100) / 3, None), ((ROUNDS > 30) / 2, None), (ROUNDS % 2 / 2, None), (0.4, 0.2)]
)
def test_rounds_that_could_not_match_and_wrong_probabilities_give_no_estimate(chance, told):
    found = weighed(chance, told)
    assert found.overlap.mean() < 0.02
    assert np.isnan(found.correction[~found.overlap]).all()


@pytest.mark.parametrize("chance", [0.9, 0.2, 0.06, 0.03, 0.01, 0.002])
def test_the_reciprocal_of_a_counted_probability_is_unbiased(chance):
    """Summed exactly over every way in which the calls can go."""
    rule, calls, mean = HitCount(wanted=8, patience=128, most_calls=8192), 0, 0.0
    going = {0: 1.0}
    while going:
        calls += 1
        reached = {hits: going.get(hits, 0) * (1 - chance) + going.get(hits - 1, 0) * chance for hits in range(9)}
        going = {hits: mass for hits, mass in reached.items() if mass and rule.goes_on(hits, calls)}
        stopped = reached.keys() - going.keys() - {0}
        mean += math.fsum(reached[hits] / rule.probability(hits, calls) for hits in stopped)
    assert mean == pytest.approx(1 / chance, rel=1e-5)
