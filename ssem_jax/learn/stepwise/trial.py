"""Least squares for the many forms that one edge might take, from sums that are gathered once."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from jaxtyping import Float

from ssem_jax.learn.stepwise.curves import Form, Term, features
from ssem_jax.learn.stepwise.table import Column

Others = Float[np.ndarray, "others rounds"]
Coordinates = Float[np.ndarray, "*forms terms basis"]

_KNOTS = 48  # evenly spaced, and as many again at quantiles


@cache
def _ridge(size: int) -> Float[np.ndarray, "size size"]:
    return 1e-10 * np.eye(size)


class Trial:
    """Weighted least squares for one edge, with the other columns projected out.

    A term is taken to be straight between about a hundred knots, so a form costs the same however long the log is.
    Where `u` has no more values than that, or the `terms` are given, this is exact.
    """

    def __init__(self, u: Column, target: Column, others: Others, weights: Column, terms: Sequence[Term] = ()) -> None:
        self.u = u
        self.terms = list(terms)
        self.root = np.sqrt(weights)
        columns = others * self.root
        columns /= np.maximum(np.sqrt(np.vecdot(columns, columns)), 1e-300)[:, None]
        self.span = columns
        if len(columns) > 1:
            sizes, axes = np.linalg.eigh(columns @ columns.T)
            self.span = (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])).T @ columns
        self.target = self._projected(target[None])[0]
        self.total = float(self.target @ self.target)
        self.floor = 1e-9 * self.total + 1e-14 * float(weights @ target**2) + 1e-300
        self._left: dict[Form, float] = {}

    @cached_property
    def ordered(self) -> Column:
        return np.sort(self.u)

    @cached_property
    def distinct(self) -> Float[np.ndarray, " values"]:
        return self.ordered[np.append(True, self.ordered[1:] > self.ordered[:-1])]

    @cached_property
    def knots(self) -> Float[np.ndarray, " basis"]:
        if len(self.distinct) <= 2 * _KNOTS:
            return self.distinct
        shares = np.arange(_KNOTS + 1) / _KNOTS
        ends = self.ordered[[len(self.u) // 500, -1 - len(self.u) // 500]]
        even = ends[0] + shares[1:-1] * (ends[1] - ends[0])
        return np.unique(np.concatenate([self.ordered[(shares * (len(self.u) - 1)).astype(int)], ends, even]))

    def left(self, form: Form) -> float:
        """The squared residual."""
        if form not in self._left:
            self._left[form] = float(self.left_by(self.coordinates(form)))
        return self._left[form]

    def criterion(self, form: Form, tuned: int = 0) -> float:
        """BIC."""
        return float(len(self.u) * np.log(self.left(form)) + (len(form) + tuned) * np.log(len(self.u)))

    def coordinates(self, form: Form) -> Coordinates:
        if self.terms:
            return np.eye(len(self.terms))[[self.terms.index(term) for term in form]]
        return features(form, self.knots)

    def left_by(self, coordinates: Coordinates) -> Float[np.ndarray, "*forms"]:
        """For many forms at once, from their terms at the knots."""
        gram, moment = self.normal_equations(coordinates)
        solved = moment / gram[..., 0] if gram.shape[-1] == 1 else np.linalg.solve(gram, moment[..., None])[..., 0]
        explained = np.vecdot(moment, solved)
        return np.maximum(self.total - explained, 0) + self.floor

    def normal_equations(
        self, coordinates: Coordinates
    ) -> tuple[Float[np.ndarray, "*forms terms terms"], Float[np.ndarray, "*forms terms"]]:
        """For terms that are scaled to one size."""
        gram, moment, mass = self._sums
        if not self.terms:  # the intercept takes any constant, which would only cost digits here
            coordinates = coordinates - coordinates[..., len(self.knots) // 2, None]
        coordinates = coordinates / np.sqrt((coordinates * coordinates) @ mass + 1e-300)[..., None]
        # As one matrix, since a stack of small products is several times slower.
        pushed = (coordinates.reshape(-1, len(gram)) @ gram).reshape(coordinates.shape)
        return pushed @ coordinates.mT + _ridge(coordinates.shape[-2]), coordinates @ moment

    def residual(self, form: Form) -> Column:
        """In each round, and exact."""
        design = self._projected(features(form, self.u))
        design /= np.maximum(np.sqrt(np.vecdot(design, design)), 1e-300)[:, None]
        gram = design @ design.T + _ridge(len(design))
        return self.target - np.linalg.solve(gram, design @ self.target) @ design

    def _projected(self, columns: Others) -> Others:
        columns = columns * self.root
        return columns - np.dot(np.dot(columns, self.span.T), self.span)

    @cached_property
    def _sums(self) -> tuple[Float[np.ndarray, "basis basis"], Column, Column]:
        """The basis' products with itself and with the target, and the size of each of its functions."""
        if self.terms:
            design = self._projected(features(self.terms, self.u))
            gram = design @ design.T
            return gram, design @ self.target, gram.diagonal()
        # Each round lies between two knots, and so touches two of the hat functions.
        size = len(self.knots)
        place = np.interp(self.ordered, self.knots, np.arange(size))
        below = np.minimum(place.astype(int), size - 2)
        order = np.argsort(self.u)
        root = self.root[order]
        upper = (place - below) * root
        lower = root - upper
        starts = np.flatnonzero(np.append(True, below[1:] > below[:-1]))
        used = below[starts]
        rows = np.vstack([self.span.take(order, 1), self.target[order], lower, upper])
        sums = np.zeros((len(rows), size))
        at_lower = np.add.reduceat(rows * lower, starts, 1)
        at_upper = np.add.reduceat(rows * upper, starts, 1)
        sums[:, used] = at_lower
        sums[:, used + 1] += at_upper
        gram = np.zeros((size, size))
        gram[used, used] = at_lower[-2]
        gram[used + 1, used + 1] += at_upper[-1]
        gram[used, used + 1] = gram[used + 1, used] = at_lower[-1]
        return gram - sums[:-3].T @ sums[:-3], sums[-3], gram.sum(1)
