"""Real networks whose answer is known: a railway, service traces, service metrics, a plant and a light tunnel."""

import argparse
from pathlib import Path

from benchmarks.networks import chamber, faults, plant, railway
from benchmarks.networks.common import DATA
from benchmarks.page import Page


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, default=DATA, help="holds berlin, traces, petshop, plant and chamber")
    parser.add_argument("--dowhy", help="a Python that has DoWhy, which pins older libraries than ours")


if __name__ == "__main__":
    page = Page("networks", "Networks whose answer is known", arguments=arguments)
    page.add("A whole command runs in a new process, with no cache of compiled programs, and writes its report.")
    data = page.arguments.data
    railway.add(page, data / "berlin")
    faults.add_traces(page, data / "traces")
    faults.add_metrics(page, data / "petshop")
    plant.add(page, data / "plant")
    faults.add_simulated(page)
    faults.add_false_alarms(page, data)
    chamber.add(page, data / "chamber")
    page.write()
