"""`analyze`: the stages from a log to an answer, in order."""

from typing import Any

import numpy as np

from ssem_jax.analysis import inputs, stages
from ssem_jax.analysis.change.run import analyze_change
from ssem_jax.analysis.options import Options
from ssem_jax.analysis.replay import replay
from ssem_jax.analysis.result import Analysis
from ssem_jax.analysis.routed.run import analyze_routes
from ssem_jax.control.threads import side_by_side
from ssem_jax.io.logs import Log


def analyze(log: Any, **keywords: Any) -> Analysis:
    """Fit a graph to a `Log`, or to anything that `read_log` takes; choose nodes; and gather the evidence.

    The keywords are the fields of [`Options`][ssem_jax.analysis.options.Options].

    Returns:
        The chosen nodes with their effects and the evidence. Print it for the verdict.

    References:
        Stepwise regression by BIC (Schwarz, 1978) and a block bootstrap (Künsch, 1989); [Method](analyze.md#method).
    """
    options = Options(**keywords)
    log = inputs.as_log(log, options)
    if options.baseline is not None:
        return analyze_change(log, inputs.as_log(options.baseline, options), options)
    return (analyze_routes if inputs.uses_routes(log, options) else _analyze_one_graph)(log, options)


def _analyze_one_graph(log: Log, options: Options) -> Analysis:
    study, rng = stages.read(log, options), np.random.default_rng(options.seed)
    fitted = stages.fit(study)
    with side_by_side() as submit:
        replaying = submit(replay, fitted.problem, options)  # mostly compiling, which another core can do
        evidence = stages.check(study, fitted, rng)
        answer = stages.answer(study, fitted, rng)
        deciding = stages.sensitivity(study, fitted, answer)
        options.tell("Replaying agents on the fitted model")
        traces, replayed = replaying.result()
    summary = stages.explain(study, fitted, evidence, answer, deciding, replayed)
    return Analysis(summary, fitted.problem, fitted.network, traces, answer.draws)
