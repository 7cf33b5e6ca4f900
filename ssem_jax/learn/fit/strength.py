"""Rules that choose `lambda`."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.loops import fori_loop
from ssem_jax.learn.fit.penalties import Penalty
from ssem_jax.learn.fit.regression import Estimate, Regression, mean_square_error

EdgeCount = Callable[[Estimate], Int[Array, ""]]

_DECADES = 9  # below a penalty's ceiling
_HALVINGS = 18
_GRID, _FINE_GRID = 19, 55


class Strength(eqx.Module):
    """Fits all nodes. `held_out` are the products of the training rows and of the rest, if `folds` is 2."""

    folds: ClassVar[int] = 1

    @abc.abstractmethod
    def __call__(
        self,
        penalty: Penalty,
        problems: Regression,
        held_out: Float[Array, "folds nodes columns columns"],
        edges: EdgeCount,
    ) -> Estimate: ...


class FromNoise(Strength):
    """Each node's `lambda` follows its own residuals."""

    def __call__(self, penalty: Penalty, problems: Regression, held_out: Array, edges: EdgeCount) -> Estimate:
        return jax.vmap(penalty.adapt)(problems)


class Fixed(Strength):
    value: Float[Array, ""]

    def __call__(self, penalty: Penalty, problems: Regression, held_out: Array, edges: EdgeCount) -> Estimate:
        return jax.vmap(penalty.solve, (0, None))(problems, self.value)


class Density(Strength):
    """The least `lambda`, shared by all nodes, that leaves an edge on at most `share` of the pairs of nodes."""

    share: Float[Array, ""]

    def __call__(self, penalty: Penalty, problems: Regression, held_out: Array, edges: EdgeCount) -> Estimate:
        nodes, solve = len(problems.count), jax.vmap(penalty.solve, (0, None))
        most = jnp.round(self.share * nodes * (nodes - 1) / 2)
        # Edges come and go along the path, so a bisection could stop at a lambda that is far too large.
        grid = jax.vmap(penalty.ceiling)(problems).max() * jnp.logspace(0, -_DECADES, _FINE_GRID)
        counts = jax.lax.map(lambda strength: edges(solve(problems, strength)), grid)
        return solve(problems, jnp.where(counts <= most, grid, grid[0]).min())


class Ball(Strength):
    """The constraint `penalty <= bound` in place of the penalty: `lambda` is its Lagrange multiplier."""

    bound: Float[Array, ""]

    def __call__(self, penalty: Penalty, problems: Regression, held_out: Array, edges: EdgeCount) -> Estimate:
        def constrained(problem: Regression) -> Estimate:
            def inside(strength: Array) -> Array:
                return penalty.size(penalty.solve(problem, strength).weights) <= self.bound

            return penalty.solve(problem, _least(inside, penalty.ceiling(problem)))

        return jax.vmap(constrained)(problems)


class Validation(Strength):
    """Each node takes the `lambda` whose fit to three quarters of the rounds best predicts the rest."""

    folds: ClassVar[int] = 2

    def __call__(self, penalty: Penalty, problems: Regression, held_out: Array, edges: EdgeCount) -> Estimate:
        def validated(problem: Regression, folds: Array) -> Estimate:
            training = eqx.tree_at(lambda p: (p.products, p.count), problem, (folds[0], 0.75 * problem.count))
            grid = penalty.ceiling(problem) * jnp.logspace(0, -_DECADES, _GRID)
            errors = jax.lax.map(lambda each: mean_square_error(folds[1], penalty.solve(training, each).weights), grid)
            return penalty.solve(problem, grid[jnp.argmin(errors)])

        return jax.vmap(validated, (0, 1))(problems, held_out)


def _least(enough: Callable[[Array], Bool[Array, ""]], ceiling: Float[Array, ""]) -> Float[Array, ""]:
    """Bisection on the logarithm."""

    def halve(step: Array, decades: Array) -> Array:
        trial = decades + _DECADES * 0.5 ** (step + 1.0)
        return jnp.where(enough(ceiling * 10**-trial), trial, decades)

    return ceiling * 10 ** -fori_loop(_HALVINGS, halve, jnp.zeros(()))
