"""The stages of a routed analysis."""

from functools import partial

import numpy as np

from ssem_jax.analysis import inputs, summary, verdict
from ssem_jax.analysis.answer import MOST_DRAWS, replicates_for
from ssem_jax.analysis.chronic import usual_share
from ssem_jax.analysis.options import Options
from ssem_jax.analysis.paths import describe_paths
from ssem_jax.analysis.replay import replay
from ssem_jax.analysis.result import Analysis
from ssem_jax.analysis.routed.answer import find_answer, spread_of
from ssem_jax.analysis.routed.effects import Effects
from ssem_jax.analysis.routed.evidence import choose_recipe, describe_evidence
from ssem_jax.analysis.summary import Json
from ssem_jax.errors import InputError
from ssem_jax.io.logs import Log
from ssem_jax.learn.routed.export import to_graph, to_routes
from ssem_jax.learn.routed.fit import LinkRegression, Links, Recipe
from ssem_jax.learn.routed.system import Schedule, System
from ssem_jax.learn.stepwise.table import block_resample
from ssem_jax.model import Model
from ssem_jax.simulation.problem import Problem
from ssem_jax.visits import Visits

_MOST_COPIES = 2_000_000  # of visits, when every node is removed in turn
_FEWEST_TRACES = 8


def analyze_routes(log: Log, options: Options) -> Analysis:
    nodes, is_measured = len(log.nodes), log.root is not None
    weights = inputs.weights_of(log, options, routed=True)
    task, rng = inputs.task_of(log, options, weights), np.random.default_rng(options.seed)
    visits, rounds = sampled(log, options.half_life)
    if (found := len(np.unique(visits.round))) < (fewest := _FEWEST_TRACES if is_measured else inputs.FEWEST_ROUNDS):
        raise InputError(f"the log has {found} rounds with a y, and needs at least {fewest}; give a longer log")
    unexplained, schedule = is_unexplained(log, options), Schedule(visits)

    options.tell("Fitting the links")
    recipe, trials = (None, []) if is_measured else choose_recipe(visits, nodes, gains=options.gains)
    counts = [np.bincount(block_resample(rounds, rng), minlength=rounds) for _ in range(replicates_for(nodes, options))]
    regression = None if recipe is None else LinkRegression(visits, nodes, recipe)
    links = Links.exact(visits, nodes) if regression is None else regression.fit()
    refits = [links if regression is None else regression.fit(each) for each in counts]
    system = links.system(schedule, unexplained=unexplained)
    if not system.own.any():
        raise InputError("z is zero everywhere, so there is nothing to choose; try --own-signal unexplained")

    def system_of(fit: Links) -> System:
        return system if fit is links else fit.system(schedule, unexplained=unexplained)

    weights = np.ones(nodes) if weights is None else weights
    effects = Effects(system, weights, rounds, task.wiring.removing)
    samples = [
        (n, partial(system_of, fit)) for n, fit in zip([np.ones(rounds, int), *counts], [links, *refits], strict=True)
    ]
    answer, origins = find_answer(effects, task.limits, task.payoff.sign, samples, options.tell)

    model = partial(Model, signals=to_routes(system, nodes, rounds), wiring=task.wiring, payoff=task.payoff)
    told = {"costs": task.limits.costs, "budget": task.limits.budget}
    problem = Problem(model(to_graph(links)), choose=options.choose, names=log.nodes, oracle=False, **told)
    traces, replayed = replay(problem, options)

    by_round, singles = effects.by_round(effects.singles, system), effects.singles
    usual = [usual_share(by_round[singles.set == node]) for node in range(nodes)]
    facts = summary.describe_question(log, options, problem.task.choose)
    facts |= summary.describe_choice(log.nodes, answer, task.payoff.sign)
    spreads = {
        node: spread_of(system, links, system.own * (visits.node != node), rounds)
        for node in map(log.nodes.index, facts["chosen"])
    }
    y, own = (visits.sums(visits.weight * part, (rounds, nodes)) for part in (visits.y, system.own))
    has_outside = not is_measured and log.z is not None
    facts |= {
        "recorded_total": float(origins[0, 0]),
        "origins": _describe_origins(origins) if has_outside else None,
        "nodes": summary.describe_nodes(log.nodes, y, own, np.full(nodes, unexplained), answer, weights, usual),
        "paths": describe_paths(log.nodes, spreads),
        "edges": describe_links(log.nodes, system, links),
        "lagged_edges": [],
        "evidence": describe_evidence(visits, nodes, recipe, trials),
        "method": describe_method(recipe),
        "data": summary.describe_data(log, rounds, options.half_life, routed=True),
        "deciding_cells": None,
        "replay": replayed,
    }
    draws = tuple(model(to_graph(fit)) for fit in refits[:MOST_DRAWS] if fit is not links)
    return Analysis(facts | verdict.conclusions(facts), problem, None, traces, draws)


def is_unexplained(log: Log, options: Options) -> bool:
    return bool(inputs.derived_nodes(log, options.own_signal).all()) and log.root is None


def sampled(log: Log, half_life: float | None = None, most: float = np.inf) -> tuple[Visits, int]:
    """The visits of as many rounds as there is time for, and how many those are."""
    assert log.visits is not None
    rounds = len(log.rounds)
    lengths = np.bincount(log.visits.round, minlength=rounds)
    chances = np.ones(rounds) if half_life is None else 0.5 ** (np.arange(rounds)[::-1] / half_life)
    chances *= min(_MOST_COPIES / max(chances @ (lengths * np.isfinite(log.y).sum(1)), 1), most / chances.sum(), 1)
    kept = np.flatnonzero(np.random.default_rng(0).random(rounds) < chances)
    return log.visits.take(kept), len(kept)


def describe_links(names: tuple[str, ...], system: System, links: Links) -> list[Json]:
    link, y, edges = links.of(system.visits), system.visits.y, []
    passed, order = system.passed_on(y), np.argsort(link, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(link, minlength=len(links.keys) + 1)))
    for (source, target), slope, at in zip(links.pairs, links.slopes, groups, strict=False):
        if len(at):
            u = y[at] - y[at].mean()
            edges.append(
                {
                    "from": names[source],
                    "to": names[target],
                    "strength": float(passed[at].std()),
                    "slope": float(slope + (u @ links.bends(y[at]) / (u @ u) if np.ptp(u) else 0)),
                    "form": ["linear", "hinge"] if links.bends.form else ["linear"],
                    "rounds": len(np.unique(system.visits.round[at])),
                    "direction_score": None,
                }
            )
    return edges


def describe_method(recipe: Recipe | None) -> Json:
    unused = dict.fromkeys(("instruments", "hour", "loops", "damped"), False)
    fixed: Json = {
        "basis": None,
        "direction": "given",
        "lags": 0,
        "structures": 0,
        "links_left_out": [],
        "unclear_direction": 0.0,
    }
    return {"routes": True, "gains": recipe is not None and recipe.gains, **unused, **fixed}


def _describe_origins(origins: np.ndarray) -> Json:
    _, outside, at_nodes, between = origins.T
    parts = {"outside": outside, "inside": at_nodes + between, "at_nodes": at_nodes, "between_nodes": between}
    return {name: summary.estimate(samples) for name, samples in parts.items()}
