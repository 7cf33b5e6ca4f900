"""The rows of a table of decisions, each reduced to its round, its actions, its rewards and its propensity."""

import csv
import re
from collections.abc import Iterator

import polars as pl

from ssem_jax.io.logs.cells.column import Cells, plain_text
from ssem_jax.io.logs.cells.labels import read_labels
from ssem_jax.io.logs.cells.numbers import NumberReader
from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.log import Findings
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.tables.table import Chunk

_BETWEEN_ITEMS = "|;"
_BRACKETS = ("[]", "()", "{}")
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def decision_rows(layout: Layout, options: Options, findings: Findings) -> Iterator[pl.DataFrame]:
    """`actions` and `rewards` are lists. A cost is a negative reward."""
    table, roles = layout.table, layout.roles
    outcome = "cost" if "cost" in roles else "reward"
    rewards = NumberReader(table, [roles[outcome]], options, findings)
    propensities = NumberReader(table, [roles.get("propensity", 0)], options, findings)
    # One action's name may well hold a comma or a plus.
    between_actions = _BETWEEN_ITEMS + "+," * layout.is_named("action", "s", "slate", "set")
    for chunk in table.chunks(roles.values(), findings):
        chosen = _listed(chunk, roles["action"])
        actions = _each_item(chosen, between_actions)
        chosen.refuse(actions.list.len().is_null(), "is empty, but every row needs an action; write [] for none")
        earned = _listed(chunk, roles[outcome])
        rows = {"actions": actions, "rewards": _rewards(earned, actions, rewards)}
        if "propensity" in roles:
            cells = chunk.cells(roles["propensity"])
            rows["propensity"] = _propensities(cells, propensities)
        if "round" in roles:
            cells = chunk.cells(roles["round"])
            rows["round"] = read_labels(cells).cast(pl.String)
            cells.refuse(rows["round"].is_null(), "is empty, but every row needs a round; fill it in or remove the row")
        sign = -1 if outcome == "cost" else 1
        yield pl.DataFrame(rows).with_columns(pl.col("rewards") * sign)


def _listed(chunk: Chunk, column: int) -> Cells:
    """A frame may hold its lists as lists."""
    cells = chunk.cells_of_any_type(column)
    kind = cells.values.dtype
    return cells if isinstance(kind, pl.List | pl.Array) and not kind.inner.is_nested() else chunk.cells(column)


def _rewards(cells: Cells, actions: pl.Series, read: NumberReader) -> pl.Series:
    """One for each action, or one for all. A bare comma is a decimal mark."""
    if not cells.values.dtype.is_nested() and cells.values.dtype != pl.String:
        return pl.select(pl.concat_list(read(Cells(cells.values.cast(pl.Float64), cells.place)))).to_series()
    items = _each_item(cells, _BETWEEN_ITEMS).to_frame("item").with_row_index("row").explode("item")
    text = plain_text(items["item"]).replace(_FLAGS)
    numbers = read(Cells(text, lambda at: cells.place(items["row"][at])))
    rewards = items.with_columns(item=numbers).group_by("row", maintain_order=True).agg("item")["item"]
    counts = rewards.list.len()
    cells.refuse((counts > 1) & (counts != actions.list.len()), "is not one reward, or one for each action; correct it")
    return rewards


def _propensities(cells: Cells, read: NumberReader) -> pl.Series:
    is_percent = cells.values.cast(pl.String).str.ends_with("%").fill_null(False)
    bare = cells.values.str.strip_chars_end("% ") if is_percent.any() else cells.values
    numbers = read(Cells(bare, cells.place))
    numbers = (numbers / 100).zip_with(is_percent, numbers)
    is_impossible = ((numbers <= 0) | (numbers > 1)).fill_null(False)
    cells.refuse(is_impossible, "is not the probability of a choice that was made; give a number above 0 and up to 1")
    return numbers


def _each_item(cells: Cells, separators: str) -> pl.Series:
    if isinstance(cells.values.dtype, pl.List | pl.Array):
        return cells.values.cast(pl.List(pl.String))
    text = Cells(read_labels(cells).cast(pl.String), cells.place)
    distinct = text.distinct()
    items = [None if cell is None else _items(cell, separators) for cell in distinct.values]
    return text.spread(distinct, pl.DataFrame({"items": items}, {"items": pl.List(pl.String)}))["items"]


def _items(cell: str, separators: str) -> list[str]:
    """Of `a|b`, or of a list as JSON, Python or NumPy prints it."""
    if cell[0] + cell[-1] in _BRACKETS:
        cell = cell[1:-1].strip()
        separators = ", " if re.match(r"""['"]|[-+.\d\s]*$""", cell) else ","
    separator = next((mark for mark in separators if mark in cell.strip(mark)), None)
    if separator is None:
        return [cell.strip("'\",")] if cell else []
    quote = "'" if cell.startswith("'") else '"'
    items = next(csv.reader([cell], delimiter=separator, quotechar=quote, skipinitialspace=True))
    return [item.strip() for item in items if item.strip()]
