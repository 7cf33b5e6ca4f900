"""The archive that holds a live agent."""

from pathlib import Path
from typing import Any

from ssem_jax.io.archive import Arrays, read_archive, write_archive

_KIND, _VERSION = "live agent", 1


def read_live_file(path: Path) -> tuple[dict[str, Any], Arrays]:
    if not path.exists():
        raise ValueError(f"{path} does not exist; start it with `ssem init`")
    return read_archive(path, _KIND, _VERSION)


def write_live_file(path: Path, header: dict[str, Any], arrays: Arrays) -> None:
    write_archive(path, _KIND, _VERSION, header, arrays)
