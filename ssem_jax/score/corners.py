"""Ways to maximise an expected Taylor polynomial over the intervals of the moments."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssem_jax.control.arrays import at
from ssem_jax.control.loops import fori_loop, scan
from ssem_jax.protocols.limits import Limits
from ssem_jax.score import multi_indices, series
from ssem_jax.score.confidence import Interval, product
from ssem_jax.score.expansion import members, of_members
from ssem_jax.score.taylor import moment_products


class Corners(eqx.Module):
    """`store` runs when the coefficients change, and the call in every round."""

    degree: int = eqx.field(static=True)
    variables: int = eqx.field(static=True)

    def expanded(self, x: Bool[Array, "sets arms"]) -> Bool[Array, "expanded arms"]:
        """The sets whose coefficients `store` needs."""
        return x

    def store(self, table: Float[Array, "terms expanded"], x: Bool[Array, "sets arms"]) -> Any:
        return table, members(x, self.variables)

    @abc.abstractmethod
    def __call__(self, stored: Any, intervals: Interval, sign: int = 1) -> Float[Array, " sets"]:
        """The largest value of `sign` times each set's polynomial."""


class Termwise(Corners):
    """Each term at its own best corner."""

    def __call__(self, stored: Any, intervals: Interval, sign: int = 1) -> Float[Array, " sets"]:
        table, arms = stored
        ends = [of_members(end, arms).at[0].set(1).reshape(-1, table.shape[1]) for end in intervals]

        factors = jnp.asarray(multi_indices.factors(self.variables, self.degree).T)

        def add_term(term: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            # Each term is added a step late: LLVM does not vectorise a long kernel that writes where it reads.
            low, high = product([[at(end, factor) for end in ends] for factor in at(factors, term)])
            return sums[0] + sums[1], _best(sign * at(table, term), low, high)

        return series.total(fori_loop(len(table), add_term, (jnp.zeros_like(table[0]),) * 2))


class Monotone(Corners):
    """Every moment at its upper end."""

    def __call__(self, stored: Any, intervals: Interval, sign: int = 1) -> Float[Array, " sets"]:
        table, arms = stored
        return sign * (table * moment_products(intervals[sign > 0], arms)).sum(0)


class Exact(Corners):
    """One corner for all terms. The polynomial is linear in each moment, so no inner point does better."""

    def __call__(self, stored: Any, intervals: Interval, sign: int = 1) -> Float[Array, " sets"]:
        table, arms = stored
        low, high = (of_members(end, arms).at[0].set(1) for end in intervals)
        bits = np.arange(-self.variables, self.degree * self.variables).reshape(-1, self.variables, 1).clip(0)
        factors = multi_indices.factors(self.variables, self.degree)

        def better(corner: Array, best: Array) -> Array:
            moments = jnp.where(corner >> bits & 1, high, low).reshape(-1, table.shape[1])
            return jnp.maximum(best, sign * (table * moments[factors].prod(0)).sum(0))

        return fori_loop(1 << self.degree * self.variables, better, jnp.full_like(table[0], -jnp.inf))


class SharedTree(Corners):
    """`Termwise` about a centre of zero, where all super arms share one expansion.

    Each term belongs to the set of its own arms. A set then takes over the sum of the set with one arm fewer.
    """

    choose: int = eqx.field(static=True)

    def expanded(self, x: Bool[Array, "sets arms"]) -> Bool[Array, "1 arms"]:
        return jnp.ones_like(x[:1])

    def store(self, table: Float[Array, "terms 1"], x: Bool[Array, "sets arms"]) -> Any:
        index, sets = Limits(self.variables, self.choose).index, len(x)
        support = jnp.asarray(multi_indices.exponents(self.variables, self.degree) > 0)
        owner = jnp.where(support.sum(1) <= self.choose, index(support), sets)
        parents = jax.lax.map(lambda arm: index(x & ~arm), jnp.eye(self.variables, dtype=bool))
        return table, owner, jnp.where(x.T, parents, sets)

    def __call__(self, stored: Any, intervals: Interval, sign: int = 1) -> Float[Array, " sets"]:
        table, owner, parents = stored
        factors = multi_indices.factors(self.variables, self.degree)
        terms = _best(sign * table[:, 0], *product([[end.ravel()[f] for end in intervals] for f in factors]))

        def inherit(values: Array, parent: Array) -> tuple[Array, None]:
            return values + values.at[parent].get(mode="fill", fill_value=0), None

        return scan(inherit, jax.ops.segment_sum(terms, owner, parents.shape[1]), parents)[0]


def _best(coefficient: Array, low: Array, high: Array) -> Array:
    return coefficient * jnp.where(coefficient > 0, high, low)
