"""What changed since the baseline, and what did that do to the target?"""

import numpy as np

from ssem_jax.analysis.change.aspects import Both
from ssem_jax.analysis.change.noticing import notice
from ssem_jax.analysis.change.ranking import rank
from ssem_jax.analysis.change.shares import shares_of
from ssem_jax.analysis.change.summary import Comparison
from ssem_jax.analysis.fits.protocol import Fit
from ssem_jax.analysis.resampling import MOST_DRAWS, Resamples
from ssem_jax.analysis.study import Study
from ssem_jax.analysis.summary import Finding
from ssem_jax.model import Model


def what_changed(study: Study, fit: Fit, resamples: Resamples, rng: np.random.Generator) -> Finding:
    assert study.later is not None
    study.options.tell("Comparing the logs")
    before, now, doubt = fit.carried_to(study.later)
    logs = Both(before, now)
    found = notice(study, logs, doubt)
    both = Both(resamples, Resamples.draw(now.payoff, study.replicates, rng))
    shares = shares_of(logs, found, doubt, both, study.target.quantile, rng)
    ranking = rank(logs, found, shares, study.derived, for_target=study.explains_target)
    comparison = Comparison(study, Both(study.log, study.later), logs, found, shares, ranking, fit.tangled())

    def draws() -> tuple[Model, ...]:
        refits = fit.refits(resamples.counts[1 : 1 + MOST_DRAWS], np.random.default_rng(study.options.seed))
        return tuple(refit.model for refit in refits if refit.model is not fit.model)

    return Finding(comparison.describe(), comparison.timelines(), draws)
