"""Which node was slowed? `ssem analyze --baseline` against simple rules and DoWhy."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.logs import World
from benchmarks.networks.common import analysed
from benchmarks.page import Page
from ssem_jax.analysis import analyze
from ssem_jax.io.logs import Log, read_links, read_log
from ssem_jax.learn.stepwise.table import filled, means

HEADER = ["Method", "First", "Among the first three", "Seconds, median", "Seconds, most"]
OURS, WHOLE = "`analyze`, in a running process", "`ssem analyze`, the whole command"

Result = tuple[Sequence[str], float]  # a ranking, and seconds


def timed(rank: Callable[..., Sequence[str]], *arguments: Any) -> Result:
    start = time.perf_counter()
    return rank(*arguments), time.perf_counter() - start


def row(name: str, truths: Sequence[str], results: Sequence[Result]) -> list[str]:
    hits = [sum(truth in ranking[:k] for truth, (ranking, _) in zip(truths, results, strict=True)) for k in (1, 3)]
    seconds = [each for _, each in results]
    return [name, *(f"{hit} of {len(truths)}" for hit in hits), f"{np.median(seconds):.2f}", f"{max(seconds):.2f}"]


def whole_command(*arguments: object) -> Result:
    with tempfile.TemporaryDirectory() as out:
        seconds, summary = analysed(Path(out), *arguments)
    return summary["ranking"], seconds


def ours(log: Any, baseline: Any, **options: Any) -> list[str]:
    return analyze(log, baseline=baseline, **options).summary["ranking"]


def rise_per_call(files: list[Path], normal: Path) -> list[str]:
    def own_times(log: Log) -> dict[str, float]:
        assert log.visits is not None
        return dict(zip(log.nodes, np.bincount(log.visits.node, log.visits.z) / log.traffic, strict=True))

    now, before = (own_times(read_log(source)) for source in (files, normal))
    return sorted(now.keys() & before, key=lambda node: before[node] - now[node])


def residual_scores(log: Log, baseline: Log, links: Sequence[tuple[str, ...]]) -> list[str]:
    """By the mean z-score of a node's residual on its parents. A node with few normal rounds has none."""
    scores, usual = {}, means(baseline.y)
    now, before = log.at(baseline.nodes).y - usual, baseline.y - usual
    for at, node in enumerate(baseline.nodes):
        parents = [baseline.nodes.index(a) for a, b, *_ in links if b == node and a in baseline.nodes]
        seen, design = np.isfinite(before[:, at]), filled(before[:, parents], 0.0)
        weights = np.linalg.lstsq(design[seen], before[seen, at])[0]
        spread = (before[seen, at] - design[seen] @ weights).std() if seen.sum() > 20 else np.inf
        scores[node] = np.abs(filled(now[:, at] - filled(now[:, parents], 0.0) @ weights, 0.0)).mean() / spread
    return sorted(scores, key=lambda node: -scores[node])


def add_traces(page: Page, folder: Path) -> None:
    cases = [
        (service, sorted((shop / name).glob("*.csv.gz")), shop / "normal.csv.gz")
        for shop in (folder / "boutique", folder / "ticket")
        for name, service, _ in pl.read_csv(shop / "faults.csv", infer_schema=False).rows()
    ][: 2 if page.quick else None]
    methods = {
        "The rise in own time per call, wire time included": partial(timed, rise_per_call),
        OURS: partial(timed, ours),
        WHOLE: lambda files, normal: whole_command(*files, "--baseline", normal),
    }
    page.add("## What changed? Traces")
    page.add(
        "Data: Yu and others, Nezha (FSE 2023), MIT licence. In each fault one service of a shop was slowed. Times "
        "include reading both logs. The ranking's method was developed on these faults and the next section's, so "
        "they flatter it."
    )
    truths = [case[0] for case in cases]
    page.table(HEADER, [row(name, truths, [run(*case[1:]) for case in cases]) for name, run in methods.items()])


def add_metrics(page: Page, folder: Path) -> None:
    names, truths = zip(*pl.read_csv(folder / "faults.csv").rows()[: 2 if page.quick else None], strict=True)
    normal, graph, read = folder / "normal.csv.gz", folder / "graph.csv", partial(read_log, metric="latency,Average")
    flags = ["--metric", "latency,Average", "--links", graph, "--reverse-links", "--target", "PetSite"]

    def by_residuals(path: Path) -> list[str]:
        return residual_scores(read(path), read(normal), [(link.target, link.source) for link in read_links(graph)])

    def by_analysis(path: Path) -> list[str]:
        return ours(read(path), read(normal), links=graph, reverse_links=True, target="PetSite")

    results = {"The z-score of each node's residual on its callees": [timed(by_residuals, folder / n) for n in names]}
    if page.arguments.dowhy:
        line = [page.arguments.dowhy, Path(__file__).with_name("dowhy_peer.py"), folder, *names]
        results["DoWhy's anomaly attribution"] = json.loads(
            subprocess.run(line, check=True, capture_output=True).stdout
        )
    results[OURS] = [timed(by_analysis, folder / name) for name in names]
    results[WHOLE] = [whole_command(folder / name, "--baseline", normal, *flags) for name in names]
    page.add("## What changed? Metrics")
    page.add(
        "Data: Hardt and others, The PetShop Dataset (CLeaR 2024), CC BY 4.0: mean latencies under low traffic, with "
        "five rounds for each fault. Times include reading and fitting the normal period."
        + " DoWhy chooses its own mechanisms, and explains the round in which PetSite is slowest."
        * bool(page.arguments.dowhy)
    )
    page.table(HEADER, [row(name, truths, found) for name, found in results.items()])


def add_simulated(page: Page) -> None:
    truths, results = [], {"The z-score of each node's residual on its parents": [], OURS: []}
    for seed in range(3 if page.quick else 100):
        world, rng = World.random(seed, kinds=("linear", "tanh", "softplus"), nodes=20), np.random.default_rng(seed)
        drive, node = world.draw(505, rng)[0], int(rng.integers(20))
        drive[node, 500:] += 0.6
        y = world.solve(drive).T + rng.normal(0, 0.02, drive.T.shape)
        before, now = (read_log(pl.DataFrame(part, world.names, orient="row")) for part in (y[:500], y[500:]))
        links = [(f"n{source}", f"n{target}") for source, target, *_ in world.edges]
        truths.append(world.names[node])
        for found, rank in zip(results.values(), (residual_scores, lambda a, b, k: ours(a, b, links=k)), strict=True):
            found.append(timed(rank, now, before, links))
    page.add("## What changed? Generated logs")
    page.add(
        "Random graphs of 20 nodes with curved edges, known links and `y` "
        "alone. After 500 normal rounds, one node's signal is four deviations higher for five."
    )
    page.table(HEADER, [row(name, truths, found) for name, found in results.items()])


def add_false_alarms(page: Page, data: Path) -> None:
    metrics = {"links": data / "petshop" / "graph.csv", "reverse_links": True}
    logs = {
        "Traces, boutique": (read_log(data / "traces" / "boutique" / "normal.csv.gz"), {}),
        "Traces, ticket": (read_log(data / "traces" / "ticket" / "normal.csv.gz"), {}),
        "Metrics": (read_log(data / "petshop" / "normal.csv.gz", metric="latency,Average"), metrics),
        "The plant": (read_log(data / "plant" / "d00_te.dat.gz"), {}),
    }
    trials, rows = 2 if page.quick else 30, []
    for name, (log, options) in logs.items():
        rounds, alarms = np.arange(len(log.rounds)), []
        for size in (5, len(rounds) // 2):
            turns = [np.roll(rounds, len(rounds) * turn // trials) for turn in range(trials)]
            parts = [[log.take(part) for part in np.split(turn, [size])] for turn in turns]
            alarms.append(sum(analyze(now, baseline=rest, **options).summary["changed"] for now, rest in parts))
        rows.append([name, *(f"{count} of {trials}" for count in alarms)])
    page.add("## When nothing was done")
    page.add(
        "How often a stretch of a normal period is said to differ from the rest of it. The metrics cover two days, "
        "over which the latency of an outside site drifts. The stretches overlap."
    )
    page.table(["Log", "Five rounds", "Half of the rounds"], rows)
