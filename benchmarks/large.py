"""The default agent on 200 nodes."""

import os
import time
from dataclasses import replace

import jax
import numpy as np

import ssem_jax as ssem
from benchmarks import problems
from benchmarks.common import in_parallel, percent
from benchmarks.memory import peak_gigabytes
from benchmarks.page import Page

ROUNDS = 2000
INSTANCES = int(os.environ.get("INSTANCES", 30))


def run(seed: int, rounds: int) -> list[float]:
    problem = jax.block_until_ready(problems.large(jax.random.key(seed)))
    began = time.perf_counter()
    trace = jax.device_get(
        ssem.simulate(jax.random.key(0), ssem.make_agent("default", problem.task), problem, rounds=rounds)
    )
    seconds, gigabytes = time.perf_counter() - began, peak_gigabytes()
    # Where the agent has found a better set than the searches did, that set is the mark.
    beaten = min(trace.regret.min(), 0)
    trace = replace(trace, regret=trace.regret - beaten, best=trace.best - beaten)
    print(f"instance {seed}: {trace.last_tenth:.2%} in the last tenth, {seconds:.0f} s", flush=True)
    return [float(trace.relative_regret), float(trace.last_tenth), seconds, gigabytes]


def main() -> None:
    page = Page("large", "The default agent on 200 nodes")
    count, rounds = (2, 100) if page.quick else (INSTANCES, ROUNDS)
    overall, last, seconds, gigabytes = np.array(in_parallel(run, [(seed, rounds) for seed in range(count)])).T
    page.add(
        f"N=200, s=10, linear and sine edges, two per node on average, {rounds:,} rounds, {count} instances "
        "(`INSTANCES` in the environment sets how many). Regret is against the best of 24 wide searches on the true "
        "model, or the agent's own best set where that is better. "
        "Each run has one core, and the first on each core also compiles."
    )
    page.table(
        ["", "Measured"],
        [
            ["Relative regret", percent(overall)],
            ["In the last tenth", percent(last)],
            ["... in the worst instance", f"{last.max():.2%}"],
            ["Longest run, with compilation", f"{seconds.max():.0f} s"],
            ["Peak memory", f"{gigabytes.max():.1f} GB"],
        ],
    )
    page.write()


if __name__ == "__main__":
    main()
