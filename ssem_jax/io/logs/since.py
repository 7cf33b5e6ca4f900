"""One log as two: before a moment, and from then on."""

import math
import re
from datetime import UTC, datetime

import numpy as np
import polars as pl
from jaxtyping import Bool, Float

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import Cells
from ssem_jax.io.logs.cells.dates import DateReader
from ssem_jax.io.logs.cells.times import parse_times
from ssem_jax.io.logs.log import Log
from ssem_jax.io.logs.options import DAY
from ssem_jax.names import spelled_as_known

Mask = Bool[np.ndarray, " rounds"]

_ROUNDING = 5e-7  # seconds: a float holds a Unix time no closer


def split_at(log: Log, since: object) -> tuple[Log, Log]:
    """The rounds that start before `since`, and the others.

    Args:
        since: A round's id, a date or a time, a Unix time, a time of day that the log passes once, or a number
            where rounds are numbered. A time with no offset is on the log's own clock.

    Returns:
        The two logs, which have the same nodes.

    Raises:
        InputError: If `since` cannot be read, is ambiguous, or leaves a side empty.

    See Also:
        [Splitting a log in two](logs.md#splitting-a-log-in-two).
    """
    text = str(since).strip()
    try:
        later = _is_later(log, text)
        if later.all():
            raise InputError("leaves no round before it; give a later one")
        if not later.any():
            raise InputError("leaves no round from then on; give an earlier one")
    except InputError as error:
        first = _shown(log, 0)
        last = _shown(log, -1)
        raise InputError(f"the log runs from {first} to {last}, and --since {text!r} {error}") from None
    return log.take(np.flatnonzero(~later)), log.take(np.flatnonzero(later))


def _is_later(log: Log, text: str) -> Mask:
    (name,) = spelled_as_known([text], log.rounds)
    if name in log.rounds:
        return np.arange(len(log.rounds)) >= log.rounds.index(name)
    if log.time is not None:
        return _by_time(log.time, log.utc_offset, text)
    numbers = np.array([_number(each) for each in log.rounds])
    if np.isnan(numbers).any():
        raise InputError("is not one of its rounds, which have no times; give a round's id")
    if math.isnan(_number(text)):
        raise InputError("is not a number, as its rounds are; give a round's number")
    return numbers >= _number(text)


def _by_time(time: Float[np.ndarray, " rounds"], offsets: Float[np.ndarray, " rounds"] | None, text: str) -> Mask:
    day, clock, offset = _moment(text)
    if day is not None and time.max() < 3 * DAY:
        raise InputError("has a date, which the log has not; give a time of day or a round's id")
    instants = time if offsets is None else time - offsets
    if offset is not None:
        if offsets is None:
            raise InputError(
                "is an absolute time, while the zone of the log's times is not known; "
                "write it as the log's clock shows it, with no offset, or give --timezone"
            )
        time = instants + offset
    if day is None:
        day = _only_day(time, clock)
    later = time >= day * DAY + clock - _ROUNDING
    if instants[~later].max(initial=-np.inf) > instants[later].min(initial=np.inf):
        raise InputError("comes twice on the log's clock; add its offset from UTC, such as +01:00")
    return later


def _moment(text: str) -> tuple[float | None, float, float | None]:
    """Days since 1970, seconds since midnight and seconds ahead of UTC. `None` where the text does not say."""
    unread = InputError("is neither a time nor a round; write it as 2024-03-31T08:05, or give a round's id")
    number = _number(text)
    if not math.isnan(number) and not re.fullmatch(r"(19|20)\d{6}(\d{4}|\d{6})?", text):  # unless a compact date
        for per_second in (1, 1e3, 1e6, 1e9):
            if 5e8 < number / per_second < 5e9:
                return 0, number / per_second, 0
        raise unread
    values = pl.Series([text])
    try:
        times = parse_times(Cells(values, str), DateReader(None, lambda: [values]))
    except InputError:
        raise InputError("could have the day or the month first; write it as 2024-03-31T08:05") from None
    day, clock, offset, is_unread = times.row(0)
    if is_unread or (day is None and clock is None):
        raise unread
    return day, clock or 0, offset


def _only_day(time: Float[np.ndarray, " rounds"], clock: float) -> float:
    """The day on which the log passes a time of day."""
    first = math.floor((time.min() - clock) / DAY) + 1
    last = math.floor((time.max() - clock) / DAY)
    if first < last:
        raise InputError("comes on several of its days; add the date")
    return first if first == last else time.min() // DAY


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _shown(log: Log, at: int) -> str:
    if log.time is None or log.time.max() < 3 * DAY:
        return f"round {log.rounds[at]}"
    clock = datetime.fromtimestamp(log.time[at], UTC).strftime("%Y-%m-%dT%H:%M:%S")
    if log.utc_offset is None:
        return clock
    hours, minutes = divmod(round(abs(log.utc_offset[at]) / 60), 60)
    return f"{clock}{'-' if log.utc_offset[at] < 0 else '+'}{hours:02}:{minutes:02}"
