"""The cells of a stop log, parsed: a column for each role, and three for each time."""

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.clock_numbers import ClockReader, is_no_clock
from ssem_jax.io.logs.cells.column import Cells
from ssem_jax.io.logs.cells.dates import DateReader
from ssem_jax.io.logs.cells.labels import read_labels, read_trip_ids
from ssem_jax.io.logs.cells.numbers import NumberReader, read_flags
from ssem_jax.io.logs.cells.times import read_times
from ssem_jax.io.logs.cells.units import SECONDS, Unit, unit_in
from ssem_jax.io.logs.cells.unknowns import read_status, unknown_times
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.stops.polls import poll_times
from ssem_jax.io.logs.tables.table import Chunk

EVENTS = ("arrival", "departure", "pass")
EVENT_TIMES = [f"{kind}_{event}" for kind in ("planned", "working", "actual") for event in EVENTS]
FLAG_ROLES = ("cancelled", "arrival_cancelled", "departure_cancelled")
_LABEL_ROLES = ("node", "second_name", "destination", "start_time")
DELAY_ROLES = ("arrival_delay", "departure_delay")
# A status's role, the flag that it sets, and the short forms that it may hold.
_STATUSES = (
    ("status", "cancelled", "stop"),
    ("trip_status", "cancelled", "trip"),
    ("arrival_status", "arrival_cancelled", "event"),
    ("departure_status", "departure_cancelled", "event"),
)
# A German stop's key is its daily ride, the ride's start as YYMMDDHHMM, and the stop's number.
_GERMAN_KEY = r"^(-?\d+-\d{10})-\d+$"
_FIRST_ADDED_STOP = 100  # stops that a diversion adds are numbered from here, wherever they lie
_CANCELLED_WORD = r"(?i)^(canc|cancell?ed|ausfall|skipped)$"


def time_roles(layout: Layout) -> list[str]:
    return [role for role in (*EVENT_TIMES, "date", "time", "arrival_time", "departure_time") if role in layout.roles]


def delay_unit(layout: Layout, role: str, options: Options) -> str:
    if options.unit and options.unit_name not in SECONDS:
        raise InputError(f"--unit {options.unit!r} is not a unit of delay; give one of {', '.join(SECONDS)}")
    usual = "seconds" if layout.is_gtfs_realtime else "minutes"
    return options.unit_name or unit_in(layout.header(role), is_delay=True) or usual


def _cancels_trip(cells: dict[str, Cells]) -> pl.Series:
    """In a row with no stop, a feed's only status is that of the trip."""
    has_no_stop = cells["node"].values.is_null()
    if "trip_status" in cells:
        return read_status(cells["trip_status"], "trip")[0]
    if "status" in cells:
        return read_status(cells["status"], "trip")[0] & has_no_stop
    return pl.repeat(False, len(has_no_stop), eager=True)


def _whole_dates(cells: dict[str, Cells]) -> Cells:
    parts = [cells[role].values.cast(pl.String).str.strip_suffix(".0") for role in ("year", "month", "date")]
    return Cells(parts[0] + "-" + parts[1] + "-" + parts[2], cells["date"].place)


class StopParser:
    """Parses the chunks of one table."""

    def __init__(self, layout: Layout, dates: DateReader, options: Options, findings: Findings) -> None:
        self.layout, self.dates, self.options, self.findings = layout, dates, options, findings
        table, roles = layout.table, layout.roles
        numeric = [roles[role] for role in (*DELAY_ROLES, "sequence", "weight") if role in roles]
        self.numbers = NumberReader(table, numeric, options, findings)
        self.clock = ClockReader(options.clock, lambda: table.values([roles[r] for r in EVENT_TIMES if r in roles]))

    def __call__(self, chunk: Chunk) -> pl.DataFrame:
        cells = {role: chunk.cells(at) for role, at in self.layout.roles.items()}
        columns: dict[str, pl.Series] = {role: read_labels(cells[role]) for role in _LABEL_ROLES if role in cells}
        if cells.keys() >= {"year", "month", "date"}:
            cells["date"] = _whole_dates(cells)
        if "trip" in cells:
            columns["trip"] = read_trip_ids(self._trip_cells(cells))
        columns |= self._numbers(cells) | self._flags(cells)
        for role in cells.keys() & EVENT_TIMES:
            if role.startswith("actual") and cells[role].values.dtype == pl.String:
                written = cells[role].values.str.contains(_CANCELLED_WORD).fill_null(False)
                columns["has_reason"] = written | columns.get("has_reason", False)
                cells[role] = cells[role].without(written)
        columns |= self._times({role: cells[role] for role in time_roles(self.layout)})
        if "polled" in cells:
            columns["polled"] = poll_times(cells["polled"], self.dates)
        if self.layout.is_british and "date" not in cells:
            start = columns["trip"].cast(pl.String).str.extract(r"^(20\d{6})").str.to_date("%Y%m%d", strict=False)
            columns["date.day"] = start.to_physical().cast(pl.Float64)
        return pl.DataFrame(columns)

    def _trip_cells(self, cells: dict[str, Cells]) -> Cells:
        trip = cells["trip"]
        ids = [cells[role].values for role in ("stop_key", "trip") if role in cells]
        keys = [values.str.extract(_GERMAN_KEY) for values in ids if values.dtype == pl.String]
        if not any(key.count() for key in keys):
            return trip
        return Cells(pl.select(pl.coalesce(*keys, trip.values.cast(pl.String))).to_series(), trip.place)

    def _numbers(self, cells: dict[str, Cells]) -> dict[str, pl.Series]:
        columns: dict[str, pl.Series] = {
            role: self.numbers(cells[role]) for role in ("sequence", "weight") if role in cells
        }
        if "sequence" in cells and self.layout.is_german:
            columns["sequence"] = columns["sequence"].set(columns["sequence"] >= _FIRST_ADDED_STOP, None)
        if "weight" in cells:
            cells["weight"].refuse(columns["weight"] < 0, "is a negative weight; correct it")
        for role in cells.keys() & DELAY_ROLES:
            stated = delay_unit(self.layout, role, self.options)
            columns |= self.numbers.with_suspects(role, cells[role], Unit("minutes"), stated)
        return columns

    def _flags(self, cells: dict[str, Cells]) -> dict[str, pl.Series]:
        columns = {role: read_flags(cells[role]) for role in cells.keys() & FLAG_ROLES}
        if "cancellation_reason" in cells:
            columns["has_reason"] = cells["cancellation_reason"].values.is_not_null()
        for role, flag, short in _STATUSES:
            if role in cells:
                is_standard = short == "event" or self.layout.is_named(role, "schedulerelationship")
                cancelled, no_data = read_status(cells[role], short if is_standard else None)
                columns[flag] = cancelled | columns.get(flag, False)
                if role == "status":
                    columns["no_data"] = no_data
        if self.layout.is_gtfs_realtime:
            columns["cancels_trip"] = _cancels_trip(cells)
        return columns

    def _times(self, cells: dict[str, Cells]) -> dict[str, pl.Series]:
        columns: dict[str, pl.Series] = {}
        unknown = unknown_times(*(each.values for each in cells.values()))
        for (role, written), is_code in zip(cells.items(), unknown, strict=True):
            written = self.numbers.without_missing(written)
            is_event = role in EVENT_TIMES
            if is_event and not self.options.clock:
                is_code |= is_no_clock(written.values)
            self.findings.count("times that are a code for unknown, such as a Unix time of 0", is_code.sum())
            columns[f"{role}.unknown"] = is_code | (written.values.is_null() & cells[role].values.is_not_null())
            written = written.without(is_code)
            if is_event or (role == "time" and self.options.clock):
                written = self.clock(written, unit=unit_in(self.layout.header(role)))
            times = read_times(written, self.dates)
            if is_event:
                dated_only = times["day"].is_not_null() & times["clock"].is_null()
                written.refuse(dated_only, "has no time of day; add it, or leave the cell empty")
            columns |= {f"{role}.{part.name}": part for part in times}
        return columns
