"""The fit of rounds that share a graph.

Where no direction is given, the node that the placed ones explain best comes next, and edges that fit better reversed
are turned round. Each node's `y - z` is then fitted on the rounds that show it and its parents. A rank test nominates
parents, with a 0.5% chance of any edge in a log that has none, and BIC picks each edge's curve. Where a residual
shows an interaction, a product, a maximum or minimum, and a curve of a sum are tried; not with a basis or instruments.
Without a basis, a change of the log's unit changes nothing else.

A baseline's edges are straight if it wanders so much that it is worth few independent rounds.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components

from ssem_jax.analysis.fits import graph_evidence as evidence
from ssem_jax.analysis.fits.extended import extended
from ssem_jax.analysis.fits.graph_rounds import GraphRounds, incoming, without_gaps
from ssem_jax.analysis.fits.graph_summary import describe_graph
from ssem_jax.analysis.fits.history import History
from ssem_jax.analysis.fits.protocol import EdgeDoubt, Json, Sets
from ssem_jax.analysis.fits.scoring import BATCH, WORK, affordable_scorer, effects_of, work_per_point
from ssem_jax.analysis.fits.structures import other_structures
from ssem_jax.analysis.resampling import Counts
from ssem_jax.analysis.study import Study
from ssem_jax.analysis.target import PerNode
from ssem_jax.analysis.wandering import Wandering
from ssem_jax.control.threads import side_by_side
from ssem_jax.errors import InputError
from ssem_jax.io.logs import Log
from ssem_jax.learn.stepwise.export import contexts, own_effects, own_signals, to_model
from ssem_jax.learn.stepwise.forms import STRAIGHT, family_of
from ssem_jax.learn.stepwise.known import Known, in_loops
from ssem_jax.learn.stepwise.network import Network, Recipe
from ssem_jax.learn.stepwise.ordering import Fitter
from ssem_jax.learn.stepwise.table import Column, Table, filled, means, varies
from ssem_jax.model import Model
from ssem_jax.protocols.expert import Expert
from ssem_jax.score.quadrature import Quadrature
from ssem_jax.simulation.problem import Problem

_TYPICAL_ROUNDS = 500
_REFITS_AHEAD = 8
_ROUNDS_FOR_CURVES = 30  # independent ones


@dataclass(frozen=True, eq=False)
class GraphFit:
    study: Study
    known: Known
    history: History
    fitter: Fitter  # its order is from the rounds before the final period
    trials: list[evidence.Trial]
    network: Network
    quick_scorer: Quadrature | None = None  # a refit's, which is its parent's so that none compiles

    @cached_property
    def rounds(self) -> GraphRounds:
        table = self.history.everything
        whole = without_gaps(self.network, table, table)
        own = own_signals(self.network)
        return GraphRounds(self.network, self.history.positions, table.y, whole, own, self.study.target.weights)

    @cached_property
    def model(self) -> Model:
        return to_model(self.network, removing=self.study.task.wiring.removing, payoff=self.study.task.payoff)

    @cached_property
    def problem(self) -> Problem:
        selectable = filled(self.rounds.own, 0.0).any(0)
        limits = self.study.task.limits
        return Problem(
            self.model,
            choose=self.study.options.most_chosen,
            contexts=contexts(self.network),
            names=self.study.log.nodes,
            oracle=False,
            selectable=None if selectable.all() or not selectable.any() else selectable,
            expert=self._expert(),
            costs=limits.costs,
            budget=limits.budget,
        )

    @property
    def affordable_sets(self) -> int:
        work = WORK / 4 if self.study.is_large else 2 * WORK  # no beam could hold all the sets of a large graph
        return int(work / (work_per_point(self.model) * self._quick.points))

    def refits(self, counts: Counts, rng: np.random.Generator) -> Iterator["GraphFit"]:
        """They take turns at this graph and at others that halves of the rounds give."""
        others = other_structures(self.network, self.known, self._structures, rng, self.study.options.tell)

        def refit(taken: Int[np.ndarray, " rounds"], like: Network) -> GraphFit:
            fit = replace(self, network=self.network.resampled(taken, rng, like), quick_scorer=self._quick)
            _ = fit.model  # so that it is exported on this thread too
            return fit

        with side_by_side() as submit:  # NumPy refits while XLA scores
            waiting: deque[Future[GraphFit]] = deque()
            for taken, like in zip(counts, cycle([self.network, *others])):
                waiting.append(submit(refit, taken, like))
                if len(waiting) > _REFITS_AHEAD:
                    yield waiting.popleft().result()
            yield from (each.result() for each in waiting)

    def without(self, rounds: Bool[np.ndarray, " rounds"]) -> "GraphFit":
        table = self.network.table[np.flatnonzero(~rounds)]
        return replace(self, network=self.fitter(table, self.network.recipe), quick_scorer=self._quick)

    def carried_to(self, log: Log) -> tuple[GraphRounds, GraphRounds, EdgeDoubt]:
        later = replace(self.history, log=log)
        baseline = self.history.everything
        categories = [log.nodes.index(name) for name in log.levels if name in log.nodes]
        edges = extended(self.network, baseline, later.everything, categories)

        def explained(history: History) -> GraphRounds:
            table = history.everything
            whole = without_gaps(edges.network, table, baseline)
            own = np.where(table.derived, table.y - incoming(edges.network, whole).T, table.z)
            return GraphRounds(edges.network, history.positions, table.y, whole, own, self.study.target.weights)

        before = explained(self.history)
        now = explained(later)
        return before, now, edges.doubt(before, now)

    def effects(self, sets: Sets) -> Float[np.ndarray, " sets"]:
        scorer = self.quick_scorer or affordable_scorer(self.model, 2 * BATCH + self.model.n_nodes, 4096)
        return effects_of(self.model, sets, scorer, self.study.target.quantile)

    def effects_with_each(self, sets: Sets) -> Float[np.ndarray, "sets nodes"]:
        nodes = sets.shape[1]
        wider = (sets[:, None] | np.eye(nodes, dtype=bool)).reshape(-1, nodes)
        _, first, which = np.unique(np.packbits(wider, 1), axis=0, return_index=True, return_inverse=True)
        return effects_of(self.model, wider[first], self._quick, self.study.target.quantile)[which].reshape(sets.shape)

    def own_effects(self) -> PerNode:
        return own_effects(self.network)

    def origins(self) -> Float[np.ndarray, " parts"]:
        return np.zeros(0)

    def outside_data(self, chosen: Bool[np.ndarray, " nodes"]) -> PerNode:
        """Beyond what the model shows with every signal on, which is its own error and not the choice's doing."""
        own = self.rounds.own
        signals = filled(own, means(own))[np.linspace(0, len(own) - 1, _TYPICAL_ROUNDS).astype(int)]
        exposure = ~chosen if self.model.wiring.removing else chosen
        y = np.stack([self.network.typical_response(z).T for z in (signals, signals * exposure)], axis=1)
        outside = np.zeros(len(chosen))
        for node in np.flatnonzero(self.network.adjacency.any(0)):
            low, high = np.nanquantile(self.network.table.y[:, node], [0.002, 0.998])
            slack = 0.02 * (high - low)
            usual, changed = (~((y[node] >= low - slack) & (y[node] <= high + slack))).mean(1)
            outside[node] = max(changed - usual, 0)
        return outside

    def check(self, rng: np.random.Generator) -> Json:
        """The errors on the last quarter of the rounds, and the edges found in shuffled ones."""
        recipe = self.network.recipe
        final = self.history.quarters(3, 4)
        self.study.options.tell("Testing on the final period")
        errors = evidence.final_errors(self.fitter, self.history.quarters(0, 3), final, recipe)
        self.study.options.tell("Running the placebo")
        repeats = 1 if self.study.is_large else 3
        placebo = evidence.placebo_edges(self.fitter, self.history.everything, recipe, repeats, rng)
        return evidence.describe_evidence(errors, final, self.trials, placebo)

    def describe(self) -> Json:
        return describe_graph(self.study.log.nodes, self.network, self.known, self._structures)

    def tangled(self) -> list[list[int]]:
        """Round a loop, least squares takes some of each node's own signal for that of the others."""
        loops = in_loops(self.network.adjacency)
        _, loop = connected_components(loops, connection="strong")
        is_tangled = loops.any(1) & self.study.derived
        groups = [np.flatnonzero(is_tangled & (loop == each)).tolist() for each in np.unique(loop[is_tangled])]
        return [] if self.network.recipe.instruments else [group for group in groups if len(group) > 1]

    def curves(self, pairs: list[tuple[int, int]]) -> list[tuple[Column, Column, Column]]:
        found = []
        for source, target in pairs:
            is_seen = self.network.table.recorded[source]
            residual = self.network.fits[target].residual[is_seen]
            found.append(
                (self.network.table.sources[source, is_seen], self.network.passed_on(source, target), residual)
            )
        return found

    @cached_property
    def _quick(self) -> Quadrature:
        most_points = 256 if self.study.is_large else 1024
        return self.quick_scorer or affordable_scorer(self.model, 8 * (BATCH + self.model.n_nodes), most_points)

    @property
    def _structures(self) -> int:
        """How often the graph is found again."""
        if self.study.later is not None:
            return 0
        return min(2 * (self.study.replicates // 8), 1 if self.study.is_large else 6)

    def _expert(self) -> Expert | None:
        """What the analyst knew beforehand, which agents on the saved problem are told too."""
        known = self.known
        forbidden = ~known.allowed & ~np.eye(len(known.allowed), dtype=bool)
        if self.study.is_large:  # the file would list nearly every pair
            forbidden[:] = False
        if not (forbidden.any() or known.required.any()):
            return None
        return Expert(len(forbidden), required=known.required, forbidden=forbidden, sign=known.sign)


def fit_graph(study: Study, known: Known) -> GraphFit:
    """Choose the model on the third quarter of the rounds, then fit it to all of them."""
    options = study.options
    plain = Recipe(family_of(options.basis))
    if study.later is not None:  # a baseline may be too short to spare rounds for that
        history = History(study.log, study.derived, 0, None)
        table = _with_parents_filled(history.everything)
        fitter = Fitter.of(table, known)
        family = STRAIGHT if options.basis is None and _wanders(history.everything, known) else plain.family
        network = fitter(table, Recipe(family, bool(options.instruments)))
        return GraphFit(study, known, history, fitter, [], network)

    history = History(study.log, study.derived, 1 if options.lags is None else options.lags, options.half_life)
    _check_options(study, history.everything)
    options.tell("Ordering the nodes")
    fitter = Fitter.of(history.quarters(0, 3), known)
    options.tell("Fitting the graph")
    forced = {name: getattr(options, name) for name in ("instruments", "gains", "hour", "lags")}
    periods = history.quarters(0, 2), history.quarters(2, 3)
    recipe, trials = evidence.choose_recipe(fitter, *periods, plain, progress=options.tell, **forced)
    options.tell("Fitting all rounds")
    latest = fitter if options.half_life is None else Fitter.of(history.everything, known)  # the order may drift
    return GraphFit(study, known, history, fitter, trials, latest(history.everything, recipe))


def _wanders(table: Table, known: Known) -> bool:
    """So slowly that a curve would fit a child's own wandering, which then passes for a change when it goes on."""
    children = [column[np.isfinite(column)] for column in table.y.T[known.allowed.sum(1) > 0]]
    if not children:
        return False
    wandering = Wandering.of(children)
    return bool(np.median(wandering.persistence) > max(len(table) / _ROUNDS_FOR_CURVES, 1))


def _with_parents_filled(table: Table) -> Table:
    """A parent that is seldom recorded must not cost its child all other rounds."""
    if not table.derived.all():
        return table
    return replace(table, y=filled(table.y, means(table.y)), z=np.where(np.isfinite(table.y), 0, np.nan))


def _check_options(study: Study, table: Table) -> None:
    options = study.options
    if options.hour and table.hour is None:
        raise InputError("--hour needs rounds with a time of day, and this log has none; drop it")
    if (options.instruments or options.gains) and not varies(table.z).any():
        raise InputError("--instruments and --gains need a recorded z that varies; drop them")
    if not study.derived.any() and not filled(table.z, 0.0).any():
        raise InputError("z is zero everywhere, so there is nothing to choose; try --own-signal unexplained")
