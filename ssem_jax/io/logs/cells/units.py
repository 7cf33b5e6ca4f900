"""Units of time, and percent: in a header, in a cell, or from --unit."""

import re
from dataclasses import dataclass, field

SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
}
PERCENT = "percent"
PLAIN = ""
_SPELLINGS = {
    "nanoseconds": "ns nanos nanosecond",
    "microseconds": "us \u03bcs micros microsecond",
    "milliseconds": "ms msec millis millisecond",
    "seconds": "s sec secs second",
    "minutes": "min mins minute",
    "hours": "h hr hrs hour",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}
# A bare hour is more often the hour of the day, as in start_hour.
_IN_HEADER = "|".join(["m", *(word for word in UNITS if word != "hour")])
_SUFFIX = re.compile(rf"(?:[\s_.]+in)?[\s_.(\[]+({_IN_HEADER})[)\]]?$", re.IGNORECASE)


def without_unit(header: str) -> str:
    return _SUFFIX.sub("", header)


def unit_in(header: str, *, is_delay: bool = False) -> str | None:
    """The unit that ends a column's name. Only in a delay is m sure to mean minutes."""
    found = _SUFFIX.search(header)
    return None if found is None else UNITS.get(found[1].casefold(), "minutes" if is_delay else None)


@dataclass
class Unit:
    """The unit of a log's values. Times are brought to the one that is given, or else to the first that is stated."""

    given: str = ""
    stated: list[str] = field(default_factory=list)

    def meet(self, unit: str) -> None:
        """`PLAIN` stands for numbers that state none."""
        if unit not in self.stated:
            self.stated.append(unit)

    @property
    def time(self) -> str:
        return next((unit for unit in (self.given, *self.stated) if unit in SECONDS), "")

    @property
    def is_mixed(self) -> bool:
        return PERCENT in self.stated and len(self.stated) > 1

    @property
    def name(self) -> str:
        if self.given or self.is_mixed:
            return self.given
        return PERCENT if PERCENT in self.stated else self.time

    def factor(self, stated: str | None) -> float:
        """What a number in the `stated` unit is multiplied by."""
        if stated is not None:
            self.meet(stated)
        return SECONDS[stated] / SECONDS[self.time] if stated in SECONDS else 1.0
