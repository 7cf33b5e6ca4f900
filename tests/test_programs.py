"""The optimised program of a batch of runs, which is the same for every device."""

import re
from functools import cache

import jax
import numpy as np
import pytest
from worlds import small_problem

import ssem_jax as ssem
from benchmarks.programs import Program
from ssem_jax.agents.registry import AGENTS
from ssem_jax.learn.fit.graph import GraphLearner
from ssem_jax.policies.upper_bound.policy import UpperBound

ROUNDS, KEYS = 997, jax.random.split(jax.random.key(0), 4)
PINNED = "0.10.2"
CEILINGS = {  # of kernels and loops, under the settings of conftest.py
    "default": (850, 46),
    "jo": (450, 46),
    "ssem-ucb": (550, 56),
    "norm": (520, 45),
    "linear-ts": (90, 9),
    "cucb": (60, 7),
}
REFITTING = ("default", "jo", "ssem-ucb", "norm", "mets-sem", "gp-ucb")
COSTLY = r" (dot|sort|while|scatter|custom-call|reduce)\("


@cache
def sine():
    return ssem.preset("sine", jax.random.key(0))


@cache
def program(name):
    """The tests' settings spare LLVM its work, and leave XLA's own passes on."""
    problem = sine() if name in CEILINGS else small_problem()
    agent = ssem.make_agent(name, problem.task, horizon=ROUNDS)
    runs = jax.vmap(lambda key, problem: ssem.simulate(key, agent, problem, rounds=ROUNDS), (0, None))
    return Program(jax.jit(runs).lower(KEYS, problem).compile().as_text(), ROUNDS)


def marked(names):
    """These share most of their program with JO or the default agent."""
    slow = ("mets-sem", "norm", "ssem-ucb")
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in sorted(names)]


@pytest.mark.parametrize("name", marked(AGENTS))
def test_work_that_waits_for_a_branch_stays_inside_it(name):
    """An instruction's name says where it was traced, wherever XLA has moved it."""

    def asked_for(lines):
        return [line for line in lines if "/cond/branch_" in line and re.search(COSTLY, line)]

    compiled = program(name)
    assert len(compiled.every_round) > 100
    assert not asked_for(compiled.every_round)
    assert (len(asked_for(compiled.text.splitlines())) > 20) == (name in REFITTING)


@pytest.mark.parametrize("name", marked(AGENTS.keys() - {"mets-sem"}))  # which solves a new graph in every round
def test_the_host_decides_nothing_in_a_round_but_a_refit(name):
    assert len(program(name).decisions) == (name in REFITTING)


@pytest.mark.skipif(jax.__version__ != PINNED, reason=f"the counts are those of JAX {PINNED}")
@pytest.mark.parametrize("name", marked(CEILINGS))
def test_programs_stay_small(name):
    kernels, loops = CEILINGS[name]
    assert program(name).kernels <= kernels
    assert program(name).loops <= loops


def test_a_batch_fits_and_expands_only_in_the_rounds_that_ask(monkeypatch):
    calls = []

    def counted(kind, method):
        def count(*arguments):
            jax.debug.callback(lambda: calls.append(method))
            return original(*arguments)

        original = getattr(kind, method)
        monkeypatch.setattr(kind, method, count)

    counted(GraphLearner, "_fit")
    counted(UpperBound, "_prepare")
    problem = small_problem()
    agent = ssem.make_agent("jo:degree=1:form=sum", problem.task)  # as in no other test, so that it is traced anew
    trace = jax.block_until_ready(jax.vmap(lambda key: ssem.simulate(key, agent, problem, rounds=400))(KEYS))
    jax.effects_barrier()
    refits = int(trace.refitted.any(0).sum())
    assert calls.count("_fit") == refits < 30
    assert 10 < calls.count("_prepare") <= refits


@pytest.mark.parametrize(
    "spec",
    ["jo:degree=2", pytest.param("default:memory=16:terms=2:points=16:additive:check=false", marks=pytest.mark.slow)],
)
def test_a_whole_run_makes_the_choices_of_select_and_update(spec):
    problem = small_problem()
    agent = ssem.make_agent(spec, problem.task)
    stepped = ssem.advance(agent, problem, ssem.start(KEYS[0], agent, problem), rounds=300)[1]
    whole = ssem.simulate(KEYS[0], agent, problem, rounds=300)
    np.testing.assert_array_equal(whole.x, stepped.x)
    np.testing.assert_array_equal(whole.refitted, stepped.refitted)


def test_the_state_of_jo_is_under_a_megabyte():
    state = jax.eval_shape(ssem.make_agent("jo", sine().task).init, KEYS[0])
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)) < 1e6
