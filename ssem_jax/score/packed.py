"""The termwise bound of all super arms, from the coefficients of their cores."""

from dataclasses import dataclass, replace
from functools import lru_cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.arrays import IN_RANGE, at, with_row
from ssem_jax.control.loops import fori_loop, repeat, when
from ssem_jax.protocols.limits import Limits
from ssem_jax.record import Record
from ssem_jax.score import multi_indices
from ssem_jax.score.confidence import Belief, Interval, product
from ssem_jax.score.cores import Cores, curved_arms, listing
from ssem_jax.score.degree import DegreeSearch
from ssem_jax.score.internal import InternalBound, Prepared, Question

_HEIGHT, _WIDTH = 14, 640  # of a block


@dataclass(frozen=True)
class Layout:
    """The coefficients of the listed sets, one set after another, in blocks. Those in one column share their set."""

    term: Int[np.ndarray, "blocks height width"]  # in its set's expansion; -1 for a spare place
    monomial: Int[np.ndarray, "blocks height width"]  # numbered as they first appear
    owner: Int[np.ndarray, "blocks width"]  # the set's place in the listing
    factors: Int[np.ndarray, "factors monomials"]  # as `power * slots + slot`


class Packed(Record):
    cores: Cores
    coefficients: Float[Array, "blocks height width"]
    blocks: Int[Array, ""]  # those that hold the sets that need a score
    rest: Float[Array, "signs sets"]  # what all but the first add to the listed sets in this round


class PackedBound(InternalBound):
    """A round reads the first block of coefficients, which is all that a sparse graph needs. `complete` reads others.

    With a `search`, `degree` is a cap. The lower bound is NaN unless `both_sides`.
    """

    degree: int = eqx.field(static=True)
    limits: Limits
    both_sides: bool = eqx.field(static=True)
    search: DegreeSearch | None = None

    @property
    def orders(self) -> int:
        return max(self.degree, 2)

    def prepare(self, question: Question) -> Prepared:
        limits, layout, centre = self.limits, self._layout, question.belief.centre[None]
        shares_work = self.search is None and question.solver is None
        cores = Cores.of(limits, curved_arms(question.model) | (not shares_work))
        table = cores.map(lambda x: replace(question, x=x).coefficients(centre, self.degree, limits.choose), limits)
        found = None
        if self.search is not None:
            x = jnp.asarray(listing(limits.n_arms, limits.choose)[0])
            table, found = self.search(table[:, : len(x)], question.model, question.belief, x, question.context)
        blocks = (layout.owner[:, 0] < cores.count).sum(dtype=jnp.int32)
        entries = jnp.asarray(layout.term * table.shape[1] + layout.owner[:, None])

        def pack(block: Int[Array, ""], packed: Array) -> Array:
            entry = at(entries, block)
            return with_row(packed, block, jnp.where(entry < 0, 0, at(table.ravel(), jnp.maximum(entry, 0))))

        coefficients = repeat(blocks, pack, jnp.zeros(entries.shape), len(entries))
        rest = jnp.zeros((len(self._signs), limits.n_super_arms))
        return Prepared(Packed(cores, coefficients, blocks, rest), found)

    def is_partial(self, prepared: Prepared) -> Bool[Array, ""]:
        return prepared.stored.blocks > 1

    def complete(self, prepared: Prepared, belief: Belief) -> Prepared:
        packed: Packed = prepared.stored
        layout = self._layout

        def later_blocks(none: Array) -> Array:
            intervals = self._intervals(packed.cores, belief, layout.factors)

            def add_block(step: Int[Array, ""], rest: Array) -> Array:
                return self._added(rest, packed, intervals, step + 1)

            return repeat(packed.blocks - 1, add_block, none, len(layout.owner))

        rest = when(self.is_partial(prepared), later_blocks, jnp.zeros_like(packed.rest))
        return replace(prepared, stored=replace(packed, rest=rest))

    def __call__(self, prepared: Prepared, belief: Belief) -> Interval:
        packed: Packed = prepared.stored
        layout = self._layout
        intervals = self._intervals(packed.cores, belief, layout.factors[:, : layout.monomial[0].max() + 1])
        values = self._added(packed.rest, packed, intervals, jnp.int32(0))
        upper, *lower = (packed.cores.spread(each, self.limits) for each in values)
        return lower[0] if lower else jnp.full_like(upper, jnp.nan), upper

    @property
    def _layout(self) -> Layout:
        return _layout(self.limits.n_arms, self.limits.choose, self.degree)

    @property
    def _signs(self) -> tuple[int, ...]:
        return (1, -1) if self.both_sides else (1,)

    def _intervals(self, cores: Cores, belief: Belief, factors: Int[np.ndarray, "factors monomials"]) -> Interval:
        """Where each monomial's mean may lie."""
        by_slot = [end[:, cores.arm].ravel() for end in belief.intervals(self.degree)]

        def times_factor(place: Int[Array, ""], so_far: Interval) -> Interval:
            factor = at(jnp.asarray(factors), place)
            return product([so_far, [at(end, factor) for end in by_slot]])

        ones = jnp.ones(factors.shape[1])
        return fori_loop(len(factors), times_factor, (ones, ones))

    def _added(
        self, values: Float[Array, "signs sets"], packed: Packed, intervals: Interval, block: Int[Array, ""]
    ) -> Float[Array, "signs sets"]:
        """`values` plus a block's terms, each at its own best corner."""
        layout, signs = self._layout, np.array(self._signs, values.dtype)[:, None]
        width = layout.owner.shape[1]
        coefficients, monomials = (jnp.reshape(part, (-1, width)) for part in (packed.coefficients, layout.monomial))

        def add_row(row: Int[Array, ""], sums: Array) -> Array:
            coefficient, monomial = (at(part, block * _HEIGHT + row) for part in (coefficients, monomials))
            low, high = (at(end, monomial) for end in intervals)
            return sums + coefficient * jnp.where(signs * coefficient > 0, high, low)

        sums = fori_loop(_HEIGHT, add_row, jnp.zeros((len(signs), width)), unroll=2)
        return values.at[:, at(jnp.asarray(layout.owner), block)].add(sums, **IN_RANGE)


@lru_cache(maxsize=8)
def _layout(n_arms: int, choose: int, degree: int) -> Layout:
    sets, powers = listing(n_arms, choose)[0], multi_indices.exponents(choose, degree)
    sizes = sets.sum(1)
    variables_needed = ((powers > 0) * np.arange(1, choose + 1)).max(1)
    owner, term = np.nonzero(variables_needed <= sizes[:, None])

    power, variable = np.divmod(multi_indices.factors(choose, degree)[:, term], choose)
    slot = np.argsort(~sets, axis=1, kind="stable")[owner, variable]
    factors = np.where(power > 0, power * n_arms + slot, 0)
    codes = np.ravel_multi_index(factors, [(degree + 1) * n_arms] * len(factors))
    _, first, kind = np.unique(codes, return_index=True, return_inverse=True)
    monomial = np.argsort(np.argsort(first))[kind]

    counts = np.bincount(owner)
    columns = -(-counts // _HEIGHT)
    place = np.arange(len(owner)) + (_HEIGHT * (columns.cumsum() - columns) - (counts.cumsum() - counts))[owner]
    width = min(_WIDTH, columns.sum())
    blocks = -(-columns.sum() // width)

    def in_blocks(values: np.ndarray, spare: int) -> np.ndarray:
        flat = np.full(blocks * width * _HEIGHT, spare, np.int32)
        flat[place] = values
        return flat.reshape(blocks, width, _HEIGHT).swapaxes(1, 2)

    numbered = factors[:, np.sort(first)].astype(np.int32)
    return Layout(in_blocks(term, -1), in_blocks(monomial, 0), in_blocks(owner, len(sets) - 1)[:, 0], numbered)
