"""Text files in any usual encoding and compression, within the limits."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import chardet

from ssem_jax.errors import InputError
from ssem_jax.io.logs import limits

BLOCK_SIZE = 8 * 2**20
_JSON = re.compile(r'\s*(\[\s*){0,2}(\{\s*["}]|\][\s\]]*$)')
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# A few names are too little to tell one code page from another, so only that of Western spreadsheets is a candidate.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str
    size: int  # in bytes, once unpacked
    lines: int
    is_json: bool

    def open(self) -> IO[str]:
        return io.TextIOWrapper(_opener(self.path)(self.path, "rb"), encoding=self.encoding)

    def as_utf8(self) -> bytes:
        content = io.BytesIO()  # filled a block at a time, so that the file is never held twice
        with self.open() as file:
            while text := file.read(BLOCK_SIZE):
                content.write(text.encode())
        return content.getvalue()


def survey(path: Path, encoding: str | None) -> TextFile:
    content = _content(path)
    encoding = encoding or chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError(f"{path}: not text; give a CSV, JSON, Parquet or Excel file")
    is_json = bool(_JSON.match(content[:1000].decode(encoding, "ignore")))
    lines = content.count(b"\n")
    if not is_json:  # which may be all on one line, or have a line for each field
        _check_lines(path, content)
        limits.check_rows(str(path), lines - 1)
    return TextFile(path, codecs.lookup(encoding).name, len(content), lines, is_json)


def _opener(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), open)


def _content(path: Path) -> bytes:
    limits.check_bytes(str(path), path.stat().st_size, limits.MAX_TEXT_BYTES)
    opener = _opener(path)
    if opener is open:
        return path.read_bytes()
    content = io.BytesIO()
    with opener(path, "rb") as file:
        while content.write(file.read(BLOCK_SIZE)):
            limits.check_unpacked(str(path), content.tell())
    return content.getvalue()


def _check_lines(path: Path, content: bytes) -> None:
    """Leaps to the last line's end within the limit, so that it costs next to nothing."""
    start = 0
    while len(content) - start > limits.MAX_LINE_BYTES:
        stop = start + limits.MAX_LINE_BYTES + 1
        end = max(content.rfind(b"\n", start, stop), content.rfind(b"\r", start, stop))
        if end < 0:
            raise InputError(
                f"{path}: a line is longer than the limit of {limits.MAX_LINE_BYTES // 2**20} MB; "
                "give a table with one row on each line"
            )
        start = end + 1
