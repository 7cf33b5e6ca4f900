"""A column of cells that knows where it came from, so that a refusal can point at one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.names import quoted

MISSING_WORDS = [
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "null",
    "none",
    "nat",
    "\\n",
    "-",
    "--",
    "\u2013",
    "\u2014",
]


@dataclass(frozen=True)
class Cells:
    values: pl.Series
    place: Callable[[int], str]

    def refuse(self, bad: pl.Series, problem: str) -> None:
        """Raise for the first cell that is marked bad, if there is one."""
        if bad.any():
            index = int(bad.arg_true()[0])
            shown = "" if self.values[index] is None else str(self.values[index])[:60]
            raise InputError(f"{self.place(index)}: {shown!r} {problem}")

    def without(self, gone: pl.Series) -> "Cells":
        if not gone.any():
            return self
        return Cells(pl.select(pl.when(~gone).then(self.values)).to_series(), self.place)

    def distinct(self) -> "Cells":
        """Each value once, to parse it once."""
        first = self.values.arg_unique()
        return Cells(self.values.gather(first), lambda index: self.place(first[index]))

    def spread(self, distinct: "Cells", parsed: pl.DataFrame) -> pl.DataFrame:
        """Give each cell the row that was parsed from its value."""
        lookup = parsed.with_columns(_value=distinct.values)
        cells = self.values.to_frame("_value")
        return cells.join(lookup, on="_value", how="left", maintain_order="left").drop("_value")


def as_text(values: pl.Series) -> pl.Series:
    """Any column as text, so that one of the wrong type is refused like any other bad cell."""
    if values.dtype.is_nested() or values.dtype in (pl.Object, pl.Binary, pl.Duration):
        return pl.Series([None if value is None else str(value) for value in values.to_list()], dtype=pl.String)
    return values.cast(pl.String)


def plain_text(values: pl.Series) -> pl.Series:
    """Lower case, ordinary digits and spaces, and null for the words that mean missing."""
    text = as_text(values).str.normalize("NFKC").str.strip_chars().str.to_lowercase()
    return text.set(text.is_in(MISSING_WORDS).fill_null(False), None)


def some_of(names: Sequence[str], most: int = 12) -> str:
    """Names on one short line."""
    shown = ", ".join(quoted(" ".join(name.split())[:40]) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
