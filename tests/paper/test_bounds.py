"""The internal and external bounds against brute force and hand-worked cases."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from paper.compiling import quick, run

from ssem_jax import Graph, Model, signals
from ssem_jax.protocols.limits import Limits
from ssem_jax.score.confidence import Belief, External, radius
from ssem_jax.score.corners import Exact, Monotone, SharedTree, Termwise
from ssem_jax.score.degree import DegreeSearch, least_degree
from ssem_jax.score.internal import Question, TaylorBound
from ssem_jax.score.multi_indices import exponents
from ssem_jax.score.normal import NormalBound

DEGREE, CHOOSE, ARMS = 3, 2, 3
SETS = Limits(ARMS, CHOOSE).super_arms()
POWERS = exponents(CHOOSE, DEGREE)


@quick
def all_bounds(table, low, high):
    kinds = [Exact(DEGREE, CHOOSE), Termwise(DEGREE, CHOOSE), Monotone(DEGREE, CHOOSE)]
    stored = [kind.store(table, jnp.asarray(SETS)) for kind in kinds]
    return [
        [sign * kind(kept, (low, high), sign) for kind, kept in zip(kinds, stored, strict=True)] for sign in (1, -1)
    ]


def random_case(seed, least):
    random = np.random.default_rng(seed)
    table = random.uniform(least, 1, (len(POWERS), len(SETS))) * (random.random((len(POWERS), 1)) < 0.8)
    table *= np.array([~POWERS[:, x.sum() :].any(1) for x in SETS]).T
    low, inside, high = np.sort(random.uniform(least, 1, (3, DEGREE + 1, ARMS)), axis=0)
    low[0] = inside[0] = high[0] = 1
    return table, low, inside, high


def terms_at(table, moments):
    return np.array(
        [table[:, k] * moments[POWERS[:, : x.sum()], np.flatnonzero(x)].prod(1) for k, x in enumerate(SETS)]
    )


@given(st.integers(0, 10**6))
def test_the_true_value_lies_within_the_exact_bounds_and_those_within_the_termwise(seed):
    table, low, true, high = random_case(seed, -1)
    (exact, termwise, _), (exact_low, termwise_low, _) = np.array(all_bounds(table, low, high))
    chain = [termwise_low, exact_low, terms_at(table, true).sum(1), exact, termwise]
    assert (np.diff(chain, axis=0) > -1e-5).all()


def test_exact_and_termwise_equal_a_search_of_all_corners():
    table, low, _, high = random_case(0, -1)
    corners = np.reshape(list(itertools.product([False, True], repeat=DEGREE * ARMS)), (-1, DEGREE, ARMS))
    terms = np.array([terms_at(table, np.where(np.vstack([corner[0], corner]), high, low)) for corner in corners])
    exact, termwise, _ = all_bounds(table, low, high)[0]
    np.testing.assert_allclose(exact, terms.sum(2).max(0), atol=1e-5)
    np.testing.assert_allclose(termwise, terms.max(0).sum(1), atol=1e-5)
    assert (termwise > exact + 0.01).any()


def test_monotone_equals_exact_when_nothing_is_negative():
    table, low, _, high = random_case(1, 0)
    exact, _, monotone = all_bounds(table, low, high)[0]
    np.testing.assert_allclose(monotone, exact, atol=1e-5)


def belief(centre, moments, reach, width=1.0, count=5.0):
    arms = np.ones(len(centre), np.float32)
    return Belief(np.float32(centre), np.float32(moments), reach * arms, width * arms, count * arms, np.float32(50))


def test_intervals_by_hand():
    moments = np.array([[1, 1], [0.1, -0.9], [0.05, 0.95]])
    expected = np.array([[[1, 1], [-0.1, -1], [0, 0.85]], [[1, 1], [0.3, -0.7], [0.15, 1]]])
    intervals, units = quick(lambda belief: belief.intervals(2)), 10.0 ** np.arange(3)[:, None]
    np.testing.assert_allclose(intervals(belief([0, 0], moments, 0.1)), expected, atol=1e-6)
    np.testing.assert_allclose(intervals(belief([0, 0], moments * units, 0.1, width=10)), expected * units, atol=1e-4)


def test_external_bounds_by_hand():
    x, plays, n = np.array([[1, 1], [0, 1], [0, 0]], bool), np.array([4.0, 9.0]), 16.0
    c = np.sqrt(3 * math.log(n) / plays)

    def bounds(n):
        forms = [
            External(1.0, 0.0, 2, False, False),
            External(1.0, 0.0, 2, True, False),
            External(0.5, 0.5, 2, False, True),
        ]
        return radius(plays, n, 2), [form(x, plays, n) for form in forms]

    found, (largest, summed, joint) = run(bounds, jnp.array(n))
    np.testing.assert_allclose(found, c, rtol=1e-6)
    np.testing.assert_allclose(largest, 4 * math.sqrt(math.log(n)) * np.array([*c, 0]), rtol=1e-6)
    np.testing.assert_allclose(summed, 4 * math.sqrt(math.log(n)) * np.array([c.sum(), c[1], 0]) / 2, rtol=1e-6)
    np.testing.assert_allclose(joint, largest * math.sqrt(math.sqrt(n) / math.log(n)) * 0.5 / 4, rtol=1e-6)


def chain(first, second, law):
    return Model(Graph.from_terms(3, source=[0, 1], target=[1, 2], kind=[first, second], weight=[0.8, -0.6]), law)


MEAN = np.array([0.3, 0.5, 0.4])


def test_the_tree_equals_an_expansion_of_each_set():
    model = chain("sine", "quadratic", signals.normal(MEAN, 0.1))
    about_zero = belief(np.zeros(3), [MEAN**p for p in range(4)], 0.05)

    def bounds(model):
        both = [TaylorBound(SharedTree(3, ARMS, CHOOSE)), TaylorBound(Termwise(3, CHOOSE))]
        return [bound(bound.prepare(Question(model, about_zero, jnp.asarray(SETS))), about_zero) for bound in both]

    np.testing.assert_allclose(*run(bounds, model), rtol=1e-4, atol=1e-5)


def normal_bound(degree):
    return quick(
        lambda model, belief: NormalBound(degree, CHOOSE).prepare(Question(model, belief, jnp.asarray(SETS)))[1]
    )


def test_norm_equals_gauss_hermite_on_a_quartic_payoff():
    variance, count = np.array([0.04, 0.09, 0.01]), 5
    bound, model = normal_bound(4), chain("quadratic", "quadratic", signals.normal(MEAN, 0.1))
    knots, weights = np.polynomial.hermite_e.hermegauss(4)
    draws, chances = np.array(np.meshgrid(*[knots] * 3)).reshape(3, -1), np.prod(np.meshgrid(*[weights] * 3), 0).ravel()

    def expected(mean, variance):
        z = SETS.T[:, :, None] * (mean[:, None] + np.sqrt(variance)[:, None] * draws)[:, None]
        middle = z[1] + 0.8 * z[0] ** 2
        return (z[0] + middle + z[2] - 0.6 * middle**2) @ chances / chances.sum()

    def known(reach):
        return belief(MEAN, [np.ones(3), np.zeros(3), variance * (count - 1) / count], reach, count=count)

    np.testing.assert_allclose(bound(model, known(0.0)), expected(MEAN, variance), atol=1e-5)
    shifts, slack = np.linspace(-0.05, 0.05, 5), 0.05 * math.sqrt(count / (count - 1))
    over_the_box = [
        expected(MEAN + shift, np.maximum(variance + w, 0))
        for shift in itertools.product(shifts, repeat=3)
        for w in itertools.product([-slack, slack], repeat=3)
    ]
    np.testing.assert_allclose(bound(model, known(0.05)), np.max(over_the_box, axis=0), atol=1e-3)


def test_norms_shift_matches_a_grid_when_the_maximum_is_inside():
    reach, model = 0.15, chain("sine", "linear", signals.normal(MEAN, 0.1))
    found = normal_bound(0)(model, belief(MEAN, [np.ones(3), np.zeros(3), np.zeros(3)], reach))
    z = (
        SETS.T[:, :, None]
        * (MEAN[:, None] + np.array(np.meshgrid(*[np.linspace(-reach, reach, 41)] * 3)).reshape(3, -1))[:, None]
    )
    payoffs = z[0] + 0.4 * (z[1] + 0.8 * np.sin(2 * np.pi * z[0])) + z[2]
    assert MEAN[0] - reach < z[0, 1, payoffs[1].argmax()] < MEAN[0] + reach
    np.testing.assert_allclose(found, payoffs.max(1), atol=2e-3)


def test_the_degree_rule_by_hand():
    values, rule = np.array([[1.0, 1.0, 1.0], [1.0, 0.6, 0.2], [1.0, 0.6, 1.0]]), quick(least_degree)
    cases = [
        ([0, 0.05, 0], 9, (1, False)),
        ([0, 0.11, 0.09], 9, (2, False)),
        ([0, 1, 1], 9, (2, True)),
        ([0, 1, 1], 1, (1, False)),
    ]
    for remainder, round, expected in cases:
        found = rule(values, np.array(remainder, float), np.array(round, float))
        assert (found.degree, found.capped) == expected


def test_both_remainders_by_hand():
    model = chain("quadratic", "linear", signals.uniform(MEAN - 0.3, MEAN + 0.3))
    known, x = belief(MEAN, np.zeros((3, 3)), 0.0), jnp.asarray(SETS)

    def search(model):
        bounds = [TaylorBound(Termwise(2, CHOOSE), DegreeSearch(2, CHOOSE, empirical)) for empirical in (True, False)]
        found = [bound.prepare(Question(model, known, x)) for bound in bounds]
        return found, bounds[1].search.derivative_bounds(model, known, x, None)

    (empirical, derivative), remainders = run(search, model)
    # r = z0 + 0.4 * (z1 + 0.8 * z0^2) + z2 has slopes up to 1.64 and the curvature 0.64.
    np.testing.assert_allclose(remainders, [2 * 1.64, 2 * 0.64, 0], atol=1e-5)
    assert (derivative.found.degree, derivative.found.capped) == (2, False)
    # The value at the means misses 0.32 * 0.03, which is below a quarter of the gap of 0.129.
    assert (empirical.found.degree, empirical.found.capped) == (0, False)
    assert not empirical.stored[0][1:].any()
