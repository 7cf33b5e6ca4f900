"""Live use: what a bad cell does, what real tails lose, and what an `observe` costs as the journal grows."""

import tempfile
import time
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.page import Page
from ssem_jax.io.journal import Journal
from ssem_jax.io.logs import read_log
from ssem_jax.live import LiveAgent
from ssem_jax.live.outliers import outliers

NODES = [f"n{node}" for node in range(9)]
SIGNALS: dict[str, Callable[[np.random.Generator, tuple[int, int]], np.ndarray]] = {
    "normal": lambda rng, shape: rng.normal(1, 0.1, shape),
    "lognormal, sigma 2": lambda rng, shape: rng.lognormal(0, 2, shape),
    "Pareto, index 1.2": lambda rng, shape: 1 + rng.pareto(1.2, shape),
    "1% of spikes near 1,000": lambda rng, shape: (
        rng.normal(1, 0.1, shape) * np.where(rng.random(shape) < 0.01, 1e3, 1)
    ),
    "0, or 1 in 3% of rounds": lambda rng, shape: 1.0 * (rng.random(shape) < 0.03),
}


def chain(rng: np.random.Generator, rounds: int, law: str = "normal") -> np.ndarray:
    """A journal's cells. Each node passes all of its `y` to the next, and each round selects three at random."""
    cells = Journal.blank([""] * rounds, len(NODES)).cells
    cells["x"] = rng.random(cells.shape).argsort(1) < 3
    cells["z"] = cells["x"] * SIGNALS[law](rng, cells.shape)
    cells["y"] = cells["z"].cumsum(1) + rng.normal(0, 0.02, cells.shape)
    return cells


def as_frame(cells: np.ndarray) -> pl.DataFrame:
    rounds, nodes = np.indices(cells.shape).reshape(2, -1)
    values = {"z": cells["z"].ravel(), "y": cells["y"].ravel(), "selected": cells["x"].ravel()}
    return pl.DataFrame({"round": rounds, "node": pl.Series(NODES).gather(nodes), **values})


def with_bad_cell(seed: int, name: str, value: float, *, trusted: bool) -> tuple[bool, float, int]:
    """Whether the best node is recommended, how far its payoff is from 9, and how many of the 8 edges are found."""
    rng = np.random.default_rng(seed)
    cells = chain(rng, 300)
    round_, node = rng.choice(np.argwhere(cells["x"]))
    cells[name][round_, node] += value
    log = read_log(as_frame(cells))
    with tempfile.TemporaryDirectory() as folder:
        live = LiveAgent.create(Path(folder) / "agent", choose=1, log=log, seed=seed)
        if trusted:
            live.correct(log, trust=True)
        status = live.status()
    edges = {(edge["from"], edge["to"]) for edge in status["edges"]} & set(pairwise(NODES))
    best = status.get("best", {"nodes": [], "value": np.inf})
    return best["nodes"] == NODES[:1], abs(best["value"] / 9 - 1), len(edges)


def bad_cells(page: Page, runs: int) -> None:
    page.add(
        f"## One bad cell\n\nThe default agent chooses 1 node of a chain of 9, after 300 rounds of 3 random nodes with "
        f"signals near 1. One random cell of a selected node is raised. Each figure is from {runs} runs: how many "
        "recommend the best node, the largest error of the payoff, and the fewest of the 8 edges found."
    )
    rows = []
    for name, value in [("z", 0), *((name, value) for name in "zy" for value in (1, 3, 10, 1e3, 1e9))]:
        rows.append([f"`{name}` + {value:,.0f}" if value else "None"])
        for trusted in (False, True):
            right, error, edges = np.array([with_bad_cell(s, name, value, trusted=trusted) for s in range(runs)]).T
            rows[-1].append(f"{right.sum():.0f}; {error.max():,.0%}; {edges.min():.0f}")
    page.table(["Bad cell", "With outliers set aside", "With every cell trusted"], rows)


def real_tails(page: Page, runs: int) -> None:
    page.add(f"## Real tails\n\nCells that are set aside in {runs} clean runs of 1,000 rounds on that chain.")
    rows = []
    for law in SIGNALS:
        found = [outliers(chain(np.random.default_rng(s), 1000, law), 0, removing=False, lags=0) for s in range(runs)]
        rows.append([law, *np.sum(found, (0, 1, 2))[:2]])
    page.table(["Signals", f"`z`, of {runs * 3000:,}", f"`y`, of {runs * 9000:,}"], rows)


def cost(page: Page, sizes: list[int]) -> None:
    page.add("## The cost of an `observe`\n\nThe default agent on that chain; the median of 21 calls in one process.")
    rows = []
    for size in sizes:
        cells, seconds = chain(np.random.default_rng(0), size + 21), []
        with tempfile.TemporaryDirectory() as folder:
            live = LiveAgent.create(Path(folder) / "agent", choose=3, log=read_log(as_frame(cells[:size])))
            for round_, row in enumerate(cells[size:], size):
                z, y = (dict(zip(NODES, row[name], strict=True)) for name in "zy")
                began = time.perf_counter()
                live.observe(round_, z=z, y=y, selected=np.array(NODES)[row["x"]])
                seconds.append(time.perf_counter() - began)
            rows.append([f"{size:,}", f"{1e3 * np.median(seconds):.0f}", f"{live.path.stat().st_size / 1e6:,.1f}"])
    page.table(["Rounds stored", "Milliseconds", "File (MB)"], rows)


def main() -> None:
    page = Page("live", "Live use")
    warnings.filterwarnings("ignore", "Set aside")
    bad_cells(page, 2 if page.quick else 10)
    real_tails(page, 10 if page.quick else 100)
    cost(page, [1000, 20_000] if page.quick else [1000, 30_000, 1_000_000])
    page.write()


if __name__ == "__main__":
    main()
