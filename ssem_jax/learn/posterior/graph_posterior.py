"""One step of the chain over graphs: estimate the nodes' values, propose terms, and select among them."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import IN_RANGE, along_rows, at, matmul, sum_along_rows
from ssem_jax.control.loops import fori_loop, when
from ssem_jax.learn.posterior.columns import MEMBERS, PROPOSALS, Columns, Layout
from ssem_jax.learn.posterior.dictionary import Atoms, Dictionary
from ssem_jax.learn.posterior.memory import Blocks
from ssem_jax.learn.posterior.pools import CURVES, Pool, fit_pool
from ssem_jax.learn.posterior.prior import CERTAIN, UNLIKELY, Prior
from ssem_jax.learn.posterior.selection import Candidates, Selection, select
from ssem_jax.model import Graph
from ssem_jax.model.graph import Terms, arrange
from ssem_jax.model.shapes import Shape
from ssem_jax.protocols.search import top
from ssem_jax.record import Record

PerRow = Float[Array, "nodes rows"]

# A weight is an edge's size against its target's. Knock-on effects add more often than they take away.
_WEIGHT_MEAN = 0.45
_WEIGHT_SPREAD = 0.5
_TEMPER = 0.3
_DENOISE = 1.0
_SHOCK = 1.0
_POOL = 1.0
_KAPPA = 0.02
_MNOISE = 1.0


class Rounds(NamedTuple):
    """The stored rounds, as the graph's equations see them: `y = direct + gate * F(y, inputs)`."""

    y: PerRow  # as predicted where it is missing
    predicted: PerRow  # by the last model, from the signals alone
    direct: PerRow
    inputs: Float[Array, "inputs rows"]  # the model's, and then each node's own signal if the graph reads it
    unrecorded: PerRow  # the exposure of a signal that is not known
    weight: PerRow
    signal_noise: PerRow  # the variance of the noise on `z`


class Edges(Record):
    """A `Graph` without its static fields."""

    terms: Terms
    count: Int[Array, ""]
    intercept: Float[Array, " nodes"]
    loop: Int[Array, " nodes"]


class GraphFit(Record):
    """One sample of each node's terms, with the normal posterior of their weights."""

    graph: Edges
    noise: Float[Array, " nodes"]  # the variance that a node passes on
    chosen: Int[Array, "nodes chosen"]  # the source and atom of each of the first columns, as one number
    columns: Columns
    selection: Selection
    origin: Int[Array, " terms"]  # the column that each of the graph's terms is


class Survey(NamedTuple):
    """Sums over the rounds, from which terms are proposed."""

    products: Float[Array, "4 nodes sources atoms"]
    lines: Float[Array, "3 sources atoms"]
    residuals: Float[Array, "nodes nodes"]
    passed: Float[Array, "3 nodes"]


class GraphPosterior(eqx.Module):
    dictionary: Dictionary
    prior: Prior
    layout: Layout

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(dict.fromkeys(self.dictionary.shapes + (() if self.layout.additive else CURVES)))

    def init(self) -> GraphFit:
        layout, nodes = self.layout, len(self.prior.pair)
        columns = Columns.blank(layout, nodes)
        zeros = jnp.zeros((nodes, layout.size))
        whole = jnp.zeros(nodes * (layout.slots + layout.members), jnp.int32)
        terms = jax.tree.map(lambda part: jnp.broadcast_to(part[0, 0], whole.shape), columns.terms)
        graph = Edges(terms, jnp.int32(0), zeros[:, 0], jnp.full(nodes, -1, jnp.int32))
        selection = Selection(zeros > 0, zeros, zeros[:, None] * zeros[..., None], zeros[:, 0], whole[:nodes], jnp.zeros((nodes, nodes)))
        return GraphFit(graph, zeros[:, 0], jnp.zeros((nodes, layout.n_chosen), jnp.int32), columns, selection, whole)

    def mean(self, fit: GraphFit) -> Graph:
        edges = fit.graph
        return Graph(edges.terms, edges.count, edges.intercept, edges.loop, self.shapes, True, self.layout.reads_signals)

    def moved(self, fit: GraphFit, normal: Float[Array, "nodes columns"]) -> Graph:
        """The mean, with its weights moved by so many deviations."""
        covariance = fit.selection.covariance
        variance = jnp.diagonal(covariance, axis1=1, axis2=2)
        root = jnp.linalg.cholesky(covariance + jax.vmap(jnp.diag)(jnp.where(variance > 0, 1e-4 * variance, 1)))
        step = jnp.nan_to_num(jnp.einsum("nij,nj->ni", root, normal, precision="highest")) * (variance > 0)
        weight = fit.selection.weight
        step = jnp.where((weight + step) * fit.columns.sign < 0, -weight, step)
        terms, _, intercept = fit.columns.as_terms(step, fit.selection.held, pooled=False)
        edges = fit.graph
        moved = replace(edges.terms, weight=edges.terms.weight + at(terms.weight, fit.origin))
        return replace(self.mean(fit), terms=moved, intercept=edges.intercept + intercept)

    def step(
        self, key: PRNGKeyArray, fit: GraphFit, rounds: Rounds, blocks: Blocks, rare: Int[Array, " few"], is_untried: Array, seeks_pools: Array
    ) -> tuple[GraphFit, PerRow]:
        """Also returns what each node has beyond its inputs and its known signal."""
        layout = self.layout
        nodes, sources = self.prior.pair.shape
        count = sum_along_rows(rounds.weight)
        table = jnp.concatenate([rounds.y, rounds.inputs])
        low, high, size = _ranges(table, rounds.weight.max(0) > 0, is_untried)
        atoms = self.dictionary.place(low[:sources], high[:sources])

        residual, survey = blocks.over(lambda block: self._survey(fit, atoms, block), rounds)
        passed_on = _passed_on(survey, self.mean(fit).adjacency)
        passed_on = 1 - _DENOISE * (1 - passed_on)
        values = rounds.predicted + passed_on[:, None] * (rounds.y - rounds.predicted)
        table = jnp.concatenate([values, rounds.inputs])
        target = rounds.y - rounds.direct

        noise = _TEMPER * jax.random.logistic(key, (nodes, sources * self.dictionary.size + layout.n_own))
        log_odds = self.prior.term + noise[:, layout.n_own :].reshape(self.prior.term.shape)
        is_read = ((fit.columns.slope > 0) & fit.selection.held[..., None]).any(1)
        promise = _promise(survey, count) + log_odds + jnp.where(is_read, 2, self.prior.pair)[..., None]
        chosen, is_offered = self._chosen(fit, promise)
        columns = Columns.of_atoms(layout, self.dictionary, atoms, chosen, size[:nodes], self.prior.sign)
        if not layout.additive:
            members, is_member = self._members(fit, promise.max((0, 3)))

            def pooled(_: Pool) -> Pool:
                offset = jnp.where(self.prior.offset > 0, fit.graph.intercept, 0)[:, None]
                few = jnp.concatenate([table / size[:, None], (target - offset) / size[:nodes, None], rounds.weight])
                few = few.at[:, rare].get(**IN_RANGE)
                u = at(few, members) * is_member[..., None]
                return jax.vmap(fit_pool)(u, few[-2 * nodes : -nodes], few[-nodes:])

            has_pool = fit.selection.held[:, layout.n_terms - len(CURVES) : layout.n_terms].any()
            pool = when(seeks_pools | has_pool, pooled, Pool(jnp.zeros(members.shape), jnp.zeros(nodes, bool)))
            columns = columns.with_interactions(self.shapes, members, is_member, pool, size)

        shock = _shock(survey.residuals, count)

        def gram_of(table: Array, target: Array, residual: Array, unrecorded: Array, weight: Array) -> tuple[None, Array]:
            others = matmul(shock, residual * (weight > 0))
            rows = jnp.concatenate([columns(self.shapes, table, unrecorded), others[:, None], target[:, None]], 1)
            rows *= jnp.sqrt(weight)[:, None] / size[:nodes, None, None]
            return None, jnp.einsum("nar,nbr->nab", rows, rows, precision="highest")

        gram = blocks.over(gram_of, table, target, residual, rounds.unrecorded, rounds.weight)[1]
        lacks_signal = sum_along_rows(rounds.unrecorded**2 * rounds.weight) > 0
        prior = self._candidates(columns, chosen, is_offered, log_odds, noise[:, : layout.n_own], lacks_signal, count)
        last = fit.selection._replace(variance=fit.selection.variance / size[:nodes] ** 2)
        selection = select(gram, count, prior, last, layout.slots)
        shocked = selection.weight[:, -1] ** 2 * gram[:, -2, -2] / jnp.maximum(count, 1)
        real = (passed_on * survey.passed[3] - survey.passed[0] - survey.passed[4]) / jnp.maximum(count, 1)
        noise = _MNOISE * jnp.clip(real, 0, (selection.variance + shocked) * size[:nodes] ** 2)
        selection = selection._replace(variance=selection.variance * size[:nodes] ** 2)

        terms, live, intercept = columns.as_terms(selection.weight, selection.held)
        graph, origin = arrange(terms, live, intercept, self.shapes, cyclic=True, room=len(fit.origin))
        edges = Edges(graph.terms, graph.count, intercept, graph.loop)
        # The signals' mean was fitted with the new edges, and their spread is what the last edges left.
        on = rounds.unrecorded * (rounds.weight > 0)
        shift = selection.weight[:, -2] * size[:nodes] - sum_along_rows(residual * on) / (sum_along_rows(on**2) + 1e-9)
        surplus = residual + shift[:, None] * rounds.unrecorded
        return GraphFit(edges, noise, chosen, columns, selection, origin), surplus

    def _survey(self, fit: GraphFit, atoms: Atoms, rounds: Rounds) -> tuple[PerRow, Survey]:
        """The last graph's residuals, and their products with every atom."""
        table = jnp.concatenate([rounds.y, rounds.inputs])
        weights = fit.selection.weight[:, :-2, None]
        fitted = (fit.columns(self.shapes, table, rounds.unrecorded)[:, :-1] * weights).sum(1)
        residual = rounds.y - rounds.direct - fitted
        surprise = rounds.y - rounds.predicted
        inherited = surprise - residual
        weight = rounds.weight
        passed = sum_along_rows(weight * jnp.stack([surprise * inherited, inherited**2, fitted**2, surprise**2, rounds.signal_noise]))

        sources = table[: len(atoms.norm)]
        features = self.dictionary.features(atoms, sources)
        per_node = jnp.stack([weight * residual, weight * fitted])
        products = jnp.einsum("knr,sar->knsa", per_node, features, precision="highest")
        rooted = jnp.sqrt(weight) * residual
        shared = weight.mean(0) * features
        lines = sum_along_rows(jnp.stack([shared * features, shared * features[:, :1]]))
        return residual, Survey(products, lines, matmul(rooted, rooted.T), passed)

    def _chosen(self, fit: GraphFit, promise: Array) -> tuple[Array, Array]:
        """The atoms that are held, then the most promising others: at most a whole edge and a bend at each source."""
        room = self.layout.n_chosen
        was_held = fit.selection.held[:, :room]
        every = np.arange(promise[0, 0].size, dtype=np.int32).reshape(-1, self.dictionary.size)
        is_taken = (jnp.where(was_held, fit.chosen, -1)[..., None, None] == every).any(1)
        whole, bend = jnp.where(is_taken, -jnp.inf, promise)
        first = whole.argmax(2).astype(jnp.int32) + every[:, 0]
        bend = jnp.where(every == first[..., None], -jnp.inf, bend)
        second = bend.argmax(2).astype(jnp.int32) + every[:, 0]
        atoms = jnp.concatenate([fit.chosen, first, second], 1)
        priority = jnp.concatenate([jnp.where(was_held, jnp.inf, -jnp.inf), whole.max(2), bend.max(2)], 1)
        priority, places = jax.lax.top_k(jax.lax.stop_gradient(priority).astype(jnp.float32), room)
        return along_rows(atoms, places), priority > -jnp.inf

    def _members(self, fit: GraphFit, promise: Float[Array, "nodes sources"]) -> tuple[Array, Array]:
        """The sources of a node's pool and products: its strongest parents, other earlier nodes, and its own signal."""
        nodes, sources = self.prior.pair.shape
        strength = (fit.columns.slope * jnp.abs(fit.selection.weight)[..., None]).sum(1)[:, :nodes]
        rank = fit.selection.rank
        allowed = (rank < rank[:, None]) & (self.prior.pair[:, :nodes] > -jnp.inf)
        if self.prior.sign is not None:
            allowed &= self.prior.sign[:, :nodes] == 0
        likelihood = jnp.where(strength > 0, 100 + strength, jnp.arcsinh(promise[:, :nodes]))
        likelihood = jnp.pad(jnp.where(allowed, likelihood, -jnp.inf), ((0, 0), (0, MEMBERS)), constant_values=-jnp.inf)
        picks = top(likelihood, MEMBERS - 1)
        reads = self.layout.reads_signals
        own = (np.arange(nodes, dtype=np.int32)[:, None] + sources) * reads
        is_member = jnp.pad(along_rows(likelihood, picks) > -jnp.inf, ((0, 0), (0, 1)), constant_values=reads)
        return jnp.concatenate([jnp.minimum(picks, nodes - 1), own], 1), is_member

    def _candidates(
        self,
        columns: Columns,
        chosen: Array,
        is_offered: Array,
        log_odds: Array,
        noise: Array,
        lacks_signal: Array,
        count: Array,
    ) -> Candidates:
        layout = self.layout
        nodes, sources = self.prior.pair.shape
        of_atoms = jnp.where(is_offered, along_rows(log_odds.reshape(nodes, -1), chosen), -jnp.inf)
        levels = [self.prior.offset, jnp.where(lacks_signal, CERTAIN, -jnp.inf), UNLIKELY - 0.1 * _SHOCK * count]
        of_own = jnp.concatenate([columns.own_log_odds(lacks_signal) * _POOL, jnp.stack(levels, 1)], 1) + noise
        is_plain = jnp.pad(at(jnp.asarray(self.dictionary.plain), chosen % self.dictionary.size), ((0, 0), (0, layout.n_own)))
        mean = jnp.where(columns.sign < 0, -_WEIGHT_MEAN, _WEIGHT_MEAN) * is_plain
        spread = jnp.where(np.arange(layout.size) < layout.n_chosen, _WEIGHT_SPREAD, jnp.ones_like(mean))
        if self.prior.start is not None:
            start = along_rows(self.prior.start.reshape(nodes, -1), chosen) / columns.terms.weight[:, : layout.n_chosen]
            start = jnp.pad(start, ((0, 0), (0, layout.n_own)))
            mean = jnp.where(start != 0, start, mean)
            spread = jnp.where(start != 0, jnp.abs(start) / 4, spread)
        is_term = np.arange(layout.size) < layout.n_terms
        log_odds = jnp.concatenate([of_atoms, of_own], 1)
        return Candidates(log_odds, mean, spread, columns.sign, columns.slope, self.prior.pair, is_term & (np.arange(layout.size) >= layout.n_chosen), is_term)


def _ranges(table: Float[Array, "sources rows"], stored: Array, is_untried: Array) -> tuple[Array, Array, Array]:
    """Where each source lies, from zero outwards, and its size. One that has been silent is sized like the others."""
    values = jnp.where(stored, table, 0)
    low = values.min(1).clip(max=0)
    span = values.max(1).clip(min=0) - low
    is_known = (span > 0) & ~jnp.pad(is_untried, (0, len(span) - len(is_untried)))
    usual = (span * is_known).sum() / jnp.maximum(is_known.sum(), 1)
    span = jnp.where(is_known, span, jnp.maximum(span, jnp.where(usual > 0, usual, 1)))
    return low, low + span, 0.6 * span


def _passed_on(survey: Survey, adjacency: Bool[Array, "nodes nodes"]) -> Float[Array, " nodes"]:
    """The share of a node's gap from its prediction that shows in its children. The rest is noise on `y`.

    Taken at its noisy value, a parent would flatten its edges.
    """
    noise = jnp.diag(survey.residuals) + 1e-30
    shown, expected = matmul(survey.passed[:2] / noise, as_float(adjacency))
    return jnp.clip((shown + _KAPPA) / (expected + _KAPPA), 0, 1)


def _promise(survey: Survey, count: Float[Array, " nodes"]) -> Float[Array, "2 nodes sources atoms"]:
    """Roughly the log evidence that each atom would gain: beside the node's fit, and as a bend of its source's edge."""
    with_residual, with_fit = survey.products
    own, with_first = survey.lines
    squares = own * (count / (count.mean() + 1e-30))[:, None, None]
    variance = (jnp.diag(survey.residuals) / (count + 1) + 1e-30)[:, None, None]
    unexplained = jnp.abs(squares - with_fit**2 / (survey.passed[2] + 1e-30)[:, None, None])
    slope = with_first / (own[:, :1] + 1e-30)
    bent = with_residual - slope * with_residual[..., :1]
    bend = squares * (1 - slope * with_first / (own + 1e-30))
    floor = 1e-3 * squares + 1e-30
    return jnp.stack([with_residual**2 / (unexplained + floor), bent**2 / (bend + floor)]) / (2 * variance)


def _shock(products: Float[Array, "nodes nodes"], count: Float[Array, " nodes"]) -> Float[Array, "nodes nodes"]:
    """Row `i` estimates a shock that all nodes share, from the other nodes' residuals, in the units of its own.

    The loadings are the leading eigenvector of the residuals' correlations.
    """
    scale = jnp.sqrt(jnp.diag(products) + 1e-30)
    others = ~np.eye(len(scale), dtype=bool)
    correlation = products / scale / scale[:, None] * others

    def iterate(_: Array, loading: Array) -> Array:
        loading = matmul(correlation, loading) + 0.2 * loading
        return loading / jnp.sqrt((loading**2).sum() + 1e-30)

    loading = fori_loop(6, iterate, jnp.ones_like(scale))
    return others * loading / scale * scale[:, None]
