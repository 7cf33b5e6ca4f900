"""The logs and the question that is put to them. All that can be refused is refused here, before any fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool

from ssem_jax.analysis.links import Links, known_edges
from ssem_jax.analysis.options import Options
from ssem_jax.analysis.target import Target, node_values
from ssem_jax.analysis.waiting import has_waits
from ssem_jax.errors import InputError
from ssem_jax.io.logs import Log, read_log
from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.plain.categories import is_flag, with_categories
from ssem_jax.io.logs.plain.measures import services_of
from ssem_jax.io.logs.since import split_at
from ssem_jax.io.logs.spans.read import under_all_traces
from ssem_jax.io.logs.stops.route import is_one_line
from ssem_jax.learn.stepwise.forms import family_of
from ssem_jax.learn.stepwise.known import Known
from ssem_jax.model import Payoff, Wiring
from ssem_jax.names import as_names, spelled_as_known
from ssem_jax.protocols.task import Task

FEWEST_ROUNDS = 40
_FEWEST_BASELINE_ROUNDS = 20
FEWEST_TRACES = 8
_MANY_NODES = 60
_MOST_NODES = 300
_END_TO_END = 0.8  # of the trips
_LARGEST = 1e15  # its square fits in float32, as does that of its reciprocal


@dataclass(frozen=True, eq=False)
class Study:
    options: Options
    log: Log  # what is fitted, which is the baseline if there is one
    later: Log | None  # what is compared with it
    known: Known | None  # None where rounds carry their own edges
    derived: Bool[np.ndarray, " nodes"]  # the nodes whose own signal is what their parents do not explain
    target: Target
    has_total: bool  # False where the target has stopped reporting, or there is none and the nodes share no unit
    services: dict[str, tuple[str, str]] | None  # where nodes are metrics, each one's service and measure
    task: Task

    @property
    def explains_target(self) -> bool:
        """There is one that the user or the log named, and not just the total."""
        is_named = self.target.node is not None or self.options.weights is not None or self.log.weights is not None
        return is_named and self.has_effects

    @property
    def has_effects(self) -> bool:
        """Without a graph, nothing says what one node does to another."""
        return self.has_total and (self.known is None or bool(self.known.allowed.any()) or self.target.node is None)

    @property
    def is_large(self) -> bool:
        return len(self.log.nodes) > _MANY_NODES

    @property
    def replicates(self) -> int:
        usual = 40 if self.is_large else 100
        return usual if self.options.bootstrap is None else self.options.bootstrap


def read(source: Any, options: Options) -> Study:
    family_of(options.basis)
    logs = _logs(source, options)
    if any(log.payoff is not None for log in logs):
        raise InputError("the log has one reward for several actions, and no value for each node; use `ssem evaluate`")
    compares = len(logs) > 1
    links = Links.read(options)
    logs = with_categories(logs, _categories(logs[0], links, options))
    if compares:
        logs = _aligned(*logs)
    routed = _uses_routes(logs[0], options) and logs[-1].visits is not None
    if not routed:
        logs = [links.narrowed(each, options.target) for each in logs]
    log = logs[0]
    derived = np.any([derived_nodes(each, options.own_signal) for each in logs], axis=0)
    if routed:  # there, all signals are unexplained or none is, and spans always show theirs
        derived = np.full(len(log.nodes), derived.all() and log.root is None)
    known = None if routed else known_edges(log, links, options, has_z=not derived.all())
    if not routed:
        check_size(log, is_baseline=compares)
    elif not compares:
        _check_rounds(log)
    target = Target.of(log, options, routed=routed)
    services = services_of(log.nodes) if log.visits is None else None
    has_total = _has_total(log, known, target, options, is_mixed=services is not None)
    if not has_total and (not compares or target.quantile is not None):
        raise InputError(
            f"the nodes ({some_of(log.nodes, 4)}) share no unit, so they have no total; "
            "name the one that matters with --target, or give --weights"
        )
    later = logs[1] if compares else None
    if later is not None and np.isnan(later.y[:, target.weights != 0]).all():
        has_total = False
    return Study(options, log, later, known, derived, target, has_total, services, _task(log, options, target))


def _logs(source: Any, options: Options) -> list[Log]:
    """The baseline first, if there is one."""
    sources = [source] if options.baseline is None else [options.baseline, source]
    if not all(isinstance(each, Log) for each in sources):
        options.tell("Reading the log")
    logs = [each if isinstance(each, Log) else read_log(each, whole_network=options.allows_routes) for each in sources]
    return logs if options.since is None else list(split_at(logs[0], options.since))


def _categories(log: Log, links: Links, options: Options) -> list[str]:
    """The columns of text that become nodes: those that are named, and True/False ones unless an order omits them."""
    order = [] if options.order is None else as_names("--order", options.order)
    target = [] if options.target is None else [str(options.target)]
    named = {spelled_as_known([name], log.labels)[0] for name in (*links.names, *order, *target)}
    takes_flags = not (order or options.costs is not None or options.weights is not None)
    return [name for name, labels in log.labels.items() if name in named or (takes_flags and is_flag(labels))]


def _aligned(baseline: Log, log: Log) -> list[Log]:
    """With the same nodes, in the same order."""
    if (found := np.isfinite(baseline.y).any(1).sum()) < _FEWEST_BASELINE_ROUNDS:
        raise InputError(
            f"the baseline has {found} rounds with a y, and needs {_FEWEST_BASELINE_ROUNDS}; give a longer one"
        )
    if baseline.unit != log.unit and baseline.unit and log.unit:
        raise InputError(f"the log is in {log.unit}, and the baseline in {baseline.unit}; give both in one --unit")
    if (baseline.root is None) != (log.root is None):
        raise InputError("of the log and the baseline, only one holds spans; give two logs of one kind")
    if not set(log.nodes) & set(baseline.nodes):
        raise InputError(
            f"the log ({some_of(log.nodes, 4)}) and the baseline ({some_of(baseline.nodes, 4)}) share no node; "
            "give two logs of one network"
        )
    logs = [baseline, log]
    if baseline.root != log.root:
        logs = [under_all_traces(each) for each in logs]
    nodes = list(dict.fromkeys(logs[0].nodes + logs[1].nodes))
    return [each.at(nodes) for each in logs]


def _uses_routes(log: Log, options: Options) -> bool:
    """Trips that all run one line from end to end share a graph, for which there are richer fits.

    Only routes keep a train from leaving early once its delay is removed, so trains that wait get routes.
    """
    has_routes = log.visits is not None and (log.links is not None or log.root is not None)
    clashes = options.one_graph_flags
    if options.routes and not has_routes:
        raise InputError("--routes needs spans, or trips whose stops are in a known order; drop it")
    if clashes and (options.routes or (options.routes is None and log.root is not None)):
        raise InputError(f"{clashes[0]} is for one graph that all rounds share; drop it, or give --no-routes")
    if options.routes is not None or not has_routes or clashes:
        return bool(options.routes)
    if log.root is not None or not is_one_line(log.nodes, log.links or ()) or (has_waits(log) and not options.compares):
        return True
    return bool(np.isfinite(log.y[:, [0, -1]]).mean(0).min() < _END_TO_END)


def derived_nodes(log: Log, own_signal: str) -> Bool[np.ndarray, " nodes"]:
    """A node that the log never shows says nothing of whether it has a `z`."""
    if log.z is None or own_signal == "unexplained":
        return np.ones(len(log.nodes), bool)
    return ~np.isfinite(log.z).any(0) & log.selected.any(0) & np.isfinite(log.y).any(0)


def check_size(log: Log, *, is_baseline: bool = False) -> None:
    what = "the baseline" if is_baseline else "the log"
    fewest = _FEWEST_BASELINE_ROUNDS if is_baseline else FEWEST_ROUNDS
    seen = np.isfinite(log.y).any(1)
    if len(log.nodes) > _MOST_NODES:
        raise InputError(f"{what} has {len(log.nodes):,} nodes, and the limit is {_MOST_NODES}; keep some with --nodes")
    if seen.sum() < fewest:
        raise InputError(
            f"{what} has {seen.sum()} rounds with a y, and fitting and checking a graph needs at least "
            f"{fewest}; give a longer log or, if you gave a --round, a shorter one"
        )
    if min(part.sum() for part in np.split(seen, [len(seen) // 2, len(seen) * 3 // 4])) < fewest // 8:
        raise InputError(f"a quarter or more of {what} is almost without y; remove those empty rounds")
    for name, values in (("y", log.y), ("z", log.z)):
        largest = 0 if values is None else max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None))
        if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
            raise InputError(f"the largest {name} is {largest:.3g}; change the unit, or remove a faulty row")


def _check_rounds(log: Log) -> None:
    assert log.visits is not None
    fewest = FEWEST_ROUNDS if log.root is None else FEWEST_TRACES
    if (found := len(np.unique(log.visits.round))) < fewest:
        raise InputError(f"the log has {found} rounds with a y, and needs at least {fewest}; give a longer log")


def _has_total(log: Log, known: Known | None, target: Target, options: Options, *, is_mixed: bool) -> bool:
    """Without a stated unit, only edges or own signals say that the nodes are amounts of one thing."""
    if known is None or target.node is not None or options.weights is not None or log.weights is not None:
        return True
    if is_mixed:
        return False
    return bool(log.unit or log.z is not None or known.allowed.any() or len(log.nodes) == 1)


def _task(log: Log, options: Options, target: Target) -> Task:
    task = Task(
        len(log.nodes),
        options.most_chosen,
        wiring=Wiring(removing=options.question == "fix"),
        payoff=Payoff(weights=None if (target.weights == 1).all() else target.weights, minimise=options.minimise),
        costs=None if options.costs is None else node_values(log, options.costs, "cost"),
        budget=options.budget,
    )
    for spec in options.specs.values():
        from ssem_jax.agents.registry import make_agent

        make_agent(spec, task, horizon=options.replay_rounds or 1000)
    return task
