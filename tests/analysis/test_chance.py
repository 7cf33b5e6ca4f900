"""The tests of a change and the bootstrap, against closed forms, SciPy and Monte Carlo."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from ssem_jax.analysis.change.chance import Series, _log_chances, chances
from ssem_jax.analysis.resampling import Resamples, estimate, statistic
from ssem_jax.analysis.wandering import Wandering


def wandering(rng, rho, *size):
    *batch, rounds = size
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(*batch, rounds + 200)))[..., 200:]


@pytest.mark.parametrize("rho", [0, 0.6, 0.9])
def test_persistence_is_that_of_the_closed_form(rho):
    found = Wandering.of(list(wandering(np.random.default_rng(0), rho, 20, 5000))).persistence
    assert np.median(found) == pytest.approx((1 + rho) / (1 - rho), rel=0.2)


def test_the_error_of_a_short_stretch_holds_its_mean():
    rng = np.random.default_rng(0)
    error = Wandering.of(list(wandering(rng, 0.9, 400, 500))).error(np.full(400, 20))
    assert 0.93 < (np.abs(wandering(rng, 0.9, 400, 20).mean(1)) < 1.96 * error).mean() < 0.99


@pytest.mark.parametrize("is_spread", [False, True])
@pytest.mark.parametrize("law", ["wandering", "spiky"])
def test_a_p_value_is_seldom_small_by_chance_and_tiny_for_a_real_change(law, is_spread):
    rng = np.random.default_rng(0)
    before, now = (
        wandering(rng, 0.95, 500, rounds) if law == "wandering" else rng.standard_t(3, (500, rounds))
        for rounds in (300, 30)
    )
    assert (
        chances([Series(*pair, is_spread=is_spread) for pair in zip(before, now, strict=True)]) < 0.01
    ).mean() < 0.025
    assert np.median(chances([Series(before[at], now[at] + 10, is_spread=is_spread) for at in range(20)])) < 1e-5


def test_counts_past_a_threshold_are_bounded_closely_by_fishers_exact_test():
    before, now = (np.arange(200) >= 195).astype(float), (np.arange(50) >= 38).astype(float)
    exact = stats.fisher_exact([[12, 38], [5, 195]], alternative="greater").pvalue
    assert exact <= np.exp(_log_chances(before, now)[-1]) < 1.05 * exact


def test_a_series_that_cannot_differ_has_no_evidence():
    same, short = Series(np.ones(50), np.ones(9)), Series(np.arange(3.0), np.full(9, 99.0))
    assert chances([same, short, Series(np.arange(50.0), np.zeros(0))]).tolist() == [1, 1, 1]


@pytest.mark.parametrize("quantile", [None, 0.5, 0.93])
def test_a_statistic_is_that_of_the_repeated_rounds(quantile):
    rng = np.random.default_rng(0)
    values, counts = rng.normal(size=(40, 2)), rng.integers(4, size=(3, 40))
    values[::7, 1] = np.nan
    repeated = [values.repeat(row, 0) for row in counts]
    expected = [np.nanmean(each, 0) if quantile is None else np.nanquantile(each, quantile, 0) for each in repeated]
    np.testing.assert_allclose(statistic(values, counts, quantile), expected)


@pytest.mark.parametrize(("rho", "rounds"), [(0, 8), (0, 60), (0.9, 400)])
def test_intervals_cover_in_short_and_in_wandering_logs(rho, rounds):
    rng = np.random.default_rng(0)
    found = [estimate(Resamples.draw(x, 50, rng).of(x[:, None])[:, 0]) for x in wandering(rng, rho, 200, rounds)]
    assert 0.91 <= np.mean([each["low"] < 0 < each["high"] for each in found]) <= 0.99
