"""Units of time: in a header, in a cell, or from --unit."""

import re
from dataclasses import dataclass

SECONDS = {"microseconds": 1e-6, "milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0}
_SPELLINGS = {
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
    """The one unit of a log's values. Unless it is given, it is the first that the log states."""

    name: str = ""

    def factor(self, stated: str | None) -> float:
        """What a number in the `stated` unit is multiplied by."""
        self.name = self.name or stated or ""
        return SECONDS[stated] / SECONDS[self.name] if stated in SECONDS and self.name in SECONDS else 1.0
