"""What a graph's edges make of a power series of their sources, for many sets at once.

XLA's CPU backend fuses a factor into every product that reads it, and so works it out again for each. What many
products share is therefore tabulated before the loop that reads it.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssem_jax.control.arrays import IN_RANGE, at, with_row
from ssem_jax.control.loops import repeat
from ssem_jax.model import Graph
from ssem_jax.score import series

Rows = Float[Array, "sources monomials sets"]  # one order of each source's series
Matrices = Float[Array, "nodes nodes sets"]  # [j, i] is the effect of j on i
Sources = Float[Array, "sources sets"]
Gate = Float[Array, "nodes sets"] | None


class AddedEdges(eqx.Module):
    """On a DAG, one pass over the terms solves for an order. With loops, `resolvent` does."""

    graph: Graph
    slopes: list[Float[Array, "terms sets"]]  # from the first up, less what `resolvent` holds
    resolvent: Matrices | None

    @staticmethod
    def about(graph: Graph, sources: Sources, gate: Gate, degree: int) -> "AddedEdges":
        terms, nodes, sets = graph.terms, graph.n_nodes, sources.shape[1]

        def differentiate(index: Int[Array, ""], slopes: list[Array]) -> list[Array]:
            term = terms.take(index)
            _, *found = series.derivatives(lambda u: term.curve(graph.shapes, u), at(sources, term.source), degree)
            share = 1 if gate is None else at(gate, term.target)
            rows = [jnp.where(index < graph.count, share * slope, 0) for slope in found]
            return [with_row(table, index, row) for table, row in zip(slopes, rows, strict=True)]

        room = len(graph.live)
        first, *higher = repeat(graph.count, differentiate, [jnp.zeros((room, sets))] * degree, room)
        if not graph.cyclic:
            return AddedEdges(graph, [first, *higher], None)
        jacobian = jnp.zeros((nodes, nodes, sets)).at[terms.source, terms.target].add(first, mode="drop")
        from_inputs = first * (terms.source >= nodes)[:, None]
        return AddedEdges(graph, [from_inputs, *higher], _resolvent(jacobian))

    def next_order(self, given: Rows, lower: list[Rows]) -> Rows:
        """The order after `lower` of `y = F(y) + given`."""
        terms, order = self.graph.terms, len(lower) + 1

        def pass_on(index: Int[Array, ""], part: Rows) -> Rows:
            source = at(terms.source, index)
            powers = {1: at(part, source)} | series.powers([at(each, source) for each in lower], order)
            passed = series.total([at(self.slopes[exponent - 1], index) * each for exponent, each in powers.items()])
            return _added_to_row(part, at(terms.target, index), passed)

        part = repeat(self.graph.count, pass_on, given, len(terms.source))
        return part if self.resolvent is None else _solved(self.resolvent, part)

    def weighed_slopes(self, worth: Rows, degree: int) -> list[Rows]:
        """Each source's slopes, summed over its edges with their targets' adjoints as the weights.

        A node's adjoint is its own `worth`, and that of all that it moves. It takes the place of the first slope.
        """
        terms, count = self.graph.terms, self.graph.count
        if self.resolvent is not None:
            worth = _solved(self.resolvent.swapaxes(0, 1), worth)

        def pass_back(step: Int[Array, ""], sums: list[Rows]) -> list[Rows]:
            index = jnp.where(step < count, count - 1 - step, step)  # a spare step takes a term that is not live
            source, adjoint = at(terms.source, index), at(sums[0], at(terms.target, index))
            return [_added_to_row(sums[k], source, at(self.slopes[k], index) * adjoint) for k in range(degree)]

        start = [worth, *[jnp.zeros_like(worth)] * (degree - 1)]
        return repeat(count, pass_back, start, len(terms.source))


class CombinedEdges(eqx.Module):
    """For a graph with maxima, products or curves of a sum. A maximum follows its winner."""

    graph: Graph
    sources: Sources
    gate: Gate
    resolvent: Matrices

    @staticmethod
    def about(graph: Graph, sources: Sources, gate: Gate, degree: int) -> "CombinedEdges":
        units = jnp.broadcast_to(jnp.eye(graph.n_nodes, len(sources))[..., None], (graph.n_nodes, *sources.shape))
        jacobian = jax.lax.map(jax.linearize(graph, sources)[1], units)
        return CombinedEdges(graph, sources, gate, _resolvent(jacobian * (1 if gate is None else gate)))

    def next_order(self, given: Rows, lower: list[Rows]) -> Rows:
        """The order after `lower` of `y = F(y) + given`."""
        nodes = self.graph.n_nodes
        incoming = series.compose_map(self.graph, self.sources, [*lower, given.at[:nodes].set(0)])[-1]
        gated = incoming * (1 if self.gate is None else self.gate[:, None])
        return _solved(self.resolvent, given.at[:nodes].add(gated))


def _added_to_row(array: Float[Array, "rows *rest"], index: Int[Array, ""], more: Float[Array, "*rest"]) -> Array:
    return array.at[index].add(more, **IN_RANGE)


def _resolvent(jacobian: Matrices) -> Matrices:
    """`(I - J)^-1`."""
    return jnp.linalg.inv(jnp.eye(len(jacobian)) - jacobian.T).T


def _solved(resolvent: Matrices, part: Rows) -> Rows:
    """The nodes' rows times `resolvent`. The inputs' rows stay."""
    nodes = len(resolvent)
    return part.at[:nodes].set(jnp.einsum("jis,jms->ims", resolvent, part[:nodes], precision="highest"))
