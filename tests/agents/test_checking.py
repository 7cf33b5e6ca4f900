"""The tests of what the model takes for granted."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

from ssem_jax.learn.posterior.checking import Residuals, check_model

ARMS, CHOOSE, ROUNDS, RUNS = 6, 3, 120, 200
FAULTS = ("past_graph", "crowding", "correlation")


@jax.jit
@jax.vmap
def findings(x, signals, nodes):
    return check_model(x, Residuals(signals, x), Residuals(nodes, 1 + 0 * nodes), CHOOSE)


def runs(fault=None):
    random = np.random.default_rng(0)
    x = random.permuted(np.broadcast_to(np.arange(ARMS)[:, None] < CHOOSE, (RUNS, ARMS, ROUNDS)), axis=1).astype(float)
    signals, nodes = random.normal(0, 0.3, (2, *x.shape))
    nodes[:, 2] += 0.45 * x[:, 0] * (fault == "past_graph")
    signals += random.normal(0, 0.2, (ARMS, ARMS)) @ x * (fault == "crowding")
    signals += random.normal(0, 0.4, (RUNS, 1, ROUNDS)) * (fault == "correlation")
    return x, 1 + signals, nodes


@pytest.mark.parametrize("fault", [None, *FAULTS])
def test_each_fault_is_found_and_no_other(fault):
    found = findings(*runs(fault))
    for name in FAULTS[:2] if fault == "crowding" else FAULTS:  # signals that follow the set are correlated too
        assert np.mean(getattr(found, name) > 0) == pytest.approx(float(name == fault), abs=0.05), name
    assert np.median(found.node_misfit, 0) == pytest.approx(
        0.45 * (np.arange(ARMS) == 2) * (fault == "past_graph"), abs=0.06
    )


def test_the_odds_of_one_pair_are_those_of_integrating_over_its_slope():
    random = np.random.default_rng(1)
    x = random.integers(0, 2, 40).astype(float)
    residual = 0.7 * x + random.normal(size=40)
    ones = np.ones((1, 40))
    found = check_model(x[None], Residuals(ones, ones), Residuals(residual[None], ones), CHOOSE)

    scores = (residual - residual.mean()) / residual.std()
    slopes = np.linspace(-4, 4, 4001)[:, None]
    log_ratio = (norm.logpdf(scores - slopes * (x - x.mean())) - norm.logpdf(scores)).sum(1)
    factor = np.average(np.exp(log_ratio), weights=norm.pdf(slopes[:, 0], scale=CHOOSE**-0.5))
    assert float(found.past_graph) == pytest.approx(np.log((0.7 + 0.3 * factor) / 100), abs=0.02)
