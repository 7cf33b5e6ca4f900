"""How a log is read, in words and tables."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Log, remarks
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.stops.cells import DELAY_ROLES, delay_unit
from ssem_jax.names import visible

_KINDS = {
    "long": "long: a row for each round and node",
    "wide": "wide: a row for each round, and columns for each node",
    "stops": "stops: a row for each stop of a trip",
    "legs": "stops: a row for each leg of a trip, from its node to its destination",
    "spans": "spans: a row for each span of a trace",
    "decisions": "decisions: a row for each decision, with its actions and its reward",
}
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MOST_COLUMNS, _MOST_NODES, _WIDTH = 60, 50, 100


def describe_layouts(layouts: Sequence[Layout], options: Options) -> Iterator[str]:
    """Files that are read alike are described once."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for layout in layouts:
        alike.setdefault(tuple(_describe_layout(layout, options)), []).append(layout.table.name)
    for lines, names in alike.items():
        yield names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
        yield from lines
        yield ""


def _describe_layout(layout: Layout, options: Options) -> Iterator[str]:
    table = layout.table
    sources = {"Deutsche Bahn": layout.is_german, "Darwin": layout.is_british, "GTFS Realtime": layout.is_gtfs_realtime}
    known = [name for name, matches in sources.items() if matches and layout.kind == "stops"]
    kind = "legs" if layout.kind == "stops" and "destination" in layout.roles else layout.kind
    yield f"Layout: {_KINDS[kind]}" + "".join(f" ({name})" for name in known)
    if table.separator is not None:
        yield f"Text: {table.encoding}, with {_SEPARATORS[table.separator]}; values start in row {table.first_row}"
    if timezone := layout.timezone(options.timezone):
        yield f"Time zone: {timezone}"
    roles: list[list[str]] = [[] for _ in table.header]
    for role, at in layout.roles.items():
        roles[at].append(f"{role}, in {delay_unit(layout, role, options)}" if role in DELAY_ROLES else role)
    for at in layout.text_columns.values():
        roles[at].append("text")
    for node, group in (layout.node_columns | layout.metric_columns).items():
        for role, at in group.items():
            roles[at].append(f"{role} of {node}")
    rows = [[name, " and ".join(own) or "not used"] for name, own in zip(table.header, roles, strict=True)]
    yield from _aligned([["Column", "Role"], *rows[:_MOST_COLUMNS]], numbers=False)
    if len(rows) > _MOST_COLUMNS:
        yield f"  and {len(rows) - _MOST_COLUMNS:,} more columns"


def describe_log(log: Log, rounds: int) -> Iterator[str]:
    yield f"Unit: {log.unit or 'not stated'}"
    yield f"Nodes ({len(log.nodes):,}{', in running order' * bool(log.order)}): {some_of(log.nodes, _MOST_NODES)}"
    yield f"Rounds ({len(log.rounds):,}): {log.rounds[0]}" + f" to {log.rounds[-1]}" * (len(log.rounds) > 1)
    grids = {"y": log.y, "z": log.z, "selected": log.selected.astype(float) if log.has_selected else None}
    for name, values in grids.items():
        if values is not None:
            yield ""
            yield from _grid(log, name, values, rounds)
    if log.z is None:
        yield "\nThere is no z."
    yield ""
    if not log.left_out:
        yield "Nothing was left out."
    yield from remarks(log.left_out, log.notes)


def _grid(log: Log, name: str, values: Float[np.ndarray, "rounds nodes"], rounds: int) -> Iterator[str]:
    across = max(int((np.cumsum([max(len(node), 8) + 2 for node in log.nodes]) <= _WIDTH).sum()), 1)
    values = values[:, :across]
    named = [*zip(log.rounds[:rounds], values, strict=False)]
    if name != "selected":
        named += [("(least)", np.fmin.reduce(values)), ("(most)", np.fmax.reduce(values))]
        named.append(("(missing)", np.isnan(values).sum(0)))
    rows = [[label, *("-" if np.isnan(value) else f"{value:.6g}" for value in row)] for label, row in named]
    yield from _aligned([[name, *log.nodes[:across]], *rows], numbers=True)
    if len(log.nodes) > across:
        yield f"  and {len(log.nodes) - across:,} more nodes; --nodes shows others"


def _aligned(rows: Sequence[Sequence[str]], *, numbers: bool) -> Iterator[str]:
    rows = [[visible(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.rjust(widths[at]) if numbers and at else cell.ljust(widths[at]) for at, cell in enumerate(row))
        yield "  " + "  ".join(cells).rstrip()
