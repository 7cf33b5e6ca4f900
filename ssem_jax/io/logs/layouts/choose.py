"""Which layout a table has: by its header and, where that does not say, by its first rows."""

from collections.abc import Mapping

from ssem_jax.errors import InputError
from ssem_jax.io.logs.layouts.first_rows import FirstRows
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.layouts.roles import Vocabulary, name_key, require, role_key
from ssem_jax.io.logs.layouts.stops import FEED_TIMES, stop_layout, unknown_stop_log
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.plain.header_metrics import metric_columns
from ssem_jax.io.logs.plain.long_metrics import metric_column, metrics_among
from ssem_jax.io.logs.plain.wide import node_columns
from ssem_jax.io.logs.tables.table import Table

_ROUND_ROLES = ("round", "time", "trip", "date", "polled")
_LONG_ROLES = (*_ROUND_ROLES, "node", "second_name", "y", "z", "selected", "weight", "status", "metric")
_INDEX_NAMES = ("", "index", "unnamed0", "id", "week", "month", "year")


def span_layout(table: Table, vocabulary: Vocabulary, options: Options) -> Layout | None:
    """`None` unless it is a table of spans."""
    keys = set(map(name_key, table.header))
    has_ids = sum(bool(keys & set(vocabulary.usual[role])) for role in ("trace", "span", "parent")) == 3
    is_named = has_ids or keys >= {"traceid", "spanid"} or vocabulary.given.keys() - {"node", "status"}
    is_plain = "y" in keys or len(options.columns) > len(vocabulary.given)  # the ids only ride along
    if options.layout != "spans" and (options.layout or is_plain or not is_named):
        return None
    roles = vocabulary.match(table)
    require(table, roles, ["trace", "span", "parent", "node", "start", "duration" if "duration" in roles else "end"])
    if "end" in roles:
        roles.pop("duration", None)
    return Layout(table, "spans", roles)


def find_layout(table: Table, vocabulary: Vocabulary, options: Options, findings: Findings) -> Layout:
    if table.levels and (options.metric or not table.typed):
        first = FirstRows(table)
        keys = {} if any(level[0] and level[0] in level[1:] for level in table.levels) else {"round": 0}
        if table.typed:
            keys = _wide_keys(first, vocabulary.match(table), vocabulary, findings)
        values = [at for at in range(len(table.header)) if at not in keys.values() and not first.is_text(at)]
        return Layout(table, "wide", _with_round(keys), metric_columns(table, values, options.metric))
    if table.has_made_up_header:
        findings.note("There is no header, so the columns were named 1, 2, 3 and so on.")
    layout = _one_header_layout(table, vocabulary, options, findings)
    if options.metric and not layout.metric_columns and "metric" not in layout.roles:
        raise InputError(
            f"{table.name}: --metric picks among a long table's metrics or several header rows, and this table has "
            "one; drop it, or name the column of metrics with --column metric=NAME"
        )
    return layout


def _one_header_layout(table: Table, vocabulary: Vocabulary, options: Options, findings: Findings) -> Layout:
    roles = vocabulary.match(table)
    kind = options.layout or _kind(table, roles)
    if kind == "stops":
        return stop_layout(table, roles, vocabulary, options)
    first = FirstRows(table)
    if not (options.layout or options.nodes or options.metric) and _has_unknown_times(first, roles):
        raise unknown_stop_log(table, roles, "; for a log of another kind, give --layout long or wide")
    if "metric" not in vocabulary.given and (metric := metric_column(first, roles)) is not None:
        roles["metric"] = metric
    if kind == "wide":
        keys = _wide_keys(first, roles, vocabulary, findings)
        values = [at for at, name in enumerate(table.header) if name_key(name) not in ("", "unnamed0")]
        spare = [at for at in values if at not in keys.values()]
        node = None if options.layout else first.node_column(keys, spare, roles.get("metric"))
        if node is None:
            if "round" not in vocabulary.given and any(first.is_text(at) and not first.is_flag(at) for at in values):
                advice = ", or give --column round=none if each row is a round, or --layout stops if it is a stop"
                require(table, _with_round(keys), ["round"], advice)
            return _wide_layout(first, keys, spare, findings)
        findings.note(f"Column {table.header[node]!r} was read as the node (--layout wide reads a node per column).")
        roles = {role: at for role, at in (roles | keys).items() if at != node} | {"node": node}
    return _long_layout(first, roles, vocabulary, options, findings)


def _kind(table: Table, roles: Mapping[str, int]) -> str:
    if "y" in roles and "node" in roles:
        return "long"
    if any(role.endswith(("_arrival", "_departure", "_delay")) for role in roles):
        return "stops"
    if "delay" in roles and "trip" in roles:
        return "stops"
    keys = set(map(role_key, table.header))
    if keys >= {"tripid", "stopid"} and keys & {*FEED_TIMES} and "value" not in keys:
        return "stops"
    return "long" if roles.keys() & {"node", "y", "z", "delay"} else "wide"


def _has_unknown_times(first: FirstRows, roles: Mapping[str, int]) -> bool:
    """Two columns of times that no role explains, and no column that is named as the value."""
    header = first.table.header
    if roles.keys() & {"y", "z", "delay"} or "value" in map(name_key, header):
        return False
    return sum(first.is_clock(at) for at in range(len(header)) if at not in roles.values()) > 1


def _with_round(roles: dict[str, int]) -> dict[str, int]:
    """Let a time, a trip or a date stand for the round. A date is kept only to complete one of those."""
    stand_in = next((role for role in _ROUND_ROLES if role in roles), None)
    kept = {role: at for role, at in roles.items() if role not in ("time", "trip", stand_in)}
    if stand_in == "round":
        kept.pop("date", None)
    return kept if stand_in is None else {**kept, "round": roles[stand_in]}


def _long_layout(
    first: FirstRows, roles: dict[str, int], vocabulary: Vocabulary, options: Options, findings: Findings
) -> Layout:
    table = first.table
    if options.round_seconds and roles.keys() & {"time", "date"}:
        roles.pop("round", None)
    if "y" not in roles and "delay" in roles:
        roles["y"] = roles["delay"]
    roles = {role: roles[role] for role in _LONG_ROLES if role in roles}
    vocabulary.refuse_misspelt(table, roles, ["selected", "weight"])
    spare = [at for at in range(len(table.header)) if at not in roles.values()]
    if "y" not in roles and "node" in roles and (roles.keys() & _ROUND_ROLES or len(spare) == 1):
        numbers = [at for at in spare if not first.is_text(at)]
        named = [at for at in numbers if name_key(table.header[at]) == "value"]
        if len(named or numbers) == 1 and ("metric" in roles or not options.metric):
            roles["y"] = (named or numbers)[0]
            spare.remove(roles["y"])
            findings.note(f"Column {table.header[roles['y']]!r} was read as y.")
        elif not roles.keys() & {"z", "selected", "weight", "metric"} and (
            metrics := metrics_among(first, numbers, options.metric)
        ):
            return Layout(table, "long", _with_round(roles), metric_columns=metrics)
    if "node" not in roles or ("y" not in roles and (options.needs_y or "z" not in roles or spare)):
        could_be_wide = "node" not in roles or not first.is_text(roles["node"])
        advice = ", or give --layout wide for a column per node" * could_be_wide
        could_be_metrics = not could_be_wide and "z" not in roles and sum(not first.is_text(at) for at in spare) > 1
        advice += ", or give --metric all to read every column" * could_be_metrics
        if {"trip", "node"} <= roles.keys() and "z" not in roles and not options.layout:
            raise unknown_stop_log(table, roles, f"; for a log of another kind, give --layout long{advice}")
        require(table, roles, ["node", "y"], advice)
    roles = _with_round(roles)
    if spare and "round" not in vocabulary.given:
        require(table, roles, ["round"], ", or give --column round=none if each node's rows are its rounds in order")
    return Layout(table, "long", roles)


def _wide_keys(first: FirstRows, roles: dict[str, int], vocabulary: Vocabulary, findings: Findings) -> dict[str, int]:
    """The columns that say which round a row is."""
    header = first.table.header
    keys = {role: roles[role] for role in _ROUND_ROLES if role in roles}
    if len(keys) > 1:
        # Past the first column, T is a node's name.
        keys = {role: at for role, at in keys.items() if at == 0 or name_key(header[at]) != "t"}
    if keys or "round" in vocabulary.given:
        return keys
    if name_key(header[0]) in _INDEX_NAMES:
        return {"round": 0}
    column = first.round_column()
    if column is None:
        vocabulary.refuse_misspelt(first.table, roles, ["round"])
        return {}
    findings.note(f"Column {header[column]!r} was read as the round (--column round=none makes each row one).")
    return {"round": column}


def _wide_layout(first: FirstRows, keys: dict[str, int], columns: list[int], findings: Findings) -> Layout:
    table = first.table
    texts = [at for at in columns if first.is_text(at) and "selected" not in name_key(table.header[at])]
    nodes = node_columns(table, {at: table.header[at] for at in columns if at not in texts}, findings)
    if not nodes:
        raise InputError(f"{table.name}: no column of values; a log needs round, node and y, or a column per node")
    return Layout(table, "wide", _with_round(keys), nodes, {table.header[at]: at for at in texts})
