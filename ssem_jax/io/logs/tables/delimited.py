"""Delimited text as a table, read a block at a time."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import IO

import polars as pl

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.tables import text_files
from ssem_jax.io.logs.tables.bare_numbers import bare_header, is_spaced
from ssem_jax.io.logs.tables.headers import ROWS_SEARCHED, find_header, require_header
from ssem_jax.io.logs.tables.table import TOTAL, Part, Table, name_of
from ssem_jax.io.logs.tables.text_files import TextFile

# The comma is last, so that it loses a tie: it may be a decimal mark.
_SEPARATORS = "\t;|,"
_MAX_LINES_IN_CELL = 1000
_PADDING = re.compile(r"^ *#.*|^ +| +$| +(?= )", re.MULTILINE)  # and comments, where spaces part the columns


class Delimited:
    """A file, and any that go on where it ends, under the same header."""

    def __init__(self, file: TextFile, options: Options, is_known: Callable[[str], bool]) -> None:
        self.files = [file]
        headers = {}
        for separator, rows in _first_rows(file).items():
            # Only a log may do without a header.
            if found := (bare_header(rows, is_known) if options.has_flags else None) or find_header(rows, is_known):
                headers[separator] = found
        self.separator = max(headers, key=lambda separator: headers[separator].fit, default=",")
        self.header = require_header(str(file.path), headers.get(self.separator))

    @cached_property
    def _top(self) -> tuple[list[list[str]], int] | None:
        return self._plain_top(self.files[0])

    def take(self, file: TextFile) -> bool:
        """Whether the file could be added."""
        if self._top is None or self._plain_top(file) != self._top:
            return False
        self.files.append(file)
        return True

    def table(self) -> Table:
        header = self.header
        return Table(
            name_of([str(file.path) for file in self.files]),
            header.names,
            sum(max(file.lines - 1, 0) for file in self.files),
            self._frames,
            header.rows_used + 1,
            self.separator,
            encoding=self.files[0].encoding,
            levels=header.levels,
            has_made_up_header=header.is_made_up,
            has_doubtful_header=header.is_doubtful,
            parts=tuple(Part(str(file.path), partial(self._height, file)) for file in self.files),
        )

    def _plain_top(self, file: TextFile) -> tuple[list[list[str]], int] | None:
        """What files must share to be joined. `None` for one that is large, or whose end would be misread then."""
        if file.size > text_files.BLOCK_SIZE:
            return None
        with file.open() as stream:
            top = self._skip_header(stream)
            body = stream.read().strip("\n")
        first = body.partition("\n")[0]
        last = body.rpartition("\n")[2].partition(self.separator)[0].strip('" ')
        # Without a header, it is the first row that has to be alike.
        has_words = self.header.is_made_up and re.search(r"(?i)[a-df-z]{2}", first.replace("nan", ""))
        if has_words or body.count('"') % 2 or re.match(TOTAL, last):
            return None
        return top, len(re.findall(f"[^{self.separator}]+", first)) if self.header.is_made_up else 0

    def _skip_header(self, stream: IO[str]) -> list[list[str]]:
        return list(islice(_reader(stream, self.separator), self.header.rows_used))

    def _height(self, file: TextFile) -> int:
        return sum(self._parse(text).height for text in self._blocks(file))

    def _frames(self, _: Sequence[int]) -> Iterator[pl.DataFrame]:
        """The rows as text. Those of small files are parsed together."""
        texts: list[str] = []
        size = 0
        for text in (text for file in self.files for text in self._blocks(file)):
            texts.append(text)
            size += len(text)
            if size >= text_files.BLOCK_SIZE:
                yield self._parse("".join(texts))
                texts, size = [], 0
        if texts:
            yield self._parse("".join(texts))

    def _blocks(self, file: TextFile) -> Iterator[str]:
        """Whole rows, each with the end of its line."""
        with file.open() as stream:
            self._skip_header(stream)
            while text := stream.read(min(text_files.BLOCK_SIZE, file.size)):
                parts = [text, stream.readline()]
                quotes = sum(part.count('"') for part in parts)
                while quotes % 2 and parts[-1] and len(parts) < _MAX_LINES_IN_CELL:
                    parts.append(stream.readline())
                    quotes += parts[-1].count('"')
                text = "".join(parts)
                text = text if text.endswith("\n") else text + "\n"
                if self.separator == " ":
                    text = _PADDING.sub("", text)
                yield _with_regular_quotes(text, self.separator, str(file.path)) if quotes else text

    def _parse(self, text: str) -> pl.DataFrame:
        """With one more column, which catches surplus cells."""
        names = [str(at) for at in range(len(self.header.names) + 1)]
        limits.check_left_off(str(self.files[0].path), text.count("\n") * len(names) - len(text))
        data = f"{self.separator.join(names)}\n{text}".encode()
        return pl.read_csv(data, separator=self.separator, infer_schema=False, truncate_ragged_lines=True)


def _reader(lines: IO[str] | list[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _first_rows(file: TextFile) -> dict[str, list[list[str]]]:
    """As each separator that the file may have would split them."""
    with file.open() as stream:
        lines = list(islice(stream, ROWS_SEARCHED))

    def split(separator: str) -> list[list[str]]:
        rows = []
        try:
            for row in _reader(lines, separator):
                limits.check_columns(str(file.path), len(row))
                rows.append(row)
        except csv.Error:  # a cell is too long, so this is not the separator
            return []
        return rows

    has_other = any(mark in line for line in lines for mark in _SEPARATORS if not line.lstrip().startswith("#"))
    if not has_other and is_spaced(rows := split(" ")):
        return {" ": rows}
    return {separator: split(separator) for separator in _SEPARATORS}


def _with_regular_quotes(text: str, separator: str, name: str) -> str:
    """People put spaces around a quoted cell, and quotes inside a bare one. RFC 4180, and so polars, allows neither."""
    end = f"{separator}\\n"
    quoted = r'"[^"]*+(?:""[^"]*+)*+"'
    run = rf'(?:(?:{quoted}|[^"{end}]*+)[{end}])*+'  # of regular cells
    # Polars matches several times faster than `re`, and needs no possessive marks.
    if pl.Series([text]).str.contains(f"^{run}$".replace("*+", "*")).item():
        return text

    def mend(match: re.Match[str]) -> str:
        regular, inner, rest = match.groups(default="")
        if not inner and rest.startswith('"'):
            raise InputError(f"{name}: the quote that begins {rest[:40]!r} is never closed; close or remove it")
        cell = inner[1:-1] + rest.replace('"', '""')
        return f'{regular}"{cell}"' if inner or rest else regular

    return re.sub(rf"({run}) *+({quoted})?([^{end}]*+)", mend, text)
