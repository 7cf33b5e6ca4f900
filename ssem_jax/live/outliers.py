"""Cells that lie far from their node's usual values, and that nothing else bears out.

A real spike leaves other marks: a node's `y` holds its `z`, its neighbours move too, or the like has happened before.
A slip or a glitch leaves none. So heavy tails are kept, and a bad cell counts as missing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

STEP = 32  # rounds that share one reference. The first of them are their own.
WINDOW = 4 * STEP  # the rounds before them that make it

_FENCE = 3  # times the deviation that 95% of values stay within: 6 standard deviations of a normal law
_FEWEST = 8  # values; a node with fewer is judged by all the nodes' values
_SWAMPING = 1e5  # times the usual size, past which float32 keeps nothing of the other rounds
_Z, _SILENT_Z, _CONTEXT, _Y, _INFLOW = range(5)

Table = Float[np.ndarray, "rounds kinds nodes"]


class _Usual(NamedTuple):
    centre: Float[np.ndarray, "kinds nodes"]
    fence: Float[np.ndarray, "kinds nodes"]
    ceiling: Float[np.ndarray, "kinds nodes"]
    inflow: Float[np.ndarray, "2 nodes"]  # the least and the most that a node gets from others


def outliers(
    cells: Shaped[np.ndarray, "rounds nodes"], first: int, *, removing: bool, lags: int
) -> Bool[np.ndarray, "later nodes 3"]:
    """Flags for `z`, `y` and `context` in the rounds from `first`. `cells` begin at a multiple of `STEP`.

    They depend on the journal alone, and not on how its rounds were split into logs.
    """
    far = np.zeros((len(cells), _INFLOW, cells.shape[1]), bool)
    for start in range(first // STEP * STEP, len(cells), STEP):
        offset = max(start - WINDOW, 0)
        table = _table(cells[offset : start + STEP], removing)
        usual = _usual(table[: max(start - offset, STEP)])
        deviation = table - usual.centre
        beyond = (np.abs(deviation[start - offset :, :_INFLOW]) > usual.fence[:_INFLOW]).any((1, 2))
        for row in start - offset + np.flatnonzero(beyond):
            others = deviation[:row] if start else np.delete(deviation, row, 0)
            far[offset + row] = _unsupported(table[row], deviation[max(row - lags, 0) : row + 1], others, usual)
    flags = np.stack([far[:, _Z] | far[:, _SILENT_Z], far[:, _Y], far[:, _CONTEXT]], -1)
    return (flags & ~cells["trusted"][..., None])[first:]


def _table(cells: Shaped[np.ndarray, "rounds nodes"], removing: bool) -> Table:
    emits, z, y, context = cells["x"] != removing, cells["z"], cells["y"], cells["context"]
    inflow = y - np.where(emits, z, 0) - context
    return np.stack([np.where(emits, z, np.nan), np.where(emits, np.nan, z), context, y, inflow], 1)


def _usual(table: Table) -> _Usual:
    centre, spread, count = _centre_and_spread(table)
    pooled_centre, pooled_spread, _ = _centre_and_spread(table.swapaxes(1, 2).reshape(-1, table.shape[1], 1))
    magnitudes = np.abs(table[:, [_Z, _Y]]).ravel()
    size = _quantile(np.where(magnitudes > 0, magnitudes, np.nan), 0.5)
    own = count >= _FEWEST
    spread = np.where(own & (spread > 0), spread, np.where(pooled_spread > 0, pooled_spread, size))
    # A spread from few values may be far too small.
    fence = _FENCE * spread * (1 + 2 * _FEWEST / np.where(own, count, len(table)))
    inflow = np.stack(
        [np.fmin(-_quantile(-table[:, _INFLOW], 0.95), 0), np.fmax(_quantile(table[:, _INFLOW], 0.95), 0)]
    )
    return _Usual(np.where(own, centre, np.nan_to_num(pooled_centre)), fence, _SWAMPING * np.fmax(spread, size), inflow)


def _unsupported(
    values: Float[np.ndarray, "kinds nodes"], recent: Table, others: Table, usual: _Usual
) -> Bool[np.ndarray, "kinds_stored nodes"]:
    """Of one round. `recent` has the deviations of the rounds that reach it by lags, and then its own."""
    deviation, inflow = recent[-1], values[_INFLOW]
    distance = np.nan_to_num(np.abs(recent) / usual.fence)
    unsupported = distance[-1, :_INFLOW] > 1
    for kind, node in np.argwhere(unsupported):
        gap, moved = deviation[kind, node], distance[:, _Y].copy()
        moved[-1, node] = 0
        supported = moved.max() > np.sqrt(distance[-1, kind, node]) / 2  # an edge may square what it passes on
        if kind == _SILENT_Z:
            supported = False
        elif not np.isnan(inflow[node]):
            if kind == _Y:
                supported |= distance[-1, _INFLOW, node] <= 1
            else:  # if y does not hold it, the inflow is off by as much the other way
                supported = (usual.inflow[int(gap < 0), node] - inflow[node]) / gap < 0.5
        earlier = others[:, kind, node] / gap
        has_precedent = ((earlier > 0.5) & (earlier < 2) & (earlier != 1)).any()  # the very same number is a code
        unsupported[kind, node] = not (has_precedent or (supported and abs(gap) < usual.ceiling[kind, node]))
    return unsupported


def _centre_and_spread(values: Float[np.ndarray, "rounds ..."]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    centre = _quantile(values, 0.5)
    return centre, _quantile(np.abs(values - centre), 0.95), (~np.isnan(values)).sum(0)


def _quantile(values: Float[np.ndarray, "rounds ..."], share: float) -> np.ndarray:
    """`np.nanquantile(method="lower")`, which is far slower. It is never the largest of several values."""
    place = (share * ((~np.isnan(values)).sum(0, keepdims=True) - 1)).astype(int)
    return np.take_along_axis(np.sort(values, 0), place, 0)[0]
