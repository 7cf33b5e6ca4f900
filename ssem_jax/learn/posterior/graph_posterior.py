"""One refit of the posterior over the graph: denoise the rounds, then take a sweep of the sampler."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import IN_RANGE, along_rows, at, sum_along_rows
from ssem_jax.control.loops import when
from ssem_jax.learn.posterior.denoise import (
    Evidence,
    Noise,
    PerRow,
    by_precision,
    capped,
    denoised_and_predicted,
    reestimate,
    weighted_mean,
)
from ssem_jax.learn.posterior.dictionary import Atoms, Dictionary
from ssem_jax.learn.posterior.instruments import first_stage, shares_noise
from ssem_jax.learn.posterior.memory import Blocks
from ssem_jax.learn.posterior.prior import Prior
from ssem_jax.learn.posterior.regression import Regression
from ssem_jax.learn.posterior.sampler import EMPTY, Sample, sweep
from ssem_jax.model import Graph
from ssem_jax.model.graph import Terms, adjacency, ancestors, arrange, weakest_in_a_loop
from ssem_jax.record import Record

_MOST_LOOP_GAIN = 0.9
_LEAST_WEIGHT = 0.05  # a weaker term carries too little noise to mislead
_FIRST_NOISE = 0.1
_RANGE_DEVIATIONS = 4.0


class Edges(Record):
    """A `Graph` without its static fields."""

    terms: Terms
    count: Int[Array, ""]
    intercept: Float[Array, " nodes"]
    loop: Int[Array, " nodes"]


class GraphFit(Record):
    """A sample of the terms, and the posterior mean `graph` that has them."""

    sample: Sample
    graph: Edges
    noise: Noise
    unit: Float[Array, "nodes slots"]  # from the sampler's weights to the graph's
    sign: Float[Array, "nodes slots"]
    origin: Int[Array, " terms"]  # the slot of each of the graph's terms


class GraphPosterior(eqx.Module):
    """Each node has at most `slots` terms from the dictionary."""

    dictionary: Dictionary
    prior: Prior
    slots: int = eqx.field(static=True)

    def init(self) -> GraphFit:
        nodes = len(self.prior.pair)
        zeros = jnp.zeros((nodes, self.slots))
        variance = jnp.full(nodes, _FIRST_NOISE**2, zeros.dtype)
        sample = Sample(jnp.full(zeros.shape, EMPTY, jnp.int32), zeros, zeros[..., None] * zeros[:, None], variance)
        terms = Terms(*[jnp.zeros(zeros.size, jnp.int32)] * 3, *[jnp.ones(zeros.size)] * 5)
        graph = Edges(terms, jnp.int32(0), jnp.zeros(nodes), jnp.full(nodes, -1, jnp.int32))
        # A noise of zero stands for none estimated yet, since the data's units are unknown.
        return GraphFit(sample, graph, Noise(zeros[:, 0], zeros[:, 0]), zeros, zeros, jnp.zeros(zeros.size, jnp.int32))

    def mean(self, fit: GraphFit) -> Graph:
        edges = fit.graph
        return Graph(edges.terms, edges.count, edges.intercept, edges.loop, self.dictionary.shapes, cyclic=True)

    def moved(self, fit: GraphFit, by: Float[Array, "nodes slots"]) -> Graph:
        """The mean, with its weights moved by so many deviations."""
        moves = jnp.einsum("nij,nj->ni", fit.sample.root, by, precision="highest")
        weight, intercept = self._weights(fit, fit.sample.mean + moves)
        return replace(
            self.mean(fit), terms=replace(fit.graph.terms, weight=at(weight.ravel(), fit.origin)), intercept=intercept
        )

    def refit(
        self, key: PRNGKeyArray, fit: GraphFit, evidence: Evidence, weight: PerRow, signal_size: Float[Array, " nodes"]
    ) -> GraphFit:
        """`weight` is what each round counts for at each node. `signal_size` sizes a node that has been silent."""
        weight = jnp.where(jnp.isnan(evidence.y), 0, weight)
        stored = (weight > 0).any(0)
        size = jnp.sqrt(weighted_mean(jnp.nan_to_num(evidence.y) ** 2, weight) + signal_size**2)
        size = jnp.where(size > 0, size, 1)
        first = (_FIRST_NOISE * size) ** 2
        noise = jax.tree.map(lambda part: jnp.where(fit.noise.total > 0, part, first / 2), fit.noise)

        graph, blocks = self.mean(fit), Blocks(stored)
        denoised, predicted = blocks.map(partial(denoised_and_predicted, graph, noise), evidence, weight)
        weight *= evidence.gate
        noise = reestimate(noise, denoised, weight, first / 10 / (sum_along_rows(weight) + 1) ** 2 + (1e-3 * size) ** 2)
        weight = by_precision(weight, denoised, noise)

        observed = jnp.where(jnp.isnan(evidence.y), evidence.direct, evidence.y)
        values = jnp.concatenate([jnp.where(jnp.isfinite(denoised.value), denoised.value, observed), evidence.inputs])
        atoms, slopes = self.dictionary.place(*_ranges(values, stored, size))
        strong = graph.live & (jnp.abs(at(fit.sample.mean.ravel(), fit.origin)) > _LEAST_WEIGHT)
        unseen = jnp.sqrt(noise.model + weighted_mean(evidence.direct_variance, weight)) / size
        instruments = first_stage(predicted, evidence, values[: len(size)], weight.mean(0))
        instrumented = shares_noise(adjacency(graph.terms, strong, len(size)), unseen)
        regression = Regression(
            columns=self._columns(atoms, values, instruments, blocks),
            instrumented=jnp.pad(instrumented, ((0, 0), (0, len(evidence.inputs) + 1))).repeat(self.dictionary.size, 1),
            target=(observed - evidence.direct) / size[:, None],
            weight=weight,
            blocks=blocks,
        )
        norm = jnp.concatenate([atoms.norm, jnp.ones_like(atoms.norm[:1])]).ravel()
        prior = self.prior.for_sweep(self.dictionary, graph, observed / size[:, None], stored, size[:, None] / norm)
        sample = sweep(key, regression, prior, fit.sample)
        # The noise was measured against the last graph, so it holds every edge that this sweep has just found.
        noise = capped(noise, sample.variance * size**2)
        held = jnp.maximum(sample.slots, 0)
        sign = jnp.zeros_like(fit.sign) if prior.sign is None else along_rows(prior.sign, held)
        fit = GraphFit(sample, fit.graph, noise, size[:, None] / at(norm, held), sign, fit.origin)
        return self._with_graph(fit, atoms, *jax.lax.stop_gradient((slopes, size)))

    def _columns(
        self, atoms: Atoms, values: Array, instruments: PerRow, blocks: Blocks
    ) -> Float[Array, "columns rows"]:
        """Every atom at each source, at the constant, and at each node's instrument."""
        placed = jax.tree.map(lambda part: jnp.concatenate([part, part[:1], part[: len(instruments)]]), atoms)
        sources = jnp.concatenate([values, values[:1], instruments])
        is_constant = np.arange(len(sources))[:, None, None] == len(values)
        columns = blocks.map(lambda block: jnp.where(is_constant, 1, self.dictionary.features(placed, block)), sources)
        return columns.reshape(-1, values.shape[1])

    def _with_graph(self, fit: GraphFit, atoms: Atoms, slopes: Array, size: Float[Array, " nodes"]) -> GraphFit:
        slots = fit.sample.slots.ravel()
        source, atom = (
            part(jnp.maximum(slots, 0), jnp.int32(self.dictionary.size)) for part in (jax.lax.div, jax.lax.rem)
        )
        live = (slots != EMPTY) & (source < len(atoms.norm))
        source = jnp.where(live, source, 0)
        weight, intercept = self._weights(fit, fit.sample.mean)

        def of_terms(table: Array) -> Array:
            return table.at[source, atom].get(**IN_RANGE)

        terms = Terms(
            source,
            jnp.asarray(np.arange(len(slots), dtype=np.int32) // self.slots),
            at(jnp.asarray(self.dictionary.shape_index), atom),
            weight.ravel(),
            *map(of_terms, (atoms.shift, atoms.scale, atoms.low, atoms.high)),
        )
        per_term = (live * jax.lax.stop_gradient(terms.weight))[:, None] * of_terms(slopes)
        reads = source.reshape(-1, 1, self.slots) == jnp.arange(len(size))[:, None]  # by target, source and slot
        per_pair = jnp.matmul(as_float(reads), per_term.reshape(len(size), self.slots, -1), precision="highest")
        broken = unstable_edges(jnp.abs(per_pair).mean(2) * size / size[:, None])
        live &= ~(reads & broken[..., None]).any(1).ravel()
        graph, origin = arrange(terms, live, intercept, self.dictionary.shapes, cyclic=True)
        return replace(fit, graph=Edges(graph.terms, graph.count, intercept, graph.loop), origin=origin)

    def _weights(self, fit: GraphFit, weights: Float[Array, "nodes slots"]) -> tuple[Array, Float[Array, " nodes"]]:
        weights = jnp.where(weights * fit.sign < 0, 0, weights) * fit.unit
        constant = fit.sample.slots == (self.prior.pair.shape[1] - 1) * self.dictionary.size
        return weights, jnp.where(constant, weights, 0).sum(1)


def unstable_edges(gain: Float[Array, "nodes nodes"]) -> Bool[Array, "nodes nodes"]:
    """The weakest edge of each loop that substitution would not settle. The model goes without it."""
    reach = ancestors(gain > 0)
    power = jnp.where(reach & reach.T, gain / _MOST_LOOP_GAIN, 0)
    for _ in range(4):
        power = jnp.minimum(jnp.matmul(power, power, precision="highest"), 1e6)
    unstable = power.sum(1) > 1
    return when(unstable.any(), lambda _: weakest_in_a_loop(gain) & unstable[:, None], jnp.zeros(gain.shape, bool))


def _ranges(values: Float[Array, "sources rows"], stored: Array, size: Float[Array, " nodes"]) -> tuple[Array, Array]:
    """Where each source lies, from zero outwards and without its outliers."""
    active = stored & (values != 0)
    centre = weighted_mean(values, active)
    square = weighted_mean(values**2, active)
    reach = _RANGE_DEVIATIONS * jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
    low = jnp.maximum(jnp.where(stored, values, 0).min(1), centre - reach).clip(max=0)
    high = jnp.minimum(jnp.where(stored, values, 0).max(1), centre + reach).clip(min=0)
    least = jnp.concatenate([size, jnp.where(reach > 0, reach / _RANGE_DEVIATIONS, size.mean())[len(size) :]])
    return low, jnp.maximum(high, low + least)
