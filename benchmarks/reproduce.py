"""The paper's synthetic experiments: every agent on every preset, as printed and tuned."""

import time
from collections.abc import Callable, Iterable

import jax
import numpy as np

import ssem_jax as ssem
from benchmarks.common import GRIDS, ROOT, TUNING, in_parallel, percent, play, presets, spec_of
from benchmarks.page import Page
from ssem_jax.report.figures import regret_figure
from ssem_jax.simulation.presets import PAPERS, PRESETS, draw_model, is_clearly_nonlinear

FIGURES = ROOT / "out" / "reproduce"
RACED = [agent for agent in GRIDS if agent != "gp-ucb"]  # which is in `benchmarks.worlds`
PRINTED = ("jo", "ssem-ucb", "norm", "sem-ucb", "sgb", "mets", "igp-ucb")
PAPERS_RUNS = {"quadratic-tanh": 3, "arcsine": 3}
RUNS, TUNING_RUNS, DEAR_TUNING_RUNS = 30, 20, 6
HEADLINE_RUNS = 200  # of the default agent on `sine`, where a few bad runs make much of the mean


def acceptance(name: str, attempts: int) -> float:
    recipe = PRESETS[name]
    keys = jax.random.split(jax.random.key(0), attempts)
    return float(jax.lax.map(lambda key: is_clearly_nonlinear(draw_model(recipe, key), recipe), keys).mean())


def papers_runs(name: str) -> int:
    return PAPERS_RUNS.get(name.removesuffix("-zero"), 10)


def told_the_ranges(name: str) -> str:
    recipe = PRESETS[name]
    other = f":law=arcsine:weight={np.mean(recipe.weights):.2g}:density={recipe.density}"
    return "mets-sem" + other * recipe.arcsine


def race(agent: str, quick: bool) -> dict[tuple[str, str], ssem.Trace]:
    """One agent on every preset, so that its programs are compiled once. The keys are preset and settings."""
    traces, rounds = {}, 100 if quick else 1000
    # As in the paper, Norm runs where signals are normal and edges smooth.
    for name in ["quadratic-tanh", "quadratic-tanh-zero"] if agent == "norm" else PRESETS:
        began = time.perf_counter()
        dear = agent == "norm" or (PRESETS[name].arcsine and agent in PRINTED)
        runs, tuning = (2, 2) if quick else (RUNS, DEAR_TUNING_RUNS if dear else TUNING_RUNS)
        if agent == "mets-sem":
            spec = told_the_ranges(name)
            traces[name, spec] = play(spec, presets(name, runs)[: papers_runs(name)], rounds).trace
            continue
        if (agent, name) == ("default", "sine") and not quick:
            runs = HEADLINE_RUNS
        spare = presets(name, tuning, TUNING) if len(GRIDS[agent]) > 1 else ()
        tuned = play(agent, presets(name, runs), rounds, spare=spare)
        spec = spec_of(agent, tuned)
        traces[name, spec] = tuned.trace
        if agent in PRINTED:
            few = presets(name, runs)[: papers_runs(name)]
            traces[name, f"{agent}:paper"] = play(f"{agent}:paper", few, rounds).trace
        regret = percent(traces[name, spec].relative_regret)
        print(f"{spec} on {name}: {regret}, {time.perf_counter() - began:.0f} s", flush=True)
    return traces


def report(name: str, played: dict[str, ssem.Trace]) -> list[str]:
    printed = {spec: trace for spec, trace in played.items() if spec.endswith(":paper") or spec.startswith("mets-sem")}
    tuned = {spec: played[spec] for spec in sorted(played.keys() - printed, key=lambda spec: (spec != "default", spec))}
    for kind, traces in [("tuned", tuned), ("printed", printed)]:
        regret_figure({spec: trace.regret[:RUNS] for spec, trace in traces.items()}).savefig(
            FIGURES / f"{name}-{kind}.png"
        )
    totals = {spec: trace.regret[:RUNS].sum(1) for spec, trace in tuned.items()}
    rival = min(totals.keys() - {"default"}, key=lambda spec: totals[spec].mean())
    runs = len(totals[rival])
    resamples = np.random.default_rng(0).integers(runs, size=(2000, runs))
    low, high = np.quantile(totals["default"][resamples].sum(1) / totals[rival][resamples].sum(1), [0.025, 0.975])
    ratio = totals["default"].sum() / totals[rival].sum()
    return [f"`{name}`", f"`{rival}`", f"{ratio:.2f}", f"{low:.2f} to {high:.2f}"]


def tabulate(page: Page, traces: dict[tuple[str, str], ssem.Trace]) -> None:
    """A row for each agent, tuned or as printed, and a column for each preset."""
    rows: dict[str, dict[str, tuple[str, ssem.Trace]]] = {}
    for (name, spec), trace in traces.items():
        agent = spec if spec.endswith(":paper") else spec.partition(":")[0]
        rows.setdefault(agent, {})[name] = spec, trace

    def table(title: str, agents: Iterable[str], cell: Callable[[str, ssem.Trace], str]) -> None:
        page.add(f"## {title}")
        lines = [
            [f"`{agent}`", *(cell(*rows[agent][on]) if on in rows[agent] else "" for on in PRESETS)] for agent in agents
        ]
        page.table(["Agent", *(f"`{name}`" for name in PRESETS)], lines)

    agents = sorted(rows, key=lambda agent: (agent != "default", agent))
    table("Relative regret", agents, lambda _, trace: percent(trace.relative_regret))
    table("In the last tenth of the rounds", agents, lambda _, trace: f"{trace.last_tenth.mean():.2%}")
    tuned = [agent for agent in agents if len(GRIDS.get(agent, ())) > 1]
    table("The settings that were chosen", tuned, lambda spec, _: spec.partition(":")[2])


def main() -> None:
    page = Page("reproduce", "The paper's experiments")
    FIGURES.mkdir(parents=True, exist_ok=True)
    page.add(
        f"Runs of 1,000 rounds on {RUNS} instances of each preset, with 95% intervals. The default agent has "
        f"{HEADLINE_RUNS} instances of `sine`. The printed versions (`:paper`) and `mets-sem` have as many as "
        "the paper used: 10 of `sine` and its variants, and 3 of the others.\n\n"
        f"Each rival's settings are the best of four on {TUNING_RUNS} other instances of the same preset "
        f"({DEAR_TUNING_RUNS} for Norm, and on `arcsine` for those with a printed version). The default agent has one "
        "setting for all. The figures go to `out/reproduce/`."
    )
    traces = [item for each in in_parallel(race, [(agent, page.quick) for agent in RACED]) for item in each.items()]
    tabulate(page, dict(traces))
    margins = [report(name, {spec: trace for (on, spec), trace in traces if on == name}) for name in PRESETS]
    page.add(
        "## The default agent against its best rival\n\nThe ratio of cumulative regrets on the same instances, among "
        "the tuned agents. That leaves out `mets-sem`, which shares the default agent's learner and is told the ranges."
    )
    page.table(["Preset", "Best rival", "Ratio", "95% interval"], margins)
    attempts = 20 if page.quick else 1000
    page.add(f"## The nonlinearity filter\n\nThe share of {attempts:,} drawn instances that pass.")
    page.table(
        ["Preset", "About the means", "About zero"],
        [[f"`{name}`", *(f"{acceptance(name + end, attempts):.1%}" for end in ("", "-zero"))] for name in PAPERS],
    )
    page.write()


if __name__ == "__main__":
    main()
