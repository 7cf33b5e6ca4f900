"""New processes, with the compiler settings that users get: what they import, their cache, and their progress."""

import json
import os
import time

import numpy as np
import pytest
from processes import as_user

from benchmarks.logs import World
from ssem_jax.cli import cache, progress

WITHOUT_JAX = """
import sys
from ssem_jax.cli import main
statuses = [main(command.split()) for command in sys.argv[1:]]
print(statuses, "jax" in sys.modules)
"""


def test_help_and_refused_files_go_without_jax(tmp_path):
    (tmp_path / "broken.json").write_text("{")
    (tmp_path / "empty.csv").write_text("round,node,z,y\n")
    refused = ["simulate broken.json", "score broken.json", "analyze empty.csv --choose 1", "suggest broken.json"]
    refused += ["observe agent empty.csv", "status missing", "init agent --choose 1 --log empty.csv"]
    printed = as_user(tmp_path, "-c", WITHOUT_JAX, "--help", "analyze --help", *refused)
    assert printed.splitlines()[-1] == f"{[0, 0, *[2] * len(refused)]} False"
    assert as_user(tmp_path, "-c", WITHOUT_JAX, "simulate sin").splitlines()[-1] == "[2] True"


def test_a_damaged_cache_changes_no_result_and_is_repaired(tmp_path):
    def suggest():
        return as_user(tmp_path, "-m", "ssem_jax", "suggest", "agent", "--round", "next")

    (tmp_path / "log.csv").write_text("round,node,z,y\n" + "".join(f"{t},a,1,1\n{t},b,5,5\n" for t in range(30)))
    as_user(tmp_path, "-m", "ssem_jax", "init", "agent", "--choose", "1", "--log", "log.csv", "--agent", "cucb")
    assert suggest() == "b\n"
    entry = max((tmp_path / "cache" / "ssem-jax").glob("jit__select-*"), key=lambda entry: entry.stat().st_mtime)
    entry.write_bytes(entry.read_bytes()[:100])
    assert suggest() == "b\n"
    assert entry.stat().st_size > 1000
    assert as_user(tmp_path, "-c", WITHOUT_JAX, "suggest agent") == "b\n[0] False\n"


def test_the_cache_keeps_what_was_used_last(tmp_path):
    for name, written, read in [("old", 1, 1), ("read lately", 0, 9), ("new", 5, 5)]:
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (read, written))
    cache.prune(tmp_path, 250)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["new", "read lately"]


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
