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
from ssem_jax.control.entry import compiled
from ssem_jax.policies.best_set import rounds_to_see_tails
from ssem_jax.policies.information import compare
from ssem_jax.protocols.stopping import CONFIDENCE
from ssem_jax.worlds import WORLDS, ecoli70, karate_cascade

INSTANCES = 40
OWN_ROUNDS = 150
SEEKING_ROUNDS = 200
TOLERANCE = 0.01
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


@eqx.filter_jit
def outcome(world: Any, run: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A set's true value, and its relative regret."""
    played = world.play(jax.random.key(0), run.problem, x, run.oracle)[2]
    return played.best - played.regret, played.regret / abs(played.best)


@compiled
def seek(seeker: Any, world: Any, run: Any, played: jax.Array, screened: bool) -> tuple[Any, jax.Array]:
    """Play on to the next round in which `may_stop` is worth asking, or to the last."""

    def play(carry: tuple[Any, jax.Array, jax.Array]) -> tuple[Any, jax.Array, jax.Array]:
        run = ssem.step(seeker, world, carry[0])[0]
        situation = seeker.situation(run.agent)
        plan = run.agent.policy.plan
        value, gap, by_arm = compare(plan, situation)
        by_set = situation.correction.variance(plan.features - plan.features[value.argmax()])
        deviation = jnp.sqrt(by_arm.sum(1) + (value > -jnp.inf) * by_set)
        is_sure = (deviation - gap).max() < TOLERANCE * jnp.abs(value.max())
        is_wrong = outcome(world, run, plan.x[value.argmax()])[1] > TOLERANCE
        may_err = is_sure & is_wrong & ~seeker.learner.misfit(run.agent.belief)[0]
        return run, carry[1] + 1, may_judge(situation, jnp.array(CONFIDENCE)) & (may_err | (not screened))

    return jax.lax.while_loop(lambda carry: (carry[1] < SEEKING_ROUNDS) & ~carry[2], play, (run, played, False))[:2]


def first_stop(key: jax.Array, seeker: Any, world: Any, screened: bool) -> tuple[Any, float]:
    """The first recommendation that says to stop, or else the last, and its relative regret. None under a misfit."""
    run = ssem.start(key, seeker, world)
    played = jnp.int32(0)
    while True:
        run, played = seek(seeker, world, run, played, screened)
        if screened and seeker.learner.misfit(run.agent.belief)[0]:
            return None, np.nan
        best = seeker.recommend(run.agent)
        if best.may_stop(TOLERANCE) or played == SEEKING_ROUNDS:
            return jax.device_get(best), float(outcome(world, run, best.x)[1])


def judge(name: str, runs: int, screened: bool, store: Path) -> dict[str, list[int]]:
    """Each claim's count of successes, and how often it was made."""
    if (file := store / f"{''.join(filter(str.isalnum, name))}-{runs}-{screened}.json").exists():
        return json.loads(file.read_text())
    made = [ssem.preset(name, jax.random.key(0))] if name in WORLDS else instances(OURS[name], min(INSTANCES, runs))
    rounds = WORLDS[name].rounds if name in WORLDS else OWN_ROUNDS
    task = made[0].task
    earner, seeker = (ssem.make_agent(spec, task) for spec in ("default", "default:explore=best-set"))
    can_stop = task.n_arms * rounds_to_see_tails(CONFIDENCE) <= task.choose * SEEKING_ROUNDS
    found = defaultdict(list)
    for seed in range(runs):
        key = jax.random.key(seed)
        world = made[seed % len(made)]
        run = ssem.advance(earner, world, ssem.start(key, earner, world), rounds=rounds)[0]
        best = jax.device_get(earner.recommend(run.agent))
        truth, regret = outcome(world, run, best.x)
        found["covers"].append(best.low <= truth <= best.high)
        found["warns"].append(best.misfit)
        if (edges := true_edges(name, world)) is not None:
            found["edges"].extend(edges[best.edge_probability >= 0.9])
        if can_stop:
            best, regret = first_stop(key, seeker, world, screened)
            stops = best is not None and best.may_stop(TOLERANCE)
            found["stops"].append(stops)
            found["errs"].append(stops and regret > TOLERANCE)
        if best is not None and best.probability_best >= 0.9:
            found["sets"].append(regret < 1e-4)
    counts = {claim: [int(np.sum(hits)), len(hits)] for claim, hits in found.items()}
    file.write_text(json.dumps(counts))
    print(name, counts, flush=True)
    jax.clear_caches()
    return counts


def share(counts: list[int] | None, *, of: bool = False) -> str:
    if counts is None or not counts[1]:
        return ""
    return f"{counts[0] / counts[1]:.0%}" + f" of {counts[1]:,}" * of


def main() -> None:
    def arguments(parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--runs", type=int, default=200)
        parser.add_argument("--unscreened", action="store_true", help="work `may_stop` out in every round")

    page = Page("claims", "What the default agent claims", arguments=arguments)
    names, runs = (["Rare spikes"], 2) if page.quick else ([*OURS, *WORLDS], page.arguments.runs)
    screened = not page.arguments.unscreened
    store = ROOT / "out" / "claims"
    store.mkdir(parents=True, exist_ok=True)
    results = in_parallel(judge, [(name, runs, screened, store) for name in names])
    page.add(
        f"The first three claims are of `recommend` at the end of the default agent's run: {OWN_ROUNDS} rounds on "
        f"{INSTANCES} instances of our own problems, and a published world's own length. With so many runs, a true 90% "
        f"shows as {0.9 - 0.6 / runs**0.5:.0%} to {min(0.9 + 0.6 / runs**0.5, 1):.0%}. "
        "A blank means that no such claim was made, or that no graph is known."
    )
    page.add(
        f"The last three are of {SEEKING_ROUNDS} rounds of `best-set`, with `may_stop` for {TOLERANCE:.0%} at "
        f"{CONFIDENCE:.0%}. A run errs if it is told to stop at a set that falls short by more. They are blank where "
        "so few rounds cannot show each arm often enough to stop."
    )
    if screened:
        page.add(
            "Every round is watched, but `recommend` is worked out only in the last, and in those where it could err: "
            "the agent's leader is wrong, no misfit shows, and no rival is within one deviation of leading by the "
            "tolerance. So a run that could have stopped rightly plays on, and has more chances to err."
        )
    claims = ["The 90% interval covers", "Edges at 0.9 are true", "Warns", "Sets at 0.9 are best", "Stops", "Errs"]
    page.table(
        ["", "Runs", *claims],
        [
            [
                name if " " in name else f"`{name}`",
                counts["covers"][1],
                share(counts["covers"]),
                share(counts.get("edges"), of=True),
                share(counts["warns"]),
                share(counts.get("sets"), of=True),
                share(counts.get("stops")),
                share(counts.get("errs")),
            ]
            for name, counts in zip(names, results, strict=True)
        ],
    )
    page.write()


if __name__ == "__main__":
    main()
