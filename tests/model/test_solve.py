import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import fsolve

import ssem_jax as ssem

LINEAR = ssem.basis("linear")


def pair(forward, back, kind="linear"):
    return ssem.Graph.from_terms(2, source=[0, 1], target=[1, 0], kind=[kind] * 2, weight=[forward, back])


@jax.jit
def solve_linear(matrix, z):
    return ssem.solve(ssem.Graph.from_dense(LINEAR, matrix[..., None]), z)


@given(st.integers(0, 10**6), st.booleans())
def test_linear_graphs_match_the_matrix_inverse(seed, loops):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(-0.4, 0.4, (5, 5)) * (rng.random((5, 5)) < 0.6) * (1 - np.eye(5))
    order = rng.permutation(5)
    matrix = matrix if loops else np.tril(matrix)[order][:, order]
    z = rng.normal(size=(5, 3))
    solution = solve_linear(matrix, z)
    assert solution.ok.all()
    np.testing.assert_allclose(solution.y, np.linalg.solve(np.eye(5) - matrix, z), atol=2e-5)


def test_a_nonlinear_loop_and_its_derivatives_match_a_root_finder(float64):
    def root(z, weight):
        return fsolve(lambda y: y - z - [0.5 * np.tanh(y[1]), weight * np.tanh(y[0])], z, xtol=1e-13)

    def ours(z, weight):
        return ssem.solve(pair(weight, 0.5, "tanh"), z).y

    z, h = np.array([0.3, 0.7]), 1e-6
    np.testing.assert_allclose(ours(z, 0.8), root(z, 0.8), rtol=1e-10)
    by_z, by_weight = jax.jit(jax.jacrev(ours, (0, 1)))(z, 0.8)
    differences = np.stack([(root(z + h * e, 0.8) - root(z - h * e, 0.8)) / (2 * h) for e in np.eye(2)], 1)
    np.testing.assert_allclose(by_z, differences, rtol=1e-6)
    np.testing.assert_allclose(by_weight, (root(z, 0.8 + h) - root(z, 0.8 - h)) / (2 * h), rtol=1e-6)


def test_a_dag_has_the_chain_rule_as_its_gradient():
    graph = ssem.Graph.from_terms(3, source=[1, 2], target=[0, 1], kind=[jnp.expm1, "quadratic"], weight=[1, 3])
    gradient = jax.jit(jax.grad(lambda z: ssem.solve(graph, z).y[0]))(jnp.array([0.0, 0.1, 0.2]))
    np.testing.assert_allclose(gradient, np.exp(0.22) * np.array([np.exp(-0.22), 1, 1.2]), rtol=1e-5)


def test_unstable_singular_and_unsolvable_loops():
    solve = jax.jit(ssem.solve)
    z = np.array([[1.0, 1.0], [1.0, -1.0]])
    unstable = solve(pair(2, -1), z)
    assert unstable.ok.all()
    np.testing.assert_allclose(unstable.y, np.linalg.solve([[1, 1], [-2, 1]], z), atol=1e-5)
    singular = solve(pair(1, 1), z)
    assert not singular.ok.any()
    np.testing.assert_allclose(singular.y, np.linalg.pinv([[1, -1], [-1, 1]]) @ z, atol=1e-3)
    rootless = solve(pair(1, 1, "quadratic"), jnp.ones(2))  # y = y^2 + 1
    assert not rootless.ok
    np.testing.assert_allclose(rootless.y, [0.5, 0.5], atol=0.02)


@pytest.mark.parametrize(("points", "error"), [(16, 0.04), (1024, 2e-3)])
def test_an_average_over_a_loop_is_as_precise_as_its_points(points, error):
    z = np.random.default_rng(0).uniform(0.5, 1, (2, 3, points))
    found = ssem.solve(pair(0.7, 0.7), z, effort="average")
    assert found.ok.all()
    np.testing.assert_allclose(found.y.sum(0).mean(1), z.sum(0).mean(1) / 0.3, rtol=error)
    assert not ssem.solve(pair(1.5, 1.5), z, effort="average").ok.any()


def test_bases_are_zero_at_zero_and_match_their_formulas():
    u = np.linspace(-3, 3, 601, dtype=np.float32)
    basis = ssem.basis("sine", ssem.polynomial(4), ssem.scaled("tanh", shift=1, scale=2), jnp.cos)
    exact = u.astype(float)
    expected = [np.sin(2 * np.pi * exact), u, u**2, u**3, u**4, np.tanh((u - 1) / 2) + np.tanh(0.5), np.cos(u) - 1]
    np.testing.assert_allclose(basis(u), expected, atol=1e-6, rtol=1e-6)


def test_splines_span_cubics_and_kernel_features_carry_their_norm():
    u = np.linspace(0, 2, 50)
    features = np.asarray(ssem.splines(0, 2, size=7)(u)).T
    np.testing.assert_allclose(features @ np.linalg.lstsq(features, u**3 - u, rcond=1e-5)[0], u**3 - u, atol=1e-4)
    assert ssem.kernel_features(0, 1, size=3).norm[0, 1] == pytest.approx(np.exp(-0.5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": [0]}, "itself"),
        ({"target": [5]}, "outside"),
        ({"kind": ["sin"]}, "did you mean 'sine'"),
        ({"weight": [np.nan]}, "NaN"),
    ],
)
def test_bad_graphs(change, message):
    with pytest.raises(ValueError, match=message):
        ssem.Graph.from_terms(2, **{"source": [0], "target": [1], "kind": ["linear"], "weight": [1], **change})


def test_a_shape_has_no_say_on_the_other_terms():
    """The logarithm has neither a value nor a slope at the linear term's source."""
    graph = ssem.Graph.from_terms(3, source=[0, 1], target=[2, 2], kind=["linear", jnp.log1p], weight=[0.5, 2])
    value, slopes = jax.value_and_grad(lambda z: ssem.solve(graph, z).y[2])(jnp.array([-1.0, 1.0, 0.0]))
    np.testing.assert_allclose([value, *slopes], [2 * np.log(2) - 0.5, 0.5, 1, 1], rtol=1e-6)
