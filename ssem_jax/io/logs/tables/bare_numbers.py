"""Tables with no header, or with the names in a comment, as `numpy.savetxt` writes them."""

import math
import re
import statistics
from collections.abc import Callable
from itertools import dropwhile

import numpy as np
from jaxtyping import Float

from ssem_jax.io.logs.cells.column import MISSING_WORDS
from ssem_jax.io.logs.tables.headers import Header


def is_spaced(rows: list[list[str]]) -> bool:
    """Whether rows that were split at their spaces are a table."""
    rows = [cells for row in rows if (cells := list(filter(None, row))) and not cells[0].startswith("#")]
    widths = {len(row) for row in rows}
    return len(rows) > 1 and len(widths) == 1 and widths != {1}


def bare_header(rows: list[list[str]], is_known: Callable[[str], bool]) -> Header | None:
    """`None` unless the first row, but for titles and comments, is one of values, or could be."""
    rows = [_trimmed(row) for row in rows]
    filled = [at for at, row in enumerate(rows) if row and not row[0].startswith("#")]
    if not filled:
        return None
    width = statistics.mode(len(rows[at]) for at in filled)
    # A title is one cell above a wider table.
    filled = list(dropwhile(lambda at: len(rows[at]) == 1 < width, filled))
    first = filled[0]
    top = [_unless_gap(cell) for cell in rows[first]]
    if len(filled) < 2 or not any(top):
        return None
    width = max(width, len(top))
    cells = [(rows[at] + [""] * width)[:width] for at in filled]
    texts = [at for at, cell in enumerate(top) if cell and math.isnan(_number(cell))]
    if texts and (len(top) < width or any(is_known(top[at]) for at in texts) or not _has_like_kinds(cells)):
        return None
    fit = (0, len(filled) if width > 1 else 0)
    if not any(_is_value(top[at], [row[at] for row in cells[1:]]) for at in texts):
        numbers = [at for at in range(width) if at not in texts]
        values = np.array([[_number(row[at]) for at in numbers] for row in cells])
        if not numbers or np.isnan(values[1:]).mean() > 0.5:
            return None
        if _are_names([top[at] for at in numbers if at < len(top)], values):
            return Header(rows[first], first + 1, fit, is_doubtful=True) if texts else None
    comment = rows[first - 1] if first else []
    if comment and comment[0].startswith("#"):
        names = list(filter(None, [comment[0].lstrip("# "), *comment[1:]]))
        if len(set(names)) == len(names) == width > 1:
            return Header(names, first, fit)
    return Header([str(at + 1) for at in range(width)], first, fit, is_made_up=True)


def _unless_gap(cell: str) -> str:
    return "" if cell.casefold() in (*MISSING_WORDS, "nan") else cell


def _kind(cell: str) -> str:
    """A figure is a time or an amount with its unit."""
    if not math.isnan(_number(cell)):
        return "number"
    return "figure" if re.match(r"[-+]?\d", cell) else "word"


def _has_like_kinds(cells: list[list[str]]) -> bool:
    """Each cell of the first row is of its column's kind, and no row below is the real header."""
    measured = []
    for at, top in enumerate(cells[0]):
        kinds = [_kind(row[at]) for row in cells[1:] if _unless_gap(row[at])]
        if kinds and _unless_gap(top) and _kind(top) != statistics.mode(kinds):
            return False
        if _unless_gap(top) and _kind(top) != "word":
            measured.append(at)
    return bool(measured) and not any(
        all(_unless_gap(row[at]) and _kind(row[at]) == "word" for at in measured) for row in cells[1:]
    )


def _is_value(top: str, below: list[str]) -> bool:
    """It is a time, or is written like a cell below it, as web1 is like web2 and a like b."""

    def shape(cell: str) -> str:
        return re.sub(r"\d+|\b\w\b", "0", cell)

    return _kind(top) == "figure" or shape(top) in map(shape, below)


def _trimmed(row: list[str]) -> list[str]:
    cells = [cell.strip("\ufeff").strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _are_names(first: list[str], values: Float[np.ndarray, "rows columns"]) -> bool:
    """Nodes may be named by numbers, which then are unlike the values below them."""
    top = values[0]
    below = values[1:]
    if len(set(first)) < len(first):
        return False
    if not first[0] and not (np.diff(below[:, 0]) <= 0).any():  # over a frame's index
        return True
    low = np.fmin.reduce(below)
    high = np.fmax.reduce(below)
    is_far = (top < 2 * low - high) | (top > 2 * high - low)
    if all(cell.isdigit() for cell in first if cell):
        counts_up = len(top) > 1 and (np.diff(top) == 1).all()
        return bool(counts_up or is_far.any() or (np.nan_to_num(below) % 1).any())
    return bool(len(below) > 2 and is_far.all() and not (np.diff(top) <= 0).any())
