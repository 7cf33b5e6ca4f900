"""Standard output and error that carry text alone, so that no name in a log can command the terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

from ssem_jax.names import visible


class _TextOnly:
    def __init__(self, stream: TextIO) -> None:
        self.unfiltered = stream

    def write(self, text: str) -> int:
        self.unfiltered.write("\n".join(map(visible, text.split("\n"))))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unfiltered, name)


@contextmanager
def text_only() -> Iterator[None]:
    out, error = (cast(TextIO, _TextOnly(stream)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(error):
        yield


def unfiltered(stream: TextIO) -> TextIO:
    """For what draws with escapes of its own."""
    return getattr(stream, "unfiltered", stream)
