"""The fit of the graph, on rounds that are given to it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from worlds import PLAIN

import ssem_jax as ssem
from ssem_jax.learn.posterior.order import reordered, total_effects
from ssem_jax.learn.posterior.pools import fit_pool
from ssem_jax.learn.posterior.selection import Candidates, Selection, select, sweep

NODES, ROUNDS = 4, 512
LEARNER = ssem.default_agent(NODES, NODES, basis="linear", memory=ROUNDS, terms=4, **PLAIN).learner


def test_sweeping_columns_in_and_out_is_least_squares_on_those_left():
    table = np.random.default_rng(0).normal(size=(30, 5))
    matrix = jnp.asarray(table.T @ table)
    for column in (0, 1, 3, 1):
        matrix = sweep(matrix, jnp.int32(column), True)
    weights, squares, *_ = np.linalg.lstsq(table[:, [0, 3]], table[:, 4])
    np.testing.assert_allclose(matrix[4, np.array([0, 3, 4])], [*weights, *squares], rtol=1e-4)


def test_a_doubtful_term_is_drawn_as_often_as_its_posterior_says():
    rows, rng = 60, np.random.default_rng(3)
    feature = rng.normal(size=rows)
    target = 0.045 * feature + rng.normal(0, 0.1, rows)
    table, one, no = np.stack([feature, target]), jnp.ones((1, 1)), np.zeros(1, bool)
    last = replace(Selection.none(1, 1), variance=jnp.full(1, 0.01))

    def is_held(noise):
        prior = Candidates(noise * one, 0 * one, 0.3 * one, 0 * one, jnp.zeros((1, 1, 1)), 0 * one, no, no)
        return select(jnp.asarray(table @ table.T)[None], jnp.full(1, 1.0 * rows), prior, last, 1).held

    drawn = jax.jit(jax.vmap(is_held))(jax.random.logistic(jax.random.key(0), (4000,)))

    # Brute force over the weight and the noise, with even prior odds.
    weights, noises = np.linspace(-1.5, 1.5, 3001)[:, None], np.geomspace(0.04, 0.3, 300)
    squares = ((target - weights * feature) ** 2).sum(1, keepdims=True)
    likelihood = np.exp(-(squares + 0.03 * (target**2).mean()) / (2 * noises**2) - (rows + 3) * np.log(noises / 0.1))
    prior = np.exp(-(weights**2) / (2 * 0.3**2))
    odds = (likelihood * prior / prior.sum()).sum() / likelihood[1500].sum()
    assert 0.1 < odds / (1 + odds) < 0.9
    assert drawn.mean() == pytest.approx(odds / (1 + odds), abs=0.06)


def test_an_order_follows_the_worthier_edges_and_effects_add_up_along_it():
    worth = np.diag([5.0, 5, 5], 1) + np.diag([1.0, 1, 1], -1)
    rank = jnp.zeros(4, jnp.int32)
    for _ in range(3):
        rank = jax.jit(reordered)(rank, worth)
    assert rank.tolist() == [3, 2, 1, 0]
    direct = np.tril(np.random.default_rng(0).random((5, 5)), -1)
    np.testing.assert_allclose(total_effects(direct), np.linalg.inv(np.eye(5) - direct) - np.eye(5), atol=1e-5)


def test_a_pool_is_told_to_be_a_maximum_or_a_sum_and_leaves_bystanders_out():
    rng = np.random.default_rng(0)
    u, weights = rng.random((5, 128)) * (rng.random((5, 128)) < 0.7), np.array([0.9, 0.6, 0, 0.75, 0])
    noise, fit = rng.normal(0, 0.01, 128), jax.jit(fit_pool)
    largest = fit(u, (weights[:, None] * u).max(0) + noise, np.ones(128))
    assert largest.is_maximum
    np.testing.assert_allclose(largest.weight, weights, atol=0.01)
    saturated = fit(u, 0.8 * np.tanh(weights @ u) + noise, np.ones(128))
    assert not saturated.is_maximum
    np.testing.assert_allclose(saturated.weight / saturated.weight[0], weights / weights[0], atol=0.03)


@jax.jit
def fits(z, y, refit_at):
    """Thirty steps of the chain on the rounds before `refit_at`, and then as many on all of them."""

    def observe(index, known):
        return LEARNER.observe(known, ssem.Feedback(jnp.ones(NODES, bool), z[index], y[index]))[0]

    def refit(known, key):
        known = LEARNER.refit(key, known)
        return known, (LEARNER.model(known).graph.adjacency, jnp.sqrt(known.fit.noise))

    def stage(known, span):
        known = jax.lax.fori_loop(*span, observe, known)
        return jax.lax.scan(refit, known, jax.random.split(jax.random.key(span[1]), 30))

    spans = jnp.array([0, refit_at]), jnp.array([refit_at, ROUNDS])
    return jax.tree.map(lambda part: part[1], jax.lax.scan(stage, LEARNER.init(jax.random.key(0)), spans)[1])


def rounds(weights, spread, inside=0.0):
    rng = np.random.default_rng(0)
    b = rng.normal(0.5, 0.2, (ROUNDS, NODES)) * spread
    y = (b + inside * rng.normal(size=b.shape)) @ np.linalg.inv(np.eye(NODES) - weights).T
    return b, y + 0.01 * rng.normal(size=y.shape)


def test_siblings_are_not_joined_by_the_error_in_their_parent():
    weights = np.zeros((NODES, NODES))
    weights[1:, 0] = 1
    z, y = rounds(weights, np.array([1, 0.3, 0.3, 0.3]))
    z[::2, 0] = y[::2, 0] = np.nan
    edges, model_noise = fits(z, y, ROUNDS // 2)
    np.testing.assert_allclose(edges.mean(0), weights, atol=0.3)
    assert model_noise[-1].max() < 0.015  # the parent's own deviation is 0.2


def test_a_child_that_carries_a_nodes_noise_is_not_taken_for_its_parent():
    chain = np.diag([1.5, 1.5, 0], -1)
    edges, model_noise = fits(*rounds(chain, np.ones(NODES), np.array([0.3, 0.1, 0.02, 0.1])), ROUNDS // 2)
    np.testing.assert_allclose(edges.mean(0), chain > 0, atol=0.2)
    np.testing.assert_allclose(model_noise.mean(0)[:2], [0.3, 0.1], atol=0.04)


def test_a_new_edge_is_not_taken_for_noise():
    spread = np.ones((ROUNDS, NODES))
    spread[:-32, 0] = 0
    edges, model_noise = fits(*rounds(np.diag([0.8, 0.8, 0], -1), spread), ROUNDS - 32)
    assert edges[0, 1, 0]
    assert model_noise[0] == pytest.approx(np.zeros(NODES), abs=0.015)


def test_the_split_of_the_noise_settles():
    """No signal moves node 1, so its edge and its noise can trade against each other."""
    chain, silent = np.diag([0.8, 0.8, 0], -1), np.arange(NODES) == 1
    _, model_noise = fits(*rounds(chain, ~silent, 0.2 * silent), ROUNDS // 2)
    assert np.ptp(model_noise[:, 1]) < 0.02
