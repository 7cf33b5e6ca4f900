"""Traces of races, and the finished runs of a sweep."""

import io
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ssem_jax.errors import InputError
from ssem_jax.io.files import write_atomically
from ssem_jax.simulation.loop import Trace
from ssem_jax.simulation.runner import Chunk

VERSION = 1
_FIELDS = [field.name for field in fields(Trace)]


def save_traces(traces: dict[str, Trace], path: str | Path, **extra: Any) -> None:
    """An `.npz` file with an array `AGENT/FIELD` for each field of each trace.

    See Also:
        [`traces.npz`](simulate.md#ssem-simulate).
    """
    arrays: dict[str, Any] = {f"{name}/{f}": getattr(trace, f) for name, trace in traces.items() for f in _FIELDS}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, version=VERSION, **arrays, **extra)
    write_atomically(path, buffer.getvalue())


def load_traces(path: str | Path) -> dict[str, Trace]:
    """Read what `save_traces` or `ssem simulate` wrote.

    Returns:
        Each agent's `Trace`, by its name.

    See Also:
        [`traces.npz`](simulate.md#ssem-simulate).
    """
    return _read(path)[0]


def _read(path: str | Path) -> tuple[dict[str, Trace], dict[str, Any]]:
    try:
        with np.load(path) as file:
            arrays = dict(file)
        version = int(arrays["version"])
        names = [key.removesuffix("/regret") for key in arrays if key.endswith("/regret")]
        if version <= VERSION:
            return {name: Trace(*(arrays[f"{name}/{field}"] for field in _FIELDS)) for name in names}, arrays
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{path} is corrupt or is not a file of traces; remove it or restore a copy") from None
    raise InputError(f"{path} holds version {version} traces, and this ssem-jax reads up to {VERSION}; upgrade it")


class SweepStore:
    """A folder of finished runs. It can serve many sweeps, each of which finds only its own."""

    def __init__(self, folder: str | Path) -> None:
        self._folder = Path(folder)
        self._used: set[str] = set()

    def load(self, sweep: str) -> Iterator[Chunk]:
        self._used.add(sweep)
        for path in sorted((self._folder / sweep).glob("*.npz")):
            traces, arrays = _read(path)
            leaves = sum(name.startswith("last/") for name in arrays)
            yield Chunk(arrays["jobs"], traces["chunk"], [arrays[f"last/{index}"] for index in range(leaves)])

    def save(self, sweep: str, chunk: Chunk) -> None:
        (self._folder / sweep).mkdir(parents=True, exist_ok=True)
        last = {f"last/{index}": leaf for index, leaf in enumerate(chunk.last)}
        save_traces({"chunk": chunk.trace}, self._folder / sweep / f"{chunk.jobs[0]}.npz", jobs=chunk.jobs, **last)

    def clear(self) -> None:
        """Remove the runs of the sweeps that this store has served."""
        for sweep in self._used:
            shutil.rmtree(self._folder / sweep, ignore_errors=True)
        if self._folder.is_dir() and not any(self._folder.iterdir()):
            self._folder.rmdir()
