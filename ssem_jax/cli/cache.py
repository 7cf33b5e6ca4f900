"""JAX's cache of compiled programs, kept between commands. It may save time, but never costs a result."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from ssem_jax.io.cache_files import ENTRY, LAST_USE

_MOST_BYTES = 500_000_000
_FAULT = r"Error (reading|writing) persistent compilation cache entry"


@contextmanager
def compile_cache() -> Iterator[None]:
    """In our own folder, unless the user has set up JAX's cache."""
    if _setting() is None:
        with suppress(OSError, RuntimeError):  # there is no home, or it cannot be written
            _use(user_cache_path("ssem-jax", appauthor=False))
    show = warnings.showwarning

    def repair(message: Warning | str, *details: Any) -> None:
        fault = re.match(_FAULT, str(message))
        if fault is None:
            show(message, *details)
        elif fault[1] == "reading":
            _delete_unreadable_entry()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAULT)
        warnings.showwarning = repair  # type: ignore[assignment]
        yield


def _use(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    # JAX writes nothing while any entry lacks the time of its last use, as one does after a kill.
    names = {path.name for path in folder.iterdir()}
    for name in {name.replace(ENTRY, LAST_USE) for name in names} - names:
        (folder / name).touch()
    _set("jax_compilation_cache_dir", str(folder))
    _set("jax_compilation_cache_max_size", int(os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", _MOST_BYTES)))
    _set("jax_persistent_cache_min_compile_time_secs", 0)


def _delete_unreadable_entry() -> None:
    """JAX compiles in its place, but stores the result only if the entry is gone.

    Its warning names the function, which sound entries share. The handler that warns knows the entry.
    """
    _, error, traceback = sys.exc_info()
    if traceback is not None and not isinstance(error, OSError):
        with suppress(OSError):
            Path(str(_setting()), f"{traceback.tb_frame.f_locals.get('cache_key')}{ENTRY}").unlink()


def _setting() -> str | None:
    chosen = sys.modules["jax"].config.values["jax_compilation_cache_dir"] if "jax" in sys.modules else None
    return chosen or os.environ.get("JAX_COMPILATION_CACHE_DIR")


def _set(option: str, value: Any) -> None:
    """Without importing JAX, which reads the environment when it is imported."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(option, value)
    else:
        os.environ[option.upper()] = str(value)
