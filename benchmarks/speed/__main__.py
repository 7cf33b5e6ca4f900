"""The speed of compiled programs, in one table."""

import os

import jax

import ssem_jax as ssem
from benchmarks.page import Page
from benchmarks.speed import growth, machine, paper, peers
from benchmarks.speed.timing import RUNS, seed
from ssem_jax.control.threads import leave_threads_spare

PARTS = {
    "step": paper.step_speed,
    "one-core": paper.step_on_one_core,
    "coefficients": paper.coefficient_speed,
    "peers": peers.race,
    "machine": machine.kernels,
    "long-run": paper.long_run,
    "memory": paper.memory,
    "growth": growth.curves,
}
METHOD = f"""\
- Runs are 1,000 rounds on one instance of `sine` (N=10, s=6, q=4), refits included, and a time is the median of {RUNS}
  runs, on both sides. Our times include the simulated world, and leave out compilation, which [start-up](start_up.md)
  counts. Those of NumPy and the peers are their own calls only.
- The frozen NumPy version does the same work when it keeps its derivatives between refits. As in the paper, it can also
  move its centres and take new differences in every round. That choice is timed in every {paper.TIMED_EVERY}th round.
- The nested `jacfwd` baselines are jitted and vmapped, and differentiate in s variables. They get the same compiler
  options as we do. Compile times include tracing.
- The peers play one seed, since they cannot batch, and our sweeps use every core. A second core could at most double a
  peer's rate.
- MABWiser's linear policies are asked about one row for each arm, and the top arms are played. Its LinTS draws once for
  each row, so a row for each set costs far more.
- The bound's coefficients fit in cache, so its share of the memory's bandwidth flatters it.
- A round of JO costs more when the learned graph has more terms.
- The plot is of the first {growth.ROUNDS} rounds, which refit most often."""


def main() -> None:
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    leave_threads_spare()
    page = Page("speed", "Speed", arguments=lambda parser: parser.add_argument("--only", nargs="+", choices=PARTS))
    problem, lines = ssem.preset("sine", seed()), []
    for name in page.arguments.only or PARTS:
        for line in PARTS[name](problem, page.quick):
            print(*line.cells(), sep=" | ", flush=True)
            lines.append(line.cells())
    page.table(["What", "Measured", "Compile (s)", "Relative regret"], lines)
    page.add(METHOD)
    page.add("![Time and memory against N, s, q and seeds](growth.png)")
    if not page.arguments.only:
        page.write()


if __name__ == "__main__":
    main()
