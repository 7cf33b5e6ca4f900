"""Which column plays which role, and so which layout a table has."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from ssem_jax.errors import InputError

from . import limits
from .cells import plain_text, some_of
from .log import Findings
from .options import Options
from .tables import Table


def _event_names(kinds: str, events: str) -> str:
    pairs = [(kind, event) for kind in kinds.split() for event in events.split()]
    return " ".join(f"{a}{b} {b}{a} {a}{b}time {b}{a}time {b}time{a}" for a, b in pairs)


_PLANNED, _ACTUAL = "planned scheduled sched plan aimed soll", "actual act real observed ist"
_ARRIVAL, _DEPARTURE = "arrival arr ankunft", "departure dep abfahrt"
# Within a role, an earlier name wins.
LOG_ROLES = {
    "round": "round roundid period step t",
    "node": "node nodename nodeid station stationname stopname tpl tiploc stop stopid stationid "
    "location arm bahnhof eva",
    "y": "y",
    "z": "z",
    "selected": "selected chosen",
    "weight": "weight passengers",
    "trip": "trip tripid rid trainlinerideid trainlineid journey journeyid rideid run runid "
    "train trainid trainnumber service serviceid",
    "date": "date servicedate operatingday startdate day datum",
    "time": "timestamp datetime time hour",
    "sequence": "sequence stopsequence seq stopnumber stoporder trainlinestationnum",
    "planned_arrival": f"{_event_names(_PLANNED, _ARRIVAL)} pta",
    "actual_arrival": f"{_event_names(_ACTUAL, _ARRIVAL)} arrat arrivalchangetime",
    "planned_departure": f"{_event_names(_PLANNED, _DEPARTURE)} ptd planned plannedtime scheduled scheduledtime",
    "actual_departure": f"{_event_names(_ACTUAL, _DEPARTURE)} depat departurechangetime actual actualtime",
    "arrival_delay": "arrivaldelay arrdelay delayarrival arrivaltimedelta",
    "departure_delay": "departuredelay depdelay delaydeparture departuretimedelta",
    "delay": "delay",
    "planned_pass": "plannedpass wtp",
    "actual_pass": "actualpass passat",
    "working_arrival": "workingarrival wta",
    "working_departure": "workingdeparture wtd",
    "cancelled": "cancelled canceled iscanceled iscancelled stopcanceled stopcancelled",
    "arrival_cancelled": "arrivalcancelled arrivalcanceled arrivaliscanceled",
    "departure_cancelled": "departurecancelled departurecanceled departureiscanceled",
    "cancellation_reason": "cancellationreason crcode",
    "stop_key": "id",
}
_PLAIN_ROLES = ("round", "date", "time", "trip", "node", "y", "z", "selected", "weight")
_UNIT_SUFFIX = re.compile(r"(?:[\s_.]+in)?[\s_.(\[]+(m|mins?|minutes|s|secs?|seconds)[)\]]?$", re.IGNORECASE)
_NODE_THEN_PART = re.compile(r"(?P<node>.+?)[\s_.:/(\[-]+(?P<part>y|z|selected)[)\]]?", re.IGNORECASE)
_PART_THEN_NODE = re.compile(r"(?P<part>y|z|selected)(?:[(\[](?P<inner>.+)[)\]]|[\s_.:/-]+(?P<node>.+))", re.I)


@dataclass(frozen=True)
class Layout:
    table: Table
    kind: str
    roles: dict[str, int]
    # For a wide table: node, then y, z or selected, then the column.
    node_columns: dict[str, dict[str, int]] = field(default_factory=dict)

    def is_named(self, role: str, ending: str) -> bool:
        return role in self.roles and name_key(self.table.header[self.roles[role]]).endswith(ending)

    def in_seconds(self, role: str) -> bool:
        unit = _UNIT_SUFFIX.search(self.table.header[self.roles[role]])
        return unit is not None and unit[1].lower().startswith("s")


def name_key(name: str) -> str:
    """A column's name with no case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


class Vocabulary:
    """The usual names of each role, and those that the user gave."""

    def __init__(self, usual: Mapping[str, str], given: Mapping[str, str]) -> None:
        self.usual = {role: list(dict.fromkeys(names.split())) for role, names in usual.items()}
        by_key = {name_key(role): role for role in usual}
        for role in given:
            if name_key(role) not in by_key:
                raise InputError(f"--column: no role {role!r}; write ROLE=NAME with one of {', '.join(usual)}")
        self.given = {by_key[name_key(role)]: name for role, name in given.items()}
        self.known = {name for names in self.usual.values() for name in names}
        self.known |= set(map(name_key, given.values()))

    def is_known(self, name: str) -> bool:
        return name_key(name) in self.known or name_key(_UNIT_SUFFIX.sub("", name)) in self.known

    def match(self, table: Table) -> dict[str, int]:
        keys = [name_key(name) for name in table.header]
        roles = {}
        for role, name in self.given.items():
            if name in table.header:
                roles[role] = table.header.index(name)
            elif name_key(name) in keys:
                roles[role] = keys.index(name_key(name))
            else:
                raise InputError(
                    f"{table.name}: no column {name!r} for --column {role}; it has {some_of(table.header)}"
                )
        keys = [name_key(_UNIT_SUFFIX.sub("", name)) for name in table.header]
        free = [key if at not in roles.values() else "" for at, key in enumerate(keys)]
        for role, names in self.usual.items():
            found = next((name for name in names if name in free), None)
            if role not in roles and found:
                if free.count(found) > 1:
                    name = table.header[free.index(found)]
                    raise InputError(f"{table.name}: two columns are named {name!r}; rename or remove one")
                roles[role] = free.index(found)
        return roles


def require(table: Table, roles: Mapping[str, int], needed: Sequence[str], advice: str = "") -> None:
    for role in needed:
        if role not in roles:
            raise InputError(
                f"{table.name}: no {role} column among {some_of(table.header)}; "
                f"name it with --column {role}=NAME{advice}"
            )


def find_layout(table: Table, vocabulary: Vocabulary, options: Options, findings: Findings) -> Layout:
    roles = vocabulary.match(table)
    kind = options.layout or _kind(roles)
    if kind == "stops":
        return _stop_layout(table, roles, options)
    if options.round_seconds and roles.keys() & {"time", "date"} and kind == "long":
        roles.pop("round", None)
    if kind == "long":
        if "y" not in roles and "delay" in roles:
            roles["y"] = roles["delay"]
        require(table, roles, ["node", "y"], ", or give --layout wide for a column per node")
        roles = _with_round({role: roles[role] for role in _PLAIN_ROLES if role in roles})
        require(table, roles, ["round"])
        return Layout(table, kind, roles)
    return _wide_layout(table, roles, findings)


def _kind(roles: Mapping[str, int]) -> str:
    if "y" in roles and "node" in roles:
        return "long"
    if any(role.endswith(("_arrival", "_departure", "_delay")) for role in roles):
        return "stops"
    if "delay" in roles and "trip" in roles:
        return "stops"
    return "long" if roles.keys() & {"node", "y", "z", "delay"} else "wide"


def _with_round(roles: dict[str, int]) -> dict[str, int]:
    """Let a time, a trip or a date stand for the round. A date is kept only to complete one of those."""
    stand_in = next((role for role in ("round", "time", "trip", "date") if role in roles), None)
    kept = {role: at for role, at in roles.items() if role not in ("time", "trip", stand_in)}
    if stand_in == "round":
        kept.pop("date", None)
    return kept if stand_in is None else {**kept, "round": roles[stand_in]}


def _stop_layout(table: Table, roles: dict[str, int], options: Options) -> Layout:
    if "trip" not in roles and "round" in roles:
        roles["trip"] = roles["round"]
    require(table, roles, ["node"])
    if options.round_seconds is None:
        require(table, roles, ["trip"], ", or use a --round such as 1h")
    for event in ("arrival", "departure"):
        if f"{event}_delay" not in roles and "delay" not in roles:
            pair = [f"planned_{event}", f"actual_{event}"]
            if roles.keys() & pair:
                require(table, roles, pair)
    if not roles.keys() & {"actual_arrival", "actual_departure", "arrival_delay", "departure_delay"}:
        require(table, roles, ["delay"])
        roles["departure_delay"] = roles["delay"]
    unused = {"round", "y", "z", "selected", "delay"}
    if options.public_times_only:
        unused |= {"working_arrival", "working_departure"}
    return Layout(table, "stops", {role: at for role, at in roles.items() if role not in unused})


def _wide_layout(table: Table, roles: dict[str, int], findings: Findings) -> Layout:
    keys: dict[str, int] = {role: roles[role] for role in ("round", "time", "trip", "date") if role in roles}
    if len(keys) > 1:
        # Past the first column, T is a node's name.
        keys = {role: at for role, at in keys.items() if at == 0 or name_key(table.header[at]) != "t"}
    if not keys and name_key(table.header[0]) in ("", "index", "unnamed0", "id", "week", "month", "year"):
        keys = {"round": 0}
    require(table, _with_round(keys), ["round"])
    names = {
        at: name
        for at, name in enumerate(table.header)
        if at not in keys.values() and name_key(name) not in ("", "unnamed0")
    }
    remarks = _text_columns(table, list(names))
    if remarks:
        findings.note(f"Columns of text are not nodes: {some_of([names[at] for at in remarks])}.")
    node_columns = _node_columns(table, {at: name for at, name in names.items() if at not in remarks})
    if not node_columns:
        raise InputError(f"{table.name}: no column of values; a log needs round, node and y, or a column per node")
    return Layout(table, "wide", _with_round(keys), node_columns)


def _text_columns(table: Table, columns: list[int]) -> list[int]:
    """Those that begin with words and no number at all."""
    limits.check_grid(table.name, 1, len(columns) // 3)
    chunk = next(table.chunks(range(len(table.header)), Findings()), None)
    found = []
    for at in columns:
        if chunk and chunk.cells(at).values.dtype == pl.String and "selected" not in name_key(table.header[at]):
            text = plain_text(chunk.cells(at).values.unique()).drop_nulls()
            if len(text) and not text.str.contains(r"^\W*(\d|nan$|inf)").any():
                found.append(at)
    return found


def _node_columns(table: Table, names: dict[int, str]) -> dict[str, dict[str, int]]:
    readings = [
        {at: match for at, name in names.items() if (match := pattern.fullmatch(name))}
        for pattern in (_NODE_THEN_PART, _PART_THEN_NODE)
    ]
    matches = max(readings, key=len)
    parts = {at: (match["node"] or match["inner"], match["part"].lower()) for at, match in matches.items()}
    bare = {at: (name, "y") for at, name in names.items() if at not in parts}
    split_nodes = {node.casefold() for node, _ in parts.values()}
    # "Station Y" among "Station W" and "Station X" is a node, not the y of one.
    if len(parts) < len(bare) or (len(split_nodes) == 1 and bare and "y" not in {p for _, p in parts.values()}):
        parts, bare = {}, {at: (name, "y") for at, name in names.items()}
    elif any(part == "y" for _, part in parts.values()):
        bare = {}
    spelling: dict[str, str] = {}
    columns: dict[str, dict[str, int]] = {}
    for at, (node, part) in sorted((parts | bare).items()):
        found = columns.setdefault(spelling.setdefault(node.casefold(), node), {})
        if found.setdefault(part, at) != at:
            raise InputError(f"{table.name}: two columns are named {names[at]!r}; rename or remove one")
    for node, found in columns.items():
        if "y" not in found:
            raise InputError(f"{table.name}: node {node!r} has no y column; add one named {node + '_y'!r}")
    return columns
