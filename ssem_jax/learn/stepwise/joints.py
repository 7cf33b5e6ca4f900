"""What several parents add together, where that is no sum of edges: a product, a maximum, or a curve of their sum.

Each is zero where its parents are. Near its `parameters` it is linear in them, up to a constant, with the `columns`
as slopes, so a regression on those is a Gauss-Newton step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from ssem_jax.learn.stepwise.curves import LINE, NO_CURVE, Curve, Values, features

BySource = Mapping[int, Values] | Float[np.ndarray, "sources *batch"]
Parameters = Float[np.ndarray, " parameters"]
Columns = Float[np.ndarray, "parameters rounds"]
PerParent = Float[np.ndarray, " parents"]


@dataclass(frozen=True, eq=False)
class Product:
    """Of two parents, each less its centre. Their own edges then hold what each does at the other's centre."""

    sources: tuple[int, ...]
    centres: PerParent
    weight: float = 0.0
    kind: ClassVar[str] = "product"

    def __call__(self, y: BySource) -> Values:
        return self.weight * (self.columns(y)[0] - self.centres.prod())

    @property
    def parameters(self) -> Parameters:
        return np.array([self.weight])

    def columns(self, y: BySource) -> Columns:
        first, second = self.sources
        return ((y[first] - self.centres[0]) * (y[second] - self.centres[1]))[None]

    def moved(self, parameters: Parameters) -> "Product":
        return replace(self, weight=float(parameters[0]))

    def times(self, factor: float) -> "Product":
        return self.moved(factor * self.parameters)


@dataclass(frozen=True, eq=False)
class Maximum:
    """The largest of its parents' lines. Its step is the alternating least squares of Magnani and Boyd (2009).

    With a `sign` of -1 it is the smallest.
    """

    sources: tuple[int, ...]
    slopes: PerParent
    offsets: PerParent | None = None  # the first is zero, since the node has an intercept
    sign: int = 1

    def __call__(self, y: BySource) -> Values:
        lines = self.lines(y)
        return lines.max(0) if self.sign > 0 else lines.min(0)

    @property
    def kind(self) -> str:
        return "maximum" if self.sign > 0 else "minimum"

    def winners(self, y: BySource) -> Int[np.ndarray, "*batch"]:
        return (self.sign * self.lines(y)).argmax(0)

    def lines(self, y: BySource) -> Float[np.ndarray, "parents *batch"]:
        parts = zip(self.sources, self.slopes, self.levels, strict=True)
        return np.array([slope * y[source] + level for source, slope, level in parts])

    @property
    def levels(self) -> PerParent:
        """Each line at zero, where the winner is zero."""
        if self.offsets is None:
            return np.zeros(len(self.sources))
        return self.offsets - self.offsets[(self.sign * self.offsets).argmax()]

    @property
    def parameters(self) -> Parameters:
        return self.slopes if self.offsets is None else np.concatenate([self.slopes, self.offsets[1:]])

    def columns(self, y: BySource) -> Columns:
        wins = self.winners(y) == np.arange(len(self.sources))[:, None]
        values = wins * np.array([y[source] for source in self.sources])
        return values if self.offsets is None else np.vstack([values, wins[1:]])

    def moved(self, parameters: Parameters) -> "Maximum":
        slopes, offsets = np.split(parameters, [len(self.sources)])
        return replace(self, slopes=slopes, offsets=None if self.offsets is None else np.append(0, offsets))

    def times(self, factor: float) -> "Maximum":
        return self.moved(factor * self.parameters)


@dataclass(frozen=True, eq=False)
class CurveOfSum:
    """A curve of its parents' weighted sum. The first slope is held, since the curve has a scale of its own."""

    sources: tuple[int, ...]
    slopes: PerParent
    centres: PerParent
    curve: Curve
    tails: Curve = NO_CURVE  # past the data, and no part of the parameters
    kind: ClassVar[str] = "curve of the sum"

    def __call__(self, y: BySource) -> Values:
        return self.curve.plus(self.tails)(self.total(y))

    def total(self, y: BySource) -> Values:
        return np.asarray(sum(slope * y[source] for source, slope in zip(self.sources, self.slopes, strict=True)))

    @property
    def parameters(self) -> Parameters:
        return np.concatenate([self.curve.weights, self.slopes[1:]])

    def columns(self, y: BySource) -> Columns:
        total = self.total(y)
        terms = features(self.curve.form, total)
        step = 1e-5 * total.std() or 1.0
        rise = (self.curve(total + step) - self.curve.weights @ terms) / step
        parts = zip(self.sources[1:], self.centres[1:], strict=True)
        return np.vstack([terms, *(rise * (y[source] - centre) for source, centre in parts)])

    def moved(self, parameters: Parameters) -> "CurveOfSum":
        weights, others = np.split(parameters, [len(self.curve.form)])
        slopes = np.append(self.slopes[0], others)
        # New slopes move the sum, by far more than its spread if the parents lie far from zero. The curve goes along.
        move = float((slopes - self.slopes) @ self.centres)
        form = tuple(
            term if term == LINE else term._replace(shift=term.shift + move, low=term.low + move, high=term.high + move)
            for term in self.curve.form
        )
        return replace(self, slopes=slopes, curve=Curve(form, weights))

    def times(self, factor: float) -> "CurveOfSum":
        return replace(self, curve=self.curve.times(factor), tails=self.tails.times(factor))


Pool = Maximum | CurveOfSum  # its parents have no edges beside it, and a node has at most one
Joint = Product | Pool
