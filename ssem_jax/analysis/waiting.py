"""Vehicles that wait for their planned time, so that removing a delay cannot make them leave early.

A log shows this when its departures pile up at a delay of zero, and fewer lie below. A departure that is worked out
again then has a floor: zero, or its recorded delay if it did leave early.
"""

import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.io.logs import Log

Delays = Float[np.ndarray, "*stops"]

_ON_TIME = 1e-3  # minutes; what a model's rounding leaves of zero
_LEAST_PILE = 0.01  # of the departures


def floors(y: Delays, departs: Bool[np.ndarray, "*stops"]) -> Delays | None:
    """`None` unless the vehicles wait."""
    on_time = np.count_nonzero(np.abs(y[departs]) <= _ON_TIME)
    early = np.count_nonzero(y[departs] < -_ON_TIME)
    if on_time <= max(early, _LEAST_PILE * np.count_nonzero(departs)):
        return None
    return np.where(departs, np.minimum(y, 0), -np.inf)


def is_departure(to: np.ndarray, own: Delays) -> Bool[np.ndarray, "*stops"]:
    """A trip's last stop is an arrival, which may be early, unless something was added there."""
    return (to >= 0) | (own != 0)


def has_waits(log: Log) -> bool:
    if log.visits is None or log.root is not None:
        return False
    return floors(log.visits.y, is_departure(log.visits.to, np.nan_to_num(log.visits.z))) is not None
