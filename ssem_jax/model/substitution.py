"""Gauss-Seidel substitution through a graph's terms: one pass for a DAG, and sweeps round each loop."""

import math
from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.arrays import at, sum_along_rows, sum_of_rows, with_row
from ssem_jax.control.loops import across_lanes, fori_loop, when, while_loop
from ssem_jax.model.combining import MAXIMISED, OUTER
from ssem_jax.model.graph import Graph, Terms

Columns = Float[Array, "nodes *batch"]
Sources = Float[Array, "sources *batch"]
Row = Float[Array, "*batch"]
Index = Int[Array, ""]
Effort = Literal["average", "sweeps", "rescue", "check"]

ROUGH = ("average", "sweeps")
_ROUGH_SWEEPS, _ROUGH_TOLERANCE = 24, 1e-3
_EXACT_SWEEPS = 200
_SPARE_ROWS = 2
_MOST_SPARE = 64  # past this, and one term for each pair of nodes, a graph is taken to be a dense table of zeros


class System(eqx.Module):
    """`y = gate * F(y, inputs) + base`."""

    graph: Graph
    base: Columns
    inputs: Float[Array, "inputs *batch"] | None
    gate: Columns | None

    def sources(self, y: Columns) -> Sources:
        return y if self.inputs is None else jnp.concatenate([y, self.inputs])

    def residual(self, y: Columns) -> Columns:
        incoming = self.graph(self.sources(y))
        return y - self.base - (incoming if self.gate is None else self.gate * incoming)


def substitute(system: System, effort: Effort) -> tuple[Columns, Bool[Array, "*batch"]]:
    """Visit the live terms in order, and go round the loops until they settle. Also says where they did."""
    graph = system.graph
    nodes, *columns = system.base.shape
    at_zero = graph.at_zero()
    room = len(at_zero)
    zero = jnp.int32(0)
    take_step = _add_term if graph.adds_up else _combine_term
    values = system.base
    if not graph.adds_up:
        # In place, at an index that XLA cannot see through: its CPU backend pads and joins several times slower.
        table = jnp.zeros((nodes + _SPARE_ROWS, *columns), values.dtype)
        values = with_row(table, jax.lax.optimization_barrier(zero), values)

    def visit(first: Index, end: Index, values: Sources, start: Index, steps: Index | int) -> Sources:
        """All lanes are at the same index, so that a term is a slice, and not a gather."""

        def at_term(step: Index, carry: tuple[Sources, Index]) -> tuple[Sources, Index]:
            values, pooled = carry
            index = start + step
            row, before, after = take_step(system, at_zero, index, values, pooled)
            is_due = (index >= first) & (index < end)
            pooled = jnp.where(is_due & (row == nodes + 1), at(graph.terms.target, index), pooled)
            return with_row(values, row, jnp.where(is_due, after, before)), pooled

        return fori_loop(steps, at_term, (values, jnp.int32(-1)))[0]

    if not graph.cyclic:
        # A round's one column takes the spare terms too, so that no host has to read how many are live.
        is_fixed = not columns and room <= max(_MOST_SPARE, nodes**2 - 1)
        y = visit(zero, graph.count, values, zero, room if is_fixed else across_lanes(graph.count))[:nodes]
        return y, jnp.isfinite(sum_of_rows(y))

    places = jnp.arange(room, dtype=jnp.int32)
    is_looped = graph.live & (at(graph.loop, graph.terms.target) >= 0)
    loops_first = jnp.where(is_looped, places, graph.count).min()
    loops_end = jnp.maximum(jnp.where(is_looped, places + 1, 0).max(), loops_first)
    members = (graph.loop >= 0).reshape(nodes, *[1] * len(columns))
    uneven = (1 + np.arange(nodes) * 0.618 % 1).reshape(members.shape).astype(values.dtype)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """The first runs to the end of the loops, and the last from there. Those between go round the loops."""
        first, end, sweeps, values, before, ok = carry
        start = -across_lanes(jnp.where(first < end, -first, -room))
        values = visit(first, end, values, start, across_lanes(jnp.where(first < end, end, 0)) - start)
        is_looping = (end == loops_end) & (first < end) & (loops_first < loops_end)

        def probe(_: tuple[Row, Array]) -> tuple[Row, Array]:
            # An uneven mix of the loops' nodes stands for them all, which saves a copy of each.
            looped = jnp.where(members, values[:nodes], 0)
            mix = sum_of_rows(looped * uneven)
            return mix, (sweeps == 0) | _unsettled(mix - before, sum_of_rows(jnp.abs(looped)), sweeps, effort)

        mix, moving = when(is_looping, probe, (before, jnp.zeros(columns, bool)))
        again = moving.any() & (sweeps + 1 < _most_sweeps(effort, columns))
        following = jnp.where(again, jnp.stack([loops_first, end]), jnp.stack([end, graph.count]))
        return *following, sweeps + 1, values, mix, ok & (again | ~moving)

    start: tuple[Array, ...] = (zero, loops_end, zero, values, jnp.zeros(columns), jnp.ones(columns, bool))
    *_, values, _, ok = while_loop(lambda carry: across_lanes(carry[0] < carry[1]), sweep, start)
    return values[:nodes], ok & jnp.isfinite(sum_of_rows(values[:nodes]))


def _source(system: System, values: Sources, row: Index, is_input: Bool[Array, ""]) -> Row:
    if system.inputs is None:
        return at(values, row)
    return jnp.where(is_input, at(system.inputs, jnp.maximum(row - len(system.base), 0)), at(values, row * ~is_input))


def _add_term(system: System, at_zero: Array, index: Index, values: Sources, _: Index) -> tuple[Index, Row, Row]:
    """The row that a term changes, before and after."""
    terms = system.graph.terms
    term = terms.take(index)
    u = _source(system, values, term.source, term.source >= len(system.base))
    incoming = term.curve(system.graph.shapes, u) - at(at_zero, index)
    if system.gate is not None:
        incoming *= at(system.gate, term.target)
    so_far = before = at(values, term.target)
    if system.graph.cyclic:
        opens_node = (index == 0) | (at(terms.target, jnp.maximum(index - 1, 0)) != term.target)
        so_far = jnp.where(opens_node, at(system.base, term.target), before)
    return term.target, before, so_far + incoming


def _combine_term(
    system: System, at_zero: Array, index: Index, values: Sources, pooled: Index
) -> tuple[Index, Row, Row]:
    """The spare rows hold an edge of several terms, and the pool of the node `pooled`."""
    graph = system.graph
    edge_row = len(system.base)
    pool_row = edge_row + 1
    previous, term, following = (graph.terms.take(jnp.maximum(index + shift, 0)) for shift in (-1, 0, 1))
    assert term.role is not None and term.partner is not None and previous.role is not None

    def shares_edge(other: Terms) -> Bool[Array, ""]:
        return (other.source == term.source) & (other.target == term.target) & (other.role == term.role)

    is_maximised = term.role == MAXIMISED
    continues_edge = is_maximised & (index > 0) & shares_edge(previous)
    ends_edge = ~(is_maximised & (index + 1 < graph.count) & shares_edge(following))
    is_node = term.role >= OUTER
    row = jnp.where(is_node, term.target, jnp.where(ends_edge, pool_row, edge_row))
    opens_node = (index == 0) | (previous.target != term.target) | (previous.role < OUTER)
    opens = jnp.where(is_node, opens_node, ~ends_edge | (pooled != term.target))

    u = _source(system, values, jnp.where(term.role == OUTER, pool_row, term.source), term.source >= edge_row)
    incoming = term.curve(graph.shapes, u) - at(at_zero, index)
    other = at(values, jnp.where(term.partner >= 0, term.partner, edge_row))
    incoming = jnp.where(term.partner >= 0, incoming * other, jnp.where(continues_edge, incoming + other, incoming))
    if system.gate is not None:
        incoming *= jnp.where(is_node, at(system.gate, term.target), 1)
    before = at(values, row)
    opened = incoming + jnp.where(is_node, at(system.base, term.target), 0)
    joined = jnp.where(is_maximised, jnp.maximum(before, incoming), before + incoming)
    return row, before, jnp.where(opens, opened, joined)


def _unsettled(step: Row, size: Row, sweeps: Index, effort: Effort) -> Bool[Array, "*batch"]:
    """Where the last `step` was too long."""
    if effort not in ROUGH:
        # Steep edges magnify rounding, so the last digits may never settle: ask for less each time.
        return jnp.abs(step) > (4 + 2 * sweeps) * jnp.finfo(step.dtype).eps * size
    excess = jnp.abs(step) - _tolerance(effort, step.shape) * size
    if effort == "sweeps" or not step.ndim:
        return excess > 0
    return (excess > 0) & ~(sum_along_rows(excess) <= 0)[..., None]


def _tolerance(effort: Effort, columns: Sequence[int]) -> float:
    """For an average, about the error of a mean over so many Sobol points."""
    return max(0.5 / columns[-1], _ROUGH_TOLERANCE) if effort == "average" and columns else _ROUGH_TOLERANCE


def _most_sweeps(effort: Effort, columns: Sequence[int]) -> int:
    if effort not in ROUGH:
        return _EXACT_SWEEPS
    return math.ceil(_ROUGH_SWEEPS * math.log(_tolerance(effort, columns), _ROUGH_TOLERANCE))
