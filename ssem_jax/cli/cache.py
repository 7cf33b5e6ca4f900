"""JAX's cache of compiled programs, kept between commands. It may save time, but never costs a result."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

MOST_BYTES = 500_000_000
_FAULT = r"Error (reading|writing) persistent compilation cache entry for '([\w.<>-]+)'"


@contextmanager
def compile_cache() -> Iterator[None]:
    """In our own folder, unless the user has set up JAX's cache or turned it off."""
    folder, show = None if _setting() is not None else _own_folder(), warnings.showwarning
    if folder is not None:
        _set("jax_compilation_cache_dir", str(folder))
        _set("jax_persistent_cache_min_compile_time_secs", 0)

    def repair(message: Warning | str, *details: Any) -> None:
        """JAX compiles in place of an entry that it cannot read, but stores the result only if the entry is gone."""
        fault = re.match(_FAULT, str(message))
        if fault is None:
            show(message, *details)
        elif fault[1] == "reading":
            for entry in Path(str(_setting())).glob(f"{fault[2]}-*-cache"):
                with suppress(OSError):
                    entry.unlink()

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _FAULT)
            warnings.showwarning = repair  # type: ignore[assignment]
            yield
    finally:
        if folder is not None:
            prune(folder, MOST_BYTES)


def prune(folder: Path, most_bytes: int) -> None:
    """Keep the entries that were used last. JAX's own limit takes a lock, and stops all writing once a file is lost."""
    with suppress(OSError):  # another command is pruning too
        entries = {entry: entry.stat() for entry in folder.iterdir()}
        for entry in sorted(entries, key=lambda entry: -max(entries[entry].st_atime, entries[entry].st_mtime)):
            most_bytes -= entries[entry].st_size
            if most_bytes < 0:
                entry.unlink()


def _own_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ssem-jax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _setting() -> str | None:
    chosen = sys.modules["jax"].config.values["jax_compilation_cache_dir"] if "jax" in sys.modules else None
    return chosen or os.environ.get("JAX_COMPILATION_CACHE_DIR")


def _set(option: str, value: Any) -> None:
    """Without importing JAX, which reads the environment when it is imported."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(option, value)
    else:
        os.environ[option.upper()] = str(value)
