"""Finding the header among the first rows of a sheet or a text file."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import MISSING_WORDS

ROWS_SEARCHED = 100

_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)
_DECIMAL = re.compile(r"-?\d+\.\d+")  # no name, and most cells of a wide table
_UNIT = re.compile(r"\(.*\)|\[.*\]|min(ute)?s?|s|sec(ond)?s?|h|hh:mm(:ss)?|text|date|time|units?|-|", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    names: list[str]
    rows_used: int
    # Known names, then rows of the same width: the higher, the likelier that this is the real table.
    fit: tuple[int, int]
    levels: tuple[list[str], ...] = ()  # the rows of a header that has several
    is_made_up: bool = False
    is_doubtful: bool = False  # it could as well be a row of values


def require_header(name: str, header: Header | None) -> Header:
    if header is None or not header.names:
        raise InputError(f"{name}: the file is empty or is not a table; it needs a header and rows")
    return header


def find_header(rows: list[list[str]], is_known: Callable[[str], bool]) -> Header | None:
    """The row with most known names; failing that, the first that is as wide as the table."""
    rows = [[unicodedata.normalize("NFC", cell).strip("\ufeff").strip() for cell in row] for row in rows]
    widths = [max((at + 1 for at, cell in enumerate(row) if cell), default=0) for row in rows]
    if not any(widths):
        return None
    known = [len({cell for cell in row if not _DECIMAL.fullmatch(cell) and is_known(cell)}) for row in rows]
    at = known.index(max(known)) if max(known) > 1 else _first_full_row(rows, widths)
    if at + 1 < len(rows) and _splits_groups(rows[at + 1]):
        at += 1
    elif max(known) <= 1 and not _splits_groups(rows[at]) and (stacked := _stacked(rows, at)):
        return stacked
    names = rows[at][: widths[at]]
    if at and _splits_groups(names):
        names = _with_groups(rows[at - 1], names)
    has_units = at + 1 < len(rows) and all(_UNIT.fullmatch(cell) for cell in rows[at + 1])
    alike = sum(len(row) == len(rows[at]) for row in rows[at:]) if len(names) > 1 else 0
    return Header(names, at + 1 + has_units, (known[at] if len(names) > 1 else 0, alike))


def _stacked(rows: list[list[str]], at: int) -> Header | None:
    """Several rows of names over rows of numbers, as pandas saves columns with several levels."""

    def is_level(row: list[str]) -> bool:
        cells = [cell for cell in row[1:] if cell.casefold() not in (*MISSING_WORDS, "nan")]
        return bool(cells) and not any(_NUMBER.fullmatch(cell) for cell in cells)

    first, end, width = at, at + 1, len(rows[at])
    while end < len(rows) and is_level(rows[end]) and not all(_UNIT.fullmatch(cell) for cell in rows[end]):
        end += 1
    while first and is_level(rows[first - 1]) and sum(map(bool, rows[first - 1][1:])) > 1:
        first -= 1
    levels = [(row + [""] * width)[:width] for row in rows[first:end]]
    for level in levels[:-1]:  # a merged cell holds its name once
        for column in range(2, width):
            level[column] = level[column] or level[column - 1]
    # Rows above names that tell all columns apart are a title.
    repeats = any(len(set(level[1:])) < width - 1 for level in levels[at - first :]) and len(levels) > 1
    if not repeats or not any(_NUMBER.fullmatch(cell) for row in rows[end:] for cell in row[1:]):
        return None
    while not any(rows[end]):
        end += 1
    names_rounds = not any(rows[end][1:]) and not re.match(r"\d", "".join(rows[end]))
    rounds = "".join(rows[end]) if names_rounds else ""
    names = [rounds, *map(" / ".join, zip(*(level[1:] for level in levels), strict=True))]
    return Header(names, end + names_rounds, (0, len(rows) - at if width > 1 else 0), tuple(levels))


def _first_full_row(rows: list[list[str]], widths: list[int]) -> int:
    tally = Counter(width for width in widths if width)
    usual = max(tally, key=lambda width: (tally[width], width))
    named = [
        at for at, row in enumerate(rows) if widths[at] and not row[0].startswith("# ") and not row[0].endswith(":")
    ]
    # The first name may be blank: that is how a frame's index is saved.
    full = [at for at in named if 1 + sum(map(bool, rows[at][1:])) >= usual]
    first = (full or named or [0])[0]
    # Rows with a surplus cell are wider than their header, and must not be taken for it.
    if first and first - 1 in named and widths[first - 1] > 1 and _has_number(rows[first][1:]):
        return first if re.fullmatch(r"\D*", rows[first][0]) else first - 1
    return first


def _has_number(row: list[str]) -> bool:
    return any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in row)


def _splits_groups(row: list[str]) -> bool:
    """Whether this is the lower half of a two-row header, such as z, y, z, y under the nodes."""
    parts = Counter(cell.lower() for cell in row)
    return any(parts[part] > 1 for part in ("z", "arrival", "planned")) and not _has_number(row)


def _with_groups(above: list[str], names: list[str]) -> list[str]:
    joined, group = [], ""
    for upper, lower in zip(above + [""] * len(names), names, strict=False):
        group = upper or group
        joined.append(f"{group}_{lower}" if group and lower else lower or upper)
    return joined
