"""Files that earlier releases wrote. They are never rewritten: a change of format needs a migration."""

import re
import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from worlds import small_problem

import ssem_jax as ssem
from ssem_jax.io.problem_file import load_problem
from ssem_jax.io.results import load_traces
from ssem_jax.io.states import load_state, to_arrays
from ssem_jax.live import LiveAgent
from ssem_jax.model.combining import ADDED

STORED = Path(__file__).parents[1] / "stored"


def test_problem_file():
    problem = load_problem(STORED / "problem-1.json", oracle=False)
    assert (problem.names, problem.task.choose, int(problem.model.graph.count)) == (("a", "b", "c"), 2, 2)


@pytest.mark.parametrize("version", [1, 2])
def test_live_agent(version, tmp_path):
    live = LiveAgent(shutil.copy(STORED / f"live-{version}.ssem", tmp_path))
    assert live.suggest() == ["c"]  # b has the larger signal, but c counts twice
    assert live.observe("next", z={"c": 0}, y={"a": 0, "b": 0, "c": 0})
    assert live.suggest() == ["b"]


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6, 7, 8])
def test_the_state_of_every_agent(version):
    """Every stored entry is 1. Before version 6 coefficients were packed another way, and before 8 the default agent
    had another fit."""
    specs = ["default:memory=8:terms=2", "jo:degree=1", "ssem-ucb:degree=1", "norm"]
    specs += ["sem-ucb", "sgb", "mets", "igp-ucb", "cucb", "linear-ts", "uniform"]
    specs += ["gp-ucb"] * (version >= 7)
    agents = {spec: ssem.make_agent(spec, ssem.Task(2, 1, basis="linear"), horizon=9) for spec in specs}
    like = {spec: eqx.filter_eval_shape(agent.init, jax.random.key(0)) for spec, agent in agents.items()}
    arrays = to_arrays(load_state(STORED / f"states-{version}.safetensors", like))
    gained = {r"fit\.graph\.terms\.role": (5, ADDED), r"graph\.terms\.partner": (5, -1), r"rows\.payoff": (5, np.nan)}
    gained |= {r"belief\.inferred": (5, 0)}
    gained |= {r"payoffs\.root": (6, 100 * np.eye(3)), r"payoffs\.|prepared\.stored\.": (6, 0)}
    gained |= {r"rounds_seen": (7, 0)}
    kept = r"rows\.(?!signature|novelty)|tally\.(?!lean|reach)|clock\.(?!fitted)|fit\.(graph|noise)|law_summary|since"
    for name, array in arrays.items():
        if name.startswith("['default") and version < 8 and not re.search(kept + "|inferred|asked|leaders", name):
            continue  # the next update works it out from the rounds
        expected = [value for part, (since, value) in gained.items() if re.search(part, name) and version < since]
        np.testing.assert_array_equal(array, [*expected, 1][0], name)


@pytest.mark.parametrize("name", ["default", "jo"])
def test_a_batch_of_version_3_runs_plays_on(name):
    """Two runs of 100 rounds. Without what they had learned, the next rounds would try every arm again."""
    problem = small_problem()
    agent = ssem.make_agent({"default": "default:memory=128:spread=0", "jo": "jo:degree=2"}[name], problem.task)
    like = jax.eval_shape(jax.vmap(lambda key: ssem.start(key, agent, problem)), jax.random.split(jax.random.key(0)))
    run = jax.tree.map(lambda part: part[1], load_state(STORED / f"runs-{name}-3.safetensors", like))
    assert agent.learner.counts(run.agent.belief).sum() > 190
    trace = ssem.advance(agent, problem, run, rounds=300)[1]
    assert trace.ok.all()
    assert not trace.regret[:2].any()
    assert trace.relative_regret < 0.005


def test_traces():
    assert load_traces(STORED / "traces-1.npz")["cucb"].relative_regret.tolist() == [0.25]
