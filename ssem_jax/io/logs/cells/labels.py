"""Names of nodes, trips and rounds."""

import re
from collections.abc import Sequence
from decimal import Decimal

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import Cells, plain_text, some_of
from ssem_jax.io.logs.log import Findings
from ssem_jax.names import spelled_as_known

_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
_INVISIBLE = r"\x1b\[[\d;]*m|[\x00\u200b\ufeff]"


def read_labels(cells: Cells) -> pl.Series:
    """Tidy text. Only an empty cell is missing: NA may well be a station."""
    if cells.values.dtype.is_nested() or cells.values.dtype in (pl.Object, pl.Binary, pl.Duration):
        raise InputError(f"{cells.place(0)}: holds {cells.values.dtype}, not names; convert it to text")
    distinct = cells.distinct()
    values = distinct.values.fill_nan(None) if distinct.values.dtype.is_float() else distinct.values
    text = values.cast(pl.String).str.normalize("NFC").str.replace_many(_FULL_WIDTH)
    text = text.str.replace_all(_INVISIBLE, "").str.replace_all(r"\s+", " ").str.strip_chars()
    if values.dtype.is_float():  # a gap turns a frame's column of integers into floats
        text = text.str.strip_suffix(".0")
    return cells.spread(distinct, text.cast(pl.Categorical).to_frame("label"))["label"]


def read_trip_ids(cells: Cells) -> pl.Series:
    """Labels, without what a spreadsheet does to a long number."""
    labels = Cells(read_labels(cells), cells.place)
    distinct = labels.distinct()
    text = distinct.values.cast(pl.String)
    lower = plain_text(text)
    grouped = text.str.contains(r"^\d{1,3}([., ]\d{3}){3,}$").fill_null(False)
    text = text.str.replace_all(r"\D", "").zip_with(grouped, text)
    scientific = lower.str.contains(r"^\d[.,]\d+e\+\d\d$")
    distinct.refuse(
        scientific & (lower.str.len_chars() <= len("1.23457e+14")),
        "is a trip id that a spreadsheet has rounded; export the column as text",
    )
    written_out = {id_: f"{Decimal(id_.replace(',', '.')):f}" for id_ in text.filter(scientific)}
    text = text.replace(written_out).set((lower.is_null() | (lower == "nan")).fill_null(True), None)
    return labels.spread(distinct, text.cast(pl.Categorical).to_frame("trip"))["trip"]


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts node2 before node10."""
    pieces = re.split(r"([0-9]{1,100})", name.casefold())
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], name


def merge_spellings(labels: pl.Series, findings: Findings) -> pl.Series:
    """Names that differ only in letter case or a final full stop become the commonest of them."""
    counts = labels.alias("label").drop_nulls().value_counts().with_columns(text=pl.col("label").cast(pl.String))
    counts = counts.sort("count", "text", descending=[True, False])
    usual = pl.col("text").first().over(pl.col("text").str.to_lowercase().str.strip_suffix("."))
    changed = counts.with_columns(usual=usual).filter(pl.col("text") != pl.col("usual"))
    if changed.is_empty():
        return labels
    findings.note(f"Names spelled in several ways were merged: {some_of(sorted(set(changed['usual'])))}.")
    return labels.cast(pl.String).replace(changed["text"], changed["usual"]).cast(pl.Categorical)


def pick_nodes(wanted: Sequence[str], present: Sequence[str], source: str) -> list[str]:
    """The log's own spelling of each node that the user named."""
    names = spelled_as_known(wanted, present)
    for name in names:
        if name not in present:
            raise InputError(
                f"{source}: --nodes names {name!r}, which has no data; "
                f"choose from {some_of(sorted(present, key=natural_key))}"
            )
    return list(dict.fromkeys(names))


def with_second_names(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """A row with no `node` is named by its `second_name`, or by the node that has that second name in other rows."""
    if "second_name" not in rows.columns:
        return rows
    unnamed = rows.filter(pl.col("node").is_null())["second_name"].drop_nulls().cast(pl.String)
    if len(unnamed):
        pairs = rows.select("second_name", "node").drop_nulls().unique().cast(pl.String)
        pairs = pairs.filter(pl.col("second_name").is_unique())
        findings.note(f"Rows with no name were named from a second column: {some_of(sorted(unnamed.unique()))}.")
        name = pl.col("second_name").cast(pl.String).replace(pairs["second_name"], pairs["node"])
        rows = rows.with_columns(node=pl.coalesce("node", name.cast(pl.Categorical)))
    return rows.drop("second_name")


def positions(labels: pl.Series, names: Sequence[str] | pl.Series) -> pl.Series:
    """The place of each label among the names, or null."""
    codes = pl.Series(names, dtype=pl.String).cast(pl.Categorical).to_physical()
    places = pl.int_range(len(codes), dtype=pl.UInt32, eager=True)
    return labels.to_physical().replace_strict(codes, places, default=None, return_dtype=pl.UInt32)
