"""Time, compile time and memory as problems grow."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import ssem_jax as ssem
from benchmarks import problems
from benchmarks.page import RESULTS
from benchmarks.speed.timing import Line, Timed, seed, timed_run

ROUNDS = 100


def _measured(spec: str, *, nodes: int = 10, choose: int = 6, seeds: int = 0) -> Timed:
    recipe = replace(problems.SINE, n_nodes=nodes, choose=choose, density=2 / nodes)
    problem = problems.noisy(problems.sine_model(recipe, seed()), choose=choose)
    return timed_run(ssem.make_agent(spec, problem.task), problem, ROUNDS, seeds=seeds, repeats=1)


def curves(problem: ssem.Problem, quick: bool) -> Iterator[Line]:
    sizes = (10, 20) if quick else (10, 50, 200)
    measured = {
        "N (default)": {n: _measured("default", nodes=n) for n in sizes},
        "s (jo)": {s: _measured("jo:explore=0", choose=s) for s in (2, 4, 6)},
        "q (jo)": {q: _measured(f"jo:explore=0:degree={q}") for q in (2, 3, 5)},
        "seeds (linear-ts)": {n: _measured("linear-ts", seeds=n) for n in (1, 32, 1024)},
    }
    figure = Figure(figsize=(10, 4), layout="constrained")
    for (timing, memory), (name, curve) in zip(figure.subplots(2, 4).T, measured.items(), strict=True):
        seconds, _, megabytes, _ = np.array(list(curve.values())).T
        for axes, values, label in [(timing, seconds * 1e3, "ms per round and seed"), (memory, megabytes, "MB")]:
            axes.plot([str(value) for value in curve], values, "o-")
            axes.set(yscale="log", ylabel=label)
        memory.set_xlabel(name)
    if not quick:
        figure.savefig(RESULTS / "growth.png", dpi=90)
    small, *_, large = measured["N (default)"].values()
    ratio = large.compiling / small.compiling
    what = f"Compile time of `default` at N={sizes[-1]} against N=10"
    yield Line(what, f"{ratio:.2f}x", large.compiling)
