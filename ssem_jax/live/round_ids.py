"""What the ids of rounds say: their order, and how version 1 of the file spelled them."""

import re
from contextlib import suppress
from datetime import datetime

_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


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
