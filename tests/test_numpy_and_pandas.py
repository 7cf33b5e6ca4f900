"""Their names and numbers give what Python's own do."""

from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from worlds import small_problem

import ssem_jax as ssem

pytestmark = pytest.mark.filterwarnings("error:A JAX array is being set as static")

KEY = jax.random.key(0)
PYTHON = SimpleNamespace(int=int, float=float, bool=bool, list=list)
OTHERS = [
    SimpleNamespace(int=np.int64, float=np.float32, bool=np.bool_, list=pd.Series),
    SimpleNamespace(int=np.int32, float=np.float64, bool=np.bool_, list=np.array),
    SimpleNamespace(int=np.uint8, float=np.float64, bool=np.bool_, list=pd.Index),
]


def model(of):
    terms = {"source": [0, 1], "target": [1, 2], "kind": ["linear", "tanh"], "weight": [0.5, 0.25]}
    graph = ssem.Graph.from_terms(of.int(3), **{name: of.list(values) for name, values in terms.items()})
    return ssem.Model(graph, ssem.signals.normal(of.list([0.25, 0.5, 0.5]), of.float(0.125)))


def problem(of):
    limits = {"choose": of.int(1), "costs": of.list([1, 1, 2]), "budget": of.float(2), "basis": of.list(["linear"])}
    late = {"delay": of.int(1), "shuffled": of.bool(True)}
    return ssem.Problem(model(of), names=of.list([7, 8, 9]), oracle=of.bool(False), **limits, **late)


def parts(of):
    wiring = ssem.Wiring(gains=of.bool(True), lags=of.int(1))
    payoff = ssem.Payoff(weights=of.list([1, 2, 3]), minimise=of.bool(True), risk=of.float(1))
    return [
        ssem.Stepwise(ssem.Task(of.int(3), of.int(2), wiring=wiring, payoff=payoff), instruments=of.bool(True)),
        *[ssem.Quadrature(of.int(64)), ssem.Taylor(of.int(2)), ssem.ExactSum(of.int(2)), ssem.Window(of.int(100))],
        *[ssem.Challengers(of.int(4)), ssem.Enumeration(of.int(4)), ssem.LocalSearch(of.int(4), of.int(4))],
        ssem.Feedback(of.list([True, False]), of.list([1.0, 0]), of.list([1.0, 2]), round=of.int(1)),
    ]


def agents(of):
    sizes = of.int(3), of.int(2)
    return [
        ssem.default_agent(*sizes, memory=of.int(64), doses=of.bool(False), basis=of.list(["linear", "sine"])),
        ssem.ssem_ucb_norm(*sizes, degree=of.int(2), paper=of.bool(True), basis="linear"),
        ssem.igp_ucb(*sizes, paper=of.bool(False)),
    ]


def choice(of):
    agent = ssem.cucb(3, 1)
    return agent.select(KEY, agent.init(KEY), available=of.list([False, True, False]), context=of.list([0.0, 0, 1]))


def run(of):
    return ssem.simulate(KEY, ssem.uniform(4, 2), small_problem(), rounds=of.int(5))


@pytest.mark.parametrize("make", [problem, parts, agents, choice, run])
def test_the_result_is_the_same(make):
    expected = make(PYTHON)
    for of in OTHERS:
        assert eqx.tree_equal(make(of), expected, typematch=True)
