"""The links that trips run along, and the order of the nodes when they all run one way."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import polars as pl

from ssem_jax.io.logs.cells.labels import natural_key

# A link is a diversion or a slip when it carries less than this share of the trips at its quieter end.
RARE_LINK_SHARE = 0.02


def find_links(rows: pl.DataFrame, nodes: Sequence[str]) -> tuple[list[tuple[str, str]], int]:
    """Consecutive nodes of runs, and the number of links too rare to keep. `node` is a position."""
    steps = rows.select(start=pl.col("node").shift(), end="node", same=pl.col("run").diff() == 0).filter("same")
    counts = steps.group_by("start", "end").len()
    calls = dict(rows["node"].value_counts().rows())
    links = [
        (nodes[start], nodes[end])
        for start, end, count in counts.rows()
        if count >= RARE_LINK_SHARE * min(calls[start], calls[end])
    ]
    return links, counts.height - len(links)


def is_one_line(nodes: Sequence[str], links: Sequence[tuple[str, str]]) -> bool:
    """Trips run one way through the nodes, with no branch. They may skip some."""
    order = running_order(nodes, links)
    return not links or (order is not None and set(pairwise(order)) <= set(links))


def running_order(nodes: Sequence[str], links: Sequence[tuple[str, str]]) -> list[str] | None:
    sorter: TopologicalSorter[str] = TopologicalSorter({node: [] for node in nodes})
    for start, end in links:
        sorter.add(end, start)
    try:
        sorter.prepare()
    except CycleError:
        return None
    order: list[str] = []
    while ready := sorted(sorter.get_ready(), key=natural_key):
        order += ready
        sorter.done(*ready)
    return order if links else None
