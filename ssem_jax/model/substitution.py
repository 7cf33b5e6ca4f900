"""Gauss-Seidel substitution through a graph's terms: one pass for a DAG, and sweeps round each loop."""

import math
from functools import partial
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.control.arrays import at, sum_along_rows, sum_of_rows, with_row
from ssem_jax.control.loops import across_lanes, fori_loop, while_loop
from ssem_jax.model.combining import ADDED, SPARE_ROWS, Steps, opens
from ssem_jax.model.graph import Graph

Columns = Float[Array, "nodes *batch"]
Sources = Float[Array, "sources *batch"]
Row = Float[Array, "*batch"]
Index = Int[Array, ""]
Effort = Literal["average", "sweeps", "rescue", "check"]

ROUGH = ("average", "sweeps")
_ROUGH_SWEEPS, _ROUGH_TOLERANCE = 24, 1e-3
_EXACT_SWEEPS = 200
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
    """Visit the live terms in order, and go round each loop until it settles. Also says where all did."""
    graph, (nodes, *columns) = system.graph, system.base.shape
    terms, at_zero = graph.terms, graph.at_zero()
    values, zero = system.sources(system.base), jnp.int32(0)
    if terms.role is None or terms.partner is None:
        take_step = partial(_add_term, opens(terms.target))
    else:
        role = jnp.where(graph.live, terms.role, ADDED)
        take_step = partial(_combine_term, Steps.of(terms.source, terms.target, role, terms.partner, len(values)))
        # In place, at an index that XLA cannot see through: its CPU backend pads and joins several times slower.
        top = jax.lax.optimization_barrier(zero)
        values = with_row(jnp.zeros((len(values) + SPARE_ROWS, *columns), values.dtype), top, system.base)
        if system.inputs is not None:
            values = with_row(values, top + nodes, system.inputs)

    def visit(first: Index, end: Index, values: Sources, steps: Index | int) -> Sources:
        def at_term(step: Index, values: Sources) -> Sources:
            row, before, after = take_step(system, at_zero, first + step, values)
            return with_row(values, row, jnp.where(first + step < end, after, before))

        return fori_loop(steps, at_term, values)

    if not graph.cyclic:
        # A round's one column takes the spare terms too, so that no host has to read how many are live.
        is_fixed = not columns and len(at_zero) <= max(_MOST_SPARE, nodes**2 - 1)
        y = visit(zero, graph.count, values, len(at_zero) if is_fixed else across_lanes(graph.count))[:nodes]
        return y, jnp.isfinite(sum_of_rows(y))

    loop, places = jnp.where(graph.live, at(graph.loop, terms.target), -2), jnp.arange(len(at_zero), dtype=jnp.int32)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """One pass over a stretch: the terms of one loop, or those between two loops."""
        first, sweeps, values, before, ok = carry
        own = at(loop, first)
        end = jnp.where((places > first) & (loop != own), places, graph.count).min()
        looped = (first < end) & (own >= 0)
        values = visit(first, end, values, across_lanes(end - first))
        mix, size = _probe(values, looped & (graph.loop == own))
        moving, most = _unsettled(mix - before, size, sweeps, effort)
        moving = looped & ((sweeps == 0) | moving)
        again = moving.any() & (sweeps + 1 < most)
        return jnp.where(again, first, end), again * (sweeps + 1), values, mix, ok & (again | ~moving)

    start: tuple[Array, ...] = (zero, zero, values, jnp.zeros(columns), jnp.ones(columns, bool))
    _, _, values, _, ok = while_loop(lambda carry: across_lanes(carry[0] < graph.count), sweep, start)
    return values[:nodes], ok & jnp.isfinite(sum_of_rows(values[:nodes]))


def _add_term(
    opens_node: Array, system: System, at_zero: Array, index: Index, values: Sources
) -> tuple[Index, Row, Row]:
    """The row that a term changes, before and after."""
    term = system.graph.terms.take(index)
    incoming = term.curve(system.graph.shapes, at(values, term.source)) - at(at_zero, index)
    if system.gate is not None:
        incoming *= at(system.gate, term.target)
    so_far = before = at(values, term.target)
    if system.graph.cyclic:
        so_far = jnp.where(at(opens_node, index), at(system.base, term.target), before)
    return term.target, before, so_far + incoming


def _combine_term(
    steps: Steps, system: System, at_zero: Array, index: Index, values: Sources
) -> tuple[Index, Row, Row]:
    term, step = system.graph.terms.take(index), jax.tree.map(lambda part: at(part, index), steps)
    incoming = term.curve(system.graph.shapes, at(values, step.reads)) - at(at_zero, index)
    other, before, is_node = at(values, step.other), at(values, step.writes), step.writes == term.target
    incoming = jnp.where(step.multiplies, incoming * other, jnp.where(step.completes, incoming + other, incoming))
    if system.gate is not None:
        incoming *= jnp.where(is_node, at(system.gate, term.target), 1)
    opened = incoming + jnp.where(is_node, at(system.base, term.target), 0)
    joined = jnp.where(step.maximises, jnp.maximum(before, incoming), before + incoming)
    return step.writes, before, jnp.where(step.opens, opened, joined)


def _probe(values: Sources, members: Bool[Array, " nodes"]) -> Float[Array, "2 *batch"]:
    """An uneven mix of a loop's nodes, and their size. The mix stands for them all, which saves a copy of each."""
    count, nodes = members.sum(dtype=jnp.int32), jnp.arange(len(members), dtype=jnp.int32)

    def add_node(step: Index, carry: tuple[Index, Array]) -> tuple[Index, Array]:
        node = jnp.where(members & (nodes > carry[0]), nodes, len(members)).min()
        value = jnp.where(step < count, at(values, node), 0)
        return node, carry[1] + jnp.stack([value * (1 + step * 0.618 % 1), jnp.abs(value)])

    return fori_loop(across_lanes(count), add_node, (jnp.int32(-1), jnp.zeros((2, *values.shape[1:]))))[1]


def _unsettled(step: Row, size: Row, sweeps: Index, effort: Effort) -> tuple[Bool[Array, "*batch"], int]:
    """Where the last `step` was too long, and how many sweeps a loop may take."""
    if effort not in ROUGH:
        # Steep edges magnify rounding, so the last digits may never settle: ask for less each time.
        return jnp.abs(step) > (4 + 2 * sweeps) * jnp.finfo(step.dtype).eps * size, _EXACT_SWEEPS
    if effort == "sweeps" or not step.ndim:
        return jnp.abs(step) > _ROUGH_TOLERANCE * size, _ROUGH_SWEEPS
    tolerance = max(0.5 / step.shape[-1], _ROUGH_TOLERANCE)  # about the error of a mean over so many Sobol points
    excess = jnp.abs(step) - tolerance * size
    most = math.ceil(_ROUGH_SWEEPS * math.log(tolerance, _ROUGH_TOLERANCE))
    return (excess > 0) & ~(sum_along_rows(excess) <= 0)[..., None], most
