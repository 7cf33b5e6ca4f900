"""What a curve does past its data, on the side away from zero: it goes on as a straight line."""

from dataclasses import replace

import numpy as np

from ssem_jax.learn.stepwise.curves import NO_CURVE, Curve, Term, is_stepped
from ssem_jax.learn.stepwise.joints import CurveOfSum
from ssem_jax.learn.stepwise.regression import NodeFit
from ssem_jax.learn.stepwise.table import Column, Table, median

_RIPPLE = 0.12  # of an edge's overall slope: a change of this size at the end of its data is believed by half
_CLEAR_BEND = 9.0  # the Wald statistic at which a bend in the outer half of the data is believed by half


def continued(fit: NodeFit, table: Table) -> NodeFit:
    """The same fit over the data, with straight tails in its `bends`."""
    if fit.adds_up and all(curve.is_straight for curve in fit.added.values()):
        return fit
    used = np.isfinite(fit.residual)
    residual = (fit.residual * fit.trust)[used]
    tails = {source: _tails(curve, table.sources[source][used], residual) for source, curve in fit.added.items()}
    joints = (
        replace(joint, tails=_tails(joint.curve, joint.total(table.sources)[used], residual))
        if isinstance(joint, CurveOfSum)
        else joint
        for joint in fit.joints
    )
    return replace(fit, bends={source: curve for source, curve in tails.items() if curve.form}, joints=tuple(joints))


def _tails(curve: Curve, u: Column, residual: Column) -> Curve:
    is_wave = any(term.kind == "sine" for term in curve.form)
    if curve.is_straight or is_wave or is_stepped(curve.form) or not len(u) or np.ptp(u) == 0:
        return NO_CURVE
    passed = curve(u)
    overall = _slope(u, passed)
    tails = {}
    for side in (-1, 1):
        if (side * u).max() <= 0:
            continue
        clips = [side * end for term in curve.form for end in (term.low, term.high) if np.isfinite(end)]
        end = side * float(np.max(clips or side * u))
        step = side * 1e-4 * np.ptp(u)
        tangent, as_it_is = np.diff(curve(end + step * np.arange(-1.0, 2))) / step
        change = _slope_at_end(curve, u, passed + residual, side, end, tangent) - overall
        # An edge that is about straight goes on at its overall slope, which all of its rounds support.
        slope = overall + change**3 / max(change**2 + (_RIPPLE * overall) ** 2, 1e-300)
        tails[Term("hinge", end) if side > 0 else Term("linear", high=end)] = slope - as_it_is
    return Curve(tuple(tails), np.array([*tails.values()]))


def _slope_at_end(curve: Curve, u: Column, seen: Column, side: int, end: float, tangent: float) -> float:
    """`seen` is the curve with its residuals. A `side` of 1 is the upper end."""
    kinds = {term.kind for term in curve.form}
    outer = side * u >= median(side * u)
    secant = _slope(u[outer], seen[outer])
    slope = tangent
    if "spline" in kinds:  # its very end rests on few rounds
        outer = side * u >= median(side * u[outer])
        slope = _slope(u[outer], seen[outer])
    elif "tanh" in kinds:  # it would go on flattening
        free = Curve(tuple(term._replace(low=-np.inf, high=np.inf) for term in curve.form), curve.weights)
        stretch = side * np.ptp(u) / 2
        slope = np.diff(free(np.array([end, end + stretch])))[0] / stretch
    elif kinds & {"quadratic", "cubic"}:  # a power may stand in for a bend that lies far from this end
        statistic = _bend_statistic(u[outer], seen[outer])
        slope = secant + (tangent - secant) * statistic / (statistic + _CLEAR_BEND)
    return slope if slope * secant > 0 else 0.0  # a curve that has only just turned may as well be level


def _slope(u: Column, values: Column) -> float:
    centred = u - u.mean()
    return float(centred @ values / max(centred @ centred, 1e-300))


def _bend_statistic(u: Column, values: Column) -> float:
    """Wald's, for a parabola against a line."""
    square = (u - u.mean()) ** 2
    square, values = (part - part.mean() - _slope(u, part) * (u - u.mean()) for part in (square, values))
    explained = (square @ values) ** 2 / max(square @ square, 1e-300)
    return float(len(u) * explained / max(values @ values - explained, 1e-9 * explained, 1e-300))
