"""The entry point: any log to a Log."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ssem_jax.errors import InputError
from ssem_jax.names import as_names, by_name

from .layout import Layout
from .layouts import find_layout
from .log import Findings, Log
from .options import Options
from .plain import read_plain
from .roles import LOG_ROLES, Vocabulary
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
    unit: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    clock: str | None = None,
    needs_y: bool = True,
) -> Log:
    """Read a path, a pandas or polars frame, or several of them, as one log.

    Args:
        round: "trip" (in a plain log, its own rounds), or a duration such as "30m", "1h" or "1d".
        columns: The column for a role, such as {"node": "Station"}, where its name is not a usual one; or "none".
        nodes: The nodes to keep.
        layout: "long", "wide" or "stops", where the header misleads.
        timing_points: Keep the places that a train only passes. They have y and no z.
        public_times_only: Ignore working times, and read a call with no planned arrival as an origin.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        decimal: "." or ",", where the numbers do not show it.
        timezone: The zone of the local times, such as "Europe/Berlin".
        sheet: A workbook's sheet, by name or by number from 1.
        encoding: For text that is not Unicode or Windows-1252.
        unit: The unit of the delays, or of a plain log's values, such as "seconds".
        missing: The codes for a value that is not known, in place of 999 and its like; or "none".
        clock: "hhmm", "hhmmss", "minutes" or "seconds", for times of day that are whole numbers.
        needs_y: False takes a long log with z alone, which can correct a live agent or fill its gaps.

    Returns:
        The values as arrays of rounds by nodes, with a count of all that was left out.

    Raises:
        InputError: For any bad input, with one line that says where it is and what to do.

    References:
        [Logs](logs.md) has the layouts, and the treatment of each fault.
    """
    options = Options(
        round=round,
        columns=by_name("columns", columns),
        nodes=None if nodes is None else tuple(as_names("nodes", nodes)),
        layout=layout,
        timing_points=timing_points,
        public_times_only=public_times_only,
        date_order=date_order,
        decimal=decimal,
        timezone=timezone,
        sheet=sheet,
        encoding=encoding,
        unit=unit,
        missing=None if missing is None else tuple(as_names("missing", np.ravel(missing))),
        clock=clock,
        needs_y=needs_y,
    )
    findings = Findings()
    return read_layouts(open_layouts(sources, options, findings), options, findings)


def open_layouts(sources: Any, options: Options, findings: Findings) -> list[Layout]:
    vocabulary = Vocabulary(LOG_ROLES, options.columns)
    tables = open_tables(sources, options, vocabulary.is_known)
    return [find_layout(table, vocabulary, options, findings) for table in tables]


def read_layouts(layouts: Sequence[Layout], options: Options, findings: Findings) -> Log:
    source = layouts[0].table.name + (f" and {len(layouts) - 1} more" if len(layouts) > 1 else "")
    stops = [layout.table.name for layout in layouts if layout.kind == "stops"]
    plain = [layout.table.name for layout in layouts if layout.kind != "stops"]
    if stops and plain:
        raise InputError(f"{stops[0]} is a stop log, but {plain[0]} is not; read them apart")
    return (read_stops if stops else read_plain)(layouts, source, options, findings)
