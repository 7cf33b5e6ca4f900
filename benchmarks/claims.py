"""Whether what `recommend` claims holds, on our problems and on the published worlds."""

import argparse
import json
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import ssem_jax as ssem
from benchmarks import problems
from benchmarks.common import ROOT, in_parallel, instances
from benchmarks.page import Page
from ssem_jax.agents.recommend import may_judge
from ssem_jax.control.constants import restored
from ssem_jax.worlds import WORLDS, ecoli70, karate_cascade

INSTANCES = 10
OWN_ROUNDS = 150
MOST_ROUNDS = 200
TOLERANCE = 0.01
STOPPED = ("Rare spikes", "sine", "Signals change with the set")
SLOW = ("karate-cascade", "ecoli70", "ecoli70-hard")  # each recommendation takes about 15 seconds
OURS: dict[str, Callable[[jax.Array], Any]] = {
    "Rare spikes": problems.rare_spikes,
    **{name: partial(ssem.preset, name) for name in ("sine", "sine-noisy", "maximum", "products", "saturation")},
    **problems.OUTSIDE,
}
PUBLISHED_EDGES = {
    "ecoli70": lambda: ecoli70._coefficients() != 0,
    "ecoli70-hard": lambda: ecoli70._coefficients() != 0,
    "karate-cascade": lambda: karate_cascade.activation_probabilities() > 0,
}


is_ready = eqx.filter_jit(may_judge)


def true_edges(name: str, world: Any) -> np.ndarray | None:
    if name in WORLDS:
        return PUBLISHED_EDGES[name]() if name in PUBLISHED_EDGES else None
    source = restored(getattr(world, "function", world))
    if not hasattr(source, "model"):
        return np.zeros((world.task.n_nodes,) * 2, bool)
    return np.asarray(source.model.graph.adjacency) & (getattr(source, "how", "") != "unrelated")


@eqx.filter_jit
def outcome(world: Any, run: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A set's true value, and its relative regret."""
    played = world.play(jax.random.key(0), run.problem, x, run.oracle)[2]
    return played.best - played.regret, played.regret / abs(played.best)


def first_stop(key: jax.Array, seeker: Any, world: Any, between: int) -> float | None:
    """The relative regret of the set at which `may_stop` is first true, if it ever is."""
    run = ssem.start(key, seeker, world)
    for _ in range(MOST_ROUNDS // between):
        run = ssem.advance(seeker, world, run, rounds=between)[0]
        if is_ready(seeker.situation(run.agent), jnp.array(0.95)):
            best = seeker.recommend(run.agent)
            if best.may_stop(TOLERANCE):
                return float(outcome(world, run, best.x)[1])
    return None


def judge(name: str, runs: int, between: int, store: Path) -> dict[str, list[int]]:
    """Each claim's count of successes, and how often it was made."""
    if (file := store / f"{''.join(filter(str.isalnum, name))}-{runs}-{between}.json").exists():
        return json.loads(file.read_text())
    made = [ssem.preset(name, jax.random.key(0))] if name in WORLDS else instances(OURS[name], min(INSTANCES, runs))
    rounds = WORLDS[name].rounds if name in WORLDS else OWN_ROUNDS
    earner, seeker = (ssem.make_agent(spec, made[0].task) for spec in ("default", "default:explore=best-set"))
    found = defaultdict(list)
    for seed in range(runs):
        key = jax.random.key(seed)
        world = made[seed % len(made)]
        run = ssem.advance(earner, world, ssem.start(key, earner, world), rounds=rounds)[0]
        best = jax.device_get(earner.recommend(run.agent))
        truth, regret = outcome(world, run, best.x)
        found["covers"].append(best.low <= truth <= best.high)
        found["warns"].append(best.misfit)
        if best.probability_best >= 0.9:
            found["sets"].append(regret < 1e-4)
        if (edges := true_edges(name, world)) is not None:
            found["edges"].extend(edges[best.edge_probability >= 0.9])
        if name in STOPPED:
            shortfall = first_stop(key, seeker, world, between)
            found["stops"].append(shortfall is not None)
            found["errs"].append(shortfall is not None and shortfall > TOLERANCE)
    counts = {claim: [int(np.sum(hits)), len(hits)] for claim, hits in found.items()}
    file.write_text(json.dumps(counts))
    print(name, counts, flush=True)
    return counts


def share(counts: list[int] | None, *, of: bool = False) -> str:
    if counts is None or not counts[1]:
        return ""
    return f"{counts[0] / counts[1]:.0%}" + f" of {counts[1]:,}" * of


def main() -> None:
    def arguments(parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--runs", type=int, default=200)
        parser.add_argument("--between", type=int, default=1, help="rounds between questions whether to stop")
        parser.add_argument("--small", action="store_true", help=f"leave out {', '.join(SLOW)}")

    page = Page("claims", "What the default agent claims", arguments=arguments)
    names = [name for name in (*OURS, *WORLDS) if not (page.arguments.small and name in SLOW)]
    names, runs = (["Rare spikes"], 2) if page.quick else (names, page.arguments.runs)
    store = ROOT / "out" / "claims"
    store.mkdir(parents=True, exist_ok=True)
    results = in_parallel(judge, [(name, runs, page.arguments.between, store) for name in names])
    page.add(
        f"The first columns are of `recommend` at the end of the default agent's run: {OWN_ROUNDS} rounds on "
        f"{INSTANCES} instances of our own problems, and a published world's own length. With so many runs, a true 90% "
        f"shows as {0.9 - 0.6 / runs**0.5:.0%} to {min(0.9 + 0.6 / runs**0.5, 1):.0%}. "
        "A blank means that no such claim was made, or that no graph is known."
    )
    page.add(
        f"The last two are of runs of `best-set`, for at most {MOST_ROUNDS} rounds, on the problems that have them. "
        f"`may_stop` was asked for {TOLERANCE:.0%} at 95%, every {page.arguments.between} rounds. "
        "A run errs if it is first told to stop at a set that falls short by more."
    )
    claims = ["The 90% interval covers", "Sets at 0.9 are best", "Edges at 0.9 are true", "Warns", "Stops", "Errs"]
    page.table(
        ["", "Runs", *claims],
        [
            [
                name if " " in name else f"`{name}`",
                counts["covers"][1],
                share(counts["covers"]),
                *(share(counts.get(claim), of=True) for claim in ("sets", "edges")),
                *(share(counts.get(claim)) for claim in ("warns", "stops", "errs")),
            ]
            for name, counts in zip(names, results, strict=True)
        ],
    )
    if page.arguments.small:
        page.add(f"Left out, by `--small`: {', '.join(f'`{name}`' for name in SLOW)}.")
    page.write()


if __name__ == "__main__":
    main()
