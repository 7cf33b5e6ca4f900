"""Delimited text, in any usual encoding and compression, read a block at a time."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import chardet
import polars as pl

from ssem_jax.io.logs import limits

BLOCK_SIZE = 8 * 2**20
_MAX_LINES_IN_CELL = 1000
_JSON = re.compile(r'\s*(\[\s*)?(\{\s*["}]|\]\s*$)')
_PADDING = re.compile(r"^ *#.*|^ +| +$| +(?= )", re.MULTILINE)  # and comments, where spaces part the columns
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# A few names are too little to tell one code page from another, so only that of Western spreadsheets is a candidate.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def _open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def survey(path: Path, encoding: str | None) -> tuple[str, int]:
    """The encoding and the number of lines, from one quick pass that also enforces the limits."""
    limits.check_bytes(str(path), path.stat().st_size, limits.MAX_TEXT_BYTES)
    lines, size, sample = 0, 0, b""
    with _open_bytes(path) as file:
        while block := file.read(BLOCK_SIZE):
            lines, size = lines + block.count(b"\n"), size + len(block)
            limits.check_rows(str(path), lines - 1)
            limits.check_bytes(str(path), size, limits.MAX_TEXT_BYTES)
            if not sample or (sample.isascii() and not block.isascii()):
                sample = block
    found = encoding or chardet.detect(sample, max_bytes=2 * BLOCK_SIZE, include_encodings=_ENCODINGS)["encoding"]
    return codecs.lookup(found or "utf-8").name, max(lines - 1, 0)


def _open_text(path: Path, encoding: str) -> IO[str]:
    return io.TextIOWrapper(_open_bytes(path), encoding=encoding)


def json_bytes(path: Path, encoding: str) -> bytes | None:
    """All of the file as UTF-8, if it is JSON."""
    with _open_text(path, encoding) as file:
        start = file.read(1000)
        if not _JSON.match(start):
            return None
        content = io.BytesIO(start.encode())  # filled a block at a time, so that the file is never held twice
        content.seek(0, io.SEEK_END)
        while text := file.read(BLOCK_SIZE):
            content.write(text.encode())
        return content.getvalue()


def first_rows(path: Path, encoding: str, separator: str, count: int) -> list[list[str]]:
    with _open_text(path, encoding) as file:
        try:
            return list(islice(csv.reader(file, delimiter=separator, skipinitialspace=True), count))
        except csv.Error:
            return []


def blocks(path: Path, encoding: str, separator: str, skip: int, width: int) -> Iterator[pl.DataFrame]:
    """The rows after the first `skip` as text, with one more column that catches surplus cells."""
    names = [str(index) for index in range(width + 1)]
    with _open_text(path, encoding) as file:
        for _ in islice(csv.reader(file, delimiter=separator, skipinitialspace=True), skip):
            pass
        while text := file.read(BLOCK_SIZE):
            parts = [text, file.readline()]
            quotes = sum(part.count('"') for part in parts)
            while quotes % 2 and parts[-1] and len(parts) < _MAX_LINES_IN_CELL:
                parts.append(file.readline())
                quotes += parts[-1].count('"')
            text = "".join(parts)
            if separator == " ":
                text = _PADDING.sub("", text)
            yield _parse(text, separator, names, regular=quotes % 2 == 0)


def _parse(text: str, separator: str, names: list[str], *, regular: bool) -> pl.DataFrame:
    if regular and f'{separator} "' not in text:
        data = f"{separator.join(names)}\n{text}".encode()
        try:
            return pl.read_csv(data, separator=separator, infer_schema=False, truncate_ragged_lines=True)
        except pl.exceptions.PolarsError:
            pass
    # Python's reader is slower, but copes with quotes after a space and inside a cell.
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=not regular)
    rows = [(row + [""] * len(names))[: len(names)] for row in reader]
    return pl.DataFrame(rows, schema=dict.fromkeys(names, pl.String), orient="row")
