"""The columns of each node's regression: atoms at its sources, interactions, and levels."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ssem_jax.control.arrays import along_rows, at
from ssem_jax.learn.posterior.dictionary import Atoms, Dictionary
from ssem_jax.learn.posterior.pools import CURVES, Pool
from ssem_jax.learn.posterior.prior import UNLIKELY
from ssem_jax.model.combining import ADDED, MAXIMISED, OUTER, SUMMED
from ssem_jax.model.graph import Terms
from ssem_jax.model.shapes import Shape, as_shape
from ssem_jax.record import Record

_PROPOSALS = 8  # the fewest new atoms that a node is offered in one step
MEMBERS = 5  # of a pool: four other nodes, and last the node's own signal
_PRODUCTS = np.array([[4, -1], [0, 1], [0, 2], [1, 2], [4, 0]], np.int32)  # of members; -1 is none
_LEVELS = 3  # an intercept, the mean of a signal that was not recorded, and a shock that nodes share


class Layout(eqx.Module):
    """A node's columns, in order: held and proposed atoms, products, curves of its pool, and levels."""

    slots: int = eqx.field(static=True)
    sources: int = eqx.field(static=True)
    additive: bool = eqx.field(static=True)
    reads_signals: bool = eqx.field(static=True)

    @property
    def n_chosen(self) -> int:
        return self.slots + _PROPOSALS

    @property
    def n_products(self) -> int:
        return 0 if self.additive else len(_PRODUCTS)

    @property
    def n_terms(self) -> int:
        return self.n_chosen + self.n_products + (0 if self.additive else len(CURVES))

    @property
    def size(self) -> int:
        return self.n_terms + _LEVELS

    @property
    def n_own(self) -> int:
        return self.size - self.n_chosen

    @property
    def members(self) -> int:
        return 0 if self.additive else MEMBERS


class Columns(Record):
    """Each term's `weight` gives it about the size of its node. The last terms are the members of the node's pool."""

    terms: Terms
    unit: Float[Array, " nodes"]  # of the levels
    sign: Float[Array, "nodes columns"]
    slope: Float[Array, "nodes columns sources"]

    @staticmethod
    def blank(layout: Layout, nodes: int) -> "Columns":
        zeros = jnp.zeros((nodes, layout.n_terms + layout.members))
        whole = zeros.astype(jnp.int32)
        roles = () if layout.additive else (whole + ADDED, whole - 1)
        terms = Terms(whole, whole, whole, zeros, zeros, zeros + 1, zeros, zeros, *roles)
        sign = jnp.zeros((nodes, layout.size))
        return Columns(terms, zeros[:, 0], sign, jnp.zeros((*sign.shape, layout.sources)))

    @staticmethod
    def of_atoms(
        layout: Layout,
        dictionary: Dictionary,
        atoms: Atoms,
        chosen: Int[Array, "nodes chosen"],
        size: Float[Array, " nodes"],
        sign: Float[Array, "nodes sources"] | None,
    ) -> "Columns":
        source = jax.lax.div(chosen, jnp.int32(dictionary.size))
        kind = jnp.broadcast_to(dictionary.shape_index, atoms.norm.shape).astype(atoms.norm.dtype)
        table = jnp.stack([atoms.shift, atoms.scale, atoms.low, atoms.high, atoms.norm, atoms.slope, kind], -1)
        *placement, norm, slope, shape = jnp.moveaxis(at(table.reshape(-1, table.shape[-1]), chosen), -1, 0)
        target = jnp.asarray(np.indices(chosen.shape, np.int32)[0])
        terms = Terms(source, target, shape.astype(jnp.int32), size[:, None] / norm, *placement)
        own = (0, 0), (0, layout.n_own)
        signs = jnp.pad(jnp.zeros_like(norm) if sign is None else along_rows(sign, source), own)
        reads = source[..., None] == np.arange(layout.sources, dtype=np.int32)
        sizes = jnp.pad(size, (0, layout.sources - len(size)), constant_values=1)
        return Columns(terms, size, signs, jnp.pad(reads * (slope[..., None] * sizes + 1e-9), (*own, (0, 0))))

    def with_interactions(
        self,
        shapes: tuple[Shape, ...],
        members: Int[Array, "nodes members"],
        is_member: Bool[Array, "nodes members"],
        pool: Pool,
        size: Float[Array, " sources"],
    ) -> "Columns":
        node = self.terms.target[:, :1]
        unit = self.unit[:, None]
        per_unit = is_member / at(size, members)
        first, second = _PRODUCTS.T  # the signal alone is in its own unit, so that it can cancel itself
        has_partner = second >= 0
        product = jnp.where(has_partner, unit * per_unit[:, first] * per_unit[:, second], is_member[:, first])
        in_pool = pool.weight * per_unit
        is_pooled = (in_pool != 0).sum(1, keepdims=True) > 1  # and a line of a sum is only plain edges
        curves = np.array([shapes.index(curve) for curve in CURVES], np.int32)
        line = shapes.index(as_shape("linear"))

        def joined(products: ArrayLike, outer: ArrayLike, pooled: ArrayLike) -> Array:
            parts = zip((products, outer, pooled), (len(_PRODUCTS), len(CURVES), MEMBERS), strict=True)
            return jnp.concatenate([jnp.broadcast_to(part, (len(node), width)) for part, width in parts], 1)

        own = Terms(
            source=joined(members[:, first], node, members),
            target=joined(node, node, node),
            shape=joined(line, curves, line),
            weight=joined(product, unit * is_pooled * ((curves != line) | pool.is_maximum[:, None]), in_pool * unit),
            shift=joined(0, 0, 0),
            scale=joined(1, unit, 1),
            low=joined(-np.inf, -4 * unit, -np.inf),
            high=joined(np.inf, 4 * unit, np.inf),
            role=joined(ADDED, OUTER, jnp.where(pool.is_maximum, MAXIMISED, SUMMED)[:, None]),
            partner=joined(jnp.where(has_partner, members[:, second], -1), -1, -1),
        )
        atoms = replace(
            self.terms, role=jnp.full_like(self.terms.source, ADDED), partner=jnp.full_like(self.terms.source, -1)
        )
        terms = jax.tree.map(lambda old, new: jnp.concatenate([old, new.astype(old.dtype)], 1), atoms, own)

        in_product = (_PRODUCTS[..., None] == np.arange(MEMBERS)).any(1)
        by_member = jnp.concatenate(
            [in_product * (product != 0)[..., None], jnp.stack([jnp.abs(pool.weight) * is_pooled] * len(CURVES), 1)], 1
        )
        is_source = members[..., None] == np.arange(self.slope.shape[2], dtype=np.int32)
        slope = (by_member[..., None] * (is_source & is_member[..., None])[:, None]).sum(2)
        slope = jnp.pad(slope, ((0, 0), (atoms.source.shape[1], _LEVELS), (0, 0)))
        return replace(self, terms=terms, slope=self.slope + slope)

    def interaction_log_odds(self, lacks_signal: Bool[Array, " nodes"]) -> Float[Array, "nodes interactions"]:
        """Of the products and the pool's curves. The pool also pays for the weights that were fitted within it."""
        if self.terms.role is None:
            return jnp.zeros((len(lacks_signal), 0))
        own = self.terms.weight[:, -len(_PRODUCTS) - len(CURVES) - MEMBERS :]
        columns, pooled = jnp.split(own, [own.shape[1] - MEMBERS], 1)
        is_curve = np.arange(columns.shape[1]) >= len(_PRODUCTS)
        log_odds = UNLIKELY / 2 * (2 - is_curve + is_curve * (pooled != 0).sum(1, keepdims=True))
        reads_signal = np.append(_PRODUCTS[:, 0] == MEMBERS - 1, [False] * len(CURVES))
        return jnp.where((columns == 0) | (reads_signal & lacks_signal[:, None]), -jnp.inf, log_odds)

    def __call__(
        self, shapes: tuple[Shape, ...], table: Float[Array, "sources rows"], unrecorded: Float[Array, "nodes rows"]
    ) -> Float[Array, "nodes columns-1 rows"]:
        """All but the shock, at the sources' values."""
        terms = self.terms[..., None]
        u = at(table, self.terms.source)
        if self.terms.role is None or self.terms.partner is None:
            values = terms.curve(shapes, u) - terms.curve(shapes, jnp.zeros_like(terms.weight))
        else:
            atoms = terms[:, : -len(_PRODUCTS) - len(CURVES) - MEMBERS]
            count = atoms.weight.shape[1]
            plain = atoms.curve(shapes, u[:, :count]) - atoms.curve(shapes, jnp.zeros_like(atoms.weight))
            members = u[:, -MEMBERS:]
            products = [members[:, a] * (members[:, b] if b >= 0 else 1) for a, b in _PRODUCTS]
            weights = terms.weight[:, -MEMBERS:]
            largest = jnp.where(weights != 0, weights * members, -jnp.inf).max(1)
            is_maximum = (self.terms.role[:, -1:] == MAXIMISED) & (largest > -jnp.inf)
            pool = jnp.where(is_maximum, largest, (weights * members).sum(1)) / terms.scale[:, -MEMBERS - 1]
            own = jnp.stack([*products, *(curve.function(pool.clip(-4, 4)) for curve in CURVES)], 1)
            values = jnp.concatenate([plain, own * terms.weight[:, count:-MEMBERS]], 1)
        levels = self.unit[:, None, None] * jnp.stack([jnp.ones_like(unrecorded), unrecorded], 1)
        return jnp.concatenate([jnp.where(jnp.isfinite(values), values, 0), levels], 1)

    def as_terms(
        self, weight: Float[Array, "nodes columns"], held: Bool[Array, "nodes columns"], *, pooled: bool = True
    ) -> tuple[Terms, Bool[Array, " terms"], Float[Array, " nodes"]]:
        """The terms of a graph with these weights, which of them are live, and its intercepts."""
        factor = weight[:, :-_LEVELS]
        live = held[:, :-_LEVELS] & (self.terms.weight[:, : factor.shape[1]] != 0)
        if self.terms.role is not None:
            is_pooled = live[:, -len(CURVES) :].any(1, keepdims=True) & (self.terms.weight[:, -MEMBERS:] != 0)
            factor = jnp.pad(factor, ((0, 0), (0, MEMBERS)), constant_values=pooled)
            live = jnp.concatenate([live, is_pooled], 1)
        terms = replace(self.terms, weight=self.terms.weight * factor)
        return jax.tree.map(jnp.ravel, terms), live.ravel(), self.unit * weight[:, -_LEVELS]
