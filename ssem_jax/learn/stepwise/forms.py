"""Which terms an edge is made of. Every shift and scale comes from the data, so that units do not matter."""

from collections.abc import Callable, Iterator
from itertools import combinations, pairwise
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from ssem_jax.learn.stepwise.curves import LINE, Form, Term, is_stepped
from ssem_jax.learn.stepwise.table import Column, has_levels, quantiles
from ssem_jax.learn.stepwise.trial import Others, Trial
from ssem_jax.model import BasisLike, basis
from ssem_jax.model.shapes import as_shape, is_built_in

# "rough" is a line or a spline, and "flexible" adds curves of one parameter. A tuple holds terms, or names kinds in
# the log's units.
Family = Literal["rough", "flexible"] | tuple[str | Term, ...]
STRAIGHT: Family = ("linear",)

_MARGIN = 0.1  # of the data's range: how far a formula is followed
_ROUNDS_PER_TERM = 12
_HINGES = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.93, 0.98])  # shares of the rounds below the knot
_PROBES = np.linspace(0.08, 0.92, 8)  # those below the knots of a quick look
_ZOOMS = 6
_FINER = np.linspace(0, 1, 17)  # each zoom, between the neighbours of the best value
_PERIODS = np.arange(0.3, 6, 0.2)  # of a sine, from zero to the far end of the data
_MOST_ROUNDS = 3_000
_MOST_SUBSET_TERMS = 8
_TANH_BEND = 2.5  # past so many of its scales, it is within 2% of its limit
MOST_BLUR = 0.03  # of the squared residual: the misfit that may be put down to noise on the parent


def family_of(functions: BasisLike | None) -> Family:
    """A text may name several kinds, with commas between them."""
    if functions is None:
        return "flexible"
    found = basis([kind.strip() for kind in functions.split(",")] if isinstance(functions, str) else functions)
    kinds = [shape.name if is_built_in(shape) else shape for shape in found.functions]
    terms = dict.fromkeys(map(Term, kinds, found.shift.tolist(), found.scale.tolist()))
    return tuple(term.kind if term == Term(term.kind) and isinstance(term.kind, str) else term for term in terms)


def best_form(family: Family, u: Column, target: Column, others: Others, weights: Column) -> Form:
    """The form with the lowest BIC for the edge from `u`, when `others` are fitted alongside."""
    if family == STRAIGHT:
        return (LINE,)
    low = min(u.min(), 0)
    high = max(u.max(), 0)
    bounded = Term("linear", low=low - _MARGIN * (high - low), high=high + _MARGIN * (high - low))
    step = -(-len(u) // _MOST_ROUNDS)
    if isinstance(family, tuple):
        given = [term if isinstance(term, Term) else Term(term) for term in family]
        terms = [term if term == LINE else term._replace(low=bounded.low, high=bounded.high) for term in given]
        sizes = range(1, len(terms) + 1) if len(terms) <= _MOST_SUBSET_TERMS else (1, len(terms))
        trial = Trial(u[::step], target[::step], others[:, ::step], weights[::step], terms)
        return _best(trial, [(form, 0) for size in sizes for form in combinations(terms, size)])
    trial = Trial(u[::step], target[::step], others[:, ::step], weights[::step])
    if step > 1 and has_levels(max(len(trial.distinct), 2), len(u)):  # a rare level needs all of its rounds
        trial = Trial(u, target, others, weights)
    if len(trial.distinct) <= 2:
        return (LINE,)
    options = list(_levels(trial)) if has_levels(len(trial.distinct), len(trial.u)) else []
    if _may_bend(trial):
        options += [(form, 0) for form in _splines(trial)]
        options += _formulas(trial, bounded) if family == "flexible" else []
    best = _best(trial, [((LINE,), 0), *options]) if options else (LINE,)
    return best if best == (LINE,) or _clearly_beats_line(trial, best) else (LINE,)


def _best(trial: Trial, options: list[tuple[Form, int]]) -> Form:
    """By BIC, but one curved term beats a sum that gains no more than noise on `u` would give it.

    That noise bends what a regression sees, so a sum always wins in a long log. It then extrapolates worse.
    """
    ranked = [form for form, _ in sorted(options, key=lambda option: trial.criterion(*option))]
    single = next((form for form in ranked if len(form) == 1), (LINE,))
    if single == (LINE,) or is_stepped(ranked[0]):
        return ranked[0]
    left = trial.left(ranked[0])
    blur = min(MOST_BLUR, 2 * left / max(trial.total - left, trial.floor))
    return single if trial.left(single) <= (1 + blur) * left else ranked[0]


def _may_bend(trial: Trial) -> bool:
    """A quick look, which spares most straight edges the full search."""
    low, high = quantiles(trial.ordered, [0.002, 0.998])
    if high <= low:
        return False
    knots = np.unique(quantiles(trial.ordered, _PROBES))
    left = trial.left_by(np.vstack([trial.knots, np.maximum(trial.knots - knots[:, None], 0)]))
    return bool(len(trial.u) * np.log(trial.left((LINE,)) / left) > 2 * len(knots))


def _clearly_beats_line(trial: Trial, form: Form) -> bool:
    """The gain must come from many rounds, or a curve would chase a few extreme ones."""
    gain = trial.residual((LINE,)) ** 2 - trial.residual(form) ** 2
    fewest = 1.5 if is_stepped(form) else 4  # a level may be that rare
    return bool(gain.sum() > np.sqrt(fewest) * np.linalg.norm(gain - gain.mean()))


def _levels(trial: Trial) -> Iterator[tuple[Form, int]]:
    """A step between each two neighbouring values. Failing that, those of the steps that pay for themselves."""
    steps = [Term("linear", low=low, high=high) for low, high in pairwise(trial.distinct.tolist())]
    yield tuple(steps), 0
    if trial.criterion(tuple(steps)) < trial.criterion((LINE,)):
        return
    gram, moment = trial.normal_equations(trial.coordinates(tuple(steps)))
    price = trial.left(tuple(steps)) / len(trial.u) * np.log(len(trial.u) * len(steps))
    kept = list(range(len(steps)))
    while kept:
        covariance = np.linalg.inv(gram[np.ix_(kept, kept)])
        gains = (covariance @ moment[kept]) ** 2 / covariance.diagonal()
        if gains.min() > price:
            yield tuple(steps[index] for index in kept), 1
            return
        del kept[gains.argmin()]


def _splines(trial: Trial) -> Iterator[Form]:
    """A line, which carries on past the data, and cubic splines over the bulk of it."""
    low, high = quantiles(trial.ordered, [0.002, 0.998]).tolist()
    for size in (5, 8, 14):
        if size * _ROUNDS_PER_TERM <= min(len(trial.u), _ROUNDS_PER_TERM * len(trial.distinct)):
            step = (high - low) / (size - 3)
            yield (LINE, *(Term("spline", low + step * (knot - 1), step, low, high) for knot in range(size)))


def _formulas(trial: Trial, bounded: Term) -> Iterator[tuple[Form, int]]:
    """Forms, with how many parameters were tuned. Where one holds, it extrapolates far better than a spline."""
    reach = float(quantiles(np.sort(np.abs(trial.u)), 0.998))
    # A tanh that is level over all the data could only fit with a vast weight, and rise by as much from zero.
    powers = np.arange(-4.0, 2)
    powers = powers[reach * 2**powers >= min(np.abs(trial.u).min(), reach) / _TANH_BEND]
    for base in ((), (LINE,)):
        yield (*base, bounded._replace(kind="quadratic", scale=reach)), 0
        yield (*base, bounded._replace(kind="cubic", scale=reach)), 0
        yield _tuned(trial, base, lambda power: bounded._replace(kind="tanh", scale=reach * 2**power), powers), 1
        wave = _tuned(trial, base, lambda periods: bounded._replace(kind="sine", scale=reach / periods), _PERIODS)
        # A sine goes on waving where data are thin, so a faint ripple is no reason to take one.
        if trial.left(wave) < 0.8 * trial.left((LINE,)):
            yield wave, 1
        yield _tuned(trial, base, lambda share: Term("hinge", quantiles(trial.ordered, share)), _HINGES), 1


def _tuned(trial: Trial, base: Form, make: Callable[[Any], Term], grid: Float[np.ndarray, " values"]) -> Form:
    """`base` and the best term that `make` gives, from ever finer grids. It takes a column of values, or one."""
    for _ in range(_ZOOMS):
        terms: Any = make(grid[:, None])
        shape: Any = as_shape(terms.kind).function
        coordinates = np.empty((len(grid), len(base) + 1, len(trial.knots)))
        coordinates[:, :-1] = trial.knots
        coordinates[:, -1] = shape((trial.knots - terms.shift) / terms.scale)
        left = trial.left_by(coordinates)
        best = int(left.argmin())
        value = grid[best]
        around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        if left.max() - left[best] < left[best] / len(trial.u):  # the data cannot tell these apart
            break
        grid = around[0] + (around[1] - around[0]) * _FINER
    return (*base, make(value))
