"""The default agent without each of its mechanisms in turn, on tuning instances and open worlds."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import ssem_jax as ssem
from benchmarks import problems
from benchmarks.common import TUNING, in_parallel, instances, percent
from benchmarks.page import Page
from ssem_jax.control.arrays import either
from ssem_jax.learn.posterior import graph_posterior, learner, payoffs, selection
from ssem_jax.learn.posterior.checking import Findings
from ssem_jax.learn.posterior.pace import pace_for
from ssem_jax.learn.posterior.pools import Pool
from ssem_jax.learn.posterior.survey import Survey
from ssem_jax.policies import information
from ssem_jax.simulation.summary import mean_and_error
from ssem_jax.worlds import WORLDS

ROUNDS = 1000
# What makes each problem, and how many runs it has.
PROBLEMS: dict[str, tuple[Callable[[jax.Array], Any], int]] = {
    "ecoli70": (partial(ssem.preset, "ecoli70"), 6),
    **{name: (partial(ssem.preset, name), 20) for name in ("sine-noisy", "maximum", "products")},
    "crowding": (partial(problems.unlike, how="crowding"), 20),
    "ieee14-losses": (partial(ssem.preset, "ieee14-losses"), 10),
}
# The constants or functions behind each mechanism, and what takes their place.
MECHANISMS: dict[str, list[tuple[Any, str, Any]]] = {
    "Estimates of the nodes' values": [(Survey, "passed_on", lambda _, adjacency: jnp.ones(len(adjacency)))],
    "The lenient climb": [(selection, "_LENIENCY", 0.0)],
    "The search for an order": [(selection, "reordered", lambda rank, _: jnp.arange(len(rank), dtype=rank.dtype))],
    "The charge for feedback": [(selection, "total_effects", jnp.zeros_like)],
    "The prior for positive edges": [(graph_posterior, "_WEIGHT_MEAN", 0.0)],
    "Pools": [(graph_posterior, "fit_pool", lambda u, *_: Pool(jnp.zeros(len(u)), jnp.bool(False)))],
    "The common shock": [(Survey, "shock", lambda survey: 0 * survey.residuals)],
    "The cap on one set's rounds": [(learner, "pace_for", lambda task: pace_for(task)._replace(most_repeats=1e9))],
    "The payoffs alone": [(payoffs, "_doubt", lambda record, *_: 0 * record)],
    "The model's error": [(payoffs, "_ERROR_VARIANCE", 1e-6)],
    "The tests of the model": [
        (learner, "check_model", lambda x, *_: Findings(*jnp.full(3, -jnp.inf), jnp.zeros(len(x))))
    ],
    "The arms' bonus": [(information, "_SOFTENING", 1e-6)],
    "The set's bonus": [(information, "_OPTIMISM", 0.0)],
    "Rounds that an arm is owed": [(information, "_OWED", 0.0)],
}


@contextmanager
def switched(off: jax.Array) -> Iterator[None]:
    """The switches are traced, so that one compiled program serves all mechanisms."""

    def choose(flag: Any, without: Any, usual: Any) -> Any:
        if not callable(usual):
            return either(flag, without, usual)
        return lambda *given, **named: either(flag, without(*given, **named), usual(*given, **named))

    with ExitStack() as patches:
        for flag, parts in zip(off, MECHANISMS.values(), strict=True):
            for owner, name, without in parts:
                patches.enter_context(mock.patch.object(owner, name, choose(flag, without, getattr(owner, name))))
        yield


def regrets(name: str, quick: bool) -> np.ndarray:
    """A row for the whole agent, then one without each mechanism. A column is a run."""
    make, runs = PROBLEMS[name]
    runs = 2 if quick else runs
    worlds = instances(make, 1) * runs if name in WORLDS else instances(make, runs, TUNING)
    agent = ssem.make_agent("default", worlds[0].task)
    rounds = 20 if quick else WORLDS[name].rounds if name in WORLDS else ROUNDS
    jax.clear_caches()  # or a part would be reused with the switches of an earlier trace

    @eqx.filter_jit
    def play(key: jax.Array, world: Any, off: jax.Array) -> jax.Array:
        with switched(off):
            return ssem.simulate(key, agent, world, rounds=rounds).relative_regret

    switches = np.eye(len(MECHANISMS) + 1, len(MECHANISMS), -1, dtype=bool)
    return np.array(
        [[play(jax.random.key(TUNING + k), each, off) for k, each in enumerate(worlds)] for off in switches]
    )


def ratio(without: np.ndarray, whole: np.ndarray) -> str:
    mean, error = mean_and_error(without - whole)
    text = f"{without.mean() / whole.mean():.2f}"
    return f"**{text}**" if abs(mean) > (error or 0) else text


def main() -> None:
    page = Page("mechanisms", "What each of the default agent's mechanisms gains")
    names = ["maximum"] if page.quick else list(PROBLEMS)
    results = in_parallel(regrets, [(name, page.quick) for name in names])
    page.add(
        "The mean regret without one [mechanism](../default-agent.md#method), as a multiple of the whole agent's, on "
        "the same draws. A bold one differs from 1 beyond its 95% interval. A published world has its own length, and "
        f"the others {ROUNDS:,} rounds. In `crowding`, signals change with the set."
    )
    page.table(
        ["Without", *(f"`{name}`" for name in names)],
        [
            ["Runs", *(table.shape[1] for table in results)],
            ["Nothing: relative regret", *(percent(table[0]) for table in results)],
            *([name, *(ratio(table[row], table[0]) for table in results)] for row, name in enumerate(MECHANISMS, 1)),
        ],
    )
    page.add("Without the search, the order is that of the nodes' numbers. In `ecoli70` that is a true order.")
    page.write()


if __name__ == "__main__":
    main()
