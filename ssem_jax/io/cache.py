"""Entries of our own in JAX's cache. They are named as its own are, so that its limit on the size covers them."""

import hashlib
import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

from ssem_jax.errors import InputError
from ssem_jax.io.archive import Arrays, read_archive, write_archive
from ssem_jax.io.cache_files import ENTRY, LAST_USE

_KIND, _VERSION = "cache entry", 1


@dataclass(frozen=True)
class Cache:
    """An entry is found only by the engine that wrote it. One that is damaged, or cannot be written, is passed over."""

    folder: Path

    @staticmethod
    def of_this_process() -> "Cache | None":
        """`None` once JAX is loaded, since it may then have settings that the environment does not show."""
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        is_off = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "f", "false", "n", "no", "off")
        return Cache(Path(folder)) if folder and not is_off and "jax" not in sys.modules else None

    def read(self, key: str) -> Arrays | None:
        try:
            arrays = read_archive(self._path(key, ENTRY), _KIND, _VERSION)[1]
        except (OSError, InputError):
            return None
        self._mark_used(key)
        return arrays

    def write(self, key: str, arrays: Arrays) -> None:
        self._mark_used(key)
        with suppress(OSError):
            write_archive(self._path(key, ENTRY), _KIND, _VERSION, {}, arrays)

    def _mark_used(self, key: str) -> None:
        with suppress(OSError):
            self._path(key, LAST_USE).write_bytes(time.time_ns().to_bytes(8, "little"))

    def _path(self, key: str, ending: str) -> Path:
        digest = hashlib.sha256(ascii([engine_digest(), key]).encode()).hexdigest()
        return self.folder / f"ssem-{digest}{ending}"


def engine_digest() -> str:
    """Of all that an answer rests on besides its question: our source, the libraries, and JAX's settings."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_") and "CACHE" not in item[0])
    return hashlib.sha256(f"{settings}".encode() + _code_digest()).hexdigest()


@cache
def _code_digest() -> bytes:
    libraries = [version(name) for name in ("equinox", "jax", "jaxlib", "numpy", "scipy")]
    source = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    return hashlib.sha256(b"".join([f"{libraries}".encode(), *source])).digest()
