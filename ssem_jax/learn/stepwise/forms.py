"""Which terms an edge is made of. Every shift and scale comes from the data, so that units do not matter."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize_scalar

from ssem_jax.learn.stepwise.curves import LINE, Form, Term, features
from ssem_jax.learn.stepwise.table import Column, quantiles
from ssem_jax.model import BasisLike, basis
from ssem_jax.model.shapes import is_built_in

# "rough" is a line or a spline, and "flexible" adds curves of one parameter. A tuple holds terms, or names kinds in
# the log's units.
Family = Literal["rough", "flexible"] | tuple[str | Term, ...]
STRAIGHT: Family = ("linear",)

_MARGIN = 0.1  # of the data's range: how far a formula is followed before the edge is held level
_ROUNDS_PER_TERM = 12
_PERIODS = np.arange(0.3, 6, 0.2)  # of a sine, from zero to the far end of the data
_MOST_ROUNDS, _MOST_SUBSET_TERMS = 3_000, 8
_TANH_BEND = 2.5  # past so many of its scales, it is within 2% of its limit
_RIDGE = 1e-10
_MOST_BLUR = 0.03  # of the squared residual: the misfit that may be put down to noise on the parent


def family_of(functions: BasisLike | None) -> Family:
    """A text may name several kinds, with commas between them."""
    if functions is None:
        return "flexible"
    found = basis([kind.strip() for kind in functions.split(",")] if isinstance(functions, str) else functions)
    kinds = [shape.name if is_built_in(shape) else shape for shape in found.functions]
    terms = dict.fromkeys(map(Term, kinds, found.shift.tolist(), found.scale.tolist()))
    return tuple(term.kind if term == Term(term.kind) and isinstance(term.kind, str) else term for term in terms)


def best_form(
    family: Family, u: Column, target: Column, others: Float[np.ndarray, "terms rounds"], weights: Column
) -> Form:
    """The form with the lowest BIC for the edge from `u`, when `others` are fitted alongside."""
    if family == STRAIGHT:
        return (LINE,)
    low, high = min(u.min(), 0), max(u.max(), 0)
    bounded = Term("linear", low=low - _MARGIN * (high - low), high=high + _MARGIN * (high - low))
    step = -(-len(u) // _MOST_ROUNDS)
    trial = _Trial(u[::step], target[::step], others[:, ::step], weights[::step])
    if isinstance(family, tuple):
        given = [term if isinstance(term, Term) else Term(term) for term in family]
        terms = [term if term == LINE else term._replace(low=bounded.low, high=bounded.high) for term in given]
        sizes = range(1, len(terms) + 1) if len(terms) <= _MOST_SUBSET_TERMS else (1, len(terms))
        subsets = [form for size in sizes for form in combinations(terms, size)]
        return trial.best([(form, 0) for form in subsets])
    if np.ptp(trial.u) == 0 or not trial.may_bend():
        return (LINE,)
    options = [(form, 0) for form in [(LINE,), *_splines(trial.ordered)]]
    if family == "flexible":
        options += _formulas(trial, bounded)
    best = trial.best(options)
    return best if trial.clearly_beats_line(best) else (LINE,)


class _Trial:
    """Weighted least squares for one edge, with the other columns projected out."""

    def __init__(self, u: Column, target: Column, others: Float[np.ndarray, "terms rounds"], weights: Column) -> None:
        self.u, self.ordered, self.root = u, np.sort(u), np.sqrt(weights)
        columns = others * self.root
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        sizes, axes = np.linalg.eigh(columns @ columns.T)
        self.span = (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])).T @ columns
        self.target = self._project(target[None])[0]
        self.floor = 1e-14 * np.sum((target * self.root) ** 2) + 1e-300
        self._columns: dict[Term, Column] = {}
        self._residuals: dict[Form, Column] = {}

    def _project(self, columns: Float[np.ndarray, "terms rounds"]) -> Float[np.ndarray, "terms rounds"]:
        columns = columns * self.root
        return columns - np.dot(np.dot(columns, self.span.T), self.span)

    def residual(self, form: Form) -> Column:
        if form not in self._residuals:
            self._residuals[form] = self._left_by(self._design(form))
        return self._residuals[form]

    def _design(self, form: Form) -> Float[np.ndarray, "terms rounds"]:
        if new := [term for term in form if term not in self._columns]:
            columns = self._project(features(new, self.u))
            columns *= 1 / np.maximum(np.sqrt(np.vecdot(columns, columns)), 1e-300)[:, None]
            self._columns.update(zip(new, columns, strict=True))
        return np.array([self._columns[term] for term in form])

    def _left_by(self, design: Float[np.ndarray, "terms rounds"]) -> Column:
        if len(design) == 1:
            return self.target - design[0] @ self.target / (1 + _RIDGE) * design[0]
        gram = design @ design.T + _RIDGE * np.eye(len(design))
        return self.target - np.linalg.solve(gram, design @ self.target) @ design

    def criterion(self, form: Form, tuned: int = 0) -> float:
        residual, rounds = self.residual(form), len(self.u)
        return float(rounds * np.log(residual @ residual + self.floor) + (len(form) + tuned) * np.log(rounds))

    def best(self, options: list[tuple[Form, int]]) -> Form:
        """By BIC, but one curved term beats a sum that gains no more than noise on `u` would give it.

        That noise bends what a regression sees, so a sum always wins in a long log. It then extrapolates worse.
        """
        ranked = [form for form, _ in sorted(options, key=lambda option: self.criterion(*option))]
        single = next((form for form in ranked if len(form) == 1), (LINE,))
        left, simpler = (np.sum(self.residual(form) ** 2) for form in (ranked[0], single))
        blur = min(_MOST_BLUR, 2 * left / max(self.target @ self.target - left, self.floor))
        return single if single != (LINE,) and simpler <= (1 + blur) * left else ranked[0]

    def may_bend(self) -> bool:
        """A quick look, which spares most straight edges the full search."""
        low, high = quantiles(self.ordered, [0.002, 0.998])
        if high <= low:
            return False
        straight, rounds = self.criterion((LINE,)), len(self.u)
        hinges = [Term("hinge", knot) for knot in np.unique(quantiles(self.ordered, np.linspace(0.08, 0.92, 8)))]
        return self.criterion((LINE, *hinges)) - len(hinges) * np.log(rounds) < straight - 2 * len(hinges)

    def clearly_beats_line(self, form: Form) -> bool:
        """The gain must come from many rounds, or a curve would chase a few extreme ones."""
        gain = self.residual((LINE,)) ** 2 - self.residual(form) ** 2
        return bool(gain.sum() > 2 * np.linalg.norm(gain - gain.mean()))

    def tuned(self, make: Callable[[float], Form], grid: Float[np.ndarray, " values"]) -> Form:
        best = int(np.argmin([self.criterion(make(value)) for value in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found = minimize_scalar(
            lambda value: self.criterion(make(value)), bounds=bounds, method="bounded", options={"maxiter": 9}
        )
        return make(float(found.x))


def _splines(ordered: Column) -> Iterator[Form]:
    """A line, which carries on past the data, and cubic splines over the bulk of it."""
    low, high = quantiles(ordered, [0.002, 0.998])
    for size in (5, 8, 14):
        if size * _ROUNDS_PER_TERM <= min(len(ordered), _ROUNDS_PER_TERM * len(np.unique(ordered))):
            step = (high - low) / (size - 3)
            yield (LINE, *(Term("spline", low + step * (knot - 1), step, low, high) for knot in range(size)))


def _formulas(trial: _Trial, bounded: Term) -> Iterator[tuple[Form, int]]:
    """Forms, with how many parameters were tuned. Where one holds, it extrapolates far better than a spline."""
    reach = float(quantiles(np.sort(np.abs(trial.u)), 0.998))
    # A tanh that is level over all the data could only fit with a vast weight, and rise by as much from zero.
    powers = np.arange(-4.0, 2)
    powers = powers[reach * 2**powers >= min(np.abs(trial.u).min(), reach) / _TANH_BEND]
    for base in ((), (LINE,)):

        def curve(kind: str, scale: float, base: Form = base) -> Form:
            return (*base, bounded._replace(kind=kind, scale=scale))

        def hinge(share: float, base: Form = base) -> Form:
            return (*base, Term("hinge", float(quantiles(trial.ordered, share))))

        yield curve("quadratic", reach), 0
        yield curve("cubic", reach), 0
        yield trial.tuned(lambda power: curve("tanh", reach * 2**power), powers), 1
        wave = trial.tuned(lambda periods: curve("sine", reach / periods), _PERIODS)
        # A sine goes on waving where data are thin, so a faint ripple is no reason to take one.
        if np.sum(trial.residual(wave) ** 2) < 0.8 * np.sum(trial.residual((LINE,)) ** 2):
            yield wave, 1
        yield trial.tuned(hinge, np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.93, 0.98])), 1
