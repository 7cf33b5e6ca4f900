"""The flags that say how to read a log, shared by every command that reads one."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from ssem_jax.errors import InputError
from ssem_jax.names import split_names

if TYPE_CHECKING:
    from ssem_jax.io.logs import Log


@Parameter(name="*", group="Reading the log", negative=())
@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """How to read a log.

    Args:
        round: What a round is: trip (in a plain log, its own rounds), or a duration such as 30m, 1h or 1d.
        column: ROLE=NAME, the column for a role, such as node=Station; or ROLE=none. Repeat it for several roles.
        nodes: The nodes to keep, separated by commas. Put a name that holds a comma in double quotes.
        layout: long, wide, stops, spans or decisions, where the header misleads.
        timing_points: Keep the places that a train only passes.
        public_times_only: Ignore working times, and read a call with no planned arrival as an origin.
        date_order: dmy, mdy or ymd, where the dates do not show it.
        decimal: The decimal mark, where the numbers do not show it.
        timezone: The zone of the local times, such as Europe/Berlin.
        sheet: A workbook's sheet, by name or by number from 1.
        encoding: For text that is not Unicode or Windows-1252, such as cp1250.
        unit: The unit of the delays, or of a plain log's values, such as seconds.
        missing: Codes for a value that is not known, with commas between them, in place of 999 and its like; or none.
        clock: hhmm, hhmmss, minutes or seconds, for times of day that are whole numbers.
        metric: Which metrics to read, of a long table or one with several header rows: latency,Average, or all.
    """

    round: str = "trip"
    column: Annotated[tuple[str, ...], Parameter(show_default=False)] = ()
    nodes: str | None = None
    layout: str | None = None
    timing_points: bool = False
    public_times_only: bool = False
    date_order: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    unit: str | None = None
    missing: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    clock: str | None = None
    metric: str | None = None

    def read(self, paths: Sequence[str | Path], *, needs_y: bool = True, whole_network: bool = False) -> "Log":
        from ssem_jax.io.logs import read_log  # polars is slow to import, and --help does not need it

        return read_log(list(paths), needs_y=needs_y, whole_network=whole_network, **self.keywords())

    def keywords(self) -> dict[str, Any]:
        """Those of `read_log`."""
        keywords: dict[str, Any] = asdict(self) | {"columns": self._columns()}
        del keywords["column"]
        lists = {
            name: tuple(split_names(keywords[name]))
            for name in ("nodes", "missing", "metric")
            if keywords[name] is not None
        }
        return keywords | lists

    def _columns(self) -> dict[str, str]:
        columns: dict[str, str] = {}
        for pair in self.column:
            role, _, name = (part.strip() for part in pair.partition("="))
            if not role or not name:
                raise InputError(f"--column {pair!r} is not ROLE=NAME; write, for example, --column node=Station")
            if columns.setdefault(role, name) != name:
                raise InputError(f"--column names two columns for {role!r}; keep one")
        return columns


def node_values(path: Path | None) -> dict[str, float] | None:
    if path is None:
        return None
    from ssem_jax.io.logs import read_node_values

    return read_node_values(path)
