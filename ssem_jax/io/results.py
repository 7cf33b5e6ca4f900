"""Traces and summaries of races, and the finished runs of a sweep."""

import io
import shutil
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from ssem_jax.errors import InputError
from ssem_jax.io.files import write_atomically
from ssem_jax.simulation.grid import Jobs
from ssem_jax.simulation.loop import Trace

VERSION = 1
_FIELDS = [field.name for field in fields(Trace)]


def save_traces(traces: dict[str, Trace], path: str | Path, **extra: Any) -> None:
    """An `.npz` file with an array `AGENT/FIELD` for each field of each trace.

    References:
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

    References:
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

    def load(self, sweep: str) -> list[tuple[Jobs, Trace]]:
        self._used.add(sweep)
        chunks = [_read(path) for path in sorted((self._folder / sweep).glob("*.npz"))]
        return [(arrays["jobs"], traces["chunk"]) for traces, arrays in chunks]

    def save(self, sweep: str, jobs: Jobs, trace: Trace) -> None:
        (self._folder / sweep).mkdir(parents=True, exist_ok=True)
        save_traces({"chunk": trace}, self._folder / sweep / f"{jobs[0]}.npz", jobs=jobs)

    def clear(self) -> None:
        """Remove the runs of the sweeps that this store has served."""
        for sweep in self._used:
            shutil.rmtree(self._folder / sweep, ignore_errors=True)
        if self._folder.is_dir() and not any(self._folder.iterdir()):
            self._folder.rmdir()


def mean_and_error(values: Float[np.ndarray, " runs"]) -> tuple[float, float | None]:
    """The mean, and half the width of its 95% confidence interval."""
    values = np.asarray(values, float).ravel()
    if len(values) < 2:
        return float(values.mean()), None
    return float(values.mean()), float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values)))


def summarise(trace: Trace) -> dict[str, Any]:
    """The figures of one agent. A relative figure is NaN where the best payoff is zero."""
    figures: dict[str, Any] = {}
    with np.errstate(invalid="ignore", divide="ignore"):
        for name in ("relative_regret", "last_tenth"):
            figures[name], figures[f"{name}_error"] = mean_and_error(getattr(trace, name))
    figures["cumulative_regret"], figures["cumulative_regret_error"] = mean_and_error(trace.regret.sum(-1, float))  # type: ignore[arg-type]
    figures["payoff"], figures["payoff_error"] = mean_and_error(np.mean(trace.payoff, -1, float))
    return figures | {"faulty_rounds": int((~trace.ok).sum())}
