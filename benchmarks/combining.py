"""The default agent where inputs do not add up, and where no model of ours fits."""

import time
from functools import cache, partial
from typing import Any

import jax
import numpy as np

import ssem_jax as ssem
from benchmarks import problems
from benchmarks.common import TUNING, in_parallel, instances, percent, play, presets, spec_of
from benchmarks.page import Page
from ssem_jax.simulation.combining_presets import COMBINING

PLAIN = "default:additive:check=false"
RIVALS = ("linear-ts", "mets", "cucb", "sgb")
MAKERS = {**{f"`{name}`": partial(ssem.preset, name) for name in COMBINING}, **problems.OUTSIDE}


@cache
def worlds(name: str, count: int, first: int = 0) -> list[Any]:
    return instances(MAKERS[name], count, first)


def rivals(names: list[str], runs: int) -> dict[str, Any]:
    """The best graph-free agent of each problem, and `linear-ts`, each with its settings and its trace."""
    found = {}
    for name in names:
        tuned = {agent: play(agent, worlds(name, runs), spare=worlds(name, runs // 2, TUNING)) for agent in RIVALS}
        played = [(spec_of(agent, each), each.trace) for agent, each in tuned.items()]
        found[name] = min(played, key=lambda pair: pair[1].relative_regret.mean()), played[0][1]
    return found


def ours(names: list[str], runs: int) -> dict[str, Any]:
    return {name: play("default", worlds(name, runs)).trace for name in names}


def on_sine(spec: str, runs: int) -> tuple[np.ndarray, float, float]:
    made = presets("sine", runs)
    agent, times, regrets = ssem.make_agent(spec, made[0].task), [], []
    jax.config.update("jax_enable_compilation_cache", False)
    jax.experimental.compilation_cache.compilation_cache.reset_cache()  # type: ignore[attr-defined]
    for seed, problem in enumerate(made):
        began = time.perf_counter()
        regrets.append(float(ssem.simulate(jax.random.key(seed), agent, problem, rounds=1000).relative_regret))
        times.append(time.perf_counter() - began)
    return np.array(regrets), times[0], float(np.mean(times[1:]))


def both(names: list[str], runs: int) -> tuple[dict[str, Any], dict[str, Any]]:
    return ours(names, runs), rivals(names, runs)


def main() -> None:
    page = Page("combining", "Inputs that do not add up")
    runs, names = 2 if page.quick else 20, list(MAKERS)
    halves = in_parallel(both, [(names[:4], runs + runs // 2), (names[4:], runs)])
    page.add(
        f"Relative regret over 1,000 rounds, with 95% intervals, on {runs + runs // 2} "
        f"instances of each preset and {runs} of "
        "each problem in `benchmarks/problems.py` that no model here holds. The rival is the best of "
        f"{', '.join(f'`{name}`' for name in RIVALS)}, each with the best of four settings on "
        "half as many other instances."
    )
    regrets = []
    for mine, theirs in halves:
        for name, trace in mine.items():
            (spec, rival), linear = theirs[name]
            ratio = trace.relative_regret.mean() / rival.relative_regret.mean()
            overall = percent(trace.relative_regret), f"`{spec}`", percent(rival.relative_regret), f"{ratio:.2f}"
            regrets.append([name, *overall, percent(trace.last_tenth), percent(linear.last_tenth)])
    page.table(["Problem", "`default`", "Rival", "Its regret", "Ratio", "Last tenth", "... of `linear-ts`"], regrets)

    count = 4 if page.quick else 100
    full, plain = in_parallel(on_sine, [(spec, count) for spec in ("default", PLAIN)])
    page.add(
        f"## What it costs\n\n1,000 rounds on each of {count} instances of `sine`, with the same draws. "
        "Each agent has one core. "
        f"The difference in regret is {percent(full[0] - plain[0])}."
    )
    page.table(
        ["Agent", "Relative regret", "First run, with compilation (s)", "Later runs (s)"],
        [
            [f"`{spec}`", percent(row[0]), f"{row[1]:.0f}", f"{row[2]:.2f}"]
            for spec, row in [("default", full), (PLAIN, plain)]
        ],
    )
    page.write()


if __name__ == "__main__":
    main()
