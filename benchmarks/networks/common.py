"""What the parts share."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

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
