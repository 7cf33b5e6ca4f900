"""Time and peak memory of reading large logs. Run: python benchmarks/reading.py"""

import argparse
import json
import os
import platform
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from ssem_jax.io.logs import read_log

NODES = 20
ROWS_PER_WRITE = 500_000
SMALL_FILES = 2000
RESULTS = Path(__file__).parents[1] / "docs" / "results" / "reading.md"


def plain_rows(index: np.ndarray, rng: np.random.Generator) -> pl.DataFrame:
    z, y = rng.normal(size=(2, len(index))).round(4)
    rows = pl.DataFrame({"round": index // NODES, "node": index % NODES, "z": z, "y": y})
    return rows.with_columns(node=pl.format("node{}", "node"))


def stop_rows(index: np.ndarray, rng: np.random.Generator) -> pl.DataFrame:
    trip, stop = index // NODES, index % NODES
    planned = np.datetime64("2020-01-01", "ms") + (trip * 2 + stop * 7).astype("m8[m]")
    late, held = rng.integers(0, 9, size=(2, len(index))).astype("m8[m]")
    dwell = np.timedelta64(2, "m")
    rows = pl.DataFrame(
        {
            "trip": trip,
            "node": stop,
            "planned_arrival": planned,
            "actual_arrival": planned + late,
            "planned_departure": planned + dwell,
            "actual_departure": planned + dwell + late + held,
        }
    )
    return rows.with_columns(trip=pl.format("T{}", "trip"), node=pl.format("Station {}", "node"))


def write_csv(path: Path, rows: int, make: Callable[[np.ndarray, np.random.Generator], pl.DataFrame]) -> None:
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, rows, ROWS_PER_WRITE):
            chunk = make(np.arange(start, min(start + ROWS_PER_WRITE, rows)), rng)
            chunk.write_csv(file, include_header=start == 0, datetime_format="%F %T")


def write_small_files(folder: Path, rows: int) -> None:
    folder.mkdir()
    table = plain_rows(np.arange(rows), np.random.default_rng(0))
    for number, part in enumerate(table.iter_slices(-(-rows // SMALL_FILES))):
        part.write_csv(folder / f"{number}.csv")


def peak_bytes() -> int:
    # On Linux, getrusage also counts the parent's peak from before this process began.
    if sys.platform == "linux":
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(path: Path) -> None:
    start = time.perf_counter()
    log = read_log(path)
    print(json.dumps({"seconds": time.perf_counter() - start, "bytes": peak_bytes(), "cells": log.y.size}))


def table_row(name: str, path: Path, rows: int) -> str:
    """Measured in a fresh process, so that the peak belongs to this read alone."""
    command = [sys.executable, __file__, "--measure", str(path)]
    result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    assert result["cells"] == rows
    size = sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path])) / 1e6
    seconds, peak = result["seconds"], result["bytes"] / 1e9
    return f"| {name} | {rows:,} | {size:,.0f} | {seconds:.1f} | {seconds / rows * 1e6:.2f} | {peak:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 3_000_000, 10_000_000])
    parser.add_argument("--out", type=Path, default=RESULTS)
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure)
    lines = [
        "# Reading large logs",
        "",
        f"`python benchmarks/reading.py` on {os.cpu_count()} CPU cores ({platform.system()} {platform.machine()}), "
        f"Python {platform.python_version()}, polars {pl.__version__}.",
        f"The logs are generated CSV files with {NODES} nodes. Peak memory is that of the whole process.",
        "",
        "| Log | Rows | File (MB) | Seconds | Seconds per million rows | Peak memory (GB) |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    print("\n".join(lines))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, make in (("Plain, long", plain_rows), ("Stops, four timestamps", stop_rows)):
            for rows in arguments.rows:
                write_csv(path, rows, make)
                lines.append(table_row(name, path, rows))
                print(lines[-1], flush=True)
        write_small_files(Path(folder) / "small", arguments.rows[0])
        lines.append(table_row(f"Plain, long, in {SMALL_FILES:,} files", Path(folder) / "small", arguments.rows[0]))
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
