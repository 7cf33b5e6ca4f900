"""A table, with what each of its columns means."""

from dataclasses import dataclass, field

from ssem_jax.io.logs.layouts.roles import name_key, role_key
from ssem_jax.io.logs.tables.table import Table


@dataclass(frozen=True)
class Layout:
    """`kind` is long, wide, stops or spans. A plain log with no `round` among its roles has a round per row."""

    table: Table
    kind: str
    roles: dict[str, int]
    # For a wide table: node, then y, z or selected, then the column.
    node_columns: dict[str, dict[str, int]] = field(default_factory=dict)
    text_columns: dict[str, int] = field(default_factory=dict)
    # For a long table with a column for each metric: the metric, then y, then the column.
    metric_columns: dict[str, dict[str, int]] = field(default_factory=dict)
    is_gtfs_realtime: bool = False

    def header(self, role: str) -> str:
        return self.table.header[self.roles[role]]

    def is_named(self, role: str, *endings: str) -> bool:
        return role in self.roles and name_key(self.header(role)).endswith(endings)

    @property
    def is_planned(self) -> bool:
        return any(role.startswith("planned") for role in self.roles)

    @property
    def is_german(self) -> bool:
        return any(self.is_named(f"actual_{event}", "change", "changetime") for event in ("arrival", "departure"))

    @property
    def is_british(self) -> bool:
        return self.is_named("trip", "rid") and self.is_named("node", "tpl")

    @property
    def has_gtfs_names(self) -> bool:
        keys = set(map(role_key, self.table.header))
        return self.is_named("trip", "tripid") and bool(keys & {"stopid", "stopsequence"})

    @property
    def has_predictions(self) -> bool:
        return bool(self.roles.keys() & {"arrival_time", "departure_time"})

    @property
    def has_start_day(self) -> bool:
        """Its trips are told apart by their `date`, whatever the day of a row's own time."""
        return self.is_gtfs_realtime or bool(self.roles.keys() & {"time", "destination"})

    def timezone(self, given: str | None) -> str | None:
        return given or ("Europe/Berlin" if self.is_german else "Europe/London" if self.is_british else None)
