"""The graph of an SEM, as a padded list of terms in solving order."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.checks import as_array, as_float, floats, is_traced, namespace, plain
from ssem_jax.control.arrays import at
from ssem_jax.control.loops import fori_loop
from ssem_jax.errors import InputError
from ssem_jax.model.bases import Basis
from ssem_jax.model.combining import ADDED, OUTER, Curve, pools, roles_of
from ssem_jax.model.shapes import Elementwise, Shape, as_shape, evaluate, power
from ssem_jax.record import Record

_MOST_PRODUCTS = 1 << 22  # up to here, a matrix product is quicker than a scatter, which goes term by term


class Terms(Record):
    """Each adds `weight * shape((clip(u, low, high) - shift) / scale)`, less its value at 0, to `target`.

    Where inputs do not add up, each also has a `role` of `model.combining`, and a `partner` that multiplies it, or -1.
    An outer term's `source` is its target.
    """

    source: Int[Array, "*terms"]
    target: Int[Array, "*terms"]
    shape: Int[Array, "*terms"]
    weight: Float[Array, "*terms"]
    shift: Float[Array, "*terms"]
    scale: Float[Array, "*terms"]
    low: Float[Array, "*terms"]
    high: Float[Array, "*terms"]
    role: Int[Array, "*terms"] | None = None
    partner: Int[Array, "*terms"] | None = None

    def __getitem__(self, index: Any) -> "Terms":
        return jax.tree.map(lambda column: column[index], self)

    def take(self, index: Int[Array, "*places"]) -> "Terms":
        return jax.tree.map(lambda column: at(column, index), self)

    def curve(self, shapes: tuple[Shape, ...], u: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """Each term at `u`, before its value at zero is taken off."""
        # Not jnp.clip, which halves the slope at the edge of the domain.
        held = jnp.where(u < self.low, self.low, jnp.where(u > self.high, self.high, u))
        return self.weight * evaluate(shapes, self.shape, (held - self.shift) / self.scale)


class Graph(eqx.Module):
    """`F` in `y = F(y) + z`. Build one with `Graph.from_terms` or `Graph.from_dense`.

    The first `count` terms are live. They are grouped by loop and by target, parents before children. A source past the
    last node is a row of the model's inputs: a signal, or an earlier round's `y`.
    """

    terms: Terms
    count: Int[Array, ""]
    intercept: Float[Array, " nodes"]
    loop: Int[Array, " nodes"]  # nodes that share a loop share a number; -1 outside all loops
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    cyclic: bool = eqx.field(
        static=True, converter=plain
    )  # False promises no loop, and drops the root finder from the program
    reads_signals: bool = eqx.field(static=True, default=False)  # its last inputs are the nodes' own signals

    @staticmethod
    def from_terms(
        n_nodes: int,
        *,
        source: Any,
        target: Any,
        kind: Sequence[str | Shape | Elementwise],
        weight: Any,
        shift: Any = 0.0,
        scale: Any = 1.0,
        low: Any = -np.inf,
        high: Any = np.inf,
        intercept: Any = 0.0,
        times: Any = -1,
        maximum: Sequence[int] = (),
        curves: Mapping[int, Curve | Sequence[Curve]] | None = None,
        direct: Any = False,
    ) -> "Graph":
        """A graph from one entry per term. Terms on the same pair add up.

        Args:
            times: a node whose value multiplies the term, or -1.
            maximum: nodes that take the largest of their edges, in place of the sum.
            curves: for a node, the curve of that sum or maximum: a term's `kind`, `weight` and so on, or a list.
            direct: the term is added after any maximum or curve, as a product is.

        Returns:
            The graph.
        """
        sources, targets = np.asarray(source, dtype=int), np.asarray(target, dtype=int)
        size = (len(kind),)
        if sources.shape != size or targets.shape != size:
            raise InputError("source, target and kind must have one entry per term")
        if {np.shape(times), np.shape(direct)} - {size, ()}:
            raise InputError("times and direct must have one entry per term, or one for all")
        partner, direct = np.broadcast_to(times, size).astype(int), np.broadcast_to(direct, size).astype(bool)
        if (looped := (sources == targets) | (partner == targets)).any():
            raise InputError(f"node {targets[looped][0]} has an edge to itself; remove it")
        if (sources < 0).any() or (targets < 0).any() or (np.maximum(targets, partner) >= n_nodes).any():
            raise InputError(f"an edge names a node outside 0 to {n_nodes - 1}")
        roles, outer = roles_of(n_nodes, targets, partner, direct, maximum, curves or {})
        functions = [as_shape(each) for each in (*kind, *(curve["kind"] for _, curve in outer))]
        shapes = tuple(dict.fromkeys(functions)) or (as_shape("linear"),)
        given = {"weight": weight, "shift": shift, "scale": scale, "low": low, "high": high}

        def column(name: str) -> Array:
            parts = [(given[name], size), *((curve[name], (1,)) for _, curve in outer)]
            if name in ("low", "high"):
                pieces = [(as_float(part), shape) for part, shape in parts]
            else:
                least = 1e-30 if name == "scale" else -np.inf
                pieces = [(floats(name, part, shape=shape, least=least), shape) for part, shape in parts]
            xp = namespace(pieces)
            return as_float(xp.concatenate([xp.broadcast_to(piece, shape) for piece, shape in pieces]))

        nodes, adds_up = [node for node, _ in outer], not outer and (partner < 0).all()
        terms = Terms(
            as_array([*sources, *nodes], np.int32),
            as_array([*targets, *nodes], np.int32),
            as_array([shapes.index(function) for function in functions], np.int32),
            *map(column, given),
            *(() if adds_up else (as_array(part, np.int32) for part in (roles, [*partner, *[-1] * len(outer)]))),
        )
        if not functions:
            terms = jax.tree.map(lambda column: np.ones(1, column.dtype), terms)
            terms = eqx.tree_at(lambda t: (t.source, t.target), terms, (np.zeros(1, np.int32),) * 2)
        live = as_array(np.arange(len(terms.weight)) < len(functions))
        return arrange(terms, live, floats("intercept", intercept, shape=(n_nodes,)), shapes)[0]

    @staticmethod
    def from_dense(
        basis: Basis,
        weights: Float[Array, "nodes sources size"],
        *,
        intercept: Any = 0.0,
        cyclic: bool | None = None,
    ) -> "Graph":
        """A graph from `weights[i, j, k]`, the weight of basis function `k` on the edge from `j` into `i`.

        Returns:
            The graph.
        """
        weights = floats("weights", weights)
        xp = namespace(weights, basis)
        weights = xp.asarray(weights)
        target, source, function = np.indices(weights.shape, dtype=np.int32).reshape(3, -1)
        unbounded = xp.full(len(target), np.inf, weights.dtype)
        terms = Terms(
            xp.asarray(source),
            xp.asarray(target),
            xp.asarray(np.array(basis.shape_index, np.int32)[function]),
            weights.ravel(),
            xp.tile(basis.shift, len(target) // basis.size),
            xp.tile(basis.scale, len(target) // basis.size),
            -unbounded,
            unbounded,
        )
        live = (terms.weight != 0) & (source != target)
        intercept = floats("intercept", intercept, shape=weights.shape[:1])
        graph = arrange(terms, live, intercept, basis.shapes, cyclic=cyclic)[0]
        if cyclic is False:  # only one of two nodes can then feed the other
            nodes, sources, size = weights.shape
            return graph.with_room(size * (math.comb(nodes, 2) + nodes * (sources - nodes)))
        return graph

    def with_room(self, room: int) -> "Graph":
        """Only the first `room` terms."""
        xp = namespace(self)
        terms = jax.tree.map(lambda column: as_array(xp.asarray(column)[: max(room, 1)]), self.terms)
        return replace(self, terms=terms, count=as_array(xp.minimum(self.count, room), np.int32))

    @property
    def n_nodes(self) -> int:
        return self.intercept.shape[-1]

    @property
    def has_loop(self) -> Bool[Array, ""]:
        return (self.loop >= 0).any(-1)

    @property
    def adds_up(self) -> bool:
        """False if it has room for a maximum, a curve of a sum, or a product."""
        return self.terms.role is None

    @property
    def live(self) -> Bool[Array, " terms"]:
        return self.count > np.arange(self.terms.weight.shape[-1], dtype=np.int32)

    @property
    def adjacency(self) -> Bool[Array, "nodes nodes"]:
        """`[i, j]` is true where an edge runs from `j` into `i`."""
        return adjacency(self.terms, self.live, self.n_nodes)

    def curved_sources(self, n_sources: int) -> Bool[Array, " sources"]:
        """Which of them have a term that is not a straight line."""
        terms = self.terms
        is_linear = at(jnp.array([shape == power(1) for shape in self.shapes]), terms.shape)
        is_straight = is_linear & (terms.low == -jnp.inf) & (terms.high == jnp.inf)
        return ((terms.source == jnp.arange(n_sources)[:, None]) & self.live & ~is_straight).any(1)

    def at_zero(self) -> Float[Array, " terms"]:
        return self.terms.curve(self.shapes, jnp.zeros_like(self.terms.weight))

    def term_values(self, u: Float[Array, "terms *batch"]) -> Float[Array, "terms *batch"]:
        """Every term at its own argument."""
        column = (..., *[None] * (u.ndim - 1))
        return jnp.where(self.live[column], self.terms[column].curve(self.shapes, u) - self.at_zero()[column], 0)

    def __call__(self, sources: Float[Array, "sources *batch"]) -> Float[Array, "nodes *batch"]:
        """`F(y)`, without the intercepts. `sources` is `y`, then the model's inputs, which are 0 if left out."""
        terms, column = self.terms, (..., *[None] * (sources.ndim - 1))
        values = self.term_values(jnp.take(sources, terms.source, 0, fill_value=0))
        if terms.role is not None and terms.partner is not None:
            role = jnp.where(self.live, terms.role, ADDED)
            pool = pools(values, terms.source, terms.target, role, self.n_nodes)
            values *= jnp.where((terms.partner >= 0)[column], sources[terms.partner], 1)
            outer = self.term_values(pool[terms.target])
            values = jnp.where((role == ADDED)[column], values, jnp.where((role == OUTER)[column], outer, 0))
        return jax.ops.segment_sum(values, terms.target, self.n_nodes)

    def edge(self, source: int, target: int, u: Float[Array, " points"]) -> Float[Array, " points"]:
        """The curve of one edge, before any maximum or product. From a node to itself, the curve of its pool."""
        on_pair = (self.terms.source == source) & (self.terms.target == target)
        values = self.term_values(jnp.broadcast_to(as_float(u), (len(on_pair), len(u))))
        return jnp.where(on_pair[:, None], values, 0).sum(0)


def arrange(
    terms: Terms,
    live: Bool[Array, " terms"],
    intercept: Float[Array, " nodes"],
    shapes: tuple[Shape, ...],
    *,
    cyclic: bool | None = None,
    room: int | None = None,
) -> tuple[Graph, Int[Array, " terms"]]:
    """Put terms in solving order, and keep the first `room`. Also returns where each came from."""
    terms, live = jax.tree.map(namespace(terms, live).asarray, (terms, live))
    ordered, order, count, loop = jax.tree.map(as_array, _solving_order(terms, live, len(intercept), room))
    if cyclic is None:
        cyclic = is_traced(loop) or bool(np.max(np.asarray(loop)) >= 0)
    return Graph(ordered, count, intercept, loop, shapes, cyclic), order


def _solving_order(
    terms: Terms, live: Bool[Array, " terms"], n_nodes: int, room: int | None
) -> tuple[Terms, Int[Array, " terms"], Int[Array, ""], Int[Array, " nodes"]]:
    xp, reach = namespace(terms, live), ancestors(adjacency(terms, live, n_nodes))
    # A node has more ancestors, itself included, than any parent outside its own loop.
    depth = (reach | np.eye(n_nodes, dtype=bool)).sum(1)
    loop = xp.where(xp.diagonal(reach), xp.argmax(reach & reach.T, 1), -1).astype(np.int32)
    rank = xp.where(live, (depth * (n_nodes + 1) + loop)[terms.target], (n_nodes + 2) ** 2)
    within = () if terms.role is None else (terms.role * 2**20 + terms.source,)
    order = xp.lexsort((*within, terms.target, rank))[:room].astype(np.int32)
    return terms[order] if xp is np else terms.take(order), order, live.sum(dtype=np.int32), loop


def adjacency(terms: Terms, live: Bool[Array, " terms"], n_nodes: int) -> Bool[Array, "nodes nodes"]:
    source, target, xp = terms.source, terms.target, np if isinstance(live, np.ndarray) else jnp
    if terms.role is not None and terms.partner is not None:
        source, target = xp.concatenate([source, terms.partner]), xp.concatenate([target, target])
        live = xp.concatenate([live & (terms.role != OUTER), live & (terms.partner >= 0)])
    if xp is np:
        edges, kept = np.zeros((n_nodes, n_nodes), bool), live & (source < n_nodes)
        edges[target[kept], source[kept]] = True
        return edges  # type: ignore[return-value]
    if n_nodes**2 * len(live) > _MOST_PRODUCTS:
        return jnp.zeros((n_nodes, n_nodes), bool).at[target, source].max(live, mode="drop")
    into, out_of = (end == jnp.arange(n_nodes)[:, None] for end in (target, source))
    return jnp.matmul(as_float(into & live), as_float(out_of).T, precision="highest") > 0


def ancestors(adjacency: Bool[Array, "nodes nodes"]) -> Bool[Array, "nodes nodes"]:
    """`[i, j]` is true where a path runs from `j` to `i`."""
    doublings = math.ceil(math.log2(max(len(adjacency), 2)))
    on_host = isinstance(adjacency, np.ndarray)

    def double(reach: Array, _: object) -> Array:
        paths = reach.astype(np.float32)
        return reach | ((paths @ paths if on_host else jnp.matmul(paths, paths, precision="highest")) > 0)

    if on_host:
        return reduce(double, range(doublings), adjacency)
    return fori_loop(doublings, lambda step, reach: double(reach, step), adjacency)


def weakest_in_a_loop(strength: Float[Array, "nodes nodes"]) -> Bool[Array, "nodes nodes"]:
    """The edges that a threshold, raised on each loop until it breaks, would drop. Zero means no edge."""

    def through(node: Array, widest: Array) -> Array:
        return jnp.maximum(widest, jnp.minimum(widest[:, node, None], widest[node]))

    way_back = fori_loop(len(strength), through, strength).T
    return (strength > 0) & (way_back >= strength)
