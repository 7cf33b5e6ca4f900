"""Rounds that carry their own edges, such as the stops of a trip or the calls of a trace."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.checks import as_array, as_float, floats
from ssem_jax.control.loops import fori_loop, scan
from ssem_jax.errors import InputError
from ssem_jax.model.graph import Graph
from ssem_jax.model.signals import Rounds


class Route(eqx.Module):
    """The visits of a round, padded with some to the node -1. `Routes.of` explains the fields."""

    node: Int[Array, "*rounds visits"]
    to: Int[Array, "*rounds visits"]
    after: Int[Array, "*rounds visits"]
    share: Float[Array, "*rounds visits"]  # of its node's signal
    outside: Float[Array, "*rounds visits"]
    start: Float[Array, "*rounds visits"]
    awaited: Float[Array, "*rounds visits"]
    weight: Float[Array, "*rounds visits"]
    floor: Float[Array, "*rounds visits"] | None = None

    def __getitem__(self, rounds: Any) -> "Route":
        return jax.tree.map(lambda column: column[rounds], self)

    def passes(self, n_nodes: int) -> Bool[Array, "*rounds nodes"]:
        return (self.node[..., None] == jnp.arange(n_nodes)).any(-2)


class Routes(Rounds):
    """Whole rounds, each with the nodes that it visits and the edges that it uses. Build it with `Routes.of`."""

    routes: Route

    @staticmethod
    def of(
        n_nodes: int,
        *,
        round: Any,
        node: Any,
        z: Any,
        to: Any,
        outside: Any = 0.0,
        after: Any = -1,
        start: Any = 0.0,
        awaited: Any = 1.0,
        weight: Any = 1.0,
        floor: Any = None,
        rounds: int | None = None,
    ) -> "Routes":
        """From one entry per visit, by round, and with a visit's inputs before it.

        A visit's `y` is its `z`, its `outside`, and the time at which its last input ends. An input lasts as long as
        the graph's edge makes of its `y`. A node that a round does not visit takes no part in it.

        Args:
            to: the entry of the visit that this one feeds, or -1.
            outside: what it gains besides, which no choice changes.
            after: it begins once this input of its target, and those before it, have ended. -1 begins at once.
            start: how much later than that it begins.
            awaited: the share of it that its target waits for.
            weight: what its `y` counts towards its node's.
            floor: the least that its `y` can be, as for a train that waits for its time. `None` or -inf sets none.
            rounds: how many there are, if the last ones visit nothing.

        Returns:
            The signals, for a `Model`.

        See Also:
            [Rounds with their own edges](variants.md#rounds-with-their-own-edges).
        """
        size = np.shape(round)
        try:
            round, node, to, after = (np.broadcast_to(np.asarray(part, int), size) for part in (round, node, to, after))
        except (ValueError, OverflowError):
            raise InputError("round, node, to and after need one whole number for each visit") from None
        _check(n_nodes, round, node, to, after)
        amounts = {"z": z, "outside": outside, "start": start, "awaited": awaited, "weight": weight}
        amounts = {name: np.asarray(floats(name, part, shape=size), float) for name, part in amounts.items()}
        if floor is not None:
            amounts["floor"] = _floors(floor, size)
        z, first = amounts.pop("z"), np.searchsorted(round, round)
        rows, counts = np.zeros((2, max(rounds or 0, round[-1] + 1), n_nodes))
        np.add.at(rows, (round, node), z)
        np.add.at(counts, (round, node), 1)
        total, slot = rows[round, node], np.arange(len(z)) - first

        def padded(values: np.ndarray, fill: float) -> Array:
            table = np.full((len(rows), slot.max() + 1), fill, values.dtype)
            table[round, slot] = values
            return as_array(table, np.int32) if fill else as_float(table)

        share = np.divide(z, total, out=1 / counts[round, node], where=total != 0)
        places = {"node": node, "to": np.where(to < 0, -1, to - first), "after": np.where(after < 0, -1, after - first)}
        columns = {name: padded(part, 0) for name, part in (amounts | {"share": share}).items()}
        return Routes(rows, Route(**columns, **{name: padded(part, -1) for name, part in places.items()}))

    def route(self, u: Float[Array, "arms *points"]) -> Route:
        """Those of the rounds that `quantile` takes."""
        return self.routes[self.row(u)]

    def shifted(self, shift: Float[Array, " arms"]) -> "Routes":
        return replace(self, rows=self.rows + shift)


def _floors(floor: Any, size: tuple[int, ...]) -> Float[np.ndarray, " visits"]:
    given = np.asarray(floor, object)
    is_free = np.isin(given, np.array([None, -np.inf]))
    return np.where(is_free, -np.inf, floats("floor", np.where(is_free, 0, given), shape=size))


def _check(n_nodes: int, round: np.ndarray, node: np.ndarray, to: np.ndarray, after: np.ndarray) -> None:
    if round.ndim != 1 or not len(round) or round[0] < 0 or (np.diff(round) < 0).any():
        raise InputError("list at least one visit, by rising round from 0")
    here, target, earlier = np.arange(len(round)), to.clip(0, len(to) - 1), after.clip(0, len(to) - 1)
    for wrong, rule in [
        ((node < 0) | (node >= n_nodes), f"its node must lie from 0 to {n_nodes - 1}"),
        (
            (to >= 0) & ((to <= here) | (to != target) | (round[target] != round)),
            "it must feed a later one of its round",
        ),
        (
            (after >= 0) & ((after >= here) | (to < 0) | (to[earlier] != to)),
            "it must come after an input of its target",
        ),
    ]:
        if wrong.any():
            raise InputError(f"visit {wrong.argmax()} is out of place: {rule}")


def follow(graph: Graph, route: Route, drive: Float[Array, "nodes *batch"], z: Float[Array, "nodes *batch"]) -> Array:
    """`y`, which is 0 at a node that is not visited. Several routes go with the last axis of the batch.

    `z` is shared among a node's visits, and each of them gets the whole of `drive`.
    """
    nodes, terms, at_zero = graph.n_nodes, graph.terms, graph.at_zero()
    pairs = jnp.where(graph.live, terms.source * nodes + terms.target, nodes**2)
    order = jnp.argsort(pairs)
    pairs = pairs[order]
    on_pair = jnp.searchsorted(pairs, pairs, side="right") - jnp.arange(len(pairs))
    most_terms = jnp.where(pairs < nodes**2, on_pair, 0).max()

    def passed_on(y: Array, pair: Array, first: Array) -> Array:
        def add_term(step: Array, total: Array) -> Array:
            index = order[jnp.minimum(first + step, len(pairs) - 1)]
            is_on_pair = (first + step < len(pairs)) & (pairs[first + step] == pair)
            return total + jnp.where(is_on_pair, terms[index].curve(graph.shapes, y) - at_zero[index], 0)

        return fori_loop(most_terms, add_term, jnp.zeros_like(y))

    def one_round(route: Route, drive: Array, z: Array) -> Array:
        size, column = len(route.node), (..., *[None] * (z.ndim - 1))
        own = route.share[column] * z[route.node] + drive[route.node]
        own += (route.outside + graph.intercept[route.node])[column]
        pair = jnp.where(route.to < 0, -1, route.node * nodes + route.node[route.to])
        first = jnp.searchsorted(pairs, pair)

        def y_at(inputs: Array, slots: Array | slice) -> Array:
            y = own[slots] + jnp.where(inputs == -jnp.inf, 0, inputs)
            return y if route.floor is None else jnp.maximum(y, route.floor[slots][column])

        def visit(times: Array, slot: Array) -> tuple[Array, None]:
            # One array with one update, which XLA makes in place. With two it copies one at every visit.
            inputs, so_far, after = times[jnp.array([0, 0, 1]), jnp.stack([slot, route.to[slot], route.after[slot]])]
            lasts = route.awaited[slot] * passed_on(y_at(inputs, slot), pair[slot], first[slot])
            latest = jnp.maximum(so_far, after + route.start[slot] + lasts)
            return times.at[jnp.arange(2), jnp.stack([route.to[slot], slot])].set(latest), None

        # When each visit's inputs end, and when it and those before it do. The last row is for the index -1.
        blank = jnp.zeros((size + 1, *own.shape[1:]), own.dtype)
        times = scan(visit, jnp.stack([blank - jnp.inf, blank]), jnp.arange(size))[0]
        y = y_at(times[0, :-1], slice(None))
        return jnp.zeros((nodes, *y.shape[1:]), y.dtype).at[route.node].add(route.weight[column] * y)

    drive, z = jnp.broadcast_arrays(drive, z)
    return (one_round if route.node.ndim == 1 else jax.vmap(one_round, (0, -1, -1), -1))(route, drive, z)
