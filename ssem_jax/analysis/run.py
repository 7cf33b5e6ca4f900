"""`analyze`: read, fit, resample, ask, and explain."""

from typing import Any

import numpy as np

from ssem_jax.analysis.change import verdict as change_verdict
from ssem_jax.analysis.change.question import what_changed
from ssem_jax.analysis.choice import verdict as choice_verdict
from ssem_jax.analysis.choice.question import which_nodes
from ssem_jax.analysis.fits.graph import fit_graph
from ssem_jax.analysis.fits.protocol import Fit
from ssem_jax.analysis.fits.routes import fit_routes
from ssem_jax.analysis.options import Options
from ssem_jax.analysis.resampling import Resamples
from ssem_jax.analysis.result import Analysis
from ssem_jax.analysis.study import read
from ssem_jax.analysis.summary import describe_question


def analyze(log: Any, **keywords: Any) -> Analysis:
    """Fit a graph to a `Log`, or to anything that `read_log` takes; choose nodes; and gather the evidence.

    The keywords are the fields of [`Options`][ssem_jax.analysis.options.Options].

    Returns:
        The chosen nodes with their effects and the evidence. Print it for the verdict.

    References:
        Stepwise regression by BIC (Schwarz, 1978) and a block bootstrap (Künsch, 1989); [Method](analyze.md#method).
    """
    options = Options(**keywords)
    ask = what_changed if options.compares else which_nodes
    explain = change_verdict.conclusions if options.compares else choice_verdict.conclusions
    rng = np.random.default_rng(options.seed)

    study = read(log, options)
    fit: Fit = fit_routes(study) if study.known is None else fit_graph(study, study.known)
    resamples = Resamples.draw(fit.rounds.payoff, study.replicates, rng)
    found = ask(study, fit, resamples, rng)
    summary = describe_question(study) | fit.describe() | found.facts
    return Analysis(summary | explain(summary), fit, found)
