"""One step of the search over graphs: survey the residuals, propose terms, and select among them."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssem_jax.control.arrays import IN_RANGE, along_rows, at, matmul, sum_along_rows
from ssem_jax.control.loops import when
from ssem_jax.learn.posterior.columns import MEMBERS, Columns, Layout
from ssem_jax.learn.posterior.dictionary import Dictionary, ranges
from ssem_jax.learn.posterior.evidence import Evidence, PerRow
from ssem_jax.learn.posterior.memory import Blocks
from ssem_jax.learn.posterior.pools import CURVES, Pool, fit_pool
from ssem_jax.learn.posterior.prior import CERTAIN, UNLIKELY, Prior
from ssem_jax.learn.posterior.selection import Candidates, Selection, select
from ssem_jax.learn.posterior.siblings import observation_noise, with_fitted_sources
from ssem_jax.learn.posterior.survey import Survey
from ssem_jax.model import Graph
from ssem_jax.model.graph import Terms, arrange
from ssem_jax.model.shapes import Shape
from ssem_jax.protocols.search import top
from ssem_jax.record import Record

Chosen = Int[Array, "nodes chosen"]  # the source and the atom of each of a node's first columns, as one number

# A weight is an edge's size against its target's. Knock-on effects add more often than they take away.
_WEIGHT_MEAN = 0.45
_WEIGHT_SPREAD = 0.5


class Edges(Record):
    """A `Graph` without its static fields."""

    terms: Terms
    count: Int[Array, ""]
    intercept: Float[Array, " nodes"]
    loop: Int[Array, " nodes"]


class GraphFit(Record):
    """Each node's terms, with the normal posterior of their weights."""

    graph: Edges
    noise: Float[Array, " nodes"]  # the variance that a node passes on
    chosen: Chosen
    columns: Columns
    selection: Selection
    origin: Int[Array, " terms"]  # the column that each of the graph's terms is


class Store(NamedTuple):
    """What a step needs to know of the rounds, besides their values."""

    blocks: Blocks
    rare: Int[Array, " few"]  # the rounds that pools are fitted on
    is_untried: Bool[Array, " nodes"]  # its signal has never been on
    seeks_pools: Bool[Array, ""]


class GraphPosterior(eqx.Module):
    dictionary: Dictionary
    prior: Prior
    layout: Layout
    suspects_siblings: bool = eqx.field(static=True)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(dict.fromkeys(self.dictionary.shapes + (() if self.layout.additive else CURVES)))

    def init(self) -> GraphFit:
        layout = self.layout
        nodes = len(self.prior.pair)
        columns = Columns.blank(layout, nodes)
        origin = jnp.zeros(nodes * (layout.slots + layout.members), jnp.int32)
        terms = jax.tree.map(lambda part: jnp.broadcast_to(part[0, 0], origin.shape), columns.terms)
        graph = Edges(terms, jnp.int32(0), jnp.zeros(nodes), jnp.full(nodes, -1, jnp.int32))
        chosen = jnp.zeros((nodes, layout.n_chosen), jnp.int32)
        return GraphFit(graph, jnp.zeros(nodes), chosen, columns, Selection.none(nodes, layout.size), origin)

    def mean(self, fit: GraphFit) -> Graph:
        edges = fit.graph
        reads_signals = self.layout.reads_signals
        return Graph(edges.terms, edges.count, edges.intercept, edges.loop, self.shapes, True, reads_signals)

    def moved(self, fit: GraphFit, normal: Float[Array, "nodes columns"]) -> Graph:
        """The mean, with its weights moved by so many deviations."""
        covariance = fit.selection.covariance
        variance = jnp.diagonal(covariance, axis1=1, axis2=2)
        root = jnp.linalg.cholesky(covariance + jax.vmap(jnp.diag)(jnp.where(variance > 0, 1e-4 * variance, 1)))
        step = jnp.nan_to_num(jnp.einsum("nij,nj->ni", root, normal, precision="highest")) * (variance > 0)
        weight = fit.selection.weight
        step = jnp.where((weight + step) * fit.columns.sign < 0, -weight, step)
        steps, _, intercept = fit.columns.as_terms(step, fit.selection.held, pooled=False)
        terms = replace(fit.graph.terms, weight=fit.graph.terms.weight + at(steps.weight, fit.origin))
        return replace(self.mean(fit), terms=terms, intercept=fit.graph.intercept + intercept)

    def residuals(self, fit: GraphFit, evidence: Evidence) -> PerRow:
        """What each node has beyond its signal, its sources as they were seen, and its levels."""
        columns = fit.columns(self.shapes, evidence.sources, evidence.unrecorded)
        return evidence.y - evidence.direct - (columns * fit.selection.weight[:, :-1, None]).sum(1)

    def step(
        self, key: PRNGKeyArray | None, fit: GraphFit, evidence: Evidence, residual: PerRow, store: Store
    ) -> tuple[GraphFit, PerRow]:
        """The likeliest terms that it finds or, with a `key`, a draw of them.

        Also returns what each node has beyond its inputs and the guess at its signal.
        """
        layout = self.layout
        nodes, sources = self.prior.pair.shape
        rounds = sum_along_rows(evidence.weight)
        low, high, sizes = ranges(evidence.sources, evidence.weight.max(0) > 0, store.is_untried)
        size = sizes[:nodes]
        atoms = self.dictionary.place(low[:sources], high[:sources])

        def surveyed(block: Evidence, residual: PerRow) -> tuple[None, Survey]:
            return None, Survey.of(block, residual, self.dictionary.features(atoms, block.sources[:sources]))

        survey = store.blocks.over(surveyed, evidence, residual)[1]
        adjacency = self.mean(fit).adjacency
        passed_on = survey.passed_on(adjacency)
        denoised = evidence._replace(y=evidence.predicted + passed_on[:, None] * (evidence.y - evidence.predicted))
        target = evidence.y - evidence.direct

        # With logistic noise on the prior odds, the best selection is a draw (Papandreou and Yuille, 2011).
        shape = nodes, layout.n_own + sources * self.dictionary.size
        noise = jnp.zeros(shape) if key is None else jax.random.logistic(key, shape)
        log_odds = self.prior.term + noise[:, layout.n_own :].reshape(self.prior.term.shape)
        is_read = ((fit.columns.slope > 0) & fit.selection.held[..., None]).any(1)
        promise = survey.promise(rounds) + log_odds + jnp.where(is_read, 2, self.prior.pair)[..., None]
        chosen, is_offered = self._proposed(fit, jax.lax.stop_gradient(promise))
        columns = Columns.of_atoms(layout, self.dictionary, atoms, chosen, size, self.prior.sign)
        if not layout.additive:
            members, is_member = self._members(fit, promise.max((0, 3)))
            pool = self._pools(fit, denoised, target, sizes, members, is_member, store)
            columns = columns.with_interactions(self.shapes, members, is_member, pool, sizes)

        reading = columns
        if self.suspects_siblings:
            fitted = denoised.y - passed_on[:, None] * observation_noise(residual, evidence.weight, fit.noise)
            reading, denoised = with_fitted_sources(columns, denoised, fitted, adjacency)
        shock = survey.shock()

        def products(block: Evidence, target: PerRow, residual: PerRow) -> tuple[None, Array]:
            shocks = matmul(shock, residual * (block.weight > 0))
            rows = [reading(self.shapes, block.sources, block.unrecorded), shocks[:, None], target[:, None]]
            table = jnp.concatenate(rows, 1) / size[:, None, None]
            return None, jnp.einsum("nar,nbr->nab", table * block.weight[:, None], table, precision="highest")

        gram = store.blocks.over(products, denoised, target, residual)[1]
        unrecorded = evidence.unrecorded * (evidence.weight > 0)
        exposed = sum_along_rows(unrecorded**2)
        of_atoms = jnp.where(is_offered, along_rows(log_odds.reshape(nodes, -1), chosen), -jnp.inf)
        of_own = self._own_log_odds(columns, exposed > 0, rounds) + noise[:, : layout.n_own]
        candidates = self._candidates(columns, chosen, jnp.concatenate([of_atoms, of_own], 1))
        last = replace(fit.selection, variance=fit.selection.variance / size**2)
        selection = select(gram, rounds, candidates, last, layout.slots)
        selection = replace(selection, variance=selection.variance * size**2)

        # The survey was of the last graph, so its noise holds every edge that this step has just found.
        *_, on_signal, on_shock = selection.weight.T * size
        per_round = 1 / jnp.maximum(rounds, 1)
        most = selection.variance + on_shock**2 * gram[:, -2, -2] * per_round
        model_noise = jnp.minimum(survey.model_noise(passed_on) * per_round, most)
        # Likewise, a signal's mean was fitted with the new edges, and its spread is what the last edges left.
        shift = on_signal - sum_along_rows(residual * unrecorded) / (exposed + 1e-9)

        graph, origin = arrange(
            *columns.as_terms(selection.weight, selection.held), self.shapes, cyclic=True, room=len(fit.origin)
        )
        edges = Edges(graph.terms, graph.count, graph.intercept, graph.loop)
        surplus = residual + shift[:, None] * evidence.unrecorded
        return GraphFit(edges, model_noise, chosen, columns, selection, origin), surplus

    def _proposed(self, fit: GraphFit, promise: Float[Array, "2 nodes sources atoms"]) -> tuple[Chosen, Array]:
        """The atoms that are held, then the most promising others: at most a whole edge and a bend at each source."""
        room = self.layout.n_chosen
        was_held = fit.selection.held[:, :room]
        every = np.arange(promise[0, 0].size, dtype=np.int32).reshape(-1, self.dictionary.size)
        is_taken = (jnp.where(was_held, fit.chosen, -1)[..., None, None] == every).any(1)
        whole, bend = jnp.where(is_taken | jnp.isnan(promise), -jnp.inf, promise)
        first = whole.argmax(2).astype(jnp.int32) + every[:, 0]
        bend = jnp.where(every == first[..., None], -jnp.inf, bend)
        second = bend.argmax(2).astype(jnp.int32) + every[:, 0]
        priority = jnp.concatenate([jnp.where(was_held, jnp.inf, -jnp.inf), whole.max(2), bend.max(2)], 1)
        priority, places = jax.lax.top_k(priority.astype(jnp.float32), room)
        return along_rows(jnp.concatenate([fit.chosen, first, second], 1), places), priority > -jnp.inf

    def _members(self, fit: GraphFit, promise: Float[Array, "nodes sources"]) -> tuple[Array, Array]:
        """The sources of a node's pool and products: its strongest parents, other earlier nodes, and its own signal."""
        nodes, sources = self.prior.pair.shape
        strength = (fit.columns.slope * jnp.abs(fit.selection.weight)[..., None]).sum(1)[:, :nodes]
        rank = fit.selection.rank
        allowed = (rank < rank[:, None]) & (self.prior.pair[:, :nodes] > -jnp.inf)
        if self.prior.sign is not None:
            allowed &= self.prior.sign[:, :nodes] == 0
        priority = jnp.where(strength > 0, 100 + strength, jnp.arcsinh(promise[:, :nodes]))
        priority = jnp.pad(jnp.where(allowed, priority, -jnp.inf), ((0, 0), (0, MEMBERS)), constant_values=-jnp.inf)
        picks = top(jax.lax.stop_gradient(priority), MEMBERS - 1)
        reads = self.layout.reads_signals
        own_signal = (np.arange(nodes, dtype=np.int32)[:, None] + sources) * reads
        is_member = jnp.pad(along_rows(priority, picks) > -jnp.inf, ((0, 0), (0, 1)), constant_values=reads)
        return jnp.concatenate([jnp.minimum(picks, nodes - 1), own_signal], 1), is_member

    def _pools(
        self,
        fit: GraphFit,
        evidence: Evidence,
        target: PerRow,
        sizes: Float[Array, " sources"],
        members: Int[Array, "nodes members"],
        is_member: Bool[Array, "nodes members"],
        store: Store,
    ) -> Pool:
        """Fitted when they are sought, and while any node holds one."""
        nodes = len(target)

        def fitted(_: Pool) -> Pool:
            offset = jnp.where(self.prior.offset > 0, fit.graph.intercept, 0)[:, None]
            scaled = [evidence.sources / sizes[:, None], (target - offset) / sizes[:nodes, None], evidence.weight]
            few = jnp.concatenate(scaled).at[:, store.rare].get(**IN_RANGE)
            return jax.vmap(fit_pool)(at(few, members) * is_member[..., None], few[-2 * nodes : -nodes], few[-nodes:])

        is_held = fit.selection.held[:, self.layout.n_terms - len(CURVES) : self.layout.n_terms].any()
        return when(store.seeks_pools | is_held, fitted, Pool(jnp.zeros(members.shape), jnp.zeros(nodes, bool)))

    def _own_log_odds(
        self, columns: Columns, lacks_signal: Bool[Array, " nodes"], rounds: Float[Array, " nodes"]
    ) -> Float[Array, "nodes own"]:
        # Noise in a parent also ties residuals together, slightly. So a shock has to explain a fifth of their variance.
        levels = [self.prior.offset, jnp.where(lacks_signal, CERTAIN, -jnp.inf), UNLIKELY - rounds / 10]
        return jnp.concatenate([columns.interaction_log_odds(lacks_signal), jnp.stack(levels, 1)], 1)

    def _candidates(self, columns: Columns, chosen: Chosen, log_odds: Float[Array, "nodes columns"]) -> Candidates:
        layout = self.layout
        own = (0, 0), (0, layout.n_own)
        place = np.arange(layout.size)
        is_plain = jnp.pad(at(jnp.asarray(self.dictionary.plain), chosen % self.dictionary.size), own)
        mean = jnp.where(columns.sign < 0, -_WEIGHT_MEAN, _WEIGHT_MEAN) * is_plain
        spread = jnp.where(place < layout.n_chosen + layout.n_products, _WEIGHT_SPREAD, jnp.ones_like(mean))
        if self.prior.start is not None:
            start = along_rows(self.prior.start.reshape(len(chosen), -1), chosen)
            start = jnp.pad(start / columns.terms.weight[:, : layout.n_chosen], own)
            mean = jnp.where(start != 0, start, mean)
            spread = jnp.where(start != 0, jnp.abs(start) / 4, spread)  # an expert is out by about a quarter
        is_term = place < layout.n_terms
        is_interaction = is_term & (place >= layout.n_chosen)
        return Candidates(log_odds, mean, spread, columns.sign, columns.slope, self.prior.pair, is_term, is_interaction)
