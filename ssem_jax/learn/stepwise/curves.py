"""The model's edge terms on NumPy's arrays, since a batch fit is repeated too often, on too many shapes, to compile."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ssem_jax.model.shapes import Shape, as_shape

Values = Float[np.ndarray, "*batch"]


class Term(NamedTuple):
    """`kind((clip(u, low, high) - shift) / scale)`, less its value at zero."""

    kind: str | Shape
    shift: float = 0.0
    scale: float = 1.0
    low: float = -np.inf
    high: float = np.inf

    def __call__(self, u: Values) -> Values:
        if self == LINE:
            return np.asarray(u, float)
        shape: Any = as_shape(self.kind).function
        zero = np.float64(min(max(0.0, self.low), self.high))
        held = u if self.low == -np.inf and self.high == np.inf else np.minimum(np.maximum(u, self.low), self.high)
        return np.asarray(shape((held - self.shift) / self.scale) - shape((zero - self.shift) / self.scale), float)


Form = tuple[Term, ...]
LINE = Term("linear")


class Curve(NamedTuple):
    """One edge: a weighted sum of terms."""

    form: Form
    weights: Float[np.ndarray, " terms"]

    def __call__(self, u: Values) -> Values:
        return sum((weight * term(u) for term, weight in zip(self.form, self.weights, strict=True)), np.zeros_like(u))

    @property
    def is_straight(self) -> bool:
        return self.form == (LINE,)


def features(form: Sequence[Term], u: Float[np.ndarray, " rounds"]) -> Float[np.ndarray, "terms rounds"]:
    return np.array([term(u) for term in form]).reshape(len(form), len(u))
