"""A batch of seeds, and gradients. `--commit` prints an earlier one's speed and regret beside the batch's."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import jax
import numpy as np

import ssem_jax as ssem
from benchmarks.common import ROOT, earlier_tree, percent
from benchmarks.lockstep.gradients import compare
from benchmarks.lockstep.measure import LANES
from benchmarks.page import Page
from benchmarks.programs import Program
from ssem_jax.agents.registry import AGENTS

SPECS = ("default", "jo")
SECONDS, MOST_RUNS = 12, 15  # for the runs of one row


@dataclass
class Batch:
    program: Program
    state_bytes: int
    seconds: list[float] = field(default_factory=list)
    regret: list[float] = field(default_factory=list)


def measure(trees: list[Path], spec: str, rounds: int, instances: bool) -> list[Batch]:
    """Each tree has a process of its own. They play in turn, so that all meet the same load on the machine."""
    command = [sys.executable, Path(__file__).with_name("measure.py"), json.dumps([spec, rounds, instances])]
    with ExitStack() as stack:
        processes, batches = [], []
        for tree in trees:
            settings = os.environ | {"PYTHONPATH": str(tree)}
            process = subprocess.Popen(command, env=settings, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            processes.append(stack.enter_context(process))
        for process in processes:
            text, state_bytes = json.loads(process.stdout.readline())
            batches.append(Batch(Program(text, rounds), state_bytes))
        while sum(sum(batch.seconds) for batch in batches) < SECONDS and len(batches[0].seconds) < MOST_RUNS:
            for process, batch in zip(processes, batches, strict=True):
                print(file=process.stdin, flush=True)
                seconds, batch.regret = json.loads(process.stdout.readline())
                batch.seconds.append(seconds)
    return batches


def batches(page: Page, trees: list[Path], rounds: int) -> None:
    """The last of the `trees` is this one."""
    cases = [("jo", False)] if page.quick else [*((spec, False) for spec in AGENTS), ("jo", True)]
    speeds, sizes = [], []
    for spec, instances in cases:
        *earlier, now = measure(trees, spec, rounds, instances)
        name = f"`{spec}`, on {LANES} instances" if instances else f"`{spec}`"
        seconds = np.median(now.seconds)
        speeds.append([name, f"{LANES * rounds / seconds:,.0f}"])
        for before in earlier:
            change = np.subtract(now.regret, before.regret)
            speeds[-1] += [f"{np.median(before.seconds) / seconds:.2f}", percent(change)]
        print(*speeds[-1], file=sys.stderr, flush=True)
        if not instances:
            program, kilobytes = now.program, f"{now.state_bytes / 1e3:,.1f}"
            sizes.append([name, program.kernels, program.loops, len(program.decisions), kilobytes])
    page.add(
        f"## Speed\n\n`jit(vmap(simulate))` over {LANES} seeds, for {rounds:,} rounds on one instance of "
        f"`sine`, without compilation. A time is the median of the runs that fit in {SECONDS} seconds, at most "
        f"{MOST_RUNS}. In a batch over instances, every lane pays for the densest graph."
    )
    beside = ["Times the earlier speed", "Change in regret"] * (len(trees) - 1)
    page.table(["Agent", "Rounds per second", *beside], speeds)
    page.add(
        "## Programs\n\nThe fusions and loops of the optimised program; the loops and branches of an ordinary round "
        "that an accelerator would leave to the host; and the state of one seed."
    )
    page.table(["Agent", "Kernels", "Loops", "Decided by the host", "State (kB)"], sizes)


def gradients(page: Page) -> None:
    rows, rounds = [], 24 if page.quick else 80
    with jax.enable_x64():
        for spec in SPECS:
            exact, differenced = compare(ssem.make_agent(spec, ssem.Task(10, 6, basis=["linear", "sine"])), rounds)
            rows.append([f"`{spec}`", f"{np.abs(exact / differenced - 1).max():.0e}"])
    page.add(
        f"## Gradients\n\n`jax.grad` of the learned model's score by every observed `y`, through {rounds} updates "
        "on 10 nodes, against central differences along three random directions, in float64."
    )
    page.table(["Agent", "Largest relative gap"], rows)


def main() -> None:
    page = Page("lockstep", "Batches and gradients", arguments=lambda parser: parser.add_argument("--commit"))
    rounds = 50 if page.quick else 1000
    if page.arguments.commit:
        with earlier_tree(page.arguments.commit) as earlier:
            batches(page, [earlier, ROOT], rounds)
        return
    batches(page, [ROOT], rounds)
    gradients(page)
    page.write()


if __name__ == "__main__":
    main()
