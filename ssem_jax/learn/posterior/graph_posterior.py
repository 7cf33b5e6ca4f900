"""One refit of the posterior over the graph: denoise the rounds, then take a sweep of the sampler."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssem_jax.checks import as_float
from ssem_jax.control import sum_along_rows
from ssem_jax.learn.posterior.denoise import Evidence, Noise, PerRow, capped, denoise, reestimate
from ssem_jax.learn.posterior.dictionary import Atoms, Dictionary
from ssem_jax.learn.posterior.instruments import from_signals, shares_noise
from ssem_jax.learn.posterior.prior import Prior
from ssem_jax.learn.posterior.regression import Regression
from ssem_jax.learn.posterior.sampler import EMPTY, Belief, Sample, sweep
from ssem_jax.model import Graph
from ssem_jax.model.graph import Terms, adjacency, ancestors, arrange

# A weight is an edge's size against its target's. Knock-on effects add more often than they take away.
_WEIGHT_LEAN, _WEIGHT_SPREAD = 0.25, 0.35
_START_SPREAD = 0.25  # how far off an expert's starting value may be, against itself
_LOOP_LOG_ODDS = -5.0
_SMALL_GRAPH, _STIRRED = 30, 0.1
_UPSTREAM_LOG_ODDS, _RULED_OUT = -3.0, -1e4
_FELT_WEIGHT = 0.05  # a weaker term carries too little noise to mislead
_FIRST_NOISE = 0.1
_RANGE_DEVIATIONS = 4.0


class GraphFit(eqx.Module):
    """A sample of the terms, and the posterior mean `graph` that has them."""

    sample: Sample
    graph: Graph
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
        graph = Graph(
            terms, jnp.int32(0), jnp.zeros(nodes), jnp.full(nodes, -1, jnp.int32), self.dictionary.shapes, cyclic=True
        )
        # A noise of zero stands for none estimated yet, since the data's units are unknown.
        return GraphFit(sample, graph, Noise(zeros[:, 0], zeros[:, 0]), zeros, zeros, jnp.zeros(zeros.size, jnp.int32))

    def draw(self, key: PRNGKeyArray, fit: GraphFit, spread: Float[Array, ""]) -> Graph:
        return self.nudged(fit, spread * jax.random.normal(key, fit.sample.mean.shape))

    def nudged(self, fit: GraphFit, luck: Float[Array, "nodes slots"]) -> Graph:
        moves = jnp.einsum("nij,nj->ni", fit.sample.root, luck, precision="highest")
        weight, intercept = self._weights(fit, fit.sample.mean + moves)
        return eqx.tree_at(lambda g: (g.terms.weight, g.intercept), fit.graph, (weight.ravel()[fit.origin], intercept))

    def refit(
        self, key: PRNGKeyArray, fit: GraphFit, evidence: Evidence, weight: PerRow, signal_size: Float[Array, " nodes"]
    ) -> GraphFit:
        """`weight` is what each round counts for at each node. `signal_size` sizes a node that has been silent."""
        weight = jnp.where(jnp.isnan(evidence.y), 0, weight)
        stored = (weight > 0).any(0)
        size = jnp.sqrt(_mean(jnp.nan_to_num(evidence.y) ** 2, weight) + signal_size**2)
        size = jnp.where(size > 0, size, 1)
        first = (_FIRST_NOISE * size) ** 2
        noise = jax.tree.map(lambda part: jnp.where(fit.noise.total > 0, part, first / 2), fit.noise)

        denoised = denoise(fit.graph, noise, evidence, weight)
        weight *= evidence.gate
        noise = reestimate(noise, denoised, weight, first / 10 / (weight.sum(1) + 1) ** 2 + (1e-3 * size) ** 2)
        precision = 1 / (1 + denoised.inherited / noise.total[:, None])
        weight *= precision / jnp.maximum(_mean(precision, weight), 1e-9)[:, None]

        observed = jnp.where(jnp.isnan(evidence.y), evidence.direct, evidence.y)
        values = jnp.concatenate([jnp.where(jnp.isfinite(denoised.value), denoised.value, observed), evidence.inputs])
        atoms = self.dictionary.place(*_ranges(values, stored, size))
        features = self.dictionary.features(atoms, values)
        felt = fit.graph.live & (jnp.abs(fit.sample.mean.ravel()[fit.origin]) > _FELT_WEIGHT)
        unseen = jnp.sqrt(noise.model + _mean(evidence.direct_variance, weight)) / size
        predicted = from_signals(fit.graph, evidence, values[: len(size)], weight.mean(0))
        regression = Regression(
            features=jnp.concatenate([features, jnp.ones_like(features[:1])]),
            instruments=self.dictionary.features(
                jax.tree.map(lambda part: part[: len(size)], atoms),
                predicted,
            ),
            instrumented=shares_noise(adjacency(fit.graph.terms, felt, len(size)), unseen),
            target=(observed - evidence.direct) / size[:, None],
            weight=weight,
        )
        norm = jnp.concatenate([atoms.norm, jnp.ones_like(atoms.norm[:1])]).ravel()
        doubted = _LOOP_LOG_ODDS * ancestors(fit.graph.adjacency).T
        doubted += jnp.where(self.prior.pair[:, : len(size)] < 0, _upstream_log_odds(observed, size, stored), 0)
        belief = self._belief(doubted, size[:, None] / norm)
        sample = sweep(key, regression, belief, fit.sample)
        # The noise was measured against the last graph, so it holds every edge that this sweep has just found.
        noise = capped(noise, sample.variance * size**2)
        held = jnp.maximum(sample.slots, 0)
        sign = jnp.zeros_like(fit.sign) if belief.sign is None else jnp.take_along_axis(belief.sign, held, 1)
        return self._with_graph(GraphFit(sample, fit.graph, noise, size[:, None] / norm[held], sign, fit.origin), atoms)

    def _belief(self, doubted: Float[Array, "nodes nodes"], unit: Float[Array, "nodes candidates"]) -> Belief:
        prior, nodes = self.prior, len(doubted)
        pair = prior.pair.at[:, :nodes].add(doubted)
        sign = None if prior.sign is None else jnp.repeat(prior.sign, self.dictionary.size, axis=1)
        leans = np.outer(np.arange(pair.shape[1]) < pair.shape[1] - 1, self.dictionary.plain).ravel()
        mean = jnp.broadcast_to(as_float(_WEIGHT_LEAN * leans), unit.shape)
        mean = mean if sign is None else jnp.where(sign < 0, -mean, mean)
        if prior.start is None:
            return Belief(pair, prior.term.reshape(nodes, -1), mean, _WEIGHT_SPREAD, sign)
        start = prior.start.reshape(nodes, -1) / unit
        spread = jnp.where(start != 0, _START_SPREAD * jnp.abs(start), _WEIGHT_SPREAD)
        return Belief(pair, prior.term.reshape(nodes, -1), jnp.where(start != 0, start, mean), spread, sign)

    def _with_graph(self, fit: GraphFit, atoms: Atoms) -> GraphFit:
        slots = fit.sample.slots.ravel()
        source, atom = jnp.divmod(jnp.maximum(slots, 0), self.dictionary.size)
        live = (slots != EMPTY) & (source < len(atoms.norm))
        source = jnp.where(live, source, 0)
        shapes = self.dictionary.shapes
        weight, intercept = self._weights(fit, fit.sample.mean)
        terms = Terms(
            source,
            jnp.arange(len(slots), dtype=jnp.int32) // self.slots,
            jnp.array([shapes.index(function) for function in self.dictionary.functions], jnp.int32)[atom],
            weight.ravel(),
            *(table[source, atom] for table in (atoms.shift, atoms.scale, atoms.low, atoms.high)),
        )
        graph, origin = arrange(terms, live, intercept, shapes, cyclic=True)
        return GraphFit(fit.sample, graph, fit.noise, fit.unit, fit.sign, origin)

    def _weights(self, fit: GraphFit, weights: Float[Array, "nodes slots"]) -> tuple[Array, Float[Array, " nodes"]]:
        weights = jnp.where(weights * fit.sign < 0, 0, weights) * fit.unit
        constant = fit.sample.slots == (self.prior.pair.shape[1] - 1) * self.dictionary.size
        return weights, jnp.where(constant, weights, 0).sum(1)


def _upstream_log_odds(y: PerRow, size: Float[Array, " nodes"], stored: Array) -> Float[Array, "nodes nodes"]:
    """In a large graph, against each edge from a node that stirs more often than its target.

    There a node's first stirrings fit dozens of parents, its own children best of all. Drawn at all nodes at once,
    those guesses would tie into one unstable loop. The instruments tell them apart only with more rounds than nodes.
    """
    nodes = len(size)
    if nodes <= _SMALL_GRAPH:
        return jnp.zeros((nodes, nodes))
    stirred = (stored & (jnp.abs(y) > _STIRRED * size[:, None])).sum(1) * nodes + jnp.arange(nodes)
    return (stirred > stirred[:, None]) * jnp.where(
        stored.sum() < min(nodes, len(stored)), _RULED_OUT, _UPSTREAM_LOG_ODDS
    )


def _mean(values: PerRow, weight: PerRow) -> Float[Array, " nodes"]:
    return sum_along_rows(values * weight) / jnp.maximum(weight.sum(-1), 1e-9)


def _ranges(values: Float[Array, "sources rows"], stored: Array, size: Float[Array, " nodes"]) -> tuple[Array, Array]:
    """Where each source lies, from zero outwards and without its outliers."""
    active = stored & (values != 0)
    centre = _mean(values, active)
    reach = _RANGE_DEVIATIONS * jnp.sqrt(_mean(values**2, active))
    low = jnp.maximum(jnp.where(stored, values, 0).min(1), centre - reach).clip(max=0)
    high = jnp.minimum(jnp.where(stored, values, 0).max(1), centre + reach).clip(min=0)
    least = jnp.concatenate([size, jnp.where(reach > 0, reach / _RANGE_DEVIATIONS, size.mean())[len(size) :]])
    return low, jnp.maximum(high, low + least)
