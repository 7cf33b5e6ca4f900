"""Whether an analysis is right as often as it says: false alarms, intervals, and levels of trust."""

import argparse
import multiprocessing
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from benchmarks.page import Page
from benchmarks.trust import changes, choices, what_if

LEVELS = ("high", "medium", "low")

Repeat = Callable[[Callable[[int], Any]], list[Any]]


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--logs", type=int, default=200, help="of each kind")


def share(values: Iterable[Any], digits: int = 0) -> str:
    return f"{np.mean(list(values)):.{digits}%}"


def trust_row(name: str, outcomes: Sequence[Any]) -> list[str]:
    by_level = [[each.is_right for each in outcomes if each.trust == level] for level in LEVELS]
    return [name, *(f"{sum(right)} of {len(right)}" if right else "none" for right in by_level)]


def add_false_alarms(page: Page, repeat: Repeat) -> list[changes.Outcome]:
    found = {
        noise: [repeat(partial(changes.compared, changes.Pair(noise, *size))) for size in changes.SIZES]
        for noise in changes.NOISES
    }
    page.add("## False alarms")
    page.add(
        f"Random graphs of {changes.NODES} nodes and one that feeds nothing, with known links, `y` alone and a target. "
        "Both logs come from one process. Figures are how often `changed` is true."
    )
    header = ["Own signals", *(f"{rounds} rounds against {baseline}" for baseline, rounds in changes.SIZES)]
    page.table(header, [[name, *(share((x.changed for x in cell), 1) for cell in row)] for name, row in found.items()])
    return [each for row in found.values() for cell in row for each in cell]


def add_faults(page: Page, repeat: Repeat) -> list[changes.Outcome]:
    found = {name: repeat(partial(changes.compared, pair)) for name, pair in changes.FAULTS.items()}
    page.add("## What changed?")
    page.add(
        "The same graphs, where one node that feeds the target, or the target itself, has changed. Sizes are in "
        "deviations of its own signal. Unless a row says otherwise, 30 rounds stand against 300. The interval is that "
        "of the node's effect, and its width is the median, as a multiple of the true effect."
    )
    rows = []
    for name, outcomes in found.items():
        kind, _ = Counter(" and ".join(each.kinds) for each in outcomes if each.kinds).most_common(1)[0]
        row = [name, share(each.changed for each in outcomes), share(each.is_right for each in outcomes), kind]
        if outcomes[0].covers is not None:
            row += [share(each.covers for each in outcomes), f"{np.median([each.width for each in outcomes]):.2f}"]
        rows.append([*row, "", ""][:6])
    page.table(["Change", "Noticed", "Chosen first", "Usual kind", "Interval covers", "Width"], rows)
    return [each for outcomes in found.values() for each in outcomes]


def add_choices(page: Page, repeat: Repeat) -> list[choices.Outcome]:
    found = {name: repeat(partial(choices.chosen, kind)) for name, kind in choices.KINDS.items()}
    found |= {f"{traces} traces": repeat(partial(choices.traced, traces)) for traces in (20, 200)}
    page.add("## Which nodes?")
    page.add(
        f"Random graphs of {choices.NODES} nodes, of which {choices.CHOOSE} are chosen. No links are given, unless a "
        f"row says so. A choice is right if it is within {choices.NEAR:.0%} of the best. The width is that of the "
        "set's interval: the median, as a multiple of the true effect."
    )
    rows = [
        [
            name,
            *(share(getattr(each, part) for each in outcomes) for part in ("is_right", "covers", "nodes_cover")),
            f"{np.median([each.width for each in outcomes]):.2f}",
        ]
        for name, outcomes in found.items()
    ]
    page.table(["Log", "Right", "The set's interval covers", "The nodes' intervals cover", "Width"], rows)
    return [each for outcomes in found.values() for each in outcomes]


def add_what_if(page: Page, repeat: Repeat) -> None:
    page.add("## What if?")
    page.add(
        "Two parents feed a node in one of these ways, and it feeds another. One parent is shifted by half a "
        "deviation, by 4 and by 10. Figures are how often the interval of the last node's change covers, and in "
        "brackets its median half width, as a multiple of the shift."
    )
    rows = [
        what_if.coverage_row(kind, rounds, repeat(partial(what_if.intervals, kind, rounds)))
        for kind, rounds in what_if.LOGS
    ]
    page.table(["The node", "Rounds", *what_if.SHIFTS], rows)


if __name__ == "__main__":
    page = Page("trust", "How far an analysis can be trusted", arguments=arguments)
    logs = 3 if page.quick else page.arguments.logs
    page.add(f"Each figure is of {logs} generated logs, whose truth is worked out apart from the package.")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which have a core each
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:

        def repeat(trial: Callable[[int], Any]) -> list[Any]:
            return list(pool.map(trial, range(logs), chunksize=5))

        compared = add_false_alarms(page, repeat) + add_faults(page, repeat)
        chosen = add_choices(page, repeat)
        add_what_if(page, repeat)
    page.add("## Levels of trust")
    page.add("How often the answers above are right, by the trust that each claimed.")
    answers = {
        "These nodes": chosen,
        "This node changed": [each for each in compared if each.changed],
        "Nothing changed": [each for each in compared if not each.changed],
    }
    page.table(["Answer", *map(str.capitalize, LEVELS)], [trust_row(*item) for item in answers.items()])
    page.write()
