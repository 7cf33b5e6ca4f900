"""What the first rows of a table show of columns whose names say nothing."""

import re
from collections.abc import Mapping
from functools import cached_property

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import plain_text, some_of
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.plain.categories import is_flag
from ssem_jax.io.logs.tables.table import Table

_NUMBER = r"^\W*(\d|nan$|inf(inity)?$)"
_CLOCK = r"(?i)(^|[ t])\d\d?:[0-5]\d(:\d\d\S*)?( ?[ap]m)?$"
_UNIX_TIME = r"^1\d{9}(\d{3})?(\.0)?$"
_MOMENT = r"^\d{4}-\d\d-\d\d|^\d\d?[-/.]\d\d?[-/.]\d{4}|\d:\d\d|^1\d{9}(\d{3})?$"


class FirstRows:
    def __init__(self, table: Table) -> None:
        self.table = table

    @cached_property
    def frame(self) -> pl.DataFrame:
        columns = range(len(self.table.header))
        chunk = next(self.table.chunks(columns, Findings()), None)
        return pl.DataFrame(schema=dict.fromkeys(map(str, columns), pl.String)) if chunk is None else chunk.frame

    def is_text(self, column: int) -> bool:
        """It begins with words and no number at all."""
        values = self.frame[str(column)]
        if values.dtype != pl.String or (len(values) and re.match(_NUMBER, values[0] or "")):  # quick, for wide tables
            return False
        text = plain_text(values.unique()).drop_nulls()
        return len(text) > 0 and not text.str.contains(_NUMBER).any()

    def is_flag(self, column: int) -> bool:
        """It begins with True and False, or such words."""
        return self.is_text(column) and is_flag(plain_text(self.frame[str(column)].unique()))

    def is_clock(self, column: int) -> bool:
        """It begins with a time of day, with or without its date."""
        values = self.frame[str(column)]
        if values.dtype != pl.String:
            return values.dtype in (pl.Datetime, pl.Time)
        return values.count() > 0 and bool(re.search(_CLOCK, values.drop_nulls()[0]))

    def is_day_of_month(self, column: int) -> bool:
        return self.frame[str(column)].cast(pl.String).str.contains(r"^[0-3]?\d(\.0)?$").all()

    def has_unix_times(self, column: int) -> bool:
        return self.frame[str(column)].cast(pl.String).str.contains(_UNIX_TIME).any()

    def is_unset(self, column: int) -> bool:
        """It begins with nothing but blanks and zeros."""
        return plain_text(self.frame[str(column)].unique()).drop_nulls().is_in(["0", "0.0", "nan"]).all()

    def round_column(self) -> int | None:
        """A column of times; or the first, if it counts the rows or names each."""
        for column in range(len(self.table.header)):
            values = self.frame[str(column)].drop_nulls().head(100)
            could_be_time = values.dtype in (pl.String, pl.Date, pl.Datetime, pl.Time) or values.dtype.is_integer()
            if len(values) and could_be_time and values.cast(pl.String).str.contains(_MOMENT).all():
                return column
        first = self.frame["0"]
        if self.is_text(0):
            return 0 if first.n_unique() == len(first) and not first.has_nulls() else None
        if len(self.table.header) == 1 or not (first.dtype == pl.String or first.dtype.is_numeric()):
            return None
        numbers = first.cast(pl.Float64, strict=False)
        steps = numbers.unique(maintain_order=True).diff().drop_nulls()
        counts_up = len(steps) > 1 and (steps == 1).all() and numbers.is_sorted() and not numbers.has_nulls()
        return 0 if counts_up else None

    def node_column(self, keys: Mapping[str, int], columns: list[int], metric: int | None = None) -> int | None:
        """The column that names each row's node, if the table is long. `keys` tell the rounds apart."""
        keys = dict(keys)
        if "trip" in keys and keys.keys() & {"round", "time"}:  # a service is a node as often as a trip
            columns = [keys.pop("trip"), *columns]
        elif "trip" in keys and "date" in keys and len(columns) == 1:
            return keys["trip"]
        if len(keys) > 1:
            keys.pop("polled", None)
        rounds, rows = [str(at) for at in keys.values()], self.frame.drop("row", strict=False)
        rows = rows.unique() if rounds else rows
        words = [at for at in columns if self.is_text(at) and rows[str(at)].drop_nulls().n_unique() > 1]
        numbers = [at for at in columns if not self.is_text(at)]
        if not numbers:
            return None
        if metric in words and rounds and len(numbers) == 1:
            # A service and a metric together tell a round's rows apart.
            services = [at for at in columns if at != metric and self.is_text(at)]
            apart = [at for at in services if rows.select(*rounds, str(metric), str(at)).n_unique() == rows.height]
            if apart and rows.select(*rounds, str(metric)).n_unique() < rows.height:
                return apart[0]
        if not rounds or 3 * rows.select(rounds).n_unique() > 2 * rows.height:  # rounds hardly repeat
            filled = [at for at in words if not rows[str(at)].has_nulls() and not self.is_flag(at)]
            repeats = len(filled) == 1 and 2 * rows[str(filled[0])].n_unique() <= rows.height
            return filled[0] if len(numbers) == 1 and repeats else None
        ids = [at for at in numbers if len(numbers) == 2 and 2 * rows[str(at)].n_unique() <= rows.height]
        for column in words or ids:
            if rows.select(*rounds, str(column)).n_unique() == rows.height:
                return column
        if len(words) > 1 and len(numbers) == 1:
            raise InputError(
                f"{self.table.name}: rounds repeat, and the node could be in any of "
                f"{some_of([self.table.header[at] for at in words])}; name it with --column node=NAME"
            )
        return words[0] if words and len(numbers) == 1 else None
