"""The page for a race between agents."""

from pathlib import Path
from typing import Any

import numpy as np

from ssem_jax.io.files import write_atomically
from ssem_jax.report.figures import choices_figure, edge_strengths, regret_figure
from ssem_jax.report.network import network_figure
from ssem_jax.report.page import render
from ssem_jax.simulation.environment import Environment
from ssem_jax.simulation.loop import Trace
from ssem_jax.simulation.problem import Problem


def write_race_report(
    path: str | Path, *, title: str, problem: Environment, traces: dict[str, Trace], summary: dict[str, Any]
) -> None:
    """`traces` have a leading axis of runs, and `problem` is the first run's."""
    runs, rounds = next(iter(traces.values())).regret.shape
    has_regret = not all(np.isnan(trace.best).all() for trace in traces.values())
    curves = {name: np.asarray(trace.regret if has_regret else trace.payoff) for name, trace in traces.items()}
    names, best, network = tuple(f"n{arm}" for arm in range(problem.task.n_arms)), None, None
    if isinstance(problem, Problem):  # no other environment shows its graph
        names = problem.arm_names
        best = np.asarray(problem.oracles[0].best_x)[0] if problem.oracles and names == problem.names else None
        network = network_figure(edge_strengths(problem.model), problem.names, chosen=best)
    first_run = {name: np.asarray(trace.x[:1]) for name, trace in traces.items()}
    page = render(
        "race.html",
        title=title,
        runs=runs,
        rounds=rounds,
        task=problem.task,
        agents=summary["agents"],
        shows_best=best is not None,
        has_regret=has_regret,
        regret=regret_figure(curves, what="regret" if has_regret else "payoff"),
        choices=choices_figure(first_run, names),
        network=network,
    )
    write_atomically(Path(path), page)
