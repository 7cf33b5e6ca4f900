"""Whether what `recommend` claims holds, on our problems and on the published worlds."""

import fcntl
import json
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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

RUNS, INSTANCES, OWN_ROUNDS, TOLERANCE = 200, 20, 150, 0.01
BETWEEN_CHECKS = 25
ASKED_IN_EVERY_ROUND = ("Rare spikes",)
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


def true_edges(name: str, world: Any) -> np.ndarray | None:
    if name in WORLDS:
        return PUBLISHED_EDGES[name]() if name in PUBLISHED_EDGES else None
    source = restored(getattr(world, "function", world))
    if not hasattr(source, "model"):
        return np.zeros((world.task.n_nodes,) * 2, bool)
    return np.asarray(source.model.graph.adjacency) & (getattr(source, "how", "") != "unrelated")


@contextmanager
def turn_on_the_device() -> Iterator[None]:
    """Processes compile side by side, but on one GPU they would wait for each other at every step of a loop."""
    with Path(tempfile.gettempdir(), "ssem-claims.lock").open("w") as lock:
        if jax.default_backend() != "cpu":
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Over runs. It is compiled before it waits for its turn."""
    programs = []

    def call(*arguments: Any) -> Any:
        if not programs:
            programs.append(eqx.filter_jit(jax.vmap(function)).lower(*arguments).compile())
        with turn_on_the_device():
            return jax.block_until_ready(programs[0](*arguments))

    return call


def judge(name: str, runs: int, store: Path) -> dict[str, list[int]]:
    """Each claim's count of successes, and how often it was made."""
    if (file := store / f"{''.join(filter(str.isalnum, name))}-{runs}.json").exists():
        return json.loads(file.read_text())
    made = [ssem.preset(name, jax.random.key(0))] if name in WORLDS else instances(OURS[name], min(INSTANCES, runs))
    made = [world.with_oracle() for world in made]
    which = np.arange(runs) % len(made)
    worlds = jax.tree.map(lambda *parts: np.stack(parts)[which], *made)
    rounds = WORLDS[name].rounds if name in WORLDS else OWN_ROUNDS
    step = 1 if name in ASKED_IN_EVERY_ROUND else BETWEEN_CHECKS
    earner, seeker = (ssem.make_agent(spec, made[0].task) for spec in ("default", "default:explore=best-set"))
    keys = jax.random.split(jax.random.key(0), runs)

    @batched
    def asked(state: Any, world: Any, run: Any) -> Any:
        best = earner.recommend(state)
        played = world.play(jax.random.key(0), run.problem, best.x, run.oracle)[2]
        return best, best.may_stop(TOLERANCE), played.best - played.regret, played.regret / abs(played.best)

    run = batched(lambda key, world: ssem.advance(earner, world, ssem.start(key, earner, world), rounds=rounds)[0])(
        keys, worlds
    )
    best, _, truth, regret = jax.device_get(asked(run.agent, worlds, run))
    is_sure = best.probability_best >= 0.9
    found = {
        "covers": (best.low <= truth) & (truth <= best.high),
        "sets": regret[is_sure] < 1e-4,
        "warns": best.misfit,
    }
    if true_edges(name, made[0]) is not None:
        found["edges"] = np.stack([true_edges(name, world) for world in made])[which][best.edge_probability >= 0.9]

    play_on = batched(lambda world, run: ssem.advance(seeker, world, run, rounds=step)[0])
    is_ready = batched(lambda state: may_judge(seeker.situation(state), jnp.array(0.95)))
    run = batched(lambda key, world: ssem.start(key, seeker, world))(keys, worlds)
    stopped, erred = np.zeros((2, runs), bool)
    for _ in range(min(rounds, 10 * BETWEEN_CHECKS) // step):
        run = play_on(worlds, run)
        if is_ready(run.agent).any():
            _, stops, _, regret = jax.device_get(asked(run.agent, worlds, run))
            erred |= stops & (regret > TOLERANCE)
            stopped |= stops
    counts = {
        claim: [int(hits.sum()), hits.size] for claim, hits in (found | {"stops": stopped, "errs": erred}).items()
    }
    file.write_text(json.dumps(counts))
    print(name, counts, flush=True)
    return counts


def share(counts: list[int] | None, *, of: bool = False) -> str:
    if counts is None or not counts[1]:
        return ""
    return f"{counts[0] / counts[1]:.1%}" + f" of {counts[1]:,}" * of


def main() -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    page = Page("claims", "What the default agent claims")
    names, runs = (["Rare spikes"], 2) if page.quick else ([*OURS, *WORLDS], RUNS)
    store = ROOT / "out" / "claims"
    store.mkdir(parents=True, exist_ok=True)
    results = in_parallel(judge, [(name, runs, store) for name in names])
    page.add(
        f"{runs} runs of each. Ours are on {INSTANCES} instances, for {OWN_ROUNDS} rounds, and a published world has its "
        "own length. The first four columns are of `recommend` at the end of the default agent's run. With so many "
        "runs, a true 90% shows as 86% to 94%. A blank means that no such claim was made, or that no graph is known."
    )
    page.add(
        f"The last two are of runs of `best-set`, for at most {10 * BETWEEN_CHECKS} rounds. `may_stop` was asked for "
        f"{TOLERANCE:.0%} at 95% after every {BETWEEN_CHECKS} rounds, and after every round with rare spikes. A run "
        "errs if it was ever told to stop at a set that falls short by more."
    )
    page.table(
        ["", "The 90% interval covers", "Sets at 0.9 are best", "Edges at 0.9 are true", "Warns", "Stops", "Errs"],
        [
            [
                name if " " in name else f"`{name}`",
                share(counts["covers"]),
                *(share(counts.get(claim), of=True) for claim in ("sets", "edges")),
                *(share(counts[claim]) for claim in ("warns", "stops", "errs")),
            ]
            for name, counts in zip(names, results, strict=True)
        ],
    )
    page.write()


if __name__ == "__main__":
    main()
