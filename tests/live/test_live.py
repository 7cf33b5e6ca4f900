import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from ssem_jax.cli import main
from ssem_jax.io import live_file
from ssem_jax.io.archive import read_archive, write_archive
from ssem_jax.io.live_file import stored_suggestion
from ssem_jax.io.logs import read_log
from ssem_jax.live import LiveAgent

NODES = ["a", "b", "c"]


def outcome(round, selected, nodes=NODES):
    """a has the weakest signal, but passes twice that on to b."""
    rng = np.random.default_rng(round)
    signals = dict(zip("abcd", rng.normal([1, 2, 1.5, 9], 0.1), strict=True))
    z = {name: signals[name] for name in selected}
    y = {name: z.get(name, 0) + (name == "b") * 2 * z.get("a", 0) + rng.normal(0, 0.01) for name in nodes}
    return {"z": z, "y": y}


def as_log(rounds):
    rows = [
        {"round": round, "node": name, "z": seen["z"].get(name, 0.0), "y": y, "selected": name in seen["z"]}
        for round, seen in rounds.items()
        for name, y in seen["y"].items()
    ]
    return pl.DataFrame(rows)


def python(code, *arguments):
    return subprocess.Popen(
        [sys.executable, "-c", f"import sys\nfrom ssem_jax.live import LiveAgent\n{code}", *arguments]
    )


@pytest.fixture
def simple(tmp_path):
    """The file's guarantees do not depend on the agent, and this one compiles at once."""
    live = LiveAgent.create(tmp_path / "state", NODES, choose=1, agent="cucb:scale=0")
    for round, name in enumerate(NODES):
        live.observe(round, **outcome(round, [name]))
    return live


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
    ours, theirs = (read_archive(path, "live agent", 1)[1] for path in (live.path, warm))
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)

    capsys.readouterr()
    assert main(["suggest", str(warm)]) == 0
    assert capsys.readouterr().out == "a\n"
    assert main(["status", str(warm), "--json"]) == 0
    status = json.loads(capsys.readouterr().out)
    assert status["best"]["nodes"] == ["a"]
    assert status["best"]["value"] == pytest.approx(3, abs=0.2)
    assert [(edge["from"], edge["to"]) for edge in status["edges"]] == [("a", "b")]


def test_a_stored_suggestion_is_the_agents_own_and_outlives_no_change(simple, tmp_path, monkeypatch):
    as_log({3: outcome(3, ["a"])}).write_csv(tmp_path / "log.csv")
    assert main(["observe", str(simple.path), str(tmp_path / "log.csv")]) == 0
    assert stored_suggestion(simple.path) == simple.suggest() == ["b"]

    shutil.copytree(Path(live_file.__file__).parents[1], tmp_path / "copy")
    monkeypatch.setattr(live_file, "__file__", str(tmp_path / "copy" / "io" / "live_file.py"))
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


def test_a_corrupt_file_is_named_and_left_alone(simple):
    good = simple.path.read_bytes()
    for damaged in (b"", good[:-5], good[:-1] + bytes([good[-1] ^ 1]), good.replace(b'choose\\": 1', b'choose\\": 2')):
        simple.path.write_bytes(damaged)
        with pytest.raises(ValueError, match="state is corrupt"):
            simple.observe(9, **outcome(9, ["a"]))
        assert simple.path.read_bytes() == damaged


def test_a_state_of_another_layout_is_rebuilt_and_a_newer_version_refused(simple):
    header, arrays = read_archive(simple.path, "live agent", 1)
    write_archive(simple.path, "live agent", 1, header, {k: v for k, v in arrays.items() if not k.startswith(".")})
    assert simple.suggest() == ["b"]
    write_archive(simple.path, "live agent", 2, header, arrays)
    with pytest.raises(ValueError, match="version 2"):
        simple.suggest()


def test_a_full_disk_loses_nothing(simple, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = simple.path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        simple.observe(9, **outcome(9, ["a"]))
    assert simple.path.read_bytes() == before
    assert not list(simple.path.parent.glob("*.tmp"))


def test_a_kill_in_mid_write_and_two_writers_lose_nothing(simple):
    killed = python(
        "import os, signal\nos.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)\n"
        "LiveAgent(sys.argv[1]).observe('lost', z={'a': 1}, y={'a': 1})",
        simple.path,
    )
    assert killed.wait(timeout=120) == -signal.SIGKILL
    assert simple.status()["rounds"] == 3
    code = "for n in range(15): LiveAgent(sys.argv[1]).observe(f'{sys.argv[2]}{n}', z={'a': 1}, y={'a': 1})"
    assert [writer.wait(timeout=120) for writer in [python(code, simple.path, name) for name in "xy"]] == [0, 0]
    assert simple.status()["rounds"] == 33
    assert not list(simple.path.parent.glob(".*.tmp"))
