from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import beta

import ssem_jax as ssem
from ssem_jax.learn.posterior.laws import MOVES, DiscreteLaws, FreeLaws
from ssem_jax.learn.posterior.memory import by_worth, no_rows, rarity, slips
from ssem_jax.learn.posterior.tally import Tally
from ssem_jax.protocols.forgetting import ChangeDetector, Discount, Window

RNG = np.random.default_rng(0)


@jax.jit
def learned(learner, b):
    tally = jax.lax.scan(lambda t, row: (t.add(row, jnp.ones(len(b)), row * np.nan), None), Tally.empty(len(b)), b.T)[0]
    return learner.moved(tally.estimate(), tally.count, learner.summarise(b, jnp.ones_like(b)), None)


def test_skewed_and_two_peaked_laws_are_recovered():
    b = np.stack([RNG.exponential(3, 4000), RNG.choice([-5, 5], 4000) + RNG.normal(0, 1, 4000)])
    u = np.array([0.1, 0.3, 0.7, 0.9])
    laws = learned(FreeLaws(), b)
    np.testing.assert_allclose(laws.quantile(jnp.tile(u, (2, 1))), np.quantile(b, u, axis=1).T, atol=0.12)
    np.testing.assert_allclose(laws.mean, b.mean(1), atol=0.01)


def test_discrete_chances_are_recovered():
    b = RNG.choice([0.0, 2.0], (1, 2000), p=[0.8, 0.2]) + RNG.normal(0, 0.1, (1, 2000))
    np.testing.assert_allclose(learned(DiscreteLaws(jnp.array([[0.0, 2.0]])), b).probabilities, [[0.8, 0.2]], atol=0.02)


@pytest.mark.parametrize("learner", [FreeLaws(), DiscreteLaws(jnp.array([[-1.0, 0.0, 3.0]]))])
def test_a_nudge_moves_the_mean_by_its_standard_error(learner):
    b = np.random.default_rng(1).choice([-1.0, 0.0, 3.0], (1, 900))
    tally, summary = Tally.empty(1).recounted(b, np.ones_like(b)), learner.summarise(b, jnp.ones_like(b))
    usual, higher, wider = (
        learner.moved(tally.estimate(), tally.count, summary, by[:, None]) for by in jnp.eye(3, MOVES, -1)
    )
    np.testing.assert_allclose(higher.mean - usual.mean, b.std() / 30, rtol=0.06)
    np.testing.assert_allclose(wider.mean, usual.mean, atol=1e-5)
    assert (wider.variance > usual.variance) == isinstance(learner, FreeLaws)
    np.testing.assert_allclose(tally.estimate().error, b.var() / 900, rtol=0.12)


def test_an_arm_with_no_click_yet_is_as_unsure_as_its_beta_posterior():
    b = np.zeros((2, 2000))
    b[0, :60] = 1
    weight = np.stack([np.ones(2000), np.arange(2000) < 100])
    estimate = Tally.empty(2).recounted(b, weight).estimate()
    posterior = beta(1, 101)
    assert estimate.mean[1] > posterior.mean()
    assert posterior.ppf(0.99) < estimate.mean[1] + 3 * estimate.error[1] ** 0.5 < 2 * posterior.ppf(0.99)


def test_a_common_level_moves_every_mean_and_nothing_else():
    b, weight = RNG.normal([[1], [2], [1.5]], 0.3, (3, 4)), np.ones((3, 4))
    low, high = (Tally.empty(3).recounted(b + level, weight).estimate() for level in (0, 1000))
    np.testing.assert_allclose(high.mean - 1000, low.mean, atol=1e-3)
    np.testing.assert_allclose([high.error, high.variance], [low.error, low.variance], rtol=0.01)


def test_a_running_tally_is_that_of_the_rounds_that_count():
    b, weight = np.array([[9.0, 2, 3, -7, 1], [5, 4, 6, 0, 5]]), np.array([[0.0, 1, 1, 0, 1], [1, 1, 1, 0, 1]])
    tally = jax.lax.scan(lambda t, row: (t.add(*row, row[0] * np.nan), None), Tally.empty(2), (b.T, weight.T))[0]
    for found in (tally, Tally.empty(2).recounted(b, weight)):
        np.testing.assert_allclose([found.count, found.mean, found.variance], [[3, 4], [2, 5], [2 / 3, 0.5]], rtol=1e-6)


def test_only_a_round_that_is_far_out_as_a_whole_and_alone_is_a_slip():
    z = RNG.uniform(0.5, 1, (4, 16))

    def found(*changes):
        factor = np.ones(z.shape)
        for cells in changes:
            factor[cells] = 60
        rows = replace(no_rows(ssem.Wiring(), 4, 16), z=z * factor, y=1.5 * z * factor, born=jnp.arange(16))
        return np.flatnonzero(jax.jit(slips)(ssem.Wiring(), rows)).tolist()

    assert found(np.s_[:, 5]) == [5]
    assert found() == found(np.s_[2, 5]) == found(np.s_[:, 5], np.s_[:, 9]) == []


def test_a_memory_keeps_rare_rounds_but_not_from_before_a_change():
    exposure = np.eye(2)[np.isin(np.arange(8), [1, 6]).astype(int)].T
    rows = replace(no_rows(ssem.Wiring(), 2, 8), exposure=exposure, born=jnp.arange(8))

    @jax.jit
    def order(since):
        counted = 1.0 * (rows.born >= since)
        return by_worth(rows, rarity(rows, counted) * counted)

    assert order(0).tolist() == [6, 1, 7, 5, 4, 3, 2, 0]
    assert order(4).tolist() == [6, 7, 5, 4, 3, 2, 1, 0]


def test_forgetting():
    ages = jnp.array([0, 1, 10])
    np.testing.assert_allclose(Discount(0.9).weight(ages), [1, 0.9, 0.9**10], rtol=1e-6)
    assert Window(10).weight(ages).tolist() == [1, 1, 0]
    for fading in (Discount(0.9), Window(10)):
        assert fading.lifetime == pytest.approx(fading.weight(jnp.arange(500)).sum().item(), rel=1e-4)
    residuals = RNG.normal(size=(3000, 3))
    residuals[2000:, 1] += 1.5
    residuals[2000:, 2] *= 4
    detector = ChangeDetector()
    fired = jax.lax.scan(lambda s, r: detector.watch(s, r, jnp.ones(3, bool)), detector.init(3), residuals)[1]
    assert not fired[:2000].any()
    assert fired[2000:2030].any(0).tolist() == [False, True, True]
