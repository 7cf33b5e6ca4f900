"""Seconds from a new process to its result. `--commit` prints an earlier one's beside them."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import ssem_jax as ssem
from benchmarks.common import ROOT, earlier_tree
from benchmarks.logs import World
from benchmarks.page import Page
from benchmarks.speed.paper import make_jo, numpy_run
from benchmarks.speed.timing import seed
from benchmarks.start_up.programs import NODES, ROUNDS

Row = tuple[str, float, str]  # what, its seconds, and what it found

NETWORKS = 4
METHOD = f"""\
- Each figure is one run, by the wall clock. On a shared machine, it can be a third off.
- A first call starts with an empty cache. A later call finds the compiled programs of the first.
- The live agent has 10 nodes and has seen 300 rounds. Each `observe` brings one more, and works out the next
  suggestion, which a `suggest` with no flags then only reads.
- [Analyses](analysis_speed.md) have a page of their own.
- The loops' figures leave compilation out. They are of {NETWORKS} random networks of {NODES} nodes, with two parents
  each. A false loop would cost time, since the solver goes round it."""


@dataclass(frozen=True)
class Release:
    """Runs the package in `tree`, with a `folder` of its own."""

    tree: Path
    folder: Path

    def run(self, *arguments: Any, cached: bool = False) -> tuple[float, str]:
        """The seconds that `python` took with these arguments, and what it printed."""
        if not cached:
            shutil.rmtree(self.folder / "cache", ignore_errors=True)
        settings = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
        settings |= {"PYTHONPATH": str(self.tree), "XDG_CACHE_HOME": str(self.folder / "cache")}
        began, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=self.folder, env=settings, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(done.stderr)
        return time.perf_counter() - began, done.stdout

    def command(self, *arguments: Any, cached: bool = False) -> tuple[float, str]:
        return self.run("-m", "ssem_jax", *arguments, cached=cached)

    def program(self, *request: Any) -> tuple[float, Any]:
        seconds, printed = self.run(Path(__file__).with_name("programs.py"), json.dumps(request))
        return seconds, json.loads(printed)


def first_results(release: Release) -> Iterator[Row]:
    for spec in ("jo", "default"):
        seconds, (preset, _) = release.program("first_result", spec)
        yield f"Import, draw `sine`, and play 1,000 rounds of `{spec}`", seconds, ""
    yield "... of which `preset`", preset, ""


def demo(release: Release) -> Iterator[Row]:
    arguments = re.findall(r"/ssem (simulate .*)", (ROOT / "Makefile").read_text())[0].split()
    yield "`make demo`, once installed", release.command(*arguments)[0], ""
    yield "`ssem --help`", release.command("--help")[0], ""


def live(release: Release) -> Iterator[Row]:
    log = World.random(0, kinds=("linear", "tanh")).log(303, selected=0.6)
    for name, rounds in {"past": range(300), "first": [300], "later": [301], "last": [302]}.items():
        log.filter(log["round"].is_in(list(rounds))).write_csv(release.folder / f"{name}.csv")
    release.command("init", "agent", "--choose", 6, "--log", "past.csv")
    for command in ("suggest", "suggest --round 1", "status", "observe"):
        for call in ("first", "later"):
            (name, *flags), files = command.split(), [f"{call}.csv"] * (command == "observe")
            seconds = release.command(name, "agent", *flags, *files, cached=call == "later")[0]
            yield f"`ssem {command}`, {call}", seconds, ""
    release.command("status", "agent", cached=True)
    release.command("observe", "agent", "last.csv", cached=True)
    yield "`ssem status`, later, after a new round", release.command("status", "agent", cached=True)[0], ""


def loops(release: Release) -> Iterator[Row]:
    for kind, found in zip(("add", "multiply"), np.array(release.program("false_loops", NETWORKS)[1]), strict=True):
        looped = f"{found[:, 2].sum():.0f} end with a loop"
        yield f"{ROUNDS} rounds of `default` on nodes that {kind}, the slowest", found[:, 0].max(), looped
        yield "... and the slowest `recommend`", found[:, 1].max(), ""


PARTS: tuple[Callable[[Release], Iterator[Row]], ...] = (first_results, demo, live, loops)


def measure(parts: Iterable[Callable[[Release], Iterator[Row]]], trees: list[Path]) -> Iterator[list[str]]:
    """The trees take turns, part by part, so that all meet the same load on the machine."""
    with ExitStack() as stack:
        releases = [Release(tree, Path(stack.enter_context(tempfile.TemporaryDirectory()))) for tree in trees]
        for part in parts:
            for rows in zip(*[list(part(release)) for release in releases], strict=True):
                line = [rows[0][0], *(cell for _, seconds, found in rows for cell in (f"{seconds:.2f}", found))]
                print(*line, sep=" | ", file=sys.stderr, flush=True)
                yield line


def main() -> None:
    page = Page("start_up", "Start-up", arguments=lambda parser: parser.add_argument("--commit"))
    commit, parts = page.arguments.commit, PARTS[:1] if page.quick else PARTS
    if commit:
        with earlier_tree(commit) as tree:
            page.table(["What", f"Seconds at `{commit}`", "Result", "Now", "Result"], measure(parts, [tree, ROOT]))
        return
    page.table(["What", "Seconds", "Result"], measure(parts, [ROOT]))
    problem = ssem.preset("sine", seed())
    keeping, as_paper, _ = numpy_run(make_jo(problem), problem, 1000)
    page.add(
        f"The frozen NumPy version of JO, which compiles nothing, takes {keeping:.1f} s for 1,000 rounds if it keeps "
        f"its derivatives between refits, as ours does, and {as_paper:.0f} s if it works as the paper did. Only its "
        "own calls are timed."
    )
    page.add(METHOD)
    page.write()


if __name__ == "__main__":
    main()
