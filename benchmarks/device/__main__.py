"""Throughput, compile time, memory and rounding on whatever device JAX finds, within a time limit."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.page import Page

SPECS, SEEDS = ("cucb", "default", "jo"), (1, 64, 1024, 16384)
SECONDS, SHARE = 450, 0.5  # in all, and the share of what is left that one batch may take
FORMATS = (",.0f", ".1f", ".2f")
TOLERANCE, SELECTED_TOLERANCE = 1e-3, 3e-2


class Jobs:
    """Each in a process of its own, which has the whole device, and can be stopped or run out of memory alone."""

    def __init__(self, seconds: float) -> None:
        self.end = time.monotonic() + seconds

    @property
    def left(self) -> float:
        return self.end - time.monotonic()

    def __call__(self, *request: Any, share: float, **settings: str) -> Any:
        """Its result, or why there is none. It may take that `share` of the time left."""
        command = [sys.executable, "-m", "benchmarks.device.jobs", json.dumps(request)]
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | settings
        try:
            done = subprocess.run(
                command,
                cwd=Path(__file__).parents[2],
                env=environment,
                capture_output=True,
                text=True,
                timeout=max(share * self.left, 0),
                check=False,
            )
        except subprocess.TimeoutExpired:
            return "out of time"
        if done.returncode:
            print(done.stderr, file=sys.stderr)
            return "out of memory" if "RESOURCE_EXHAUSTED" in done.stderr else "failed"
        return json.loads(done.stdout.splitlines()[-1])


def rounding(page: Page, jobs: Jobs, on_cpu: bool) -> bool:
    """Says whether every result is within its tolerance."""
    references = {"the CPU in float64": {"JAX_ENABLE_X64": "1"}} | ({} if on_cpu else {"the CPU in float32": {}})
    ours = jobs("results", share=0.3, JAX_ENABLE_X64="0")
    theirs = [jobs("results", share=0.3, JAX_PLATFORMS="cpu", **settings) for settings in references.values()]
    page.add("## Float32")
    if fault := next((each for each in (ours, *theirs) if isinstance(each, str)), None):
        page.add(f"Not checked: {fault}.")
        return False
    rows = []
    for name, values in ours.items():
        gaps = [np.abs(np.subtract(values, other[name])).max() / np.abs(other[name]).max() for other in theirs]
        tolerance = SELECTED_TOLERANCE if name == "`default`" else TOLERANCE
        rows.append([name, *(f"{gap:.0e}" for gap in gaps), tolerance, "yes" if np.max(gaps) <= tolerance else "no"])
    page.add(
        "The largest gap between this device's scores and the reference, as a share of the largest score. The agents "
        "learn from the same rounds. Rounding can change which terms the default agent selects, so it has more room."
    )
    page.table(["Scores of", *(f"Against {name}" for name in references), "Tolerance", "Within it"], rows)
    return all(row[-1] == "yes" for row in rows)


def throughput(page: Page, jobs: Jobs, on_cpu: bool) -> bool:
    """Says whether no run failed, but for time or memory."""
    rounds, found = 50 if page.quick else 1000, {}
    # An accelerator is for large batches, so those come first, in case its compiler leaves no time for the rest.
    for seeds in SEEDS[:2] if page.quick else SEEDS if on_cpu else SEEDS[2:] + SEEDS[:2]:
        for spec in SPECS:
            smaller = found.get((spec, SEEDS[SEEDS.index(seeds) - 1])) if seeds > SEEDS[1] else None
            # An accelerator's rate grows with the batch, so only a CPU's last rate foretells its next run.
            if isinstance(smaller, str) or (on_cpu and smaller and seeds * rounds > smaller[0] * SHARE * jobs.left):
                found[spec, seeds] = smaller if isinstance(smaller, str) else "out of time"
            else:
                found[spec, seeds] = jobs("throughput", spec, seeds, rounds, share=SHARE)
            print(spec, seeds, found[spec, seeds], file=sys.stderr, flush=True)
    page.add(
        f"## Throughput\n\n`sweep` plays {rounds:,} rounds on one instance of `sine`, the simulated world included. "
        "Each line is a new process with no cache. Compile time includes tracing. Memory is the device's peak, "
        "or on a CPU that of the whole process."
    )
    table = [
        [f"`{spec}`", f"{seeds:,}", *([each, "", ""] if isinstance(each, str) else map(format, each, FORMATS))]
        for (spec, seeds), each in sorted(found.items())
    ]
    page.table(["Agent", "Seeds", "Seed-rounds per second", "Compile (s)", "Peak memory (GB)"], table)
    return "failed" not in found.values()


def stalls(page: Page, jobs: Jobs) -> bool:
    """Says whether they could be counted."""
    found = jobs("stalls", SPECS, share=0.2, JAX_PLATFORMS="cpu")
    page.add(
        "## What can stall an accelerator\n\nCounted in one round under `vmap`, as JAX lowers it for CUDA, which needs "
        "no GPU. First what every round meets, and in brackets all, with what lies inside loops and branches that the "
        "host decides. XLA later fuses the operations into fewer kernels."
    )
    if isinstance(found, str):
        page.add(f"Not counted: {found}.")
    else:
        rows = [[kind, *("{} ({})".format(*each[kind]) for each in found)] for kind in found[0]]
        page.table(["", *(f"`{spec}`" for spec in SPECS)], rows)
    return not isinstance(found, str)


def main() -> int:
    jax.config.update("jax_platforms", "cpu")  # the jobs need the device to themselves
    jobs = Jobs(SECONDS)
    device = jobs("device", share=0.2)
    if isinstance(device, str):
        sys.exit(f"JAX could not start on this machine's device: {device}")
    on_cpu = device["platform"] == "cpu"
    page = Page("device", f"On a {device['platform'].upper()}", hardware=None if on_cpu else device["name"])
    passed = [stalls(page, jobs), rounding(page, jobs, on_cpu), throughput(page, jobs, on_cpu)]
    page.write("device" if on_cpu else f"device-{device['platform']}")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
