"""Exact minimisers of one node's `mean squared error + lambda * penalty`."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.arrays import at, sum_of_rows
from ssem_jax.control.loops import loop
from ssem_jax.learn.fit.regression import Estimate, Regression

_REQUIRED_SHARE = 0.02  # of the l1 penalty, which a required edge still pays so that few rows cannot blow it up


class Penalty(eqx.Module):
    @abc.abstractmethod
    def solve(self, problem: Regression, strength: Float[Array, ""]) -> Estimate:
        """The minimiser at `lambda = strength`."""

    @abc.abstractmethod
    def adapt(self, problem: Regression) -> Estimate:
        """The fit at a `lambda` that follows the node's noise and number of rows."""

    @abc.abstractmethod
    def size(self, weights: Float[Array, " features"]) -> Float[Array, ""]:
        """The penalty itself."""

    @abc.abstractmethod
    def ceiling(self, problem: Regression) -> Float[Array, ""]:
        """A `lambda` that leaves next to nothing of the weights."""


class _Path(eqx.Module):
    """A point on the lasso's path.

    `swept` holds the products, swept on the active features. Its last column is then the least-squares weight of
    each active feature, the residual's product with each other one, and the residual's mean square.
    """

    swept: Float[Array, "columns columns"]
    signs: Float[Array, " features"]  # zero where a feature is not active

    def toggled(self, feature: Int[Array, ""], sign: Float[Array, ""], flag: Bool[Array, ""]) -> "_Path":
        """If `flag`, with `feature` made active with this `sign`, or inactive if that is zero."""
        column, here = at(self.swept, feature), flag & (jnp.arange(len(self.swept)) == feature)
        pivot = at(column, feature)
        pivot = jnp.where(flag & (pivot != 0), pivot, 1)
        edge = jnp.where(here, -1 / pivot, column / jnp.abs(pivot))
        inner = self.swept - column[:, None] * jnp.where(flag, column / pivot, 0)
        swept = jnp.where(here, edge[:, None], jnp.where(here[:, None], edge, inner))
        return _Path(swept, jnp.where(here[:-1], sign, self.signs))

    def drift(self, price: Float[Array, " features"]) -> Float[Array, " features"]:
        """How the last column changes with `lambda`."""
        return sum_of_rows(self.swept[:-1, :-1] * (self.signs * price)[:, None])

    def noise(self, count: Float[Array, ""]) -> Float[Array, ""]:
        spare = jnp.maximum(count - jnp.abs(self.signs).sum(), 1)
        return jnp.maximum(self.swept[-1, -1] * count / spare, _rounding(self.swept))

    def evidence(self, count: Float[Array, ""]) -> Float[Array, " features"]:
        """Each active feature's squared t-statistic, per row."""
        spread = jnp.abs(jnp.diagonal(self.swept)[:-1]) * self.noise(count)
        return jax.lax.stop_gradient(jnp.where(self.signs != 0, self.swept[-1, :-1] ** 2 / spread, 0))


class Lasso(Penalty):
    """The l1 norm. It follows the path of minimisers from zero, which takes about one step per edge found."""

    def solve(self, problem: Regression, strength: Float[Array, ""]) -> Estimate:
        products, scale = problem.standardised()
        price = jnp.where(problem.required, _REQUIRED_SHARE, 1) / (2 * scale[:-1] * scale[-1])
        path = _descend(problem, products, price, strength)
        weights = jnp.where(path.signs != 0, path.swept[-1, :-1] + strength * path.drift(price), 0)
        return Estimate(weights * scale[-1] / scale[:-1], path.evidence(problem.count))

    def adapt(self, problem: Regression) -> Estimate:
        """The lasso picks the features; least squares, free of its shrinkage, then weighs and tests them."""
        products, scale = problem.standardised()
        path = _prune(problem, _descend(problem, products, jnp.where(problem.required, _REQUIRED_SHARE, 1.0), None))
        weights = jnp.where(path.signs != 0, path.swept[-1, :-1], 0)
        return Estimate(weights * scale[-1] / scale[:-1], path.evidence(problem.count))

    def size(self, weights: Float[Array, " features"]) -> Float[Array, ""]:
        return jnp.abs(weights).sum()

    def ceiling(self, problem: Regression) -> Float[Array, ""]:
        return 2 * jnp.abs(problem.products[-1, :-1]).max()


def _rounding(like: Array) -> float:
    return 30 * float(jnp.finfo(like.dtype).eps)


def _descend(problem: Regression, products: Array, price: Array, strength: Array | None) -> _Path:
    """Lower `lambda` to `strength`, or else to the level that noise alone would reach."""
    features, count = len(price), problem.count

    def next_knot(path: _Path) -> tuple[Array, Array, Array]:
        value, drift, active = path.swept[-1, :-1], path.drift(price), path.signs != 0
        sign = jnp.sign(value)
        room = price - sign * drift
        independent = (jnp.diagonal(path.swept)[:-1] > _rounding(products)) & (active.sum() + 2 < count)
        enters = ~active & problem.allowed & (sign * problem.sign >= 0) & (room > 0) & independent
        leaves = (path.signs * value < 0) & (path.signs * drift > 0)
        knots = jnp.where(enters, jnp.abs(value) / room, jnp.where(leaves, -value / drift, 0))
        feature = jnp.argmax(knots)
        floor = jnp.sqrt(path.noise(count) / jnp.maximum(count, 1)) if strength is None else strength
        return feature, jnp.where(active, 0, sign)[feature], knots[feature] > floor

    def step(carry: tuple[Array, _Path, Array]) -> tuple[Array, _Path, Array]:
        steps, path, _ = carry
        feature, sign, reached = next_knot(path)
        return steps + 1, path.toggled(feature, sign, reached), reached

    start = (jnp.int32(0), _Path(products, jnp.zeros(features)), jnp.bool(True))
    return loop(lambda carry: carry[2] & (carry[0] < 4 * features), step, start, 4 * features)[1]


def _prune(problem: Regression, path: _Path) -> _Path:
    """Drop the least significant feature until all pass an extended BIC and have a sign that is allowed."""
    count = jnp.maximum(problem.count, 2)
    needed = (jnp.log(count) + 2 * math.log(len(path.signs))) / count

    def step(carry: tuple[_Path, Array]) -> tuple[_Path, Array]:
        path = carry[0]
        merit = jnp.where(problem.required | (path.signs == 0), jnp.inf, path.evidence(count))
        merit = jnp.where((path.signs != 0) & (path.swept[-1, :-1] * problem.sign < 0), -1, merit)
        weakest = jnp.argmin(merit)
        fails = merit[weakest] < needed
        return path.toggled(weakest, jnp.zeros(()), fails), fails

    return loop(lambda carry: carry[1], step, (path, jnp.bool(True)), len(path.signs))[0]


class Rkhs(Penalty):
    """The squared norm `w' norm w` of each edge, summed over the edges."""

    norm: Float[Array, "size size"]

    def solve(self, problem: Regression, strength: Float[Array, ""]) -> Estimate:
        products, scale = problem.standardised()
        features = len(problem.allowed)
        penalty = jnp.kron(jnp.eye(features // len(self.norm)), self.norm) / scale[:-1] / scale[:-1, None]
        system = products[:-1, :-1] + strength * penalty + _rounding(products) * jnp.eye(features)

        def on(free: Bool[Array, " features"]) -> Array:
            matrix = jnp.where(free & free[:, None], system, jnp.eye(features))
            return jnp.linalg.solve(matrix, jnp.where(free, products[-1, :-1], 0))

        def hold_wrong_signs(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            weights = on(carry[0])
            wrong = carry[0] & (weights * problem.sign < 0)
            return carry[0] & ~wrong, weights, wrong.any()

        start = (problem.allowed, jnp.zeros(features), jnp.bool(True))
        weights = loop(lambda carry: carry[2], hold_wrong_signs, start, features + 1)[1]
        return Estimate(weights * scale[-1] / scale[:-1], weights**2)

    def adapt(self, problem: Regression) -> Estimate:
        """As strong as a hundredth of one more row."""
        return self.solve(problem, 0.01 * self._unit(problem) / jnp.maximum(problem.count, 1))

    def size(self, weights: Float[Array, " features"]) -> Float[Array, ""]:
        edges = weights.reshape(-1, len(self.norm))
        return (edges[:, :, None] * self.norm * edges[:, None]).sum()

    def ceiling(self, problem: Regression) -> Float[Array, ""]:
        return 1e3 * self._unit(problem)

    def _unit(self, problem: Regression) -> Float[Array, ""]:
        return jnp.diagonal(problem.products)[:-1].mean() / jnp.diagonal(self.norm).mean()
