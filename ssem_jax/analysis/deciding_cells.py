"""Whether a handful of extreme cells decide the answer."""

from dataclasses import replace

import numpy as np

from ssem_jax.analysis.answer import Answer
from ssem_jax.analysis.history import History
from ssem_jax.analysis.summary import Json

_HANDFUL = 5  # rounds
_FENCE = 3  # times the deviation that 90% of a column stays within
_OTHER_SET, _OTHER_EFFECT = 0.05, 0.2  # the changes that matter, as shares of the effect


def extreme_cells(history: History) -> list[Json]:
    """Those of the few most extreme rounds that hold most of a column's variance, largest first."""
    log, table, found = history.log, history.everything, []
    rounds = history.rounds_until(len(log.rounds))
    for column, values in (("z", np.where(table.selected, table.z, np.nan)), ("y", table.y)):
        for node in np.flatnonzero(np.isfinite(values).any(0)):
            rows = np.flatnonzero(np.isfinite(values[:, node]))
            gap = np.abs(values[rows, node] - np.median(values[rows, node]))
            top = np.argsort(-gap, kind="stable")[:_HANDFUL]
            top = top[gap[top] > max(_FENCE * np.quantile(gap, 0.9, method="lower"), gap.max() / 10)]
            if (gap[top] ** 2).sum() > (gap**2).sum() / 2:
                found += [(gap[at], rounds[rows[at]], node, column, values[rows[at], node]) for at in top]
    found.sort(key=lambda cell: -cell[0])
    worst = list(dict.fromkeys(row for size, row, *_ in found if size > found[0][0] / 10))[:_HANDFUL]
    return [
        {"round": log.rounds[row], "node": log.nodes[node], "column": column, "value": float(value)}
        for _, row, node, column, value in found
        if row in worst
    ]


def without(history: History, cells: list[Json]) -> History:
    """Their whole rounds go missing, since a real spike spreads to other cells."""
    log = history.log
    gone = np.isin(log.rounds, [cell["round"] for cell in cells])[:, None]
    z = None if log.z is None else np.where(gone, np.nan, log.z)
    return replace(history, log=replace(log, y=np.where(gone, np.nan, log.y), z=z))


def describe_change(names: tuple[str, ...], cells: list[Json], found: Answer, other: Answer) -> Json | None:
    """`None` if the `other` answer, without the cells, is much the same."""
    effect, other_effects = found.set_effects[0, 0], other.set_effects[0]
    ours = other_effects[(other.sets == found.sets[0]).all(1)]
    still_best = (np.abs(ours - other_effects[0]) <= _OTHER_SET * abs(other_effects[0])).any()
    if still_best and abs(effect - other_effects[0]) <= _OTHER_EFFECT * abs(effect):
        return None
    largest: dict[str, Json] = {}
    for cell in sorted(cells, key=lambda cell: cell["column"] != "z"):  # a spike starts at a z, if one is extreme
        largest.setdefault(cell["round"], cell)
    chosen = [names[node] for node in np.flatnonzero(other.sets[0])]
    return {"cells": list(largest.values()), "chosen": chosen, "effect": float(other_effects[0])}
