"""What the parts share."""

import dataclasses
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from ssem_jax.io.logs import Log

DATA = Path(__file__).parents[3] / "shared" / "data"


def command(*arguments: object) -> tuple[float, str]:
    """Seconds, and what it printed."""
    start, environment = time.perf_counter(), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    line = [sys.executable, "-m", "ssem_jax", *map(str, arguments)]
    done = subprocess.run(line, check=True, capture_output=True, text=True, env=environment)
    return time.perf_counter() - start, done.stdout


def analysed(out: Path, *arguments: object) -> tuple[float, dict[str, Any]]:
    seconds, _ = command("analyze", *arguments, "--choose", 3, "--out", out)
    return seconds, json.loads((out / "summary.json").read_bytes())


def some_rounds(log: Log, rounds: np.ndarray) -> Log:
    grids = {name: getattr(log, name) for name in ("y", "z", "selected", "hour")}
    return dataclasses.replace(
        log,
        rounds=tuple(log.rounds[at] for at in rounds),
        visits=log.visits and log.visits.take(rounds),
        **{name: None if grid is None else grid[rounds] for name, grid in grids.items()},
    )
