import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssem_jax.protocols.limits import Limits
from ssem_jax.protocols.search import random_argmax
from ssem_jax.search.automatic import automatic_search
from ssem_jax.search.doses import DoseSearch
from ssem_jax.search.enumeration import Challengers, Enumeration
from ssem_jax.search.local import LocalSearch

KEY = jax.random.key(0)
LIMITS = Limits(12, 5, costs=np.linspace(0.5, 1.5, 12), budget=4)
ALL = np.array(list(itertools.product([False, True], repeat=12)))


def test_super_arms_are_all_there_and_indexed():
    limits = Limits(10, 6)
    table = limits.super_arms()
    assert len({row.tobytes() for row in table}) == len(table) == 848
    assert table.sum(1).max() == 6
    np.testing.assert_array_equal(jax.vmap(limits.index)(table), np.arange(848))
    with pytest.raises(ValueError, match="too many to enumerate"):
        Limits(200, 10).super_arms()


def test_the_search_is_chosen_by_size():
    kinds = [type(automatic_search(limits)) for limits in (Limits(10, 6), Limits(20, 6), Limits(5, 2, doses=True))]
    assert kinds == [Enumeration, LocalSearch, DoseSearch]


@jax.jit
def best_found(search, pairs, available):
    found = search(KEY, lambda x: ((x @ pairs) * x).sum(1), LIMITS, available=available)
    return found.x[0], found.value[0]


@pytest.mark.parametrize("search", [Enumeration(), LocalSearch(), LocalSearch(beam=64, moves=8, apart=True)])
@given(st.integers(0, 10**6))
def test_searches_find_the_brute_force_optimum(search, seed):
    rng = np.random.default_rng(seed)
    pairs, available = np.diag(rng.normal(0.5, 1, 12)) + rng.normal(0, 0.2, (12, 12)), rng.random(12) < 0.85
    legal = ALL[(ALL.sum(1) <= 5) & (ALL @ np.linspace(0.5, 1.5, 12) <= 4 + 1e-9) & ~(ALL & ~available).any(1)]
    values = ((legal @ pairs) * legal).sum(1)
    x, value = best_found(search, pairs, available)
    np.testing.assert_array_equal(x, legal[values.argmax()])
    assert value == pytest.approx(values.max(), abs=1e-5)


def test_a_climb_ends_where_all_sets_tie():
    calls = []

    def flat(x):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.zeros(len(x))

    jax.block_until_ready(jax.jit(lambda: LocalSearch(beam=4, apart=True)(KEY, flat, Limits(12, 5)))())
    assert 0 < len(calls) <= 4  # two steps, with two calls each


def test_challengers_climb_to_the_best_set():
    worth, limits = jnp.linspace(-1, 1, 40), Limits(40, 4)

    def challenge(leaders, key):
        return Challengers()(key, lambda x: x @ worth, limits, start=leaders).x, None

    leaders, _ = jax.lax.scan(challenge, jnp.zeros((8, 40), bool), jax.random.split(KEY, 60))
    assert np.flatnonzero(leaders[0]).tolist() == [36, 37, 38, 39]


def test_doses_fill_to_equal_marginal_gains():
    slopes = jnp.array([1.0, 0.8, 0.6, -0.2])
    found = jax.jit(
        lambda: DoseSearch(steps=30)(KEY, lambda x: x @ slopes - (x**2).sum(1) / 2, Limits(4, 1, doses=True))
    )()
    np.testing.assert_allclose(found.x[0], [8 / 15, 5 / 15, 2 / 15, 0], atol=0.02)


def test_a_nan_never_wins_and_ties_break_evenly():
    values = jnp.array([np.nan, 1, 0, 1, 1])
    picks = jax.vmap(lambda key: random_argmax(key, values))(jax.random.split(KEY, 3000))
    np.testing.assert_allclose(np.bincount(picks) / 3000, [0, 1 / 3, 0, 1 / 3, 1 / 3], atol=0.04)
    assert Limits(3, 2).fill(jnp.array([np.nan, -5, -np.inf])).tolist() == [False, True, False]
