"""What holds for every agent, inside other people's JAX programs."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from worlds import small_problem

import ssem_jax as ssem
from ssem_jax.agents.registry import AGENTS
from ssem_jax.io.states import load_state, save_state, to_arrays

KEY = jax.random.key(0)
TASK = ssem.Task(3, 2, basis="linear")
SMALL = {"default": ":memory=8:terms=2:points=16", "jo": ":degree=1", "ssem-ucb": ":degree=1", "norm": ":degree=1"}
X, Z = np.array([True, True, False]), np.float32([0.4, 0.5, 0])


def small(name, task=TASK):
    return ssem.make_agent(name + SMALL.get(name, ""), task, horizon=9)


@pytest.fixture(scope="module")
def checkpointer():
    from orbax.checkpoint import StandardCheckpointer

    with StandardCheckpointer() as opened:
        yield opened


def contents(state):
    return {name: array.tobytes() for name, array in to_arrays(state).items()}


@pytest.mark.parametrize("name", AGENTS)
def test_a_state_is_exported_donated_and_stored_under_strict_settings(name, tmp_path, checkpointer):
    with jax.numpy_rank_promotion("raise"), jax.default_prng_impl("rbg"):
        agent, key = small(name), jax.random.key(0)

        def one_round(state):
            state, decision = agent.select(key, state)
            z = 0.5 * decision.x
            return *agent.update(key, state, ssem.Feedback(decision.x, z, z)), decision

        state = agent.init(key)
        exported = jax.export.deserialize(jax.export.export(jax.jit(one_round))(state).serialize())
        step, fresh = jax.jit(exported.call, donate_argnums=0).lower(state).compile(), contents(state)
        for _ in range(2):
            given, (state, info, decision) = state, step(state)
        assert info.ok
        assert decision.ok
        assert 1 <= decision.x.sum() <= 2
        assert contents(state) != fresh
        assert any(leaf.is_deleted() for leaf in jax.tree.leaves(given))
        assert not any(leaf.is_deleted() for leaf in jax.tree.leaves((agent, key)))

        save_state(state, tmp_path / "state")
        eqx.tree_serialise_leaves(file := io.BytesIO(), state)
        file.seek(0)
        checkpointer.save(tmp_path / "orbax", state)
        checkpointer.wait_until_finished()
        for loaded in (
            checkpointer.restore(tmp_path / "orbax", agent.init(key)),
            load_state(tmp_path / "state", agent.init(key)),
            eqx.tree_deserialise_leaves(file, agent.init(key)),
        ):
            assert contents(loaded) == contents(state)


@pytest.mark.parametrize(
    "told",
    [
        {"basis": None},
        {"wiring": ssem.Wiring(lags=1)},
        {"wiring": ssem.Wiring(hard=True)},
        {"wiring": ssem.Wiring(payoff_node=True)},
        {"drift": "detect"},
        {"doses": True},
        {"values": [0, 1]},
    ],
    ids=range(7),
)
def test_no_variant_leaves_an_empty_array_for_orbax_to_refuse(told):
    agent = small("default", ssem.Task(3, 2, **{"basis": "linear"} | told))
    assert [path for path, leaf in jax.tree.leaves_with_path(jax.eval_shape(agent.init, KEY)) if not leaf.size] == []


def run_on_two_devices(played, traced, folder):
    """The number of devices is fixed once JAX has started, so this takes a process of its own."""
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": str(Path(__file__).parents[1])}
    specs = json.dumps([[name + SMALL.get(name, "") for name in names] for names in (played, traced)])
    command = [sys.executable, Path(__file__).with_name("two_devices.py"), specs]
    done = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return len(done.stdout.splitlines())


def test_shard_map_takes_every_agent_and_two_devices_play_as_one_does(tmp_path):
    played = ["cucb", "sem-ucb"]
    assert run_on_two_devices(played, AGENTS.keys() - played, tmp_path) == len(AGENTS)


@pytest.mark.slow
def test_every_agent_plays_on_two_devices_as_on_one(tmp_path):
    assert run_on_two_devices(AGENTS, [], tmp_path) == len(AGENTS)


@pytest.mark.parametrize("name", AGENTS)
def test_a_wrong_argument_is_named_before_anything_compiles(name, caplog):
    agent, feedback, wrong = small(name), ssem.Feedback(X, Z, Z), np.ones(4, bool)
    state, other = (each.init(KEY) for each in (agent, ssem.cucb(4, 2)))
    with jax.log_compiles():
        for argument, call in [
            ("key", lambda: agent.init(0)),
            ("key", lambda: agent.select(0, state)),
            ("key", lambda: agent.select(state, KEY)),
            ("key", lambda: agent.update(state, KEY, feedback)),
            ("state", lambda: agent.update(KEY, feedback, state)),
            ("state", lambda: agent.select(KEY, other)),
            ("feedback", lambda: agent.update(KEY, state, state)),
            ("available", lambda: agent.select(KEY, state, available=wrong)),
            ("context", lambda: agent.select(KEY, state, context=wrong)),
            ("context", lambda: agent.select(KEY, state, context=np.full(3, np.nan))),
        ]:
            with pytest.raises(ValueError, match=f"^{argument} "):
                call()
        assert "Compiling" not in caplog.text
        jax.jit(lambda z: z + len(name))(Z)
        assert "Compiling" in caplog.text


def test_the_loop_names_a_wrong_argument():
    problem, agent = small_problem(), ssem.cucb(4, 2)
    run = ssem.start(KEY, agent, problem)
    for argument, call in [
        ("key", lambda: ssem.simulate(0, agent, problem, rounds=5)),
        ("key", lambda: ssem.sweep(0, agent, problem, rounds=5)),
        ("key", lambda: ssem.preset(KEY, "sine")),
        ("agent", lambda: ssem.simulate(KEY, problem, agent, rounds=5)),
        ("agent", lambda: ssem.sweep(KEY, problem, agent, rounds=5)),
        ("problem", lambda: ssem.step(agent, run, problem)),
        ("run", lambda: ssem.advance(agent, problem, run.agent, rounds=5)),
        ("state", lambda: ssem.step(ssem.linear_ts(4, 2), problem, run)),
        ("seen", lambda: ssem.Feedback(X, Z, Z, seen=np.ones(4, bool))),
        ("seen_z", lambda: ssem.Feedback(X, Z, Z, seen_z=np.ones((3, 1), bool))),
    ]:
        with pytest.raises(ValueError, match=f"^{argument} "):
            call()


def test_a_run_from_any_kind_of_key_is_plain_numbers(tmp_path):
    problem, agent = small_problem(), ssem.cucb(4, 2)
    keys = jax.random.split(jax.random.key(0, impl="rbg"))
    runs = [ssem.step(agent, problem, ssem.start(key, agent, problem))[0] for key in keys]
    assert contents(runs[0]) != contents(runs[1])
    eqx.tree_serialise_leaves(tmp_path / "run", runs[0])
    assert contents(eqx.tree_deserialise_leaves(tmp_path / "run", runs[1])) == contents(runs[0])
    save_state({"own": keys[0]}, tmp_path / "key")
    assert load_state(tmp_path / "key", {"own": keys[1]})["own"] == keys[0]
