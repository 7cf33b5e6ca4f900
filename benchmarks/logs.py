"""How well `ssem analyze` does on a real log and on logs generated from known graphs."""

import argparse
import dataclasses
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from benchmarks.page import Page
from ssem_jax.analysis import analyze
from ssem_jax.io.logs import Log, read_log

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
NODES, CHOOSE, ROUNDS, MISSING = 10, 3, 2000, 0.2
ANSWER_ONLY: dict[str, Any] = {"bootstrap": 0, "replay_rounds": 0}
CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "linear": lambda u: u,
    "quadratic": np.square,
    "tanh": np.tanh,
    "sine": lambda u: np.sin(2 * np.pi * u),
    # The fit has no formula for these two.
    "softplus": lambda u: np.logaddexp(0, 4 * u - 2) / 2 - np.logaddexp(0, -2) / 2,
    "saturating": lambda u: 2 * u / (1 + np.abs(2 * u)),
}
FAMILIES: dict[str, dict[str, Any]] = {
    "Linear and sine": {"kinds": ("linear", "sine")},
    "Linear, quadratic and tanh": {"kinds": ("linear", "quadratic", "tanh")},
    "Curves with no formula in the fit": {"kinds": ("softplus", "saturating")},
    "Linear, heavy tails, model noise": {"kinds": ("linear",), "heavy": True, "noise": 0.1},
    "Linear and tanh, loops, model noise": {"kinds": ("linear", "tanh"), "loops": True, "noise": 0.1},
}


@dataclass(frozen=True)
class World:
    """A known network, solved in plain NumPy, so that the truth owes nothing to the code under test."""

    edges: Sequence[tuple[int, int, str, float]]  # source, target, kind, weight
    means: Float[np.ndarray, " nodes"]
    heavy: bool = False
    noise: float = 0.0

    @staticmethod
    def random(seed: int, *, kinds: Sequence[str], nodes: int = NODES, loops: bool = False, **rest: Any) -> "World":
        rng = np.random.default_rng(seed)
        pairs = [pair for pair in combinations(rng.permutation(nodes).tolist(), 2) if rng.random() < 2 / nodes]
        pairs += [(target, source) for source, target in pairs[::3]] if loops else []
        low, high = (0.2, 0.4) if loops else (0.4, 0.7)
        edges = [(source, target, str(rng.choice(kinds)), rng.uniform(low, high)) for source, target in pairs]
        return World(edges, rng.uniform(0.3, 0.7, nodes), **rest)

    @property
    def names(self) -> list[str]:
        return [f"n{node}" for node in range(len(self.means))]

    def draw(self, rounds: int, rng: np.random.Generator) -> Float[np.ndarray, "b_and_noise nodes rounds"]:
        shape, means = (len(self.means), rounds), self.means[:, None]
        b = means * rng.lognormal(-0.5, 1, shape) if self.heavy else np.clip(rng.normal(means, 0.15, shape), 0, 1)
        return np.stack([b, self.noise * (rng.standard_t(3, shape) if self.heavy else rng.normal(size=shape))])

    def solve(self, drive: Float[np.ndarray, "nodes rounds"]) -> Float[np.ndarray, "nodes rounds"]:
        y = drive
        for _ in range(500):
            before, y = y, drive.copy()
            for source, target, kind, weight in self.edges:
                y[target] += weight * CURVES[kind](before[source])
            if np.abs(y - before).max() < 1e-6:
                return y
        raise ValueError("the generated network has no stable solution")

    def log(
        self, rounds: int, *, seed: int = 0, missing: float = 0.0, blur: float = 0.02, selected: float | None = None
    ) -> pl.DataFrame:
        """A long log. `blur` is the noise on what is observed, and `missing` the share of rows removed."""
        rng = np.random.default_rng(seed)
        b, noise = self.draw(rounds, rng)
        x = rng.random(b.shape) < (selected or 1)
        z, y = x * b, self.solve(x * b + noise)
        node, round_ = np.indices(b.shape).reshape(2, -1)
        columns = {"round": round_, "node": np.array(self.names)[node]}
        columns |= {name: (part + rng.normal(0, blur, b.shape)).ravel() for name, part in (("z", z), ("y", y))}
        columns |= {} if selected is None else {"selected": x.ravel().astype(int)}
        return pl.DataFrame(columns).filter(rng.random(b.size) >= missing)

    def values(self, choose: int, question: str) -> dict[frozenset[str], float]:
        """The true value of every set, from the same 4,000 rounds for all."""
        b, noise = self.draw(4000, np.random.default_rng(1))
        b += self.draw(200_000, np.random.default_rng(2))[0].mean(1, keepdims=True) - b.mean(1, keepdims=True)

        def total(on: Bool[np.ndarray, " nodes"]) -> float:
            return float(self.solve(on[:, None] * b + noise).sum(0).mean())

        sets = [frozenset(chosen) for size in range(choose + 1) for chosen in combinations(self.names, size)]
        masks = {chosen: np.isin(self.names, list(chosen)) for chosen in sets}
        totals = {chosen: -total(~x) if question == "fix" else total(x) for chosen, x in masks.items()}
        return {chosen: value - totals[frozenset()] for chosen, value in totals.items()}


def generated_table(page: Page, logs_per_family: int, first_seed: int) -> None:
    page.add("## Generated logs")
    page.add(
        f"Random graphs of {NODES} nodes, {ROUNDS:,} rounds, noise of 0.02 on `z` and `y`, and a fifth of the rows "
        f"removed. No order, links or basis are given. {CHOOSE} nodes are chosen; the logs take turns at the two "
        "questions. The shortfall is against the best set under the true graph. The true graph "
        "itself can fall short when it is given only the signals that the log recorded."
    )
    seeds = [first_seed + 100 * index + np.arange(logs_per_family) for index in range(len(FAMILIES))]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which have a core each
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        families = list(pool.map(family_quality, FAMILIES.values(), seeds))
    header = ["Edges", "Logs", "Within 1%", "The true graph within 1%", "Mean shortfall", "Worst"]
    header += ["Mean shortfall of the largest z", "Edge F1"]
    page.table(header, [*map(quality_row, FAMILIES, families), quality_row("**All**", np.vstack(families))])


def family_quality(family: dict[str, Any], seeds: Int[np.ndarray, " logs"]) -> Float[np.ndarray, "logs 4"]:
    """For each log: the shortfalls of the chosen set, the largest z and the true graph's set; and the edges' F1."""
    rows = []
    for seed in seeds.tolist():
        world, question = World.random(seed, **family), ("fix", "source")[seed % 2]
        log = world.log(ROUNDS, seed=seed, missing=MISSING)
        summary = analyze(log, choose=CHOOSE, question=question, **ANSWER_ONLY).summary
        values = world.values(CHOOSE, question)
        recorded = np.array([summary["nodes"][name]["mean_z"] for name in world.names])
        informed = dataclasses.replace(world, means=recorded).values(CHOOSE, question)
        picks = summary["chosen"], summary["largest_z"]["nodes"], max(informed, key=informed.__getitem__)
        true = {(f"n{source}", f"n{target}") for source, target, _, _ in world.edges}
        found = {(edge["from"], edge["to"]) for edge in summary["edges"]}
        f1 = 2 * len(true & found) / (len(true) + len(found))
        rows.append([*(1 - values[frozenset(pick)] / max(values.values()) for pick in picks), f1])
    return np.array(rows)


def quality_row(name: str, rows: Float[np.ndarray, "logs 4"]) -> list[object]:
    ours, simple, informed, f1 = rows.T
    counts = [len(rows), (ours <= 0.01).sum(), (informed <= 0.01).sum()]
    return [name, *counts, f"{ours.mean():.2%}", f"{ours.max():.2%}", f"{simple.mean():.1%}", f"{f1.mean():.2f}"]


def scrambled(log: Log, seed: int) -> Log:
    """The same log with no route, and its nodes in a random order, so that nothing hints at the line."""
    assert log.z is not None
    mix = np.random.default_rng(seed).permutation(len(log.nodes))
    columns: dict[str, Any] = {name: getattr(log, name)[..., mix] for name in ("y", "z", "selected", "traffic")}
    return dataclasses.replace(log, nodes=tuple(log.nodes[node] for node in mix), links=None, order=None, **columns)


def share_down_the_line(edges: list[dict[str, Any]], line: Sequence[str]) -> float:
    down = sum(edge["strength"] for edge in edges if line.index(edge["from"]) < line.index(edge["to"]))
    return float(down / sum(edge["strength"] for edge in edges))


def run_command(files: list[Path], question: str) -> tuple[float, dict[str, Any]]:
    """In a fresh process with an empty cache of compiled programs."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", "import sys; from ssem_jax.cli import main; sys.exit(main())", "analyze"]
        command += [*map(str, files), "--choose", "3", "--question", question, "--out", folder]
        start = time.perf_counter()
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
        return time.perf_counter() - start, json.loads((Path(folder) / "summary.json").read_bytes())


def railway_tables(page: Page, files: list[Path]) -> None:
    logs = {"Default": read_log(files), "`--public-times-only`": read_log(files, public_times_only=True)}
    runs = {question: run_command(files, question) for question in ("fix", "source") if not page.quick}
    known = [analyze(log, choose=3, routes=False, **ANSWER_ONLY).summary for log in logs.values()]
    withheld = [analyze(scrambled(log, 0), choose=3, **ANSWER_ONLY).summary for log in logs.values()]

    def errors(name: str, key: str, summaries: list[dict[str, Any]]) -> list[str]:
        return [name, *(f"{summary['evidence']['errors'][key]:.3f}" for summary in summaries)]

    def trial(summary: dict[str, Any], option: str) -> str:
        found = next(each for each in summary["evidence"]["validation"] if each["option"] == option)
        return f"{found['error_without']:.3f} to {found['error_with']:.3f}, {'used' if found['used'] else 'not used'}"

    def timing(question: str, seconds: float, summary: dict[str, Any]) -> list[str]:
        effect = "{value:.1f} ({low:.1f} to {high:.1f})".format(**summary["effect"])
        return [f"`{question}`", ", ".join(summary["chosen"]), effect, f"{seconds:.0f}"]

    page.add("## London to Norwich")
    page.add(
        "Data: National Rail Enquiries' Darwin feed. A round is a trip. "
        "Errors are the root mean square, in minutes, of `y` predicted from the round's `z`, on the last quarter."
    )
    shares = [share_down_the_line(each["edges"], log.nodes) for each, log in zip(withheld, logs.values(), strict=True)]
    scores = [f"{summary['evidence']['gain_score']:.1f}" for summary in known]
    rows = [
        errors("No graph", "no_graph", known),
        errors("Least squares on all `z`", "least_squares", known),
        errors("Linear SEM", "linear_sem", known),
        errors("`ssem analyze --no-routes`, without lags or the hour", "model_static", known),
        errors("`ssem analyze --no-routes`", "model", known),
        errors("Order withheld, without lags or the hour", "model_static", withheld),
        errors("Order withheld", "model", withheld),
        ["Order withheld: edge strength down the line", *(f"{share:.1%}" for share in shares)],
        ["Validation error with the hour of day", *(trial(summary, "hour") for summary in known)],
        ["Validation error with a lag", *(trial(summary, "lags") for summary in known)],
        ["Gain over no graph without lags or the hour, in standard errors", *scores],
        ["Edges in the placebos", *(str(sum(summary["evidence"]["placebo_edges"])) for summary in known)],
    ]
    page.table(["Reading", *logs], rows)
    if runs:
        page.add("The whole command with `--choose 3`, with compilation, bootstrap and report:")
        header = ["Question", "Chosen", "Minutes per trip (95% interval)", "Seconds"]
        page.table(header, [timing(question, *run) for question, run in runs.items()])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, default=DATA, help="the folder that holds london-norwich/")


def main() -> None:
    page = Page("logs", "Analysing logs", arguments=add_arguments)
    files = sorted((page.arguments.data / "london-norwich").glob("*.csv.gz"))
    if files:
        railway_tables(page, files)
    else:
        page.add("The London to Norwich log was not found; give its parent folder as `--data`.")
    generated_table(page, 1 if page.quick else 6, first_seed=1000)
    if files:  # without the real log, its recorded figures would be lost
        page.write()


if __name__ == "__main__":
    main()
