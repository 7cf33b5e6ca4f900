"""Whole commands of `ssem analyze` and `ssem whatif`: their time and their memory."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks import span_logs
from benchmarks.common import ROOT, earlier_tree
from benchmarks.logs import DATA, World
from benchmarks.page import Page

SPANS = 200_000
MEASURED = """
import gc, runpy, sys
from ssem_jax.cli import main
status = main(sys.argv[2:])
print(runpy.run_path(sys.argv[1])["peak_gigabytes"]())
gc.freeze()
sys.exit(status)
"""


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--commit", help="print an earlier commit's figures beside these, and write nothing")
    parser.add_argument("--repeats", type=int, default=1, help="of which the quickest counts")


def commands(folder: Path, *, quick: bool) -> dict[str, list[object]]:
    """The logs are written to `folder`. A `whatif` reads the model of the command before it."""
    spans = SPANS // 100 if quick else SPANS
    World.random(0, kinds=("linear", "tanh"), nodes=10).log(2000).write_csv(folder / "small.csv")
    World.random(0, kinds=("linear", "tanh"), nodes=9 if quick else 90).log(4000).write_csv(folder / "large.csv")
    span_logs.ordinary(spans).write_csv(folder / "spans.csv")
    span_logs.chains([spans // 25] * 25, 10).write_csv(folder / "chains.csv")
    span_logs.chains([spans], 10, slowed=2).write_csv(folder / "chain.csv")
    span_logs.chains([20] * 50, 10).write_csv(folder / "short.csv")
    choose = ["--choose", 3]
    found: dict[str, list[object]] = {
        "10 nodes by 2,000 rounds": ["analyze", "small.csv", *choose],
        "`whatif` on that model": ["whatif", "out/model.json", "--shift", "n0=1"],
        "90 nodes by 4,000 rounds": ["analyze", "large.csv", *choose],
        f"{SPANS:,} spans": ["analyze", "spans.csv", *choose],
        f"{SPANS:,} spans in 25 chains": ["analyze", "chains.csv", *choose],
        f"{SPANS:,} spans in one chain, against a baseline": ["analyze", "chain.csv", "--baseline", "short.csv"],
    }
    if quick or not DATA.exists():
        return found
    shop = DATA / "traces" / "boutique"
    pets = DATA / "petshop"
    graph = ["--metric", "latency,Average", "--links", pets / "graph.csv", "--reverse-links", "--target", "PetSite"]
    return found | {
        "London to Norwich": ["analyze", DATA / "london-norwich" / "*.gz", *choose],
        "Berlin": ["analyze", DATA / "berlin" / "*.gz", *choose],
        "A minute of a shop's traces": ["analyze", shop / "normal.csv.gz", *choose],
        "A fault in those traces": ["analyze", shop / "0427" / "*.gz", "--baseline", shop / "normal.csv.gz"],
        "A fault in PetShop": [
            "analyze",
            pets / "test-0.csv.gz",
            "--baseline",
            pets / "normal.csv.gz",
            *graph,
        ],
    }


def measured(tree: Path, folder: Path, command: list[object]) -> tuple[float, float]:
    """Seconds and gigabytes."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": str(tree)}
    line = [sys.executable, "-c", MEASURED, str(ROOT / "benchmarks" / "memory.py"), *map(str, command)]
    start = time.perf_counter()
    done = subprocess.run(line, check=True, capture_output=True, text=True, env=environment, cwd=folder)
    return time.perf_counter() - start, float(done.stdout.split()[-1])


if __name__ == "__main__":
    page = Page("analysis_speed", "The time and memory of an analysis", arguments=arguments)
    repeats = 1 if page.quick else page.arguments.repeats
    page.add(
        "Each command runs in a new process, with no cache of compiled programs, and writes its report. "
        + f"The quickest of {repeats} runs counts. " * (repeats > 1)
        + "The first logs are generated, and the others are "
        "[real](networks.md)."
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        trees = [ROOT, *([stack.enter_context(earlier_tree(page.arguments.commit))] if page.arguments.commit else [])]
        lines = commands(folder, quick=page.quick)
        rows = {name: [name] for name in lines}
        for tree in trees:
            for name, command in lines.items():
                seconds, gigabytes = min(measured(tree, folder, command) for _ in range(repeats))
                rows[name] += [f"{seconds:.1f}", f"{gigabytes:.2f}"]
    earlier = [f"{what} at {page.arguments.commit}" for what in ("Seconds", "GB") if page.arguments.commit]
    page.table(["Command", "Seconds", "Peak GB", *earlier], rows.values())
    if not page.arguments.commit:
        page.write()
