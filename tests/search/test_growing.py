"""The search of an analysis, against brute force."""

import numpy as np
import pytest

from ssem_jax.protocols.limits import Limits, legal_super_arms
from ssem_jax.search.growing import grow_sets


def pairwise(seed, arms):
    rng = np.random.default_rng(seed)
    table = np.diag(rng.normal(0.3, 1, arms)) + 0.3 * np.triu(rng.normal(size=(arms, arms)), 1)
    return lambda sets: np.einsum("...i,ij,...j", sets * 1.0, table, sets * 1.0)


def grown(value, limits, affordable):
    eye = np.eye(limits.n_arms, dtype=bool)
    return grow_sets(lambda sets: value(sets[:, None] | eye), limits, affordable=affordable, kept=5)


@pytest.mark.parametrize(
    "rations", [{}, {"costs": np.arange(1.0, 9), "budget": 9}, {"selectable": np.arange(8) % 3 > 0}]
)
def test_a_small_problem_is_searched_whole(rations):
    value, limits = pairwise(0, 8), Limits(8, 4, **rations)
    np.testing.assert_allclose(value(grown(value, limits, 10**5)), np.sort(value(legal_super_arms(limits)))[::-1][:5])


def test_a_narrow_beam_with_swaps_comes_close():
    limits = Limits(16, 5)
    values = [pairwise(seed, 16) for seed in range(20)]
    found = [value(grown(value, limits, 1)[0]) / value(limits.super_arms()).max() for value in values]
    assert np.mean(found) > 0.99


def test_an_arm_that_adds_nothing_is_left_out_and_a_set_without_a_value_comes_last():
    def value(sets):
        return np.where(sets[..., 3], np.nan, sets @ np.array([2.0, 0, 1, 9]))

    assert grown(value, Limits(4, 3), 100)[0].tolist() == [True, False, True, False]
