"""The rows of a long or a wide table, each reduced to a round, a node and its values."""

from collections.abc import Iterator, Sequence

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.cells.clock_numbers import ClockReader
from ssem_jax.io.logs.cells.column import Cells
from ssem_jax.io.logs.cells.dates import DateReader
from ssem_jax.io.logs.cells.labels import read_labels
from ssem_jax.io.logs.cells.numbers import NumberReader, read_flags
from ssem_jax.io.logs.cells.units import Unit, unit_in
from ssem_jax.io.logs.cells.unknowns import read_status, unknown_times
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.stops.polls import poll_times
from ssem_jax.io.logs.tables.table import Chunk
from ssem_jax.names import spelled_as_known

VALUES = ("y", "z", "selected", "weight")


def read_plain_rows(layouts: Sequence[Layout], unit: Unit, options: Options, findings: Findings) -> list[pl.DataFrame]:
    parts = []
    for number, layout in enumerate(layouts):
        if ("round" in layout.roles) != ("round" in layouts[0].roles):
            raise InputError(f"of {layouts[0].table.name} and {layout.table.name}, only one has rounds; add them")
        parts += [rows.with_columns(file=pl.lit(number, pl.UInt32)) for rows in _rows(layout, unit, options, findings)]
    return parts


def _groups(layout: Layout, options: Options) -> dict[str, dict[str, int]]:
    """The columns of each node. A long table has one group for all, or one for each metric."""
    if layout.kind == "long":
        return layout.metric_columns or {"": {role: layout.roles[role] for role in VALUES if role in layout.roles}}
    wanted = spelled_as_known(options.nodes or (), layout.node_columns)
    return {node: group for node, group in layout.node_columns.items() if node in wanted} or layout.node_columns


def _rows(layout: Layout, unit: Unit, options: Options, findings: Findings) -> Iterator[pl.DataFrame]:
    table, roles, groups = layout.table, layout.roles, _groups(layout, options)
    limits.check_grid(table.name, 1, len(groups))
    limits.check_rows(table.name, table.height * len(groups))
    numeric = [at for group in groups.values() for role, at in group.items() if role != "selected"]
    numbers = NumberReader(table, numeric, options, findings)
    polls = DateReader.of_columns(options.date_order, [(table, [roles["polled"]] if "polled" in roles else [])])
    clock = ClockReader(options.clock, lambda: table.values([roles["round"]]))
    for chunk in table.chunks([*roles.values(), *(at for group in groups.values() for at in group.values())], findings):
        if layout.is_named("round", "time", "timestamp", "date", "day"):
            (untimed,) = unknown_times(chunk.cells(roles["round"]).values)
            findings.count("rows whose time is a code for unknown, such as a Unix time of 0", untimed.sum())
            chunk = Chunk(table, chunk.frame.filter(~untimed))
        keys = _keys(chunk, layout, clock, polls)
        void = pl.repeat(False, keys.height, eager=True)
        if "status" in roles:
            cancelled, no_data = read_status(chunk.cells(roles["status"]))
            void = cancelled | no_data
            findings.count("rows whose status is cancelled, skipped or no data", void.sum())
        for name, group in groups.items():
            values = {}
            for role, at in group.items():
                cells = chunk.cells(at)
                if role == "selected":
                    values[role] = read_flags(cells)
                elif role == "weight":
                    values[role] = numbers(cells)
                    cells.refuse(values[role] < 0, "is a negative weight; correct it")
                else:
                    is_alone = layout.kind == "long" and len(groups) == 1
                    stated = unit_in(table.header[at]) if is_alone and not options.unit else None
                    values |= numbers.with_suspects(role, cells.without(void), unit, stated)
            named = {"metric" if layout.metric_columns else "node": pl.lit(name, pl.Categorical)} if name else {}
            yield keys.with_columns(**named, **values)


def _keys(chunk: Chunk, layout: Layout, clock: ClockReader, polls: DateReader) -> pl.DataFrame:
    roles, keys = layout.roles, {"row": chunk.frame["row"]}
    if "round" in roles:
        keys["round"] = _round_labels(chunk, layout, clock)
    if "second_name" in roles:
        keys |= {role: read_labels(chunk.cells(roles[role])) for role in ("node", "second_name")}
        _require(chunk.cells(roles["node"]), keys["node"].is_null() & keys["second_name"].is_null(), "node")
    elif "node" in roles:
        keys["node"] = _required_labels(chunk.cells(roles["node"]), "node")
    if "metric" in roles:
        keys["metric"] = read_labels(chunk.cells(roles["metric"])).fill_null("value")
    if "polled" in roles:
        keys["polled"] = poll_times(chunk.cells(roles["polled"]), polls)
    return pl.DataFrame(keys)


def _require(cells: Cells, empty: pl.Series, role: str) -> None:
    cells.refuse(empty, f"is empty, but every row needs a {role}; fill it in or remove the row")


def _required_labels(cells: Cells, role: str) -> pl.Series:
    labels = read_labels(cells)
    _require(cells, labels.is_null(), role)
    return labels


def _round_labels(chunk: Chunk, layout: Layout, clock: ClockReader) -> pl.Series:
    cells, is_dated = chunk.cells(layout.roles["round"]), "date" in layout.roles
    if clock.given or (is_dated and layout.is_named("round", "time") and clock.passes_the_hours):
        cells = clock(cells)
    labels = _required_labels(cells, "round")
    if not is_dated:
        return labels
    # A date column completes a time of day, an hour, or a trip's name that comes back each day.
    day = _required_labels(chunk.cells(layout.roles["date"]), "date").cast(pl.String)
    day = day.str.replace(r"[ T]00:00(:00(\.0+)?)?$", "")
    text = labels.cast(pl.String).str.replace(r"^1899-12-3[01] ", "")
    text = text.str.replace(r"^([01]?\d|2[0-3])(?:[.,]0)?$", "${1}:00")
    return text.zip_with(text.str.contains(r"\d[ T]\d\d?:\d\d"), day + " " + text).cast(pl.Categorical)
