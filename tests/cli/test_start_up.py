"""New processes, with the compiler settings that users get: what they import, their cache, and their progress."""

import json
import shutil
import time

import numpy as np
import pytest
from live_rounds import assert_same_state
from processes import as_user

from benchmarks.logs import World
from ssem_jax.cli import progress
from ssem_jax.io.logs import read_log
from ssem_jax.live import LiveAgent

WITHOUT_JAX = """
import sys
from ssem_jax.cli import main
statuses = [main(command.split()) for command in sys.argv[1:]]
print(statuses, "jax" in sys.modules)
"""
WHAT_IS_LOADED = """
import sys
from ssem_jax.cli import main
assert not any(main(command.split()) for command in sys.argv[1:])
print(*(name for name in ("jax", "equinox") if name in sys.modules))
"""


def test_help_and_refused_files_go_without_jax(tmp_path):
    (tmp_path / "broken.json").write_text("{")
    (tmp_path / "empty.csv").write_text("round,node,z,y\n")
    refused = ["simulate broken.json", "score broken.json", "analyze empty.csv --choose 1", "suggest broken.json"]
    refused += [
        "observe agent empty.csv",
        "status missing",
        "evaluate empty.csv --nodes a",
        "init agent --choose 1 --log empty.csv",
    ]
    printed = as_user(tmp_path, "-c", WITHOUT_JAX, "--help", "analyze --help", *refused)
    assert printed.splitlines()[-1] == f"{[0, 0, *[2] * len(refused)]} False"
    assert as_user(tmp_path, "-c", WITHOUT_JAX, "simulate sin").splitlines()[-1] == "[2] True"


def test_later_commands_skip_the_engine_and_a_damaged_cache_changes_no_result(tmp_path):
    def run(*commands):
        return as_user(tmp_path, "-c", WHAT_IS_LOADED, *commands).splitlines()

    (tmp_path / "log.csv").write_text("round,node,z,y\n" + "".join(f"{t},a,1,1\n{t},b,5,5\n" for t in range(30)))
    (tmp_path / "next.csv").write_text("round,node,z,y\n30,a,1,1\n30,b,5,5\n")
    folder = tmp_path / "cache" / "ssem-jax"
    folder.mkdir(parents=True)
    (folder / "jit_earlier-1-cache").write_text("an entry with no time of use would stop all of JAX's writing")
    assert run("init agent --choose 1 --log log.csv --agent cucb")[-1] == "jax equinox"
    shutil.copy(tmp_path / "agent", tmp_path / "twin")
    assert run("observe agent next.csv") == ["New rounds: 1. Already known: 0.", "jax"]
    LiveAgent(tmp_path / "twin").observe_log(read_log(tmp_path / "next.csv"))
    assert_same_state(tmp_path / "agent", tmp_path / "twin")
    first = run("status agent")
    assert run("status agent", "suggest agent") == [*first[:-1], "b", ""]

    def last_use(entry):
        return entry.with_name(entry.name.replace("-cache", "-atime")).stat().st_mtime_ns

    # An `observe` asks for a suggestion last, and `status` came after it.
    *others, select, _ = sorted(folder.glob("jit_call-*-cache"), key=last_use)
    written = [entry.stat().st_mtime_ns for entry in others]
    for entry in (select, *folder.glob("ssem-*-cache")):
        entry.write_bytes(entry.read_bytes()[:100])
    assert run("suggest agent --round next")[0] == "b"
    assert select.stat().st_size > 1000
    assert [entry.stat().st_mtime_ns for entry in others] == written != []


def test_long_work_shows_progress_in_a_pipe_and_short_work_none(capsys, monkeypatch):
    with progress.progress("Reading"):
        pass
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "FIRST_SECONDS", 0.01)
    with progress.progress("Reading") as tell:
        tell("Fitting")
        shown, deadline = "", time.monotonic() + 30
        while "Fitting\n" not in shown and time.monotonic() < deadline:
            shown += capsys.readouterr().err
    assert shown.endswith(" s] Fitting\n")


def test_analyze_finds_the_true_effect(tmp_path):
    world = World([(0, 1, "linear", 0.9), (1, 2, "linear", 0.8)], np.array([0.4, 0.5, 0.6]))
    world.log(400).write_csv(tmp_path / "log.csv")
    as_user(tmp_path, "-m", "ssem_jax", "analyze", "log.csv", "--choose", "1", "--replay-rounds", "0")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["chosen"] == ["n0"]
    assert summary["effect"]["value"] == pytest.approx(0.4 * (1 + 0.9 + 0.72), rel=0.08)
