"""Whether a handful of extreme cells decide the answer.

Where a few cells hold most of a column's variance, the best sets are scored again without their rounds. The cells
decide if another set is then 5% better, or if the effect moves by a fifth.
"""

from typing import NamedTuple

import numpy as np

from ssem_jax.analysis.choice.answer import Answer, sample_of
from ssem_jax.analysis.fits.protocol import Fit, Json
from ssem_jax.analysis.study import Study
from ssem_jax.learn.stepwise.table import Grid

_HANDFUL = 5  # rounds
_FENCE = 3  # times the deviation that 90% of a column stays within
_OTHER_SET = 0.05  # the changes that matter, as shares of the effect
_OTHER_EFFECT = 0.2


class _Cell(NamedTuple):
    size: float
    round: int
    node: int
    column: str
    value: float


def deciding_cells(study: Study, fit: Fit, answer: Answer) -> Json | None:
    """The cells, and the answer without their rounds. `None` if that is much the same."""
    log = study.log
    positions = fit.rounds.positions
    columns = {"y": log.y[positions]}
    if log.z is not None:
        columns = {"z": np.where(log.selected[positions] & ~study.derived, log.z[positions], np.nan)} | columns
    cells = _extreme_cells(columns)
    if not cells:
        return None
    study.options.tell("Fitting again without the extreme cells")
    # Their whole rounds go, since a real spike spreads to other cells.
    refit = fit.without(np.isin(np.arange(len(positions)), [cell.round for cell in cells]))
    other = sample_of(study, refit, answer.sets, fit.problem.task.limits, with_rival=True)
    effect = answer.set_effects[0, 0]
    is_still_best = abs(other.sets[0] - other.best) <= _OTHER_SET * abs(other.best)
    if not np.isfinite(other.best) or (is_still_best and abs(effect - other.best) <= _OTHER_EFFECT * abs(effect)):
        return None
    largest: dict[int, _Cell] = {}
    for cell in sorted(cells, key=lambda cell: cell.column != "z"):  # a spike starts at a z, if one is extreme
        largest.setdefault(cell.round, cell)
    named = [
        {"round": log.rounds[positions[row]], "node": log.nodes[node], "column": column, "value": value}
        for _, row, node, column, value in largest.values()
    ]
    chosen = [log.nodes[node] for node in np.flatnonzero(other.winner)]
    return {"cells": named, "chosen": chosen, "effect": float(other.best)}


def _extreme_cells(columns: dict[str, Grid]) -> list[_Cell]:
    """Those of the few most extreme rounds that hold most of a column's variance, largest first."""
    found = []
    for column, values in columns.items():
        for node in np.flatnonzero(np.isfinite(values).any(0)).tolist():
            rows = np.flatnonzero(np.isfinite(values[:, node]))
            gap = np.abs(values[rows, node] - np.median(values[rows, node]))
            top = np.argsort(-gap, kind="stable")[:_HANDFUL]
            top = top[gap[top] > max(_FENCE * np.quantile(gap, 0.9, method="lower"), gap.max() / 10)]
            if (gap[top] ** 2).sum() > (gap**2).sum() / 2:
                found += [_Cell(gap[at], rows[at], node, column, float(values[rows[at], node])) for at in top]
    found.sort(key=lambda cell: -cell.size)
    worst = list(dict.fromkeys(cell.round for cell in found if cell.size > found[0].size / 10))[:_HANDFUL]
    return [cell for cell in found if cell.round in worst]
