"""The default agent on 200 nodes, and what it gains from each thing that it does only on large graphs."""

import os
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import ssem_jax as ssem
from benchmarks import problems
from benchmarks.common import TUNING, in_parallel, percent
from benchmarks.memory import peak_gigabytes
from benchmarks.page import Page
from ssem_jax.learn.posterior import pace
from ssem_jax.score.quadrature import Quadrature
from ssem_jax.search import automatic

ROUNDS = 2000
INSTANCES = int(os.environ.get("INSTANCES", 30))
SURE = 0.9


def as_if_small(*fields: str) -> tuple[Any, str, Any]:
    return pace, "_LARGE", pace._LARGE._replace(**{field: getattr(pace._SMALL, field) for field in fields})


GATHERED = automatic, "_MOST_ARMS_GATHERED", np.inf
WITHOUT = {
    "Nothing": [as_if_small()],
    "Four times the refits": [as_if_small("refits_per_doubling")],
    "The lower cap on one set's rounds": [as_if_small("most_repeats")],
    "Draws of the terms": [as_if_small("draws_terms")],
    "Fitted values in place of siblings": [as_if_small("suspects_siblings")],
    "Climbs that keep apart": [GATHERED],
    "All of them": [as_if_small(*pace.Pace._fields), GATHERED],
}


class Measured(NamedTuple):
    regret: Any
    last_tenth: Any
    seconds: Any
    gigabytes: Any
    covers: Any
    sure_edges: Any
    true_edges: Any  # of the sure ones


def run(seed: int, rounds: int, nodes: int = 200, choose: int = 10) -> Measured:
    problem = jax.block_until_ready(problems.large(jax.random.key(seed), nodes, choose))
    began = time.perf_counter()
    agent = ssem.make_agent("default", problem.task)
    end, trace = ssem.advance(agent, problem, ssem.start(jax.random.key(0), agent, problem), rounds=rounds)
    trace = jax.device_get(trace)
    seconds = time.perf_counter() - began
    # Where the agent has found a better set than the searches did, that set is the mark.
    beaten = min(trace.regret.min(), 0)
    trace = replace(trace, regret=trace.regret - beaten, best=trace.best - beaten)
    print(f"instance {seed}: {trace.relative_regret:.2%}, {trace.last_tenth:.2%} in the last tenth", flush=True)

    answer = agent.recommend(end.agent)
    truth = Quadrature()(problem.model, answer.x[None])[0]
    is_sure = answer.edge_probability >= SURE
    return Measured(
        regret=float(trace.relative_regret),
        last_tenth=float(trace.last_tenth),
        seconds=seconds,
        gigabytes=peak_gigabytes(),
        covers=bool(answer.low <= truth <= answer.high),
        sure_edges=int(is_sure.sum()),
        true_edges=int((is_sure & problem.model.graph.adjacency).sum()),
    )


def together(runs: list[Measured]) -> Measured:
    return Measured(*map(np.array, zip(*runs, strict=True)))


def true_share(runs: Measured) -> str:
    return f"{runs.true_edges.sum() / max(runs.sure_edges.sum(), 1):.1%}"


def without(name: str, count: int, rounds: int) -> list[str]:
    jax.clear_caches()  # or a program would be reused with the mechanisms of an earlier trace
    with ExitStack() as patches:
        for patch in WITHOUT[name]:
            patches.enter_context(mock.patch.object(*patch))
        runs = together([run(TUNING + index, rounds, nodes=64, choose=6) for index in range(count)])
    return [name, percent(runs.regret), percent(runs.last_tenth), true_share(runs)]


def main() -> None:
    page = Page("large", "The default agent on 200 nodes")
    count, rounds = (2, 100) if page.quick else (INSTANCES, ROUNDS)
    runs = together(in_parallel(run, [(seed, rounds) for seed in range(count)]))
    page.add(
        f"N=200, s=10, linear and sine edges, two per node on average, {rounds:,} rounds, {count} instances "
        "(`INSTANCES` in the environment sets how many). Regret is against the best of 24 wide searches on the true "
        "model, or the agent's own best set where that is better. "
        "Each run has one core, and the first on each core also compiles. The claims are `recommend`'s, at the end."
    )
    page.table(
        ["", "Measured"],
        [
            ["Relative regret", percent(runs.regret)],
            ["In the last tenth", percent(runs.last_tenth)],
            ["... in the worst instance", f"{runs.last_tenth.max():.2%}"],
            ["90% intervals that cover", f"{runs.covers.sum()} of {count}"],
            [f"Edges given {SURE} or more that are true", true_share(runs)],
            ["Median run", f"{np.median(runs.seconds):.0f} s"],
            ["Longest run, with compilation", f"{runs.seconds.max():.0f} s"],
            ["Peak memory, with `recommend`", f"{runs.gigabytes.max():.1f} GB"],
        ],
    )

    count, rounds, names = (2, 20, ["All of them"]) if page.quick else (12, 1000, list(WITHOUT))
    page.add("## What it does only on large graphs")
    page.add(
        f"Without each of [those steps](../default-agent.md#large-graphs): N=64, s=6, {rounds:,} rounds, "
        f"the same {count} tuning instances."
    )
    page.table(
        ["Without", "Relative regret", "In the last tenth", f"Edges given {SURE} that are true"],
        in_parallel(without, [(name, count, rounds) for name in names]),
    )
    page.write()


if __name__ == "__main__":
    main()
