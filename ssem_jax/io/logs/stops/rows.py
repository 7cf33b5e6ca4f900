"""The rows of a stop log, each reduced to its planned time and its two delays."""

from collections.abc import Sequence

import polars as pl

from ssem_jax.io.logs.cells.dates import DateReader
from ssem_jax.io.logs.cells.zones import to_zone
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import DAY, MINUTE, Options
from ssem_jax.io.logs.stops.cells import EVENTS, FLAG_ROLES, StopParser, time_roles
from ssem_jax.io.logs.stops.realtime import with_planned_time

_NOTHING = pl.lit(None, pl.Float64)
_PASSED_ON = ("weight", "second_name", "polled", "destination", "start_time", "cancels_trip")
_PARTS = ("day", "clock", "offset")


def read_stop_rows(layouts: Sequence[Layout], options: Options, findings: Findings) -> list[pl.DataFrame]:
    columns = [(layout.table, [layout.roles[role] for role in time_roles(layout)]) for layout in layouts]
    dates, parts = DateReader.of_columns(options.date_order, columns), []
    for layout in layouts:
        parse, own = StopParser(layout, dates, options, findings), []
        for chunk in layout.table.chunks(layout.roles.values(), findings):
            rows = _reduce(with_planned_time(_in_zone(parse(chunk), layout, options)), layout, options)
            has_node = pl.any_horizontal(pl.col(name).is_not_null() for name in ("node", "second_name") if name in rows)
            if layout.is_gtfs_realtime:
                has_node |= pl.col("cancels_trip")
            named = rows.filter(has_node & (pl.col("trip").is_not_null() | ("trip" not in layout.roles)))
            findings.count("rows with no trip or no node", rows.height - named.height)
            if not options.timing_points:
                findings.count("passes without a stop (--timing-points keeps them)", named["passes"].sum())
                named = named.filter(~pl.col("passes"))
            own.append(named)
        parts += own
    return parts


def _in_zone(parsed: pl.DataFrame, layout: Layout, options: Options) -> pl.DataFrame:
    timezone, days = layout.timezone(options.timezone), [name for name in parsed.columns if name.endswith(".day")]
    absolute = [role for role in time_roles(layout) if parsed[f"{role}.offset"].count()]
    if timezone is None or not absolute:
        return parsed
    return parsed.with_columns(part for role in absolute for part in to_zone(role, pl.coalesce(days), timezone))


class _Columns:
    """Expressions over parsed cells. A column that the log lacks is null."""

    def __init__(self, parsed: pl.DataFrame) -> None:
        self.names = parsed.columns

    def __call__(self, name: str) -> pl.Expr:
        return pl.col(name) if name in self.names else _NOTHING

    def flag(self, name: str) -> pl.Expr:
        return self(name).cast(pl.Boolean).fill_null(False)

    def planned(self, event: str, part: str) -> pl.Expr:
        return pl.coalesce(self(f"planned_{event}.{part}"), self(f"working_{event}.{part}"))

    def plans(self, event: str) -> pl.Expr:
        return self.planned(event, "clock").is_not_null()

    def when(self, part: str) -> pl.Expr:
        return pl.coalesce(
            *(self.planned(each, part) for each in ("departure", "arrival", "pass")), self(f"time.{part}")
        )

    def is_blank(self, event: str) -> pl.Expr:
        """It is planned, and its actual time is empty."""
        return self.plans(event) & self(f"actual_{event}.clock").is_null() & ~self.flag(f"actual_{event}.unknown")

    def mixes_clocks(self, event: str) -> pl.Expr:
        """Of its planned and actual times, one is local and the other absolute."""
        differs = self.planned(event, "offset").is_null() != self(f"actual_{event}.offset").is_null()
        return differs & self.measured(event).is_not_null()

    def measured(self, event: str) -> pl.Expr:
        """Minutes from the planned time to the actual one."""
        gap = {part: self(f"actual_{event}.{part}") - self.planned(event, part) for part in _PARTS}
        seconds = gap["clock"] - gap["offset"].fill_null(0)
        # Without both dates, the nearer of the two readings is meant: 00:05 is ten minutes after 23:55.
        nearest = (seconds + DAY / 2) % DAY - DAY / 2
        exact = gap["day"] * DAY + seconds
        # Some exports stamp the trip's first date on times after midnight.
        stale_date = (gap["day"] == 0) & (exact < -DAY * 3 / 4)
        return pl.when(stale_date).then(nearest).otherwise(pl.coalesce(exact, nearest)) / MINUTE

    def delay(self, event: str, *, blank_is_on_time: bool) -> pl.Expr:
        stated = self(f"{event}_delay")
        if f"planned_{event}.clock" in self.names:  # some exports write 0 where there is no such event
            stated = pl.when(self.plans(event) | (stated != 0) | self.when("clock").is_null()).then(stated)
        minutes = pl.coalesce(
            self.measured(event), pl.when(self.is_blank(event)).then(0) if blank_is_on_time else stated
        )
        return pl.when(~self.flag("cancelled") & ~self.flag("no_data") & ~self.flag(f"{event}_cancelled")).then(minutes)


def _reduce(parsed: pl.DataFrame, layout: Layout, options: Options) -> pl.DataFrame:
    column = _Columns(parsed)
    arrival, departure, passing = (column.delay(event, blank_is_on_time=layout.is_german) for event in EVENTS)
    passes = ~column.plans("arrival") & ~column.plans("departure") & column.plans("pass")
    parsed = parsed.with_columns(arrival=arrival, departure=pl.when(passes).then(passing).otherwise(departure))
    unrecorded = pl.col("arrival").is_null() & pl.col("departure").is_null()
    day, clock = pl.coalesce(column.when("day"), column("date.day")), column.when("clock")
    is_mixed = pl.any_horizontal(map(column.mixes_clocks, EVENTS))
    is_dated = pl.any_horizontal(column(f"{role}.day").is_not_null() for role in ("date", *time_roles(layout)))
    from_times = "actual_arrival" in layout.roles or "actual_departure" in layout.roles
    is_flagged = pl.any_horizontal(map(column.flag, FLAG_ROLES))
    extras: dict[str, pl.Expr] = {name: pl.col(name) for name in _PASSED_ON if name in parsed.columns}
    if layout.has_start_day:
        extras["start_day"] = column("date.day").cast(pl.Int32)
    for event in ("arrival", "departure"):
        if layout.is_german:
            extras[f"assumed_{event}"] = column.is_blank(event)
        elif f"{event}_delay.suspect" in parsed.columns:
            extras[f"{event}.suspect"] = pl.col(f"{event}_delay.suspect") & column.measured(event).is_null()
    return parsed.select(
        "node",
        "arrival",
        "departure",
        trip=column("trip") if "trip" in parsed.columns else pl.lit(None, pl.Categorical),
        local=pl.when(day.is_not_null() | clock.is_not_null()).then(day.fill_null(0) * DAY + clock.fill_null(0)),
        offset=column.when("offset").cast(pl.Float32),
        dwell=((column.planned("departure", "clock") - column.planned("arrival", "clock")) % DAY).cast(pl.Float32),
        sequence=column("sequence").cast(pl.Float32),
        has_clock=clock.is_not_null(),
        past_midnight=(clock >= DAY).fill_null(False),
        has_own_date=column.when("day").is_not_null(),
        clock_based=pl.lit(from_times) & day.is_not_null() & (column.when("offset").is_null() | is_mixed),
        unzoned=is_mixed & ~(is_dated & (layout.timezone(options.timezone) is not None)),
        plans_arrival=column.plans("arrival"),
        plans_departure=column.plans("departure"),
        passes=passes,
        cancelled=unrecorded & (is_flagged | column.flag("has_reason")),
        explained=is_flagged | column.flag("no_data"),
        **extras,
    )
