"""A chemical plant: sensors in mixed units, with no graph and no target."""

from pathlib import Path

from benchmarks.page import Page
from ssem_jax.analysis import analyze
from ssem_jax.io.logs import read_log

FIRST_FAULTY_ROUND = 161
FAULTS = {0: "None", 1: "A step", 4: "A step", 6: "A feed is lost", 11: "A wider spread", 14: "A valve sticks"}


def add(page: Page, folder: Path) -> None:
    rows = []
    for fault, what in FAULTS.items():
        summary = analyze(read_log(folder / f"d{fault:02}_te.dat.gz"), since=FIRST_FAULTY_ROUND).summary
        chosen = [f"{name} ({' and '.join(summary['nodes'][name]['kinds'])})" for name in summary["chosen"]]
        changed = sum(node["changed"] for node in summary["nodes"].values())
        rows.append([f"{fault}: {what}", changed, ", ".join(chosen) or "none", summary["trust"]["level"]])
    page.add("## What changed? A plant")
    page.add(
        "Data: the Tennessee Eastman process, as simulated by Braatz's group at the University of Illinois. Each run "
        f"has 52 sensors and valves, which are named by their column, and is split with `--since {FIRST_FAULTY_ROUND}`."
    )
    page.table(["Fault", "Columns that changed", "Chosen", "Trust"], rows)
