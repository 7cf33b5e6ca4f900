"""Progress on standard error: one changing line in a terminal, and a new line now and then in a file or a pipe."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ssem_jax.cli.terminal import text_only, unfiltered
from ssem_jax.names import visible

FIRST_SECONDS = 5.0
_GROWTH = 0.1  # the wait for the next line, as a share of the time so far


@contextmanager
def progress(step: str) -> Iterator[Callable[[str], None]]:
    """Yields a function that takes the name of the next step."""
    with (_in_place if sys.stderr.isatty() else _by_lines)(step) as tell:
        yield tell


@contextmanager
def _in_place(step: str) -> Iterator[Callable[[str], None]]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    console = Console(file=unfiltered(sys.stderr), markup=False, emoji=False)
    # The display takes over both streams, to print above itself, so they are filtered anew.
    with Progress(*columns, console=console, transient=True) as display, text_only():
        row = display.add_task(visible(step), total=None)
        yield lambda step: display.update(row, description=visible(step))


@contextmanager
def _by_lines(step: str) -> Iterator[Callable[[str], None]]:
    began, finished = time.monotonic(), threading.Event()

    def tell(following: str) -> None:
        nonlocal step
        step = following

    def report() -> None:
        while not finished.wait(max(FIRST_SECONDS, _GROWTH * (time.monotonic() - began))):
            print(f"[{time.monotonic() - began:.0f} s] {step}", file=sys.stderr, flush=True)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield tell
    finally:
        finished.set()
        reporter.join()
