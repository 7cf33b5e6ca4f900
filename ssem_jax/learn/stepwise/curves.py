"""The model's edge terms on NumPy's arrays, since a batch fit is repeated too often, on too many shapes, to compile."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ssem_jax.model.shapes import Shape, as_shape

Values = Float[np.ndarray, "*batch"]

_FEW_VALUES = 200  # up to here the calls cost more than the arithmetic, so splines are worked out together


class Term(NamedTuple):
    """`kind((clip(u, low, high) - shift) / scale)`, less its value at zero."""

    kind: str | Shape
    shift: float = 0.0
    scale: float = 1.0
    low: float = -np.inf
    high: float = np.inf

    def __call__(self, u: Values) -> Values:
        if self is LINE:
            return np.asarray(u, float)
        shape: Any = as_shape(self.kind).function
        zero = np.float64(min(max(0.0, self.low), self.high))
        held = u if self.low == -np.inf else np.maximum(u, self.low)
        held = held if self.high == np.inf else np.minimum(held, self.high)
        return np.asarray(shape((held - self.shift) / self.scale) - shape((zero - self.shift) / self.scale), float)


Form = tuple[Term, ...]
LINE = Term("linear")


class Curve(NamedTuple):
    """One edge: a weighted sum of terms."""

    form: Form
    weights: Float[np.ndarray, " terms"]

    def __call__(self, u: Values) -> Values:
        if not self.form:
            return np.zeros_like(u)
        total = self.weights[0] * self.form[0](u)
        for term, weight in zip(self.form[1:], self.weights[1:], strict=True):
            total += weight * term(u)
        return total

    def plus(self, other: "Curve") -> "Curve":
        return Curve(self.form + other.form, np.concatenate([self.weights, other.weights]))

    def times(self, factor: float) -> "Curve":
        return Curve(self.form, factor * self.weights)

    @property
    def is_straight(self) -> bool:
        return self.form == (LINE,)


NO_CURVE = Curve((), np.zeros(0))


def is_stepped(form: Form) -> bool:
    """Whether it is made of steps between a parent's few values, so that each level has an effect of its own."""
    return bool(form) and all(term.kind == "linear" and term.low > -np.inf for term in form)


def features(form: Sequence[Term], u: Float[np.ndarray, " rounds"]) -> Float[np.ndarray, "terms rounds"]:
    """The terms at `u`."""
    splines = [term[1:] for term in form if term.kind == "spline"]
    if len(splines) < 2 or len(u) > _FEW_VALUES:
        return np.array([term(u) for term in form]).reshape(len(form), len(u))
    shift, scale, low, high = np.array(splines).T[..., None]
    shape: Any = as_shape("spline").function
    values = shape((np.minimum(np.maximum(np.append(u, 0), low), high) - shift) / scale)
    rows = iter(values[:, :-1] - values[:, -1:])
    return np.array([next(rows) if term.kind == "spline" else term(u) for term in form])
