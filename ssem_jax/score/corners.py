"""Ways to maximise an expected Taylor polynomial over the intervals of the moments."""

import abc
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.arrays import IN_RANGE, at, with_row
from ssem_jax.control.loops import fori_loop, repeat, scan
from ssem_jax.protocols.limits import Limits
from ssem_jax.score import multi_indices, series
from ssem_jax.score.confidence import Interval, product
from ssem_jax.score.expansion import members, of_members
from ssem_jax.score.taylor import moment_products

_BLOCK = 16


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


class Packed(Corners):
    """`Termwise` for all super arms of a task, with a row per multi-index over all arms.

    A term's interval then serves every set. Arms that share no curved edge downstream have no term in common, so
    most rows are zero, and a round reads only the others.
    """

    n_arms: int = eqx.field(static=True)

    def store(self, table: Float[Array, "terms sets"], x: Bool[Array, "sets arms"]) -> Any:
        places, by_support, ungrouped = _places(self.n_arms, self.variables, self.degree)
        table = jnp.pad(table, ((0, 1), (0, 0)))
        live = jnp.concatenate([(_take(table, held) != 0).any(0) for held in by_support])
        so_far = jnp.cumsum(_take(live, ungrouped), dtype=jnp.int32)
        order = jnp.searchsorted(so_far, 1 + np.arange(-(-len(live) // _BLOCK) * _BLOCK, dtype=np.int32))
        order, blocks = (
            order.astype(jnp.int32).reshape(-1, _BLOCK),
            jax.lax.div(so_far[-1] + _BLOCK - 1, np.int32(_BLOCK)),
        )

        def copy_block(block: Array, rows: Array) -> Array:
            own = at(jnp.asarray(places), at(order, block)).astype(jnp.int32)
            return with_row(rows, block, jnp.take_along_axis(table, own, 0, **IN_RANGE))

        rows = repeat(blocks, copy_block, jnp.zeros((*order.shape, len(x))), len(order))
        factors = jnp.asarray(multi_indices.factors(self.n_arms, self.degree))
        return rows, jnp.take(factors, order, axis=1, mode="clip").swapaxes(0, 1), blocks

    def __call__(self, stored: Any, intervals: Interval, sign: int = 1) -> Float[Array, " sets"]:
        rows, factors, blocks = stored
        ends, flat = jnp.stack([end.ravel() for end in intervals], 1), rows.reshape(-1, rows.shape[2])

        def add_block(block: Array, total: Array) -> Array:
            low, high = product([factor.T for factor in _take(ends, at(factors, block))])
            # Row by row, the reads fuse with the sum. A whole block would be copied first.
            block_rows = [at(flat, block * _BLOCK + k) for k in range(_BLOCK)]
            return series.total(
                [total, *(_best(sign * row, *span) for row, *span in zip(block_rows, low, high, strict=True))]
            )

        return repeat(blocks, add_block, jnp.zeros(rows.shape[2]), len(rows))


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


def _take(values: Float[Array, "*values"], index: Any) -> Float[Array, "*shape"]:
    return values.at[index].get(**IN_RANGE)


@lru_cache(maxsize=8)
def _places(
    n_arms: int, choose: int, degree: int
) -> tuple[Int[np.ndarray, "rows sets"], list[tuple[np.ndarray, np.ndarray]], Int[np.ndarray, " rows"]]:
    """The table's row for each multi-index over all arms, or one past its end. A last row is all absent.

    Also the rows and columns without the absent ones, for each group of rows that have equally many; and each
    row's place among the groups' rows.
    """
    sets, powers = Limits(n_arms, choose).super_arms(), multi_indices.exponents(choose, degree)
    row_of = {tuple(alpha): row for row, alpha in enumerate(multi_indices.exponents(n_arms, degree).tolist())}
    places = np.full((len(row_of) + 1, len(sets)), len(powers), np.min_scalar_type(len(powers)))
    for column, x in enumerate(sets):
        own = np.flatnonzero(~powers[:, x.sum() :].any(1))
        spread = np.zeros((len(own), n_arms), int)
        spread[:, x] = powers[own, : x.sum()]
        places[[row_of[tuple(alpha)] for alpha in spread.tolist()], column] = own
    held = np.maximum((places[:-1] < places[-1]).sum(1), 1)
    groups = {count: np.flatnonzero(held == count) for count in set(held)}
    columns = [(rows, np.argsort(places[rows], axis=1, kind="stable")[:, :count].T) for count, rows in groups.items()]
    by_support = [(places[rows, own].astype(np.int32), own.astype(np.int32)) for rows, own in columns]
    return places, by_support, np.argsort(np.concatenate(list(groups.values()))).astype(np.int32)
