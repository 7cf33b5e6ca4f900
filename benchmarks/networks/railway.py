"""Berlin's railway: the fitted links against one fixed share."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.networks.common import analysed
from benchmarks.page import Page
from ssem_jax.analysis import analyze
from ssem_jax.io.logs import read_log

MODELS = {
    "no_graph": "No graph",
    "fixed_share": "Each stop passes a fixed share to the next",
    "model": "`ssem analyze`",
}


def add(page: Page, folder: Path) -> None:
    files = sorted(folder.glob("*.csv.gz"))
    with tempfile.TemporaryDirectory() as out:
        seconds, summary = analysed(Path(out), *files)
    log = read_log(files, whole_network=True)
    starts = [name.partition("@")[0][-10:] for name in log.rounds]  # a trip's id ends in the time at which it set out
    by_start = analyze(log.take(np.argsort(starts, kind="stable")), choose=1, bootstrap=0).summary
    page.add("## A railway network")
    page.add(
        f"Data: Deutsche Bahn's Timetables interface, {len(log.rounds):,} trips through {len(log.nodes)} stations of "
        "Berlin on 2 to 4 September 2025. Errors are the root mean square, in minutes, on the last quarter of the "
        "stops that have a reported time. Each model is given the delay added while standing, and the delay at a "
        "trip's first recorded stop. Both baselines have an intercept for each station."
    )
    rows = [
        [name, *(f"{s['evidence']['errors'][key]:.3f}" for s in (summary, by_start))] for key, name in MODELS.items()
    ]
    page.table(["Trips in order of", "Their first stop in Berlin, as read", "Their start"], rows)
    outside, total = summary["origins"]["outside"]["value"], summary["recorded_total"]
    page.add(
        f"The whole command takes {seconds:.0f} s. Of {total:.2f} minutes per trip, {outside / total:.0%} is brought "
        f"in from outside. Fixing {', '.join(summary['chosen'])} would save {summary['effect']['value'] / total:.0%}."
    )
