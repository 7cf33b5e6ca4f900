"""Tables as `numpy.savetxt` writes them: with no header, or with the names in a comment."""

import math
import statistics
from itertools import dropwhile

import numpy as np
from jaxtyping import Float

from ssem_jax.io.logs.cells.column import MISSING_WORDS
from ssem_jax.io.logs.tables.headers import Header


def is_spaced(rows: list[list[str]]) -> bool:
    """Whether rows that were split at their spaces are a table, and have no other separator."""
    rows = [cells for row in rows if (cells := list(filter(None, row))) and not cells[0].startswith("#")]
    widths = {len(row) for row in rows}
    has_other = any(mark in cell for row in rows for cell in row for mark in "\t;|,")
    return len(rows) > 1 and len(widths) == 1 and widths != {1} and not has_other


def bare_header(rows: list[list[str]]) -> Header | None:
    """`None` unless the first row, but for titles and comments, is one of values."""
    rows = [_trimmed(row) for row in rows]
    filled = [at for at, row in enumerate(rows) if row and not row[0].startswith("#")]
    if not filled:
        return None
    width = statistics.mode(len(rows[at]) for at in filled)
    # A title is one cell above a wider table.
    filled = list(dropwhile(lambda at: len(rows[at]) == 1 < width, filled))
    first = filled[0]
    top = ["" if cell.casefold() in (*MISSING_WORDS, "nan") else cell for cell in rows[first]]
    if len(filled) < 2 or not any(top) or any(cell and math.isnan(_number(cell)) for cell in top):
        return None
    width = max(width, len(top))
    values = np.array([list(map(_number, (rows[at] + [""] * width)[:width])) for at in filled])
    if np.isnan(values[1:]).mean() > 0.5 or _are_names(top, values):
        return None
    fit = (0, len(filled) if width > 1 else 0)
    comment = rows[first - 1] if first else []
    if comment and comment[0].startswith("#"):
        names = list(filter(None, [comment[0].lstrip("# "), *comment[1:]]))
        if len(set(names)) == len(names) == width > 1:
            return Header(names, first, fit, is_bare=True)
    return Header([str(at + 1) for at in range(width)], first, fit, is_bare=True, is_made_up=True)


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
