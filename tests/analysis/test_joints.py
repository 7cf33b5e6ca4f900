"""Inputs that do not add up, levels, and edges past their data, against the functions that made the logs."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from ssem_jax.learn.stepwise.curves import LINE, Term, features
from ssem_jax.learn.stepwise.export import own_signals, to_model
from ssem_jax.learn.stepwise.known import Known
from ssem_jax.learn.stepwise.network import Recipe
from ssem_jax.learn.stepwise.ordering import Fitter
from ssem_jax.learn.stepwise.table import Table
from ssem_jax.learn.stepwise.trial import Trial
from ssem_jax.model import Payoff

FLEXIBLE = Recipe("flexible")
# The parents' mean, what they add to the last node, and the word for it.
NODES = {
    "maximum": (1, lambda a, b, c: np.maximum(a, b), "maximum"),
    "maximum of three": (1, lambda a, b, c: np.maximum(np.maximum(a, b), c), "maximum"),
    "maximum and a further parent": (1, lambda a, b, c: np.maximum(a, b) + 0.7 * c, "maximum"),
    "maximum with an offset": (0, lambda a, b, c: np.maximum(a + 0.4, 2 * b), "maximum"),
    "three offsets": (1, lambda a, b, c: np.maximum(np.maximum(a + 0.3, b), 2 * c - 1), "maximum"),
    "minimum": (1, lambda a, b, c: np.minimum(a, b + 0.2), "minimum"),
    "product": (1, lambda a, b, c: a * b + c, "product"),
    "product of means zero": (0, lambda a, b, c: 2 * a * b, "product"),
    "curve of the sum": (0.3, lambda a, b, c: np.tanh(2 * a + b) + c, "curve of the sum"),
    "curve far from zero": (20, lambda a, b, c: np.tanh(2 * a + b - 60), "curve of the sum"),
}


def table_of(y, z=None):
    nodes = y.shape[1]
    return Table(y, 0 * y if z is None else z, y[:, :0], None, np.ones(y.shape, bool), np.full(nodes, z is None))


def log_of(function, mean=1, *, rounds=1200, with_z=False, gaps=0.0, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal([mean, mean, mean, 0.5], [0.4, 0.4, 0.4, 0.1], (rounds, 4))
    y = z.copy()
    y[:, 3] += function(*z.T[:3]) + with_z * rng.normal(0, 0.05, rounds)
    y[rng.random(y.shape) < gaps] = np.nan
    return table_of(y, z if with_z else None)


def fitted(table, recipe=FLEXIBLE, known=None):
    """With `y` alone, in the order of its columns."""
    known = known or Known.of(None, table.n_nodes)
    return Fitter.of(table, known.along(range(table.n_nodes)) if table.derived.all() else known)(table, recipe)


def exported(network, y):
    """What the core's graph adds to the last node."""
    return np.asarray(to_model(network, removing=True, payoff=Payoff()).graph(jnp.asarray(y)))[-1]


@pytest.mark.parametrize("with_z", [False, True], ids=["y in order", "z and gaps"])
@pytest.mark.parametrize("name", NODES)
def test_finds_and_exports_how_inputs_combine(name, with_z):
    mean, function, word = NODES[name]
    network = fitted(log_of(function, mean, with_z=with_z, gaps=0.1 * with_z))
    fit = network.fits[3]
    assert [each.adds_up for each in network.fits] == [True, True, True, False]
    assert word in fit.kinds(0)
    assert word in fit.kinds(1)
    y = np.random.default_rng(1).normal(mean, 0.4, (4, 500))
    assert np.std(fit.incoming(y) - function(*y[:3])) < 0.025
    np.testing.assert_allclose(exported(network, y), fit.incoming(y), atol=2e-4)


def test_an_offset_holds_where_its_parent_is_removed():
    mean, function, _ = NODES["maximum with an offset"]
    y = np.array([[-1.0, -1, 0], [0, -1, 0], [0, 0, 0], [0, 0, 0]])
    found = exported(fitted(log_of(function, mean)), y)
    np.testing.assert_allclose(found, function(*y[:3]) - function(0, 0, 0), atol=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_curves_of_related_and_noisy_parents_still_add_up(seed):
    rng = np.random.default_rng(seed)
    a = rng.normal(1, 0.4, 2000)
    b = 0.6 * a + rng.normal(0, 0.3, 2000)
    y = np.column_stack([a, b, np.tanh(2 * a) + b**2 + 0.1 * rng.standard_t(3, 2000)])
    assert all(fit.adds_up for fit in fitted(table_of(y + rng.normal(0, 0.03, y.shape))).fits)


def test_a_basis_and_a_sign_are_kept_to():
    table = log_of(NODES["product of means zero"][1], 0)
    assert fitted(table, Recipe(("linear", "tanh"))).fits[3].adds_up
    known = Known.of(None, 4)
    known.sign[3, 0] = 1
    assert fitted(table, known=known).fits[3].adds_up
    assert not fitted(log_of(NODES["maximum"][1]), known=known).fits[3].adds_up


@pytest.mark.parametrize("name", ["three offsets", "product", "curve of the sum"])
def test_a_joint_is_the_same_in_any_unit(name):
    mean, function, _ = NODES[name]
    table = log_of(function, mean)
    plain, scaled = (fitted(replace(table, y=unit * table.y)).fits[3] for unit in (1, 1e-4))
    np.testing.assert_allclose(1e4 * scaled.incoming(1e-4 * table.y.T), plain.incoming(table.y.T), atol=1e-5)


def test_a_parent_passes_on_what_it_wins_by():
    table = log_of(NODES["maximum"][1])
    a, b = table.y.T[:2]
    np.testing.assert_allclose(fitted(table).passed_on(0, 3), np.maximum(a, b) - np.maximum(b, 0), atol=0.04)


def test_the_exported_model_has_the_logs_mean():
    rng = np.random.default_rng(0)
    a = rng.lognormal(0, 0.7, 1000)
    y = np.column_stack([a, np.tanh(a) + rng.normal(0, 0.05, 1000)])
    network = fitted(table_of(y))
    signals = own_signals(network).T
    assert np.mean(exported(network, signals) + signals[1]) == pytest.approx(y[:, 1].mean(), rel=1e-5)


def test_a_replicate_is_least_squares_on_its_rounds():
    table = log_of(lambda a, b, c: a * b + c, rounds=300)
    network = fitted(table)
    rng = np.random.default_rng(0)
    counts = rng.multinomial(300, np.ones(300) / 300)
    a, b, c, y = table.y.T
    root = np.sqrt(counts * network.fits[3].trust)
    weights = np.linalg.lstsq((root * np.array([a * b, a, b, c, np.ones(300)])).T, root * y)[0]
    again = network.resampled(counts, rng).fits[3]
    assert again.joints[0].weight == pytest.approx(weights[0], abs=1e-4)
    assert again.curves[2].weights == pytest.approx(weights[3], abs=1e-4)
    assert network.fits[3].joints[0].weight != pytest.approx(weights[0], abs=1e-3)


def test_sums_at_knots_give_the_residual_of_least_squares():
    rng = np.random.default_rng(0)
    u, other, weights = rng.lognormal(0, 0.5, (3, 2000))
    target = np.tanh(u) + other + rng.normal(0, 0.1, 2000)
    others = np.array([other, np.ones(2000)])
    for form in [(LINE,), (Term("tanh"),), (LINE, Term("quadratic"), Term("hinge", 1.0))]:
        design = np.vstack([features(form, u), others]) * np.sqrt(weights)
        expected = np.linalg.lstsq(design.T, target * np.sqrt(weights))[1][0]
        assert Trial(u, target, others, weights).left(form) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("shares", "effects"),
    [
        (np.ones(30) / 30, np.random.default_rng(0).normal(0, 4, 30)),
        ([0.01, 0.01, 0.95, 0.01, 0.01, 0.01], np.array([3, -4, 0, 6, -2, 5.0])),
        ([0.249, 0.249, 0.004, 0.249, 0.249], np.array([0, 0, 8, 0, 0.0])),
    ],
    ids=["thirty", "one in 95%", "a rare one"],
)
def test_each_level_has_its_own_effect(shares, effects):
    rng = np.random.default_rng(1)
    level = rng.choice(len(effects), 2000, p=shares)
    fit = fitted(table_of(np.column_stack([level, effects[level] + rng.normal(0, 0.5, 2000)]))).fits[1]
    assert fit.kinds(0) == ["levels"]
    np.testing.assert_allclose(fit.curves[0](np.arange(len(effects), dtype=float)), effects - effects[0], atol=0.4)


def test_a_count_keeps_its_line_and_an_idle_category_has_no_edge():
    rng = np.random.default_rng(0)
    count, idle = rng.integers(12, size=(2, 2000))
    fit = fitted(table_of(np.column_stack([count, idle, 0.3 * count + rng.standard_t(3, 2000)]))).fits[2]
    assert fit.forms == {0: (LINE,)}


@pytest.mark.parametrize(
    "function", [np.square, np.log1p, np.tanh, lambda u: np.maximum(u, 0.3), lambda u: np.minimum(u, 0.7)]
)
def test_a_curve_extrapolates_better_than_a_regression_line(function):
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 1, 2000)
    y = function(u) + rng.normal(0, 0.02, 2000)
    ends = np.array([0.5, 2.5])
    truth = np.diff(function(ends))[0]
    found = np.diff(exported(fitted(table_of(np.column_stack([u, y]))), np.array([ends, ends])))[0]
    assert abs(found - truth) < 0.6 * abs(2 * np.polyfit(u, y, 1)[0] - truth)


def test_replicates_doubt_a_gentle_curve_at_zero_but_not_a_clear_line():
    rng = np.random.default_rng(0)
    u = rng.normal(1, 0.15, 1000)

    def rises(y):
        network = fitted(table_of(np.column_stack([u, y])))
        replicates = (network.resampled(rng.multinomial(1000, np.ones(1000) / 1000), rng) for _ in range(60))
        return np.array([each.fits[1].incoming(np.ones((2, 1)))[0] for each in replicates])

    low, high = np.quantile(rises(np.tanh(u) + rng.normal(0, 0.05, 1000)), [0.025, 0.975])
    assert low < np.tanh(1) < high
    assert np.abs(rises(0.8 * u + rng.normal(0, 0.01, 1000)) - 0.8).max() < 0.02
