"""The ways in which a node can change, each as a series whose baseline and new values are compared.

The size of a change is the shift in the mean of `asinh((signal - median) / usual size)`, or in that of its distance
from zero or its steps. Under three standard errors it is discounted. Above that the size decides, because in a long log
every drift is significant.
"""

from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ssem_jax.analysis.change.chance import Series, chances
from ssem_jax.analysis.fits.protocol import Amounts, EdgeDoubt, Rounds
from ssem_jax.analysis.wandering import Wandering
from ssem_jax.learn.stepwise.table import Column, Grid, median

Part = TypeVar("Part")
PerAspect = Float[np.ndarray, " aspects"]

LAW = ("level", "width", "steps")  # the aspects of a signal's law
CLEAR = 3.0  # standard errors
_RARE = 0.01
_BORROWED_ROUNDS = 3  # at the usual variance of all signals, which steadies that of a rare one


class Both(NamedTuple, Generic[Part]):
    baseline: Part
    now: Part


class Aspect(NamedTuple):
    """`size` is relative for a small change and logarithmic for a large one."""

    node: int
    name: str
    series: Series
    size: float
    relative: Series | None = None  # on the scale of the size


def by_round(rounds: Rounds, values: Amounts) -> Grid:
    """The mean over a round's visits."""
    return values.reshape(rounds.y.shape) if rounds.visits is None else rounds.visits.means(values, rounds.y.shape)


def recorded(values: Both[Float[np.ndarray, "rounds columns"]], column: int) -> Both[Column]:
    return Both(*(part[np.isfinite(part[:, column]), column] for part in values))


def usual_size(values: Both[Column]) -> float:
    """Not zero, even if the baseline is."""
    sizes = [np.abs(part[part != 0]) for part in values]
    return next((float(median(part)) for part in sizes if len(part)), 1.0)


def tamed(values: Both[Column], scale: float) -> Both[Column]:
    centre = median(values.baseline) if len(values.baseline) else 0.0
    return Both(*(np.arcsinh((part - centre) / scale) for part in values))


def rise(values: Both[Column]) -> float:
    """Of the mean; 0 if either log has no value."""
    return float(values.now.mean() - values.baseline.mean()) if min(map(len, values)) else 0.0


def level_aspect(node: int, values: Both[Column], scale: float, doubt: float = 0.0) -> Aspect:
    relative = tamed(values, scale)
    return Aspect(node, "level", Series(*values, doubt), rise(relative), Series(*relative, doubt / scale))


def law_aspects(
    node: int, values: Both[Column], scale: float, doubt: float = 0.0, doubts: Column | float = 0.0
) -> Iterator[Aspect]:
    """Its level, how far it strays, and how far it steps from one round to the next.

    `doubt` is the error that the edges put into its mean, and `doubts` that in each new value.
    """
    if not min(map(len, values)):
        return
    values = _rounded(values, scale)
    yield level_aspect(node, values, scale, doubt)
    centre = median(values.baseline)
    deviation = values.baseline.std()
    # An edge's error is the same in every round, so it does not average out, and three of it are allowed for.
    kept = deviation / np.hypot(deviation, 3 * doubts) if deviation else 1.0
    least = Both(values.baseline, centre + kept * (values.now - centre))
    widening = rise(Both(*map(np.abs, tamed(least, scale))))
    yield Aspect(node, "width", Series(*least, is_spread=True), max(widening, 0))
    # Steps may also shrink, so the doubt is spent only on explaining a rise.
    steps = Both(*map(_steps, values))
    if rise(steps) > 0:
        steps = Both(steps.baseline, _steps(least.now))
        steps = steps if rise(steps) > 0 else Both(steps.baseline, steps.baseline)
    yield Aspect(
        node,
        "steps",
        Series(steps.baseline, steps.now),
        rise(Both(*(np.arcsinh(part / scale / 2**0.5) for part in steps))),
    )


def _rounded(values: Both[Column], scale: float) -> Both[Column]:
    """The last digits of a sum must not pass for a change."""
    return Both(*(np.round(part / scale, 9) * scale for part in values))


def _steps(values: Column) -> Column:
    """Pairs do not overlap, or one spike would count twice."""
    return np.abs(np.diff(values)[::2])


def share_aspects(name: str, shares: Both[Grid]) -> Iterator[Aspect]:
    """Errors are measured against a rare rate, as there are often none before."""
    for node in range(shares.now.shape[1]):
        values = _rounded(recorded(shares, node), 1.0)
        before, now = (part.mean() if len(part) else 0.0 for part in values)
        scale = {"errors": max(before, _RARE), "calls": before or now or 1.0, "reporting": 1.0}[name]
        yield Aspect(node, name, Series(*values), float(np.arcsinh(rise(values) / scale)))


def signal_aspects(logs: Both[Rounds], own: Both[Grid], is_derived: np.ndarray, doubt: EdgeDoubt) -> Iterator[Aspect]:
    """An unexplained signal has no zero of its own, so it is measured against the node's `y`."""
    y = Both(*(rounds.y for rounds in logs))
    for node, derived in enumerate(is_derived):
        scale = usual_size(recorded(y if derived else own, node))
        doubts = doubt.by_round[np.isfinite(own.now[:, node]), node]
        yield from law_aspects(node, recorded(own, node), scale, doubt.own_change[node], doubts)


def judged(aspects: list[Aspect]) -> tuple[PerAspect, PerAspect]:
    """Each one's evidence in standard errors, and its discounted size, both with the sign of the change."""
    evidence = -ndtri(chances([aspect.series for aspect in aspects]) / 2)
    return np.copysign(evidence, [aspect.size for aspect in aspects]), discounted(aspects, evidence)


def discounted(aspects: list[Aspect], evidence: PerAspect | float = 0.0) -> PerAspect:
    """Less and less of each size below a few standard errors. Above them, only size tells a fault from a drift.

    A level goes by its plain standard error. A test can prove little of a node that was seen a few times, but that
    node may still be the likeliest.
    """
    sizes = np.array([aspect.size for aspect in aspects])
    evidence = np.broadcast_to(evidence, sizes.shape).copy()
    levels = {index: aspect.relative for index, aspect in enumerate(aspects) if aspect.relative is not None}
    if levels:
        evidence[list(levels)] = np.abs(sizes[list(levels)]) / _plain_errors(list(levels.values()))
    return sizes * np.minimum(evidence / CLEAR, 1) ** 3


def _plain_errors(series: list[Series]) -> PerAspect:
    """Of the difference of two means."""
    before, now = np.maximum([[len(each.baseline), len(each.now)] for each in series], 1).T
    variances = np.array([each.baseline.var(ddof=1) if len(each.baseline) > 1 else 0 for each in series])
    known = variances[(before > 2) & (variances > 0)]
    usual = np.median(known) if len(known) else 1e-12
    variances = ((before - 1) * variances + _BORROWED_ROUNDS * usual) / (before - 1 + _BORROWED_ROUNDS)
    persistence = Wandering.of([each.baseline for each in series]).persistence
    share = np.minimum(persistence / before, 1) + np.minimum(persistence / now, 1)
    return np.hypot(np.sqrt(share * variances), [each.doubt for each in series])
