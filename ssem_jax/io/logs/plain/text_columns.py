"""A wide table's columns of text, as a label for each round."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ssem_jax.io.logs.cells.column import MISSING_WORDS, some_of
from ssem_jax.io.logs.cells.labels import read_labels
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Findings, Labels
from ssem_jax.io.logs.plain.categories import is_flag, labels_note

MOST_LEVELS = 30
# Beside other words, these may be a region or a kind of discount.
_COULD_BE_LEVELS = ("na", "none")


def read_text_columns(layouts: Sequence[Layout], rows: pl.DataFrame, findings: Findings) -> dict[str, Labels]:
    """`rows` give the `round` of each `file` and `row`."""
    parts = [part for number, layout in enumerate(layouts) for part in _cells(layout, number)]
    if not parts:
        return {}
    places = rows.select("file", "row", "round").unique()
    cells = pl.concat(parts, how="diagonal").join(places, on=["file", "row"]).sort("file", "row")
    labels = {}
    remarks = []
    for name in dict.fromkeys(name for layout in layouts for name in layout.text_columns):
        column = _by_round(cells.select("round", text=cells[f"text {name}"]), places["round"].n_unique())
        if column is None:
            remarks.append(name)
        else:
            labels[name] = column
    for note in labels_note(list(labels)):
        findings.note(note)
    if remarks:
        findings.note(f"Columns with over {MOST_LEVELS} different texts were read as remarks: {some_of(remarks)}.")
    return labels


def _cells(layout: Layout, number: int) -> list[pl.DataFrame]:
    if not layout.text_columns:
        return []
    # As if typed, since a few columns alone cannot show which rows are remarks.
    chunks = replace(layout.table, typed=True).chunks(layout.text_columns.values(), Findings())
    return [
        chunk.frame.select(
            "row",
            file=pl.lit(number, pl.UInt32),
            **{f"text {name}": read_labels(chunk.cells(at)) for name, at in layout.text_columns.items()},
        )
        for chunk in chunks
    ]


def _by_round(cells: pl.DataFrame, rounds: int) -> Labels | None:
    """Each round's most common text, or of several the first. `None` if the texts are too many to be levels."""
    text = pl.col("text").cast(pl.String)
    cells = cells.select("round", text, key=text.str.to_lowercase()).drop_nulls()
    known = cells.filter(~pl.col("key").is_in([*MISSING_WORDS, "nan"]))
    if known["key"].n_unique() > MOST_LEVELS:
        return None
    if not is_flag(known["key"].unique()):
        known = cells.filter(pl.col("key").is_in([*known["key"].unique(), *_COULD_BE_LEVELS]))
    counted = known.group_by("round", "key", maintain_order=True).agg(text.first(), pl.len())
    usual = counted.sort("len", descending=True, maintain_order=True).unique("round", keep="first")
    column = np.full(rounds, None, object)
    column[usual["round"].to_numpy()] = usual["text"].to_list()
    return column
