"""Which nodes matter most?"""

from typing import Any

import numpy as np

from ssem_jax.analysis.choice.answer import best_sets, resampled_answer
from ssem_jax.analysis.choice.deciding_cells import deciding_cells
from ssem_jax.analysis.choice.summary import describe_choice, describe_nodes, describe_origins
from ssem_jax.analysis.fits.protocol import Fit, Json, Losses
from ssem_jax.analysis.options import Options
from ssem_jax.analysis.paths import describe_paths
from ssem_jax.analysis.resampling import Resamples
from ssem_jax.analysis.study import Study
from ssem_jax.analysis.summary import Finding, describe_data, stretch
from ssem_jax.control.threads import side_by_side
from ssem_jax.learn.stepwise.table import filled, means
from ssem_jax.report.timelines import Timeline
from ssem_jax.simulation.problem import Problem


def which_nodes(study: Study, fit: Fit, resamples: Resamples, rng: np.random.Generator) -> Finding:
    options = study.options
    names = study.log.nodes
    with side_by_side(2) as submit:  # these two mostly compile, which another core can do
        replaying = submit(_replay, fit.problem, options)
        choosing = submit(best_sets, study, fit)
        evidence = fit.check(rng)
        options.tell("Choosing the nodes")
        sets, first = choosing.result()
        answer = resampled_answer(study, fit, sets, first, resamples, rng)
        deciding = deciding_cells(study, fit, answer)
        options.tell("Replaying agents on the fitted model")
        traces, replayed = replaying.result()

    facts = describe_choice(names, answer, study.task.payoff.sign)
    chosen = [names.index(name) for name in facts["chosen"]]
    rounds = fit.rounds
    signals = rounds.signals
    visits = rounds.visits
    shape = rounds.y.shape
    own = signals.value.reshape(shape) if visits is None else visits.sums(visits.weight * signals.value, shape)
    whole = filled(signals.value, means(own)[signals.node])
    # To be the only signal is to be taken from none, which loses its negative.
    start, lowered_by, sign = (rounds, whole, 1) if options.question == "fix" else (rounds.silenced(), -whole, -1)
    effects = Losses(*(sign * part for part in start.losses(lowered_by)))
    facts |= {
        "recorded_total": _recorded_total(study, fit),
        "origins": describe_origins(answer),
        "nodes": describe_nodes(study, fit, answer, own, effects.payoff),
        "paths": describe_paths(names, chosen, start, lowered_by, effects),
        "evidence": evidence,
        "data": describe_data(study, study.log, rounds),
        "deciding_cells": deciding,
        "replay": replayed,
    }
    timelines = [Timeline(study.target.node, "target", [stretch(study.log, rounds, rounds.payoff)])]
    timelines += [Timeline(names[node], "own", [stretch(study.log, rounds, own[:, node])]) for node in chosen]
    return Finding(facts, timelines, lambda: answer.draws, traces)


def _replay(problem: Problem, options: Options) -> tuple[dict[str, Any], Json]:
    if not options.specs:
        return {}, {"simulation": True, "rounds": 0, "runs": 0, "agents": {}, "skipped": "none was asked for"}
    from ssem_jax.analysis.choice.replay import replay  # the agents are slow to import, and seldom needed

    return replay(problem, options)


def _recorded_total(study: Study, fit: Fit) -> float:
    if study.target.quantile is not None:
        return float(np.quantile(fit.rounds.payoff, study.target.quantile))
    return float(study.target.weights @ means(study.log.y) if fit.rounds.visits is None else fit.rounds.payoff.mean())
