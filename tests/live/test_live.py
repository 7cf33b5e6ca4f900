import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from live_rounds import NODES, as_log, assert_same_state, in_turn, outcome, simple_agent

from ssem_jax.cli import main
from ssem_jax.io import cache
from ssem_jax.io.live_file import stored_suggestion
from ssem_jax.io.logs import read_log
from ssem_jax.live import LiveAgent


@pytest.fixture
def simple(tmp_path):
    return simple_agent(tmp_path / "state")


def test_the_default_agent_learns_and_a_warm_start_equals_never_stopping(tmp_path, capsys):
    live, rounds = LiveAgent.create(tmp_path / "state", NODES, choose=1, seed=4, agent="default:memory=32"), {}
    for round in range(25):
        chosen = live.suggest()
        assert live.suggest() == chosen
        rounds[round] = outcome(round, chosen)
        assert live.observe(round, **rounds[round])
    assert live.suggest() == ["a"]
    assert live.suggest(unavailable=["a"]) == ["b"]

    as_log(rounds).write_csv(tmp_path / "log.csv")
    warm = tmp_path / "warm"
    assert main(f"init {warm} --choose 1 --seed 4 --agent default:memory=32 --log {tmp_path / 'log.csv'}".split()) == 0
    assert_same_state(live.path, warm)

    capsys.readouterr()
    assert main(["suggest", str(warm)]) == 0
    assert capsys.readouterr().out == "a\n"
    assert main(["status", str(warm), "--json"]) == 0
    status = json.loads(capsys.readouterr().out)
    assert status["best"]["nodes"] == ["a"]
    assert status["best"]["value"] == pytest.approx(3, abs=0.2)
    assert [(edge["from"], edge["to"]) for edge in status["edges"]] == [("a", "b")]
    assert (status["stop"]["may_stop"], status["misfit"]) == (False, None)
    assert main(["status", str(warm)]) == 0
    assert "a rare value could still hide at a, b, c. Every node has to be seen 29 times" in capsys.readouterr().out
    as_log(in_turn(90)).write_csv(tmp_path / "log.csv")
    assert main(f"init {warm}.all --choose 1 --agent default:memory=32 --log {tmp_path / 'log.csv'}".split()) == 0
    assert main(["status", f"{warm}.all", "--tolerance", "0.02"]) == 0
    assert "You may stop: this set is within 2% of the best payoff, with 95% confidence." in capsys.readouterr().out

    # The same programs serve a log without z.
    as_log(in_turn(24)).drop("z").write_csv(tmp_path / "log.csv")
    assert main(f"init {warm}.y --choose 1 --agent default:memory=32 --log {tmp_path / 'log.csv'}".split()) == 0
    best = LiveAgent(f"{warm}.y").status()["best"]
    assert (best["nodes"], best["value"]) == (["a"], pytest.approx(3, abs=0.3))


def test_a_stored_suggestion_is_the_agents_own_and_outlives_no_change(simple, tmp_path, monkeypatch):
    as_log({3: outcome(3, ["a"])}).write_csv(tmp_path / "log.csv")
    assert main(["observe", str(simple.path), str(tmp_path / "log.csv")]) == 0
    assert stored_suggestion(simple.path) == simple.suggest() == ["b"]

    shutil.copytree(Path(cache.__file__).parents[1], tmp_path / "copy")
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "copy" / "io" / "cache.py"))
    monkeypatch.setattr(cache, "_code_digest", cache._code_digest.__wrapped__)  # as in a new process
    assert stored_suggestion(simple.path) == ["b"]
    with monkeypatch.context() as patch:
        patch.setenv("JAX_DEFAULT_PRNG_IMPL", "rbg")
        assert stored_suggestion(simple.path) is None
    (tmp_path / "copy" / "keys.py").write_text("an upgrade")
    assert stored_suggestion(simple.path) is None

    monkeypatch.undo()
    simple.retire(["b"])
    assert stored_suggestion(simple.path) is None


def test_a_round_sent_twice_counts_once(simple):
    before = simple.path.read_bytes()
    assert not simple.observe(1, **outcome(1, ["b"]))
    assert simple.observe_log(read_log(as_log({1: outcome(1, ["b"])}))) == 0
    with pytest.raises(ValueError, match="'1' was already observed with other values"):
        simple.observe(1, **outcome(7, ["b"]))
    with pytest.raises(ValueError, match="unknown node 'x'"):
        simple.observe(9, z={"x": 1}, y={})
    with pytest.raises(ValueError, match="y of 'a' holds a NaN"):
        simple.observe(9, z={"a": 1}, y={"a": np.nan})
    with pytest.raises(ValueError, match="exists already"):
        LiveAgent.create(simple.path, NODES, choose=1)
    assert simple.path.read_bytes() == before


def test_nodes_keep_their_own_figures_as_others_come_and_go(simple):
    before = simple.status()["nodes"]
    assert simple.suggest() == ["b"]
    simple.retire(["b"])
    assert simple.suggest() == ["c"]
    simple.add(["d"])
    assert simple.suggest() == ["d"]
    assert {name: simple.status()["nodes"][name] for name in "ac"} == {name: before[name] for name in "ac"}
    simple.add(["b"])
    assert simple.suggest(unavailable=["d"]) == ["b"]


def test_numpy_and_pandas_serve_as_pythons_own_values(tmp_path):
    numbers = {"choose": np.int64(1), "seed": np.int32(3), "budget": np.float32(2), "lags": np.int64(0)}
    tables = {"weights": pd.Series([1, 5, 1], [10, 20, 30]), "costs": {np.int64(10): np.float32(2)}}
    live = LiveAgent.create(tmp_path / "ours", pd.Index([10, 20, 30]), agent="cucb", **numbers, **tables)
    plain = {"choose": 1, "seed": 3, "budget": 2, "weights": {"20": 5}, "costs": {"10": 2}}
    other = LiveAgent.create(tmp_path / "theirs", ["10", "20", "30"], agent="cucb", **plain)
    live.observe(
        np.int64(7), z=pd.Series({20: 1.5}), y=pd.Series([0, 1.5, np.nan], [10, 20, 30]), selected=np.array([20])
    )
    other.observe("7", z={"20": 1.5}, y={"10": 0, "20": 1.5, "30": None})
    assert live.status() == other.status()
    assert live.suggest(unavailable=np.array([10])) == other.suggest(unavailable=["10"]) == ["30"]
    live.add(np.array([40]), weights=pd.Series({40: np.float32(2)}))
    live.retire(pd.Index([10, 30]))
    assert live.suggest() == ["40"]


def test_ids_and_names_are_text(tmp_path, capsys):
    state, log = str(tmp_path / "state"), tmp_path / "log.csv"
    assert main(["init", state, "--nodes", '"Frankfurt, Main",1.0,1', "--choose", "1", "--agent", "cucb"]) == 0
    assert 'Nodes: "Frankfurt, Main", 1.0, 1' in capsys.readouterr().out
    for ids, new in [(["007"], 1), (["007", "x8"], 1), (["7", "2024.1"], 2), (["2024.10", "2024.1"], 1)]:
        log.write_text("round,node,z,y\n" + "".join(f"{id_},1.0,1,1\n" for id_ in ids))
        assert main(["observe", state, str(log)]) == 0
        assert f"New rounds: {new}." in capsys.readouterr().out
    assert [node["mean_y"] for node in LiveAgent(state).status()["nodes"].values()] == [None, 1, None]
    for names in ("Frankfurt, Main,1", '1,"Frankfurt, Main"'):
        assert main(["suggest", state, "--unavailable", names]) == 0
        assert capsys.readouterr().out == "1.0\n"
