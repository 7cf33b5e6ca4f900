"""`compare`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ssem_jax.checks import refuse
from ssem_jax.comparing import tuning
from ssem_jax.comparing.entrants import Entrant, by_name, candidates, named, venue
from ssem_jax.comparing.measures import RECOMMENDED, Metric, measure, regret_of_favourite
from ssem_jax.comparing.racing import Race
from ssem_jax.comparing.result import RESERVED, Comparison, Runs
from ssem_jax.errors import InputError, unknown
from ssem_jax.keys import check_key
from ssem_jax.simulation.presets import find_preset
from ssem_jax.simulation.sweep import Store
from ssem_jax.sizes import whole
from ssem_jax.worlds import WORLDS

_USUAL_ROUNDS = 1000
# Folded into the key. A sweep folds in its instances' numbers, which count up from 0.
_INSTANCES = np.uint32(2**32 - 1)
_TUNING = np.uint32(2**32 - 2)


def compare(
    key: PRNGKeyArray,
    agents: Any,
    worlds: Any,
    *,
    rounds: int | Mapping[str, int] | None = None,
    seeds: int = 10,
    grid: Mapping[str, Any] | None = None,
    tuning_seeds: int | None = None,
    tune_on: Mapping[str, Any] | None = None,
    metrics: Mapping[str, Metric] | None = None,
    recommend: bool = True,
    baseline: str | None = None,
    memory: float | None = None,
    store: Store | str | os.PathLike[str] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Play every agent on every world. In each run, all agents meet the same draws.

    Args:
        agents: a list of names, or a dictionary of names, agents, and functions that make agents.
        worlds: a list of presets' names, or a dictionary of names, environments, lists of those, and functions that
            draw one from a key.
        rounds: of a run, or of each world's runs. By default a published world's own, and otherwise 1,000.
        seeds: the runs on each environment. A world that is drawn has a new instance in each of so many runs.
        grid: for an agent's name, the values of each setting, or a list of settings. The best on other seeds, and
            other instances, is reported. A held-out world gets the best of the other worlds.
        tuning_seeds: in place of `seeds`, for the grid.
        tune_on: for a world's name, another world on which its grids are tuned.
        metrics: functions `metric(agent, state, world)` of a run's last state, which give a number or None.
        recommend: false leaves out the recommended set's regret, which takes time.
        baseline: the agent from which differences are taken; by default the first.
        memory: the bytes that a batch may use on each device, as in `sweep`.
        store: a folder that keeps finished runs, so that the same call resumes.
        progress: is called with a line that says what is being done, such as `print`.

    Returns:
        A `Comparison`, which prints as a table.

    See Also:
        Paired t intervals over common random numbers; [Comparing agents](compare.md).
    """
    check_key(key)
    agents, worlds = named("agents", agents), named("worlds", worlds)
    seeds = whole("seeds", seeds)
    tuning_seeds = seeds if tuning_seeds is None else whole("tuning_seeds", tuning_seeds)
    tune_on = by_name("tune_on", tune_on, list(worlds))
    lengths = _lengths(rounds, worlds)
    metrics = _checked_metrics(metrics)
    baseline = next(iter(agents)) if baseline is None else baseline
    if baseline not in agents:
        raise unknown("baseline", baseline, agents)
    grids = {
        name: [Entrant(agents[name], settings) for settings in candidates(name, values)]
        for name, values in by_name("grid", grid, list(agents)).items()
    }
    entrants = {
        name: grids[name][0] if len(grids.get(name, ())) == 1 else Entrant(spec) for name, spec in agents.items()
    }
    grids = {name: each for name, each in grids.items() if len(each) > 1}
    store = _opened(store)

    find = cache(find_preset)  # a named world is made once, for tuning and for the reported runs

    def race(name: str, world: Any, key: PRNGKeyArray, seeds: int, purpose: str = "") -> Race:
        def tell(step: str) -> None:
            if progress is not None:
                progress(f"{step}{purpose}" + f" on {name}" * (len(worlds) > 1))

        world = find(world) if isinstance(world, str) else world
        return Race(key, venue(world, jax.random.fold_in(key, _INSTANCES), seeds), lengths[name], memory, store, tell)

    races = {name: race(name, world, key, seeds) for name, world in worlds.items()}
    for name, entrant in entrants.items():
        for each in grids.get(name, [entrant]):
            _check_fits_some(each, list(races.values()))

    losses = {}
    for name, world in (worlds | tune_on).items():
        if grids and not _is_held_out(world):
            trial = race(name, world, jax.random.fold_in(key, _TUNING), tuning_seeds, ", for tuning")
            losses[name] = tuning.losses(trial, grids)

    results: dict[tuple[str, str], Runs | InputError] = {}
    for name, reported in races.items():
        evidence = [losses[name]] if name in losses else list(losses.values())
        for agent in grids if evidence else ():
            entrants[agent] = grids[agent][tuning.best_overall([world[agent] for world in evidence])]
        if metrics or recommend:
            reported = replace(reported, measure=partial(measure, metrics, recommend))
        for agent, runs in reported.run(entrants, strict=len(worlds) == 1).items():
            if recommend and isinstance(runs, Runs) and RECOMMENDED not in runs.measured:
                runs = replace(runs, measured={RECOMMENDED: regret_of_favourite(runs.trace)} | runs.measured)
            results[name, agent] = runs
    refusals = {cell: why for cell, why in results.items() if isinstance(why, InputError)}
    if len(refusals) == len(results):
        (world, agent), why = next(iter(refusals.items()))
        raise InputError(f"no agent can play any of these worlds, such as {agent} on {world}: {why}")
    return Comparison(
        runs={cell: runs for cell, runs in results.items() if isinstance(runs, Runs)},
        refused={cell: str(why) for cell, why in refusals.items()},
        worlds=tuple(worlds),
        agents=tuple(agents),
        baseline=baseline,
        untuned=tuple(name for name in worlds if grids and name not in losses),
    )


def _lengths(rounds: int | Mapping[str, int] | None, worlds: dict[str, Any]) -> dict[str, int]:
    usual = {name: WORLDS[world].rounds if _is_published(world) else _USUAL_ROUNDS for name, world in worlds.items()}
    is_one = not (rounds is None or isinstance(rounds, Mapping))
    given = dict.fromkeys(worlds, rounds) if is_one else by_name("rounds", rounds, list(worlds))
    return {name: whole("rounds", length) for name, length in (usual | given).items()}


def _is_published(world: Any) -> bool:
    return isinstance(world, str) and world in WORLDS


def _is_held_out(world: Any) -> bool:
    return _is_published(world) and WORLDS[world].held_out


def _checked_metrics(metrics: Any) -> dict[str, Metric]:
    metrics = named("metrics", metrics) if metrics else {}
    for name, metric in metrics.items():
        refuse(not callable(metric), f"the metric {name} is no function", "it takes (agent, state, world)")
        refuse(name.removesuffix("_error") in RESERVED, f"{name} is already a column", "rename that metric")
    return metrics


def _opened(store: Any) -> Store | None:
    if not isinstance(store, str | os.PathLike):
        return store
    from ssem_jax.io.results import SweepStore  # the engine starts sooner without the file formats

    return SweepStore(os.fspath(store))


def _check_fits_some(entrant: Entrant, races: list[Race]) -> None:
    """What no world can make, such as a misspelt name, is refused before any run."""
    for race in races:
        try:
            entrant.made_for(race.venue.instances[0].task, race.rounds)
        except InputError:
            if race is races[-1]:
                raise
        else:
            return
