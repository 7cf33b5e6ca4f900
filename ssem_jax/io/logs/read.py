"""The entry point: any log to a Log."""

from collections.abc import Mapping, Sequence
from typing import Any

from ssem_jax.errors import InputError

from .log import Findings, Log
from .options import Options
from .plain import read_plain
from .roles import LOG_ROLES, Vocabulary, find_layout
from .stops import read_stops
from .tables import open_tables


def read_log(
    sources: Any,
    *,
    round: str = "trip",
    columns: Mapping[str, str] | None = None,
    nodes: Sequence[str] | None = None,
    layout: str | None = None,
    timing_points: bool = False,
    public_times_only: bool = False,
    date_order: str | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> Log:
    """Read a path, a pandas or polars frame, or several of them, as one log.

    Args:
        round: "trip" (in a plain log, its own rounds), or a duration such as "30m", "1h" or "1d".
        columns: The column for a role, such as {"node": "Station"}, where its name is not a usual one.
        nodes: The nodes to keep.
        layout: "long", "wide" or "stops", where the header misleads.
        timing_points: Keep the places that a train only passes. They have y and no z.
        public_times_only: Ignore working times, and read a call with no planned arrival as an origin.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        decimal: "." or ",", where the numbers do not show it.
        timezone: The zone of the local times, such as "Europe/Berlin".
        sheet: A workbook's sheet, by name or by number from 1.
        encoding: For text that is not UTF-8, UTF-16 or Windows-1252.

    Raises:
        InputError: For any bad input, with one line that says where it is and what to do.
    """
    if isinstance(nodes, str):
        nodes = nodes.split(",")
    options = Options(
        round=round,
        columns=columns or {},
        nodes=None if nodes is None else tuple(map(str, nodes)),
        layout=layout,
        timing_points=timing_points,
        public_times_only=public_times_only,
        date_order=date_order,
        decimal=decimal,
        timezone=timezone,
        sheet=sheet,
        encoding=encoding,
    )
    vocabulary = Vocabulary(LOG_ROLES, options.columns)
    tables = open_tables(sources, options, vocabulary.is_known)
    findings = Findings()
    layouts = [find_layout(table, vocabulary, options, findings) for table in tables]
    source = tables[0].name + (f" and {len(tables) - 1} more" if len(tables) > 1 else "")
    stops = [layout.table.name for layout in layouts if layout.kind == "stops"]
    plain = [layout.table.name for layout in layouts if layout.kind != "stops"]
    if stops and plain:
        raise InputError(f"{stops[0]} is a stop log, but {plain[0]} is not; read them apart")
    return (read_stops if stops else read_plain)(layouts, source, options, findings)
