"""The three learners on the same tables."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import ssem_jax as ssem
from benchmarks.common import ROOT
from benchmarks.logs import World
from benchmarks.page import Page
from ssem_jax.io.logs import Log, read_log

LONDON = sorted((ROOT.parent / "shared/data/london-norwich").glob("*.csv.gz"))
LEARNERS = {
    "Stepwise": ssem.Stepwise,
    "Posterior": lambda task: ssem.Posterior(task, memory=3072),
    "PenalisedFit": ssem.PenalisedFit,
}


def held_out(log: Log, name: str) -> list[str]:
    nodes, split, key = len(log.nodes), len(log.y) * 3 // 4, jax.random.key(0)
    learner = LEARNERS[name](ssem.Task(nodes, 3, wiring=ssem.Wiring(offsets=True)))
    rounds, seconds = jax.tree.map(lambda part: part[:split], log.feedback()), []
    jax.clear_caches()
    for _ in range(2):
        began = time.process_time()
        model = jax.block_until_ready(learner.model(ssem.fit(key, learner, rounds)))
        seconds.append(time.process_time() - began)
    z = np.where(np.isnan(log.z), np.nanmean(log.z[:split], 0), log.z)[split:]
    predicted = ssem.solve(model.graph, jnp.asarray(z.T), effort="sweeps").y.T
    error = np.sqrt(np.mean((predicted - log.y[split:])[np.isfinite(log.y[split:])] ** 2))
    return [f"{error:.3g}", f"{int(model.graph.adjacency.sum())}", *(f"{each:.1f}" for each in seconds)]


def main() -> None:
    page = Page("learners", "The learners on a table")
    heavy = World.random(0, kinds=("linear",), heavy=True, noise=0.1)
    logs = {f"Heavy tails and model noise, {len(heavy.edges)} edges": read_log(heavy.log(2000, missing=0.2))}
    if LONDON and not page.quick:
        logs["London to Norwich, 9 stops in a line"] = read_log(LONDON)
    page.add(
        "`ssem.fit` on the first three quarters of a log, with no basis, order or links given. The error is the root "
        "mean square of the last quarter's `y`, solved from its `z` with no model noise. London to Norwich is from "
        "National Rail Enquiries' Darwin feed, in minutes."
    )
    rows = [[title, f"`{name}`", *held_out(log, name)] for title, log in logs.items() for name in LEARNERS]
    page.table(["Log", "Learner", "Error", "Edges", "First fit (CPU s)", "Later fits (CPU s)"], rows)
    page.write()


if __name__ == "__main__":
    main()
