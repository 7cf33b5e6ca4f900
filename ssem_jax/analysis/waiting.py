"""Vehicles that wait for their planned time, so that removing a delay cannot make them leave early.

A log shows this in one of two ways: its departures pile up at a delay of zero, or its early arrivals leave on time.
A departure that is worked out again then has a floor: zero, or its recorded delay if it did leave early.
"""

import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.io.logs import Log

Delays = Float[np.ndarray, "*stops"]

_ZERO_MINUTES = 1e-3  # what a model's rounding leaves of zero
_EARLY_MINUTES = -1.0
_LEAST_SHARE = 0.01  # of the departures, to count as evidence


def floors(y: Delays, own: Delays, goes_on: Bool[np.ndarray, "*stops"]) -> Delays | None:
    """`None` unless the vehicles wait."""
    departs = goes_on | (own != 0)  # a trip's last stop is an arrival, which may be early, unless delay was added there
    departure = y[departs]
    least = _LEAST_SHARE * len(departure)
    on_time = np.count_nonzero(np.abs(departure) <= _ZERO_MINUTES)
    piles_up = on_time > least and on_time > np.count_nonzero(departure < -_ZERO_MINUTES)
    after_early = departure[departure - own[departs] < _EARLY_MINUTES]
    is_held = len(after_early) > least and np.median(after_early) > _EARLY_MINUTES / 4
    return np.where(departs, np.minimum(y, 0), -np.inf) if piles_up or is_held else None


def has_waits(log: Log) -> bool:
    if log.visits is None or log.root is not None:
        return False
    return floors(log.visits.y, np.nan_to_num(log.visits.z), log.visits.to >= 0) is not None
