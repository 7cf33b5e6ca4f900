"""The entry point: any log to a Log."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ssem_jax.errors import InputError
from ssem_jax.io.logs.decisions.layout import DECISION_ROLES, decision_layout
from ssem_jax.io.logs.decisions.read import read_decisions
from ssem_jax.io.logs.layouts.choose import find_layout, span_layout
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.layouts.roles import LOG_ROLES, SPAN_IDS, SPAN_ROLES, Vocabulary, name_key
from ssem_jax.io.logs.log import Findings, Log
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.plain.read import read_plain
from ssem_jax.io.logs.spans.read import read_spans
from ssem_jax.io.logs.stops.read import read_stops
from ssem_jax.io.logs.tables.sources import open_tables
from ssem_jax.io.logs.tables.table import name_of
from ssem_jax.names import as_names, by_name

_READERS = (
    ("stops", "a stop log", read_stops),
    ("spans", "a log of spans", read_spans),
    ("decisions", "a log of decisions", read_decisions),
)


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
    metric: str | Sequence[str] | None = None,
    whole_network: bool = False,
    needs_y: bool = True,
) -> Log:
    """Read a file, a folder, a pandas or polars frame, or several of them, as one log.

    Args:
        round: "trip" (in a plain log, its own rounds), or a duration such as "30m", "1h" or "1d".
        columns: The column for a role, such as {"node": "Station"}, where its name is not a usual one; or "none".
        nodes: The nodes to keep. A wide table's column of text becomes one if it is named here.
        layout: "long", "wide", "stops", "spans" or "decisions", where the header misleads.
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
        metric: Which metrics to read, of a long table or one with several header rows: "latency,Average", or "all".
        whole_network: Keep rarely served stops, unless the trips run along one line. `analyze` reads files so.
        needs_y: False takes a long log with z alone, which can correct a live agent or fill its gaps.

    Returns:
        The values as arrays of rounds by nodes, with a count of all that was left out.

    Raises:
        InputError: For any bad input, with one line that says where it is and what to do.

    See Also:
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
        metric=None if metric is None else tuple(as_names("metric", metric)),
        whole_network=whole_network,
        needs_y=needs_y,
    )
    findings = Findings()
    return read_layouts(open_layouts(sources, options, findings), options, findings)


def open_layouts(sources: Any, options: Options, findings: Findings) -> list[Layout]:
    either = Vocabulary(DECISION_ROLES | LOG_ROLES | SPAN_ROLES, options.columns)
    usual, of_spans, of_decisions = (either.narrowed(roles) for roles in (LOG_ROLES, SPAN_ROLES, DECISION_ROLES))
    tables = open_tables(sources, options, lambda name: usual.is_known(name) or name_key(name) in SPAN_IDS, findings)
    return [
        decision_layout(table, of_decisions, options)
        or span_layout(table, of_spans, options)
        or find_layout(table, usual, options, findings)
        for table in tables
    ]


def read_layouts(layouts: Sequence[Layout], options: Options, findings: Findings) -> Log:
    source = name_of([layout.table.name for layout in layouts])
    for kind, what, read in _READERS:
        if alike := [layout.table.name for layout in layouts if layout.kind == kind]:
            if others := [layout.table.name for layout in layouts if layout.kind != kind]:
                raise InputError(f"{alike[0]} is {what}, but {others[0]} is not; read them apart")
            return read(layouts, source, options, findings)
    return read_plain(layouts, source, options, findings)
