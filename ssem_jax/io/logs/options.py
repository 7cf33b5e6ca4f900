"""The reader's options, checked before any file is opened."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.units import UNITS

MINUTE, HOUR, DAY = 60, 3600, 86400
_SECONDS = {"s": 1, "m": MINUTE, "min": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}


@dataclass(frozen=True, kw_only=True)
class Options:
    round: str = "trip"
    columns: Mapping[str, str] = field(default_factory=dict)
    nodes: tuple[str, ...] | None = None
    layout: str | None = None
    timing_points: bool = False
    public_times_only: bool = False
    date_order: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    unit: str | None = None
    missing: tuple[str, ...] | None = None
    clock: str | None = None
    metric: tuple[str, ...] | None = None
    whole_network: bool = False
    needs_y: bool = True
    has_flags: bool = True

    def __post_init__(self) -> None:
        _check_choice("--layout", self.layout, ("long", "wide", "stops", "spans", "decisions"))
        _check_choice("--date-order", self.date_order, ("dmy", "mdy", "ymd"))
        _check_choice("--decimal", self.decimal, (".", ","))
        _check_choice("--clock", self.clock, ("hhmm", "hhmmss", "minutes", "seconds"))
        if self.round_seconds == 0:
            raise InputError(f"--round {self.round!r} is not 'trip' or a duration such as 30m, 1h or 1d")
        if self.nodes is not None and not self.nodes:
            raise InputError("--nodes is empty; name at least one node")
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(f"--timezone {self.timezone!r} is not a zone such as Europe/Berlin") from None
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, UnicodeError):
            raise InputError(f"--encoding {self.encoding!r} is not an encoding such as cp1250") from None

    @property
    def unit_name(self) -> str:
        """The usual spelling of a unit of time, and any other unit as it was given."""
        return UNITS.get((self.unit or "").casefold(), self.unit or "")

    @property
    def round_seconds(self) -> int | None:
        """The length of a round, or None when a round is a trip or is named by the log."""
        text = str(self.round).strip().lower()
        if text == "trip":
            return None
        match = re.fullmatch(r"(\d{1,6}) ?(s|m|min|h|d|w)", text)
        return int(match[1]) * _SECONDS[match[2]] if match else 0


def _check_choice(flag: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{flag} {value!r} is not one of {', '.join(map(repr, choices))}")
