"""The columns of a stop log: the usual ones, those of a GTFS Realtime feed, and those of a table of legs."""

import re
from dataclasses import replace

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.layouts.first_rows import FirstRows
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.layouts.roles import Vocabulary, name_key, require, role_key
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.tables.table import Table

FEED_TIMES = ("arrivaltime", "departuretime")
_EVENTS = ("arrival", "departure")
_MEASURED = {"actual_arrival", "actual_departure", "arrival_delay", "departure_delay", "delay"}
_FEED_FIELDS = ("startdate", "starttime", "schedulerelationship", "timestamp", "uncertainty")
# How the names of a leg's two ends begin. They go on alike, as ORIGIN_AIRPORT and DEST_AIRPORT do.
_ENDS = {"origin": ("dest", "destination"), "from": ("to",), "dep": ("arr",), "departure": ("arrival",)}
_PLACE = re.compile(r"(airport|station|stop|iata|icao)?(name|code|id)?")


def unknown_stop_log(table: Table, roles: dict[str, int], otherwise: str = "") -> InputError:
    needed = [role for role in ("trip", "node", "planned_departure", "actual_departure") if role not in roles]
    return InputError(
        f"{table.name}: no times or delays of a stop log are known among {some_of(table.header)}; name them with "
        f"{' '.join(f'--column {role}=NAME' for role in needed)}, and likewise planned_arrival and actual_arrival, "
        f"or name departure_delay and arrival_delay in place of the times{otherwise}"
    )


def stop_layout(table: Table, roles: dict[str, int], vocabulary: Vocabulary, options: Options) -> Layout:
    stand_in = next((role for role in ("trip", "round", "stop_key") if role in roles), None)
    if stand_in is not None and (stand_in == "trip" or "trip" not in vocabulary.given):
        roles["trip"] = roles[stand_in]
    layout = Layout(table, "stops", roles)
    first = FirstRows(table)
    _find_calendar(layout, vocabulary, first)
    if "destination" not in vocabulary.given:
        _find_ends(layout)
    if "destination" in roles:
        _find_leg_times(layout, vocabulary)
    if _is_feed(layout, first):
        layout = replace(layout, is_gtfs_realtime=True)
        _find_feed_fields(layout, vocabulary, first)
    _check_roles(layout, vocabulary, options)
    if roles.keys() & _MEASURED == {"delay"}:
        roles["departure_delay"] = roles["delay"]

    unused = {"round", "y", "z", "selected", "delay", "metric"}
    if options.public_times_only:
        unused |= {"working_arrival", "working_departure"}
    is_stamped = layout.is_named("time", "timestamp") and (layout.is_planned or layout.is_gtfs_realtime)
    if is_stamped and "polled" not in roles and not vocabulary.given.keys() & {"time", "polled"}:
        roles["polled"] = roles["time"]
    if layout.is_planned or layout.has_predictions:
        unused.add("time")
    elif layout.is_gtfs_realtime and layout.is_named("polled", "timestamp"):
        roles.setdefault("time", roles["polled"])  # a stop leaves the feed once it is passed
    return replace(layout, roles={role: at for role, at in roles.items() if role not in unused})


def _check_roles(layout: Layout, vocabulary: Vocabulary, options: Options) -> None:
    table, roles = layout.table, layout.roles
    if not roles.keys() & _MEASURED and not layout.is_planned:
        if layout.is_gtfs_realtime:
            raise InputError(
                f"{table.name}: the feed has no delays, and its times alone show none; "
                "add the timetable's times as the columns planned_arrival and planned_departure"
            )
        raise unknown_stop_log(table, roles)
    require(table, roles, ["node"])
    if options.round_seconds is None:
        require(table, roles, ["trip"], ", or use a --round such as 1h" * (layout.is_planned or "time" in roles))
    for event in _EVENTS:
        pair = [f"planned_{event}", f"actual_{event}"]
        if roles.keys() & pair and not roles.keys() & {f"{event}_delay", "delay"}:
            require(table, roles, pair)
    untimed = [f"{event}_delay" for event in _EVENTS if f"actual_{event}" not in roles]
    vocabulary.refuse_misspelt(table, roles, ["cancelled", "weight", *untimed, *["sequence"] * (not layout.is_planned)])
    if not roles.keys() & _MEASURED:
        raise unknown_stop_log(table, roles)


def _take(layout: Layout, vocabulary: Vocabulary, role: str, *names: str) -> None:
    """Give the role to a spare column with one of these names, unless the user has settled it."""
    spare = [at for at in range(len(layout.table.header)) if at not in layout.roles.values()]
    found = [at for at in spare if role_key(layout.table.header[at]) in names]
    if found and role not in vocabulary.given:
        layout.roles[role] = found[0]


def _find_calendar(layout: Layout, vocabulary: Vocabulary, first: FirstRows) -> None:
    """A date may be spread over three columns."""
    if not {"year", "month"} <= set(map(name_key, layout.table.header)):
        return
    if "date" not in layout.roles:
        _take(layout, vocabulary, "date", "dayofmonth")
    if "date" in layout.roles and first.is_day_of_month(layout.roles["date"]):
        _take(layout, vocabulary, "year", "year")
        _take(layout, vocabulary, "month", "month")


def _find_ends(layout: Layout) -> None:
    """A row is a leg if it names two ends, and no other place is its node."""
    keys = [name_key(name) for name in layout.table.header]
    pairs = [
        (at, keys.index(end + key.removeprefix(start)), key.removeprefix(start))
        for at, key in enumerate(keys)
        for start, ends in _ENDS.items()
        for end in ends
        if key.startswith(start) and end + key.removeprefix(start) in keys
    ]
    for origin, destination, rest in sorted(pairs, key=lambda pair: len(pair[2])):
        # A bare `departure` is a time.
        is_place = _PLACE.fullmatch(rest) and (rest or keys[origin] in ("origin", "from"))
        if layout.roles.get("node") in (origin, destination) or ("node" not in layout.roles and is_place):
            layout.roles.update(node=origin, destination=destination)
            return


def _find_leg_times(layout: Layout, vocabulary: Vocabulary) -> None:
    """A stated delay is the surer, since each end of a leg may keep its own time zone."""
    for event in _EVENTS:
        if not layout.roles.keys() & {f"{event}_delay", f"actual_{event}"} and f"planned_{event}" in layout.roles:
            _take(layout, vocabulary, f"actual_{event}", f"{event}time", f"{event[:3]}time")


def _is_feed(layout: Layout, first: FirstRows) -> bool:
    """A timetable has an `arrival_time` too, but there it is a bare time of day."""
    header = layout.table.header
    if not layout.has_gtfs_names:
        return False
    if any(key.endswith(_FEED_FIELDS) or "stoptimeupdate" in key for key in map(name_key, header)):
        return True
    return any(first.has_unix_times(at) for at, name in enumerate(header) if role_key(name) in FEED_TIMES)


def _find_feed_fields(layout: Layout, vocabulary: Vocabulary, first: FirstRows) -> None:
    roles = layout.roles
    _take(layout, vocabulary, "date", "startdate", "tripstartdate")
    _take(layout, vocabulary, "start_time", "starttime", "tripstarttime")
    if "trip_status" not in roles:
        _take(layout, vocabulary, "trip_status", "schedulerelationship", "schedulerelationship1")
        is_alike = layout.is_named("status", "schedulerelationship") and "trip_status" in roles
        if is_alike and role_key(layout.header("status")) == "schedulerelationship":  # the trip's field comes first
            roles["trip_status"], roles["status"] = sorted([roles["trip_status"], roles["status"]])
    for event in _EVENTS:
        planned, predicted = f"planned_{event}", f"{event}_time"
        _take(layout, vocabulary, predicted, f"{event}time")
        for role in roles.keys() & {planned, predicted} - vocabulary.given.keys():
            if first.is_unset(roles[role]):
                del roles[role]
        has_delay = f"{event}_delay" in roles and not layout.is_named(planned, "scheduledtime")
        if roles.keys() >= {planned, predicted}:
            column = roles.pop(predicted)
            if not has_delay:
                roles.setdefault(f"actual_{event}", column)
