"""Agents played against the fitted model. It is a simulation: a log never shows what another choice would have done."""

import equinox as eqx
import jax
import numpy as np

from ssem_jax.agents.registry import make_agent
from ssem_jax.analysis.fits.protocol import Json
from ssem_jax.analysis.fits.scoring import work_per_point
from ssem_jax.analysis.options import Options
from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError
from ssem_jax.model import Model
from ssem_jax.protocols.limits import Limits
from ssem_jax.score.quadrature import Quadrature
from ssem_jax.simulation.loop import Trace, simulate
from ssem_jax.simulation.oracle import MOST_TABULATED, Oracle, best_of_all
from ssem_jax.simulation.problem import Problem
from ssem_jax.simulation.summary import summarise

RUNS = 3
_USUAL_ROUNDS, _MOST_NODES, _MOST_WORK = 300, 40, 3e6
_POINTS = 2048


def usual_rounds(problem: Problem) -> int:
    """How long a replay is unless the user says: 0 where it would take many minutes."""
    task = problem.task
    # Past the size of its table of all sets, the oracle searches, which costs about as much as 2,000 of them.
    sets = task.limits.n_super_arms if task.limits.n_super_arms <= MOST_TABULATED else 2_000
    return _USUAL_ROUNDS if task.n_nodes <= _MOST_NODES and sets * work_per_point(problem.model) <= _MOST_WORK else 0


def replay(problem: Problem, options: Options) -> tuple[dict[str, Trace], Json]:
    """The traces and their summary. The answer does not rest on the replay, so it stands when that cannot run."""
    traces: dict[str, Trace] = {}
    length = usual_rounds(problem) if options.replay_rounds is None else options.replay_rounds
    skipped = None
    if length == 0:
        skipped = "it would take many minutes on a model of this size; --replay-rounds 300 runs it all the same"
    else:
        try:
            traces = _play(problem, options, length)
        except InputError as error:
            skipped = str(error)
    agents = {spec: summarise(trace) for spec, trace in traces.items()}
    played = {"rounds": length, "runs": RUNS} if traces else {"rounds": 0, "runs": 0}
    return traces, {"simulation": True, **played, "agents": agents, "skipped": skipped}


def _play(problem: Problem, options: Options, rounds: int) -> dict[str, Trace]:
    """Traces with a leading axis of runs, all at an average hour of the day."""
    problem = eqx.tree_at(lambda whole: whole.contexts, problem, None, is_leaf=lambda leaf: leaf is None)
    problem = with_quick_oracle(problem)
    traces = {}
    for name, spec in options.specs.items():
        agent, keys = (
            make_agent(spec, problem.task, horizon=rounds),
            jax.random.split(jax.random.key(options.seed), RUNS),
        )
        runs = [jax.device_get(simulate(key, agent, problem, rounds=rounds)) for key in keys]
        traces[name] = jax.tree.map(lambda *parts: np.stack(parts), *runs)
    return traces


def with_quick_oracle(problem: Problem) -> Problem:
    """A fitted model is itself only good to a few per cent, so its optimum needs far fewer points than a preset's."""
    if problem.task.limits.n_super_arms > MOST_TABULATED:
        return problem.with_oracle()
    oracle = _rough_oracle(problem.model, problem.task.limits)
    if np.isnan(oracle.best).any():
        raise InputError("the fitted loops have no solution for some sets")
    return eqx.tree_at(lambda whole: whole.oracles, problem, (oracle,))


@compiled
def _rough_oracle(model: Model, limits: Limits) -> Oracle:
    values = Quadrature(_POINTS, tolerated=0.01)(model, limits.table())
    return jax.tree.map(lambda part: part[None], best_of_all(values, limits))
