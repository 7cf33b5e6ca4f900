"""The fit of rounds that carry their own edges: trips through a network, and traces."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from ssem_jax.analysis.fits import route_evidence as evidence
from ssem_jax.analysis.fits.graph_evidence import Trial
from ssem_jax.analysis.fits.protocol import EdgeDoubt, Json, Sets
from ssem_jax.analysis.fits.route_rounds import RouteRounds, sampled_rounds
from ssem_jax.analysis.resampling import Counts, statistic
from ssem_jax.analysis.study import Study
from ssem_jax.analysis.target import PerNode
from ssem_jax.analysis.waiting import floors
from ssem_jax.errors import InputError
from ssem_jax.io.logs import Log
from ssem_jax.learn.routed.export import to_graph, to_routes
from ssem_jax.learn.routed.fit import LinkRegression, Links, Recipe
from ssem_jax.learn.routed.system import Interventions, Schedule, System
from ssem_jax.learn.stepwise.table import Column
from ssem_jax.model import Model
from ssem_jax.model.routes import Routes
from ssem_jax.simulation.problem import Problem
from ssem_jax.visits import Amount

_MOST_COMPARED = 20_000  # rounds of each log
_WORK = 5e7  # visits solved in a search
_OVERHEAD = 2e4  # the cost of one more solve, in visits


@dataclass(frozen=True, eq=False)
class RouteFit:
    """Spans show who waited for whom, so they have no `regression`, and their refits differ only in the `counts`."""

    study: Study
    recipe: Recipe | None
    trials: list[Trial]
    regression: LinkRegression | None
    rounds: RouteRounds
    counts: Int[np.ndarray, " rounds"]
    parent: "RouteFit | None" = None
    # By the sets' bytes, and shared with the refits: the copies of their rounds, and the system last solved on them.
    _solved: dict[bytes, tuple[Interventions, System, Float[np.ndarray, " picks"]]] = field(default_factory=dict)

    @cached_property
    def model(self) -> Model:
        if self.parent is not None and self.regression is None:
            return self.parent.model
        task = self.study.task
        return Model(to_graph(self.rounds.links), (self.parent or self)._routes, wiring=task.wiring, payoff=task.payoff)

    @cached_property
    def problem(self) -> Problem:
        limits = self.study.task.limits
        told = {"choose": self.study.options.most_chosen, "costs": limits.costs, "budget": limits.budget}
        return Problem(self.model, names=self.study.log.nodes, oracle=False, **told)

    @property
    def affordable_sets(self) -> int:
        return int(_WORK / (len(self.rounds.singles.at) + _OVERHEAD) * len(self.study.log.nodes))

    def refits(self, counts: Counts, rng: np.random.Generator) -> Iterator["RouteFit"]:
        return map(self._counting, counts)

    def without(self, rounds: Bool[np.ndarray, " rounds"]) -> "RouteFit":
        return self._counting(self.counts * ~rounds)

    def carried_to(self, log: Log) -> tuple[RouteRounds, RouteRounds, EdgeDoubt]:
        """Each link is fitted on all the trips that use it, so its error is small beside that of the own signals."""
        positions = sampled_rounds(log, most=_MOST_COMPARED)
        links = None if self.regression is None else self.rounds.links
        now = _explained(self.study, _schedule(log, positions), positions, links)
        nodes = len(log.nodes)
        return self.rounds, now, EdgeDoubt(np.zeros(nodes), np.zeros(now.y.shape), *np.zeros((2, nodes)))

    def effects(self, sets: Sets) -> Float[np.ndarray, " sets"]:
        is_single = sets.sum(1) == 1
        effects = np.zeros(len(sets))
        if is_single.any():
            effects[is_single] = self._solved_effects(None)[sets[is_single].argmax(1)]
        if not is_single.all():
            effects[~is_single] = self._solved_effects(sets[~is_single])
        return effects

    def effects_with_each(self, sets: Sets) -> Float[np.ndarray, "sets nodes"]:
        singles = self.rounds.singles
        return np.array([self._effects(singles, self._changes(singles, chosen), chosen) for chosen in sets])

    def own_effects(self) -> PerNode:
        visits = self.rounds.visits
        own = visits.weight * self.rounds.system.own * self.counts[visits.round]
        return np.bincount(visits.node, own, len(self.study.log.nodes)) / self.counts.sum()

    def origins(self) -> Float[np.ndarray, " parts"]:
        if self.regression is None or self.study.log.z is None or self.study.target.quantile is not None:
            return np.zeros(0)
        own = self.rounds.system.own
        entering = self.rounds.visits.brought * self.rounds.visits.enters
        total, inside, between = (self._mean(self._payoff(drive)) for drive in (own, own - entering, -entering))
        return np.array([total - inside, inside - between, between])

    def outside_data(self, chosen: Bool[np.ndarray, " nodes"]) -> PerNode:
        """Links are lines or hinges that all rounds share, and no node has a range of its own."""
        return np.zeros(len(chosen))

    def check(self, rng: np.random.Generator) -> Json:
        return evidence.describe_evidence(self.rounds.visits, len(self.study.log.nodes), self.recipe, self.trials)

    def describe(self) -> Json:
        unused = dict.fromkeys(("instruments", "hour", "loops", "damped"), False)
        method: Json = {
            "routes": True,
            "basis": None,
            "direction": "given",
            "gains": bool(self.recipe and self.recipe.gains),
        }
        method |= {"lags": 0, "structures": 0, "links_left_out": [], "unclear_direction": 0.0}
        return {"edges": _edges(self.study.log.nodes, self.rounds), "lagged_edges": [], "method": method | unused}

    def tangled(self) -> list[list[int]]:
        return []

    def curves(self, pairs: list[tuple[int, int]]) -> list[tuple[Column, Column, Column]]:
        return []

    @cached_property
    def _routes(self) -> Routes:
        return to_routes(_with_waits(self.study, self.rounds.system), len(self.study.log.nodes), len(self.counts))

    def _counting(self, counts: Int[np.ndarray, " rounds"]) -> "RouteFit":
        rounds = self.rounds
        if self.regression is not None:
            rounds = _explained(self.study, rounds.system.schedule, rounds.positions, self.regression.fit(counts))
        return replace(self, rounds=rounds, counts=counts, parent=self)

    def _solved_effects(self, sets: Sets | None) -> Float[np.ndarray, " sets"]:
        """Of these sets, or of each single node."""
        key = b"" if sets is None else sets.tobytes()
        copies, system, changes = self._solved.get(key, (None, None, None))
        if copies is None:
            copies = (self.parent or self).rounds.singles if sets is None else Interventions(self.rounds.visits, sets)
        if system is not self.rounds.system or changes is None:
            changes = self._changes(copies, False)
        self._solved[key] = copies, self.rounds.system, changes
        return self._effects(copies, changes, False)

    def _drive(self, chosen: Bool[np.ndarray, " nodes"] | bool) -> Amount:
        is_chosen = np.broadcast_to(chosen, len(self.study.log.nodes))[self.rounds.visits.node]
        return self.rounds.system.own * (is_chosen != self.study.task.wiring.removing)

    def _payoff(self, drive: Amount) -> Column:
        return self.rounds.payoff_of(self.rounds.system.respond(drive))

    def _mean(self, payoff: Column) -> float:
        return float(payoff @ self.counts / self.counts.sum())

    def _changes(self, sets: Interventions, besides: Bool[np.ndarray, " nodes"] | bool) -> Float[np.ndarray, " picks"]:
        """Of the payoff, in the rounds that pass a set, when it is chosen as well."""
        changes = sets.changes(self.rounds.system, self._drive(besides), self._drive(True))
        return sets.by_round(changes, self.rounds.weights)

    def _effects(
        self, sets: Interventions, changes: Float[np.ndarray, " picks"], besides: Bool[np.ndarray, " nodes"] | bool
    ) -> Float[np.ndarray, " sets"]:
        sign = -1 if self.study.task.wiring.removing else 1
        quantile = self.study.target.quantile
        if quantile is None and not np.any(besides):
            return sign * sets.means(changes, self.counts)
        nothing = (self.parent if self.regression is None and self.parent else self)._unchosen_payoff
        start = self._payoff(self._drive(besides)) if np.any(besides) else nothing
        if quantile is None:
            return sign * (self._mean(start - nothing) + sets.means(changes, self.counts))
        payoffs = np.column_stack([nothing, start[:, None] + self.rounds.by_round(sets, changes)])
        (values,) = statistic(payoffs, self.counts[None], quantile)
        return sign * (values[1:] - values[0])

    @cached_property
    def _unchosen_payoff(self) -> Column:
        return self._payoff(self._drive(False))


def fit_routes(study: Study) -> RouteFit:
    log = study.log
    positions = sampled_rounds(log, study.options.half_life, np.inf if study.later is None else _MOST_COMPARED)
    schedule = _schedule(log, positions)
    counts = np.ones(len(positions), int)
    if log.root is not None:
        fit = RouteFit(study, None, [], None, _explained(study, schedule, positions, None), counts)
    else:
        study.options.tell("Fitting the links")
        recipe, trials = evidence.choose_recipe(schedule.visits, len(log.nodes), gains=study.options.gains)
        regression = LinkRegression(schedule.visits, len(log.nodes), recipe)
        rounds = _explained(study, schedule, positions, regression.fit())
        fit = RouteFit(study, recipe, trials, regression, rounds, counts)
    if study.later is None and not fit.rounds.system.own.any():
        raise InputError("z is zero everywhere, so there is nothing to choose; try --own-signal unexplained")
    return fit


def _schedule(log: Log, positions: Int[np.ndarray, " picked"]) -> Schedule:
    assert log.visits is not None
    return Schedule(log.visits.take(positions))


def _with_waits(study: Study, system: System) -> System:
    visits = system.visits
    return system if study.log.root is not None else replace(system, floor=floors(visits.y, system.own, visits.to >= 0))


def _explained(
    study: Study, schedule: Schedule, positions: Int[np.ndarray, " picked"], links: Links | None
) -> RouteRounds:
    links = links or Links.exact(schedule.visits, len(study.log.nodes))
    system = links.system(schedule, unexplained=bool(study.derived.all()))
    if study.later is None:
        system = _with_waits(study, system)
    return RouteRounds(links, system, positions, study.target.weights)


def _edges(names: tuple[str, ...], rounds: RouteRounds) -> list[Json]:
    links = rounds.links
    y = rounds.visits.y
    link = links.of(rounds.visits)
    passed = rounds.system.passed_on(y)
    groups = np.split(np.argsort(link, kind="stable"), np.cumsum(np.bincount(link, minlength=len(links.keys) + 1)))
    edges = []
    for (source, target), slope, at in zip(links.pairs, links.slopes, groups, strict=False):
        u = y[at] - y[at].mean()
        edges.append(
            {
                "from": names[source],
                "to": names[target],
                "strength": float(passed[at].std()),
                "slope": float(slope + (u @ links.bends(y[at]) / (u @ u) if np.ptp(u) else 0)),
                "form": ["linear", "hinge"] if links.bends.form else ["linear"],
                "rounds": len(np.unique(rounds.visits.round[at])),
                "direction_score": None,
            }
        )
    return edges
