"""Whether an effect is there all the time, or comes from a few incidents."""

import numpy as np

from ssem_jax.learn.stepwise.table import Column

CHRONIC = 0.5
_STRETCHES = 16


def usual_share(effect: Column) -> float | None:
    """The effect in a typical stretch of the rounds, as a share of its mean. Incidents leave that median alone."""
    effect = effect[np.isfinite(effect)]
    if len(effect) < _STRETCHES or abs(effect.mean()) <= 1e-9 * np.abs(effect).max():
        return None
    return float(np.median([part.mean() for part in np.array_split(effect, _STRETCHES)]) / effect.mean())
