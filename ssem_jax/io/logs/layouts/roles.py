"""Which column plays which role, by its name."""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from difflib import SequenceMatcher

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.cells.units import without_unit
from ssem_jax.io.logs.tables.table import Table


def _event_names(kinds: str, events: str) -> str:
    pairs = [(kind, event) for kind in kinds.split() for event in events.split()]
    return " ".join(f"{a}{b} {b}{a} {a}{b}time {b}{a}time {b}time{a}" for a, b in pairs)


_PLANNED, _ACTUAL = "planned scheduled sched plan aimed soll", "actual act real observed ist"
_ARRIVAL, _DEPARTURE = "arrival arr ankunft", "departure dep abfahrt"
_NODES = (
    "node nodename nodeid station stationname stopname xmlstationname tpl tiploc stop stopid stationid "
    "location arm bahnhof eva evanr"
)
# Within a role, an earlier name wins.
LOG_ROLES = {
    "round": "round roundid period step t",
    "node": _NODES,
    "second_name": _NODES,
    "y": "y",
    "z": "z",
    "selected": "selected chosen isselected",
    "weight": "weight passengers",
    "trip": "trip tripid triptripid rid trainlinerideid trainlineid journey journeyid rideid run runid "
    "train trainid trainnumber service serviceid tailnum tailnumber",
    "date": "date servicedate operatingday startdate tripstartdate fldate flightdate day datum",
    "time": "timestamp datetime time hour",
    "polled": "polled polledat polltime polltimestamp feedtimestamp headertimestamp requesttimestamp fetchedat "
    "retrievedat scrapedat snapshottime updatedat lastupdated",
    "sequence": "sequence stopsequence seq stopnumber stoporder trainlinestationnum",
    "planned_arrival": f"{_event_names(_PLANNED, _ARRIVAL)} pta crsarrtime",
    "actual_arrival": f"{_event_names(_ACTUAL, _ARRIVAL)} arrat arrivalchangetime arrivalchange",
    "planned_departure": f"{_event_names(_PLANNED, _DEPARTURE)} ptd crsdeptime planned plannedtime scheduled "
    "scheduledtime",
    "actual_departure": f"{_event_names(_ACTUAL, _DEPARTURE)} depat departurechangetime departurechange "
    "actual actualtime",
    "arrival_delay": "arrivaldelay arrdelay delayarrival arrivaltimedelta",
    "departure_delay": "departuredelay depdelay delaydeparture departuretimedelta",
    "delay": "delay",
    "planned_pass": "plannedpass wtp",
    "actual_pass": "actualpass passat",
    "working_arrival": "workingarrival wta",
    "working_departure": "workingdeparture wtd",
    "cancelled": "cancelled canceled iscanceled iscancelled stopcanceled stopcancelled skipped",
    "arrival_cancelled": "arrivalcancelled arrivalcanceled arrivaliscanceled",
    "departure_cancelled": "departurecancelled departurecanceled departureiscanceled",
    "cancellation_reason": "cancellationreason crcode",
    "status": "stopschedulerelationship stoptimeschedulerelationship schedulerelationship stopstatus status",
    "trip_status": "tripschedulerelationship tripstatus",
    "arrival_status": "arrivalstatus",
    "departure_status": "departurestatus",
    "stop_key": "id",
    "metric": "",  # its usual names count only beside a column of services
    # And those of these only in some stop logs.
    **dict.fromkeys(("destination", "year", "month", "start_time", "arrival_time", "departure_time"), ""),
}
SPAN_ROLES = {
    "trace": "traceid trace",
    "span": "spanid span id",
    "parent": "parentspanid parentid parentspan parent",
    "node": "servicename service processservicename podname pod k8spodname node",
    "start": "starttimeunixnano startns starttime start starttimestamp startedat timestamp",
    "end": "endtimeunixnano endns endtime end endtimestamp endedat",
    "duration": "duration durationns durationnano durationnanos elapsed latency",
    "kind": "spankind kind",
    "namespace": "servicenamespace namespace",
    "peer": "servicepeername peerservice",
    "peer_namespace": "servicepeernamespace",
    "status": "otelstatuscode spanstatuscode statuscode spanstatus status error iserror haserror failed errortype "
    "httpresponsestatuscode httpstatuscode httpstatus rpcgrpcstatuscode grpcstatuscode grpcstatus",
}
SPAN_IDS = ("traceid", "spanid", "parentid", "parentspanid")
# The path of a field, which a flattened GTFS Realtime feed keeps in its names.
_FEED_PATH = re.compile(r"^(entity)?(tripupdate)?(stoptimeupdate)?(?=.)")
_SHORTEST_MISSPELT = 5


def name_key(name: str) -> str:
    """A column's name with no case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def role_key(name: str) -> str:
    return _FEED_PATH.sub("", name_key(without_unit(name)))


def is_nearly(key: str, name: str) -> bool:
    """One letter is wrong, or two are swapped, missing or surplus."""
    if len(name) < _SHORTEST_MISSPELT or key[:1] != name[0] or key == name:
        return False
    shared = sum(block.size for block in SequenceMatcher(None, key, name).get_matching_blocks())
    return len(key) + len(name) - 2 * shared <= 2


class Vocabulary:
    """The usual names of each role, and those that the user gave. A role that is given as `none` has no column."""

    def __init__(self, usual: Mapping[str, str], given: Mapping[str, str]) -> None:
        self.usual = {role: list(dict.fromkeys(names.split())) for role, names in usual.items()}
        by_key = {name_key(role): role for role in usual}
        for role in given:
            if name_key(role) not in by_key:
                raise InputError(f"--column: no role {role!r}; write ROLE=NAME with one of {', '.join(usual)}")
        self.given = {by_key[name_key(role)]: str(name) for role, name in given.items()}
        self.known = {name for names in self.usual.values() for name in names}
        self.known |= set(map(name_key, self.given.values())) - {"none"}

    def narrowed(self, usual: Mapping[str, str]) -> "Vocabulary":
        return Vocabulary(usual, {role: name for role, name in self.given.items() if role in usual})

    def is_known(self, name: str) -> bool:
        return name_key(name) in self.known or role_key(name) in self.known

    def match(self, table: Table) -> dict[str, int]:
        keys = [name_key(name) for name in table.header]
        roles = {}
        for role, name in self.given.items():
            if name in table.header:
                roles[role] = table.header.index(name)
            elif name_key(name) in keys:
                roles[role] = keys.index(name_key(name))
            elif name_key(name) != "none":
                raise InputError(
                    f"{table.name}: no column {name!r} for --column {role}; it has {some_of(table.header)}"
                )
        free = [role_key(name) if at not in roles.values() else "" for at, name in enumerate(table.header)]
        for role, names in self.usual.items():
            found = next((name for name in names if name in free), None)
            if role not in self.given and found:
                if free.count(found) > 1 and role not in ("second_name", "status"):
                    name = table.header[free.index(found)]
                    raise InputError(f"{table.name}: two columns are named {name!r}; rename or remove one")
                roles[role] = free.index(found)
                free[roles[role]] = ""
        return roles

    def refuse_misspelt(self, table: Table, roles: Mapping[str, int], optional: Iterable[str]) -> None:
        """Without its column, each `optional` role would change the result without a word."""
        spare = [name for at, name in enumerate(table.header) if at not in roles.values()]
        for role in (role for role in optional if role not in roles and role not in self.given):
            for name in spare:
                if not self.is_known(name) and any(is_nearly(role_key(name), usual) for usual in self.usual[role]):
                    raise InputError(
                        f"{table.name}: column {name!r} is nearly named {role!r}; use it with "
                        f"--column {shlex.quote(f'{role}={name}')}, or pass it over with --column {role}=none"
                    )


def require(table: Table, roles: Mapping[str, int], needed: Sequence[str], advice: str = "") -> None:
    for role in needed:
        if role not in roles:
            fix = f"name it with --column {role}=NAME" if table.has_flags else f"name a column {role}"
            raise InputError(f"{table.name}: no {role} column among {some_of(table.header)}; {fix}{advice}")
