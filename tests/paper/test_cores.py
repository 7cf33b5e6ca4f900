"""Bounds from the sets' cores, against those from an expansion of every set."""

import jax.numpy as jnp
import numpy as np
import pytest
from paper.compiling import quick

from ssem_jax import Graph, Model, Payoff, Wiring, basis, signals
from ssem_jax.protocols.limits import Limits
from ssem_jax.score.confidence import Belief
from ssem_jax.score.cores import curved_arms
from ssem_jax.score.corners import Termwise
from ssem_jax.score.internal import Question, TaylorBound
from ssem_jax.score.normal import NormalBound
from ssem_jax.score.packed import PackedBound

ARMS, CHOOSE, DEGREE = 10, 5, 3
LIMITS = Limits(ARMS, CHOOSE)


def random_question(seed, share_curved):
    random = np.random.default_rng(seed)
    order = random.permutation(ARMS)
    present = (order[:, None] > order) & (random.random((ARMS, ARMS)) < 0.3 + 0.5 * share_curved)
    curved = random.random((ARMS, ARMS)) < share_curved
    weights = random.uniform(-0.5, 0.5, (ARMS, ARMS, 1)) * present[..., None] * np.stack([~curved, curved], -1)
    graph = Graph.from_dense(basis("linear", "tanh"), weights, intercept=random.normal(size=ARMS) / 4, cyclic=False)
    mean, ones = random.uniform(0.2, 0.8, ARMS), np.ones(ARMS)
    model = Model(graph, signals.normal(mean, 0.1), payoff=Payoff(weights=random.normal(size=ARMS)))
    moments = np.stack([ones, *random.uniform(0, 0.1, (DEGREE, ARMS))])
    belief = Belief(*map(np.float32, (mean, moments, random.uniform(0, 0.05, ARMS), ones, 9 * ones, 50)))
    return Question(model, belief, jnp.asarray(LIMITS.super_arms()))


@quick
def bounds(bound, question):
    prepared = bound.complete(bound.prepare(question), question.belief)
    return bound(prepared, question.belief), bound.is_partial(prepared)


@pytest.mark.parametrize(("seed", "share_curved", "is_dense"), [(0, 0.0, False), (1, 0.2, False), (4, 1.0, True)])
def test_packed_bounds_are_the_termwise_ones(seed, share_curved, is_dense):
    question = random_question(seed, share_curved)
    found, is_partial = bounds(PackedBound(DEGREE, LIMITS, both_sides=True), question)
    np.testing.assert_allclose(found, bounds(TaylorBound(Termwise(DEGREE, CHOOSE)), question)[0], atol=2e-5)
    assert is_partial == is_dense


def test_norms_bound_is_that_of_each_set():
    question = random_question(1, 0.2)
    by_cores, each = (bounds(NormalBound(2, CHOOSE, limits), question)[0] for limits in (LIMITS, None))
    np.testing.assert_allclose(by_cores, each, atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "options", "expected"),
    [
        ({}, {}, [0, 1]),
        ({"high": [np.inf, np.inf, 1]}, {}, [0, 1, 3]),
        ({}, {"wiring": Wiring(routing=np.eye(4)[::-1])}, [2, 3]),
        ({"source": [0, 1, 7], "target": [1, 2, 0]}, {"wiring": Wiring(gains=True)}, [3]),
        ({}, {"wiring": Wiring(masking=True)}, [0, 1, 2, 3]),
        ({}, {"payoff": Payoff(function=jnp.max)}, [0, 1, 2, 3]),
    ],
    ids=["plain", "clipped line", "routing", "gains", "masking", "payoff map"],
)
def test_the_arms_that_reach_a_curve(terms, options, expected):
    edges = {"source": [0, 1, 3], "target": [1, 2, 2], "kind": ["linear", "sine", "linear"], "weight": 0.5} | terms
    model = Model(Graph.from_terms(4, **edges), signals.uniform(np.zeros(4), 1), **options)
    assert np.flatnonzero(quick(curved_arms)(model)).tolist() == expected
