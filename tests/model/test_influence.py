"""The slopes of a value along each arm's law, against closed forms."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import ssem_jax as ssem
from ssem_jax.score.influence import read_influence

MEAN, SD = np.array([0.4, 0.7]), np.array([0.1, 0.2])
LAWS = ssem.signals.normal(MEAN, SD)


def slopes(scorer, kind, source=0, laws=LAWS, **options):
    """Along the means in the first row and the widths in the second, with both arms chosen."""
    model = ssem.Model(ssem.Graph.from_terms(2, source=[source], target=[1], kind=[kind], weight=[2]), laws, **options)
    read = eqx.filter_jit(
        lambda model: scorer.reader(read_influence, model, None, None)(model.graph, jnp.ones((1, 2), bool))
    )
    return read(model)[0, 1:].reshape(2, 2)


def test_a_sine():
    """A slope along the mean is `sd` times the derivative by it, and one along the width has the second derivative."""
    wave = 2 * np.exp(2j * np.pi * MEAN[0] - 2 * (np.pi * SD[0]) ** 2)
    first, second = (2j * np.pi * wave).imag, -4 * np.pi**2 * wave.imag
    expected = [[SD[0] * (1 + first), SD[1]], [SD[0] ** 2 * second / 2**0.5, 0]]
    np.testing.assert_allclose(slopes(ssem.Quadrature(4096), "sine"), expected, atol=0.01)


def test_risk_hangs_on_the_widths():
    parts = np.array([3, 1]) * SD
    found = slopes(ssem.Quadrature(4096), "linear", payoff=ssem.Payoff(risk=1))
    np.testing.assert_allclose(found, [parts, -(parts**2) / np.linalg.norm(parts) / 2**0.5], atol=0.015)


def test_an_objective_that_ignores_the_chances_still_has_slopes():
    found = slopes(
        ssem.Quadrature(4096), "linear", payoff=ssem.Payoff(objective=lambda payoffs, _: jnp.median(payoffs))
    )
    np.testing.assert_allclose(found, [np.array([3, 1]) * SD, [0, 0]], atol=0.01)


def test_a_lag_carries_the_signals_of_earlier_rounds():
    found = slopes(ssem.Quadrature(1 << 14), "linear", source=2, wiring=ssem.Wiring(lags=1))
    np.testing.assert_allclose(found, [np.array([3, 1]) * SD, [0, 0]], atol=0.02)


def test_two_values_have_no_width_of_their_own():
    laws = ssem.signals.discrete([0, 1], [[0.8, 0.2], [0.5, 0.5]])
    np.testing.assert_allclose(slopes(ssem.ExactSum(2), "cubic", laws=laws), [[3 * 0.4, 0.5], [0, 0]], atol=1e-4)
