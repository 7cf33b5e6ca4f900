import jax
import numpy as np
import pytest

import ssem_jax as ssem
from ssem_jax.learn.posterior.evidence import error_of_guess, without_gaps
from ssem_jax.learn.posterior.memory import Blocks, Rows
from ssem_jax.learn.posterior.replay import replay
from ssem_jax.learn.posterior.tally import ArmEstimate


def test_noise_on_the_signals_does_not_bias_what_a_curved_edge_is_replayed_to_give():
    """The mean of a square is 0.25 + 0.04. The guesses alone, which have half of the variance, would give 0.27."""
    rounds, rng = 4096, np.random.default_rng(0)
    graph = ssem.Graph.from_terms(2, source=[0], target=[1], kind=["quadratic"], weight=[1.0])
    model = ssem.Model(graph, ssem.signals.normal([0.5, 0.5], [0.2, 0.2]), noise=np.zeros(2))
    exposure = np.array([[1.0], [0.0]]).repeat(rounds, 1)
    z = exposure * (rng.normal(0.5, 0.2, rounds) + rng.normal(0, 0.2, rounds))
    rows = Rows(exposure, z, 0 * z, 0 * z, None, np.arange(rounds), *np.zeros((3, rounds)))
    estimate = ArmEstimate(mean=np.full(2, 0.5), error=np.zeros(2), variance=np.full(2, 0.08), noise=np.full(2, 0.04))

    @jax.jit
    def child(rows):
        return replay(model, without_gaps(rows, estimate), error_of_guess(rows, estimate), Blocks(rows.filled)).y[1]

    assert child(rows).mean() == pytest.approx(0.29, abs=0.007)
