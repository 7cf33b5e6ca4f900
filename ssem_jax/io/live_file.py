"""The archive that holds a live agent."""

import hashlib
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ssem_jax.errors import InputError
from ssem_jax.io.archive import Arrays, read_archive, write_archive

_KIND, _VERSION = "live agent", 1


def read_live_file(path: Path) -> tuple[dict[str, Any], Arrays]:
    if not path.exists():
        raise InputError(f"{path} does not exist; start it with `ssem init`")
    return read_archive(path, _KIND, _VERSION)


def write_live_file(path: Path, header: dict[str, Any], arrays: Arrays, suggestion: list[str] | None) -> None:
    stored = {} if suggestion is None else {"suggestion": {"nodes": suggestion, "engine": _engine()}}
    write_archive(path, _KIND, _VERSION, header | stored, arrays)


def stored_suggestion(path: Path) -> list[str] | None:
    """The file's next suggestion, if this very engine worked it out."""
    stored = read_live_file(path)[0].get("suggestion")
    return stored["nodes"] if stored and stored["engine"] == _engine() else None


def _engine() -> str:
    """A digest of all that a suggestion rests on besides the file: our source, the libraries, and JAX's settings."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_") and "CACHE" not in item[0])
    libraries = [version(name) for name in ("jax", "jaxlib", "numpy", "scipy")]
    source = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    return hashlib.sha256(b"".join([f"{settings} {libraries}".encode(), *source])).hexdigest()
