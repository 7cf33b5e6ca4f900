"""What the ids of rounds say: which are the same, their order, and how version 1 of the file spelled them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from ssem_jax.errors import InputError
from ssem_jax.io.live_file import LiveFile

_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_ISO_DATE = re.compile(r"[12]\d{3}-\d\d-\d\d")
_MAY_BE_A_TIME = re.compile(r"\d\D+\d|\d ?[ap]m$", re.IGNORECASE)
_MOST_OFFSET = timedelta(days=1)  # of a local date from UTC's


def round_id(given: object) -> str:
    """What a log with that cell in its round column gives. A time has one id, however it is written."""
    text = " ".join(str(given).split())
    if _MAY_BE_A_TIME.search(text) and not _NUMBER.fullmatch(text) and _moment(text) is None:
        from ssem_jax.io.logs.plain.rounds import id_in_a_log  # polars is slow to import

        with suppress(InputError):  # such as 01/02/2024, whose order nothing settles
            text = id_in_a_log(text)
    return shortest(text)


def shortest(id_: str) -> str:
    """An ISO time in UTC if it has a zone, or else as its date alone at midnight. Any other id stays as it is."""
    moment = _moment(id_)
    if moment is None:
        return id_
    if moment.tzinfo is None:
        return moment.isoformat().removesuffix("T00:00:00")
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def stored_positions(file: LiveFile, ids: Sequence[str]) -> list[list[int]]:
    """Of each id, first the one stored just so. Up to version 3, a time was stored as it came, and so perhaps twice."""
    days = {moment.date() for moment in map(_moment, ids) if moment}
    by_id: dict[str, list[int]] = {}
    for day in {day + step * _MOST_OFFSET for day in days for step in (-1, 0, 1)}:
        for stored, position in file.ids_between(day.isoformat(), f"{day.isoformat()}~").items():
            by_id.setdefault(shortest(stored), []).append(position)
    found = [[file.position(id_), *by_id.get(shortest(id_), ())] for id_ in ids]
    return [[position for position in dict.fromkeys(each) if position is not None] for each in found]


def _moment(id_: str) -> datetime | None:
    with suppress(ValueError):
        if _ISO_DATE.match(id_) and id_[10:11] in ("", "T", " "):  # Python would take 2024-05-01-02 for two o'clock
            return datetime.fromisoformat(id_)
    return None


def precedes(first: str, second: str, *, times_only: bool = False) -> bool | None:
    """`None` where the ids do not say: for names, dates with the day first, and 2024.9 beside 2024.10."""
    with suppress(ValueError, TypeError):
        if not _NUMBER.fullmatch(first):
            return datetime.fromisoformat(first) < datetime.fromisoformat(second)
    if times_only:
        return None
    ours, theirs = (re.split(r"(\d{1,100})", id_) for id_ in (first, second))
    by_parts = [*map(int, ours[1::2])] < [*map(int, theirs[1::2])]
    if _NUMBER.fullmatch(first) and _NUMBER.fullmatch(second) and (float(first) < 0 or float(second) < 0):
        return float(first) < float(second)
    if _NUMBER.fullmatch(first) and _NUMBER.fullmatch(second):
        return by_parts if len(ours) + len(theirs) == 6 or by_parts == (float(first) < float(second)) else None
    if ours[::2] == theirs[::2] and (len(ours) == 3 or (len(ours) > 3 and len(ours[1]) == 4)):
        return by_parts  # one counter, or the year first
    return None


def as_version_1(label: str) -> str:
    """Version 1 kept a number in place of its text."""
    grouped = re.fullmatch(r"\d+|[1-9]\d{0,2}([., ]\d{3})+", label)
    digits = re.sub(r"\D", "", label) if grouped else label.replace(",", ".")
    for number in (int, float):
        with suppress(ValueError):
            return str(number(digits)).removesuffix(".0")
    return label
