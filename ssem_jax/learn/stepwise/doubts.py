"""How far each edge may be from the truth at zero, where removing a signal often takes it and a log shows nothing.

An edge may curve too gently to be fitted as a curve, and still be far off at that distance. Its rounds bound that
curvature. Where they cannot, the log's other edges say whether curves are usual in it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ssem_jax.learn.stepwise.curves import Term, is_stepped
from ssem_jax.learn.stepwise.joints import CurveOfSum, Maximum
from ssem_jax.learn.stepwise.regression import NodeFit
from ssem_jax.learn.stepwise.table import Column, Table, nearest_to_zero

_CURVED_LOGS = 0.3  # the prior chance that a log has curves. Half of its edges then do.
_CURVATURE = 0.8  # a curve's usual distance from its tangent at zero, as a share of the tangent's rise
_FARTHEST = 10.0  # deviations of a parent: doubt about a straight edge stops growing there, or it would say nothing
_WRONG_FORM = 0.5  # the share of that distance by which a fitted curve may miss


class Doubt(NamedTuple):
    """A term that is level over an edge's data, and the deviation of its weight."""

    term: Term
    deviation: float


class _Bend(NamedTuple):
    """What an edge's rounds say of its distance from a line, at zero."""

    term: Term
    size: float  # the root mean square, if it is a curve
    evidence: float  # that it is, as the logarithm of a Bayes factor


def doubts_at_zero(fits: list[NodeFit], table: Table) -> list[dict[int, Doubt]]:
    """For each node, by parent."""
    bends = [
        {source: bend for source in fit.curves if source < table.n_nodes and (bend := _bend(fit, node, source, table))}
        for node, fit in enumerate(fits)
    ]
    evidence = sum(np.logaddexp(0, bend.evidence) - np.log(2) for node in bends for bend in node.values())
    has_curves = expit(evidence + np.log(_CURVED_LOGS / (1 - _CURVED_LOGS)))
    share = float(np.sqrt(has_curves))
    return [{source: Doubt(bend.term, share * bend.size) for source, bend in node.items()} for node in bends]


def _bend(fit: NodeFit, node: int, source: int, table: Table) -> _Bend | None:
    used = np.isfinite(fit.residual)
    u = table.sources[source][used]
    is_maximised = isinstance(fit.pool, Maximum) and source in fit.pool.sources  # another parent takes over
    if is_maximised or is_stepped(fit.curves[source].form) or len(u) < 3 or np.ptp(u) == 0:
        return None
    end = nearest_to_zero(u)
    if end == 0:
        return None
    passed = _alone(fit, source, np.append(u, 0.0))
    weights = fit.trust[used] / fit.trust[used].sum()
    centre = weights @ u
    centred = u - centre
    variance = weights @ centred**2
    slope = weights @ (centred * passed[:-1]) / variance

    def beside_line(values: Column) -> Column:
        """The last value is that at zero."""
        trend = weights @ (centred * values[:-1]) / variance
        return values - weights @ values[:-1] - trend * np.append(centred, -centre)

    square = beside_line(np.append(centred, -centre) ** 2)
    fitted = beside_line(passed)
    information = weights @ square[:-1] ** 2
    # An edge that is nearly level may have saturated, and so stand for much of its node.
    y = table.sources[node][used]
    distance = min(abs(centre), _FARTHEST * u.std())
    usual = _CURVATURE * max(abs(slope) * distance, min(distance * y.std() / u.std(), abs(y.mean())))
    if information <= 1e-12 * variance**2 or usual == 0:
        return None
    estimate = square[-1] * (weights @ (square[:-1] * (fitted[:-1] + fit.residual[used]))) / information
    error = abs(square[-1]) * fit.deviation / np.sqrt(information * len(u)) + 1e-9 * usual
    shrinkage = usual**2 / (usual**2 + error**2)
    term = Term("quadratic", end, abs(end), min(end, 0), max(end, 0))
    if fit.curves[source].is_straight and source in fit.added:
        evidence = (shrinkage * (estimate / error) ** 2 + np.log(error**2 / (usual**2 + error**2))) / 2
        return _Bend(term, float(np.sqrt(shrinkage * (shrinkage * estimate**2 + error**2))), float(evidence))
    unseen = (end / centre) ** 2 if abs(end) < abs(centre) else 1.0
    size = _WRONG_FORM * unseen * max(shrinkage * abs(estimate), abs(fitted[-1]))
    return _Bend(term, float(size), np.log(len(u)))


def _alone(fit: NodeFit, source: int, u: Column) -> Column:
    """What the parent passes on while the others stay at their centres."""
    pool = fit.pool
    if isinstance(pool, CurveOfSum) and source in pool.sources:
        return pool({**dict(zip(pool.sources, pool.centres, strict=True)), source: u})
    return fit.added[source](u)
