"""What edges might do past the range of a log, of which no resample of that log can tell.

One edge goes level there, and one doubles its slope. A weak or merely known link may take over, as a call does that
never came last in the log. The doubts of several edges add up as variances do.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import hadamard

Points = Float[np.ndarray, "points nodes"]

_FEW_ROUNDS = 5  # at each end of a parent's range: too few to shape an edge
_MARGIN = 0.03  # of that range: how far past it an edge is trusted
_END = 0.25  # the share of a parent's values that gives an edge's slope at one end
_WEAK = 0.3  # the target's deviations per deviation of the parent, below which a link may yet take over
_MOST_BENDS = 16


def unseen_bends(
    links: Bool[np.ndarray, "targets sources"], before: Points, after: Points, rounds: int
) -> Iterator[Points]:
    """What would be added to the nodes `after` a change, if each edge went level or doubled its slope past its data.

    The edges take turns at the two, by the rows of a Hadamard matrix, so that their doubts add up as variances do.
    """
    solved = np.isfinite(before).all(1)
    seen = before[solved]
    thin = min(_FEW_ROUNDS / rounds, _END)
    low, high = np.quantile(seen, [thin, 1 - thin], axis=0)
    is_flag = low == high  # nearly always one value, so its range is that of the others
    low = np.where(is_flag, seen.min(0), low)
    high = np.where(is_flag, seen.max(0), high)
    margin = _MARGIN * (high - low)
    bends = []
    for side, end in ((-1, low - margin), (1, high + margin)):
        # The few rounds that lay out there before are no doing of the change.
        excess = np.nan_to_num(np.maximum(side * (after - end), 0) - np.maximum(side * (before - end), 0))
        is_past = (high > low) & (np.abs(excess).max(0) > 1e-9 * (high - low))
        for target, source in np.argwhere(links & is_past):
            slope = _slope_in_doubt(seen, target, source, np.flatnonzero(links[target]), side)
            bends.append((target, slope, excess[:, source]))
    if not bends:
        return
    size = min(1 << (len(bends) - 1).bit_length(), _MOST_BENDS)
    # Where there are more edges than columns, those that share one must not always bend the same way.
    flips = np.random.default_rng(0).choice([-1, 1], len(bends))
    for signs in hadamard(size):
        added = np.zeros_like(after)
        for sign, (target, slope, past) in zip(np.resize(signs, len(bends)) * flips, bends, strict=True):
            added[:, target] += sign * slope * past
        yield added


def _slope_in_doubt(seen: Points, target: int, source: int, parents: Int[np.ndarray, " parents"], side: int) -> float:
    """The edge's slope at that end of its data. A weak link is in more doubt: it may be a call that never came last."""
    u = seen[:, source]
    y = seen[:, target]
    place = int(np.searchsorted(parents, source))
    at_end = side * u >= np.quantile(side * u, 1 - _END)
    overall = _slopes(seen[:, parents], y)[place]
    slope = _slopes(seen[np.ix_(at_end, parents)], y[at_end])[place] if np.ptp(u[at_end]) else overall
    # If it took over, the target might follow it by their spreads or, as it grows, by their sizes.
    ratio = y.std() / u.std()
    weakness = 1 - abs(overall) / (_WEAK * ratio) if ratio else 0.0
    if side * u.mean() > 0:
        ratio = max(ratio, abs(y.mean()) / np.abs(u).max())
    return float(max(abs(slope), weakness * ratio))


def _slopes(
    parents: Float[np.ndarray, "points parents"], y: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " parents"]:
    centred = parents - parents.mean(0)
    sizes = np.where(np.ptp(parents, axis=0) > 0, centred.std(0), np.inf)
    return np.linalg.lstsq(centred / sizes, y - y.mean(), rcond=1e-6)[0] / sizes
