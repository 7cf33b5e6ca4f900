"""The flags that say how to read a log, shared by every command that reads one."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from ssem_jax.errors import InputError

if TYPE_CHECKING:
    from ssem_jax.io.logs import Log


@Parameter(name="*", group="Reading the log", negative=())
@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """How to read a log.

    Args:
        round: What a round is: trip (in a plain log, its own rounds), or a duration such as 30m, 1h or 1d.
        column: ROLE=NAME, the column for a role, such as node=Station. Repeat it for several roles.
        nodes: The nodes to keep, separated by commas.
        layout: long, wide or stops, where the header misleads.
        timing_points: Keep the places that a train only passes.
        public_times_only: Ignore working times, and read a call with no planned arrival as an origin.
        date_order: dmy, mdy or ymd, where the dates do not show it.
        decimal: The decimal mark, where the numbers do not show it.
        timezone: The zone of the local times, such as Europe/Berlin.
        sheet: A workbook's sheet, by name or by number from 1.
        encoding: For text that is not UTF-8, UTF-16 or Windows-1252.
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

    def read(self, paths: Sequence[str | Path]) -> "Log":
        from ssem_jax.io.logs import read_log  # polars is slow to import, and --help does not need it

        if not paths:
            raise InputError("no log was given; name at least one file")
        return read_log(
            list(paths),
            round=self.round,
            columns=self._columns(),
            nodes=None if self.nodes is None else split_names(self.nodes),
            layout=self.layout,
            timing_points=self.timing_points,
            public_times_only=self.public_times_only,
            date_order=self.date_order,
            decimal=self.decimal,
            timezone=self.timezone,
            sheet=self.sheet,
            encoding=self.encoding,
        )

    def _columns(self) -> dict[str, str]:
        columns: dict[str, str] = {}
        for pair in self.column:
            role, _, name = (part.strip() for part in pair.partition("="))
            if not role or not name:
                raise InputError(f"--column {pair!r} is not ROLE=NAME; write, for example, --column node=Station")
            if columns.setdefault(role, name) != name:
                raise InputError(f"--column names two columns for {role!r}; keep one")
        return columns


def split_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]
