"""Files that earlier releases wrote. They are never rewritten: a change of format needs a migration."""

import re
import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import ssem_jax as ssem
from ssem_jax.io.archive import write_archive
from ssem_jax.io.problem_file import load_problem
from ssem_jax.io.results import load_traces
from ssem_jax.io.states import load_state, to_arrays
from ssem_jax.live import LiveAgent

STORED = Path(__file__).parents[1] / "stored"


def test_problem_file():
    problem = load_problem(STORED / "problem-1.json", oracle=False)
    assert (problem.names, problem.task.choose, int(problem.model.graph.count)) == (("a", "b", "c"), 2, 2)


def test_live_agent(tmp_path):
    live = LiveAgent(shutil.copy(STORED / "live-1.ssem", tmp_path))
    assert live.suggest() == ["c"]  # b has the larger signal, but c counts twice
    assert live.observe("next", z={"c": 0}, y={"a": 0, "b": 0, "c": 0})
    assert live.suggest() == ["b"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_state_of_every_agent(version):
    """Every stored entry is 1, and the key is 7. Version 1 had no plan, and 2 no extremes."""
    specs = ["default:memory=8:terms=2", "jo:degree=1", "ssem-ucb:degree=1", "norm"]
    specs += ["sem-ucb", "sgb", "mets", "igp-ucb", "cucb", "linear-ts"]
    agents = {spec: ssem.make_agent(spec, ssem.Task(2, 1, basis="linear"), horizon=9) for spec in specs}
    like = {spec: eqx.filter_eval_shape(agent.init, jax.random.key(0)) for spec, agent in agents.items()}
    arrays = to_arrays(load_state(STORED / f"states-{version}.safetensors", like))
    assert arrays.pop(f"['{specs[0]}'].key").tolist() == [0, 7]
    gained = {".tally.low": (3, -np.inf), ".tally.high": (3, np.inf), ".plan.": (2, 0)}
    for name, array in arrays.items():
        expected = [value for part, (since, value) in gained.items() if part in name and version < since]
        assert np.all(array == [*expected, 1][0]), name


def test_traces():
    assert load_traces(STORED / "traces-1.npz")["cucb"].relative_regret.tolist() == [0.25]


def test_a_batch_of_version_1_states_gets_plans(tmp_path):
    states = jax.vmap(ssem.default_agent(3, 2, memory=8).init)(jax.random.split(jax.random.key(0), 5))
    gained = r"\.(plan|earlier|tally\.low|tally\.high)"
    arrays = {name: array for name, array in to_arrays(states).items() if not re.search(gained, name)}
    write_archive(tmp_path / "old", "state", 1, {}, arrays)
    loaded = load_state(tmp_path / "old", states)
    assert eqx.tree_equal((loaded.plan, loaded.knowledge.earlier), (states.plan, states.knowledge.earlier))
