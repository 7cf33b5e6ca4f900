"""The files that a path stands for: itself, those that it matches, or those of a folder."""

import glob
import os
import re
from pathlib import Path

from ssem_jax.errors import InputError
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.cells.labels import natural_key
from ssem_jax.io.logs.log import Findings

# The second kind may be notes, so it is read only where there is none of the first.
_KINDS = (
    re.compile(r".+\.(csv|tsv|tab|json|jsonl|ndjson|parquet|pq|xlsx|xlsm|xls|ods)(\.\d+)?(\.(gz|bz2|xz))?", re.I),
    re.compile(r"[^.]+(\.(gz|bz2|xz))?|.+\.(txt|dat|log|out)(\.\d+)?(\.(gz|bz2|xz))?", re.I),
)
# Spark and Hive begin the names of their own files and folders with _.
_ABOUT = re.compile(r"_|(readme|licen[cs]e|notice|changelog|copying)\b", re.IGNORECASE)
_HIDDEN = (".", "~$")  # the second is Excel's lock


def matches(path: Path) -> list[Path]:
    if path.exists():
        return [path]
    # Not every shell expands patterns.
    found = sorted(glob.glob(str(path.expanduser())))  # noqa: PTH207
    if not found:
        raise InputError(f"{path}: no such file; check the path")
    return [Path(match) for match in found]


def files_in(folder: Path, findings: Findings) -> list[Path]:
    """Those of its sub-folders too, with part-2 before part-10."""
    files = []
    for parent, folders, names in os.walk(folder, onerror=_refuse):
        if "_delta_log" in folders:
            raise InputError(f"{parent}: a Delta table keeps the files of its old versions; export it as Parquet")
        folders[:] = [name for name in folders if not name.startswith((*_HIDDEN, "_"))]
        files += [Path(parent, name) for name in names if not name.startswith(_HIDDEN)]
    files.sort(key=lambda file: natural_key(str(file)))
    filled = [file for file in files if file.is_file() and file.stat().st_size and not _ABOUT.match(file.name)]
    by_kind = ([file for file in filled if kind.fullmatch(file.name)] for kind in _KINDS)
    logs = next(filter(None, by_kind), None)
    if logs is None:
        raise InputError(f"{folder}: the folder has no CSV, JSON, Parquet or Excel file; name the files themselves")
    if others := sorted(str(file.relative_to(folder)) for file in set(files) - set(logs)):
        findings.note(f"In {folder}, files that are empty or not named as logs were passed over: {some_of(others, 4)}.")
    return logs


def _refuse(error: OSError) -> None:
    raise InputError(f"{error.filename}: cannot be read ({error.strerror}); check its permissions")
