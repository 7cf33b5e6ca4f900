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
_JSON = re.compile(rb'[\xef\xbb\xbf\xfe\xff]*\s*(\[\s*){0,2}(\{\s*["}]|\][\s\]]*$)')  # past a byte order mark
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
    content, lines, is_json = _within_limits(path)
    encoding = encoding or chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError(f"{path}: not text; give a CSV, JSON, Parquet or Excel file")
    return TextFile(path, codecs.lookup(encoding).name, len(content), lines, is_json)


def _opener(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), open)


def _within_limits(path: Path) -> tuple[bytes, int, bool]:
    """The file's bytes, its number of lines, and whether it is JSON. It is refused as soon as it passes a limit."""
    limits.check_bytes(str(path), path.stat().st_size, limits.MAX_TEXT_BYTES)
    opener = _opener(path)
    content = io.BytesIO()
    lines = 0
    line = 0  # the bytes of the last line so far
    is_json = False
    with opener(path, "rb") as file:
        # A line within one block cannot pass the limit.
        while block := file.read(limits.MAX_LINE_BYTES):
            if not content.tell():
                is_json = bool(_JSON.match(block[:4000].replace(b"\0", b"")))
            content.write(_without_controls(block))
            if opener is not open:
                limits.check_unpacked(str(path), content.tell())
            if is_json:  # which may be all on one line, or have a line for each field
                continue
            count, end = max((block.count(end) if end in block else 0, end) for end in (b"\n", b"\r"))
            limits.check_line(str(path), line + (block.find(end) if count else len(block)))
            line = len(block) - block.rfind(end) - 1 if count else line + len(block)
            lines += count
            limits.check_rows(str(path), lines - 1)
    return content.getvalue(), lines, is_json


def _without_controls(block: bytes) -> bytes:
    """Colour codes, DOS's final mark and the zeros that a crash leaves would make chardet call the file binary."""
    for control in (b"\x1b", b"\x1a", b"\0" * 8):
        if control[0] in block:  # many times faster than the replacement
            block = block.replace(control, b" " * len(control))
    return block
