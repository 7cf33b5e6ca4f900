"""From the JSON of a problem file to a problem."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from msgspec import structs

from ssem_jax.checks import floats, one_of, refuse
from ssem_jax.errors import InputError, unknown
from ssem_jax.io.problem_file import schema
from ssem_jax.model import Basis, Graph, Model, Payoff, Signals, Wiring, basis, scaled, signals
from ssem_jax.model.routes import Routes
from ssem_jax.model.shapes import as_shape
from ssem_jax.protocols.expert import Expert
from ssem_jax.protocols.task import Told
from ssem_jax.simulation.problem import Problem
from ssem_jax.sizes import at_most

Term = TypeVar("Term", schema.Edge, schema.Curve)

WIRING_FLAGS = ("gains", "offsets", "inside", "masking", "hard", "removing", "payoff_node")


@dataclass(frozen=True)
class _Frame:
    """What all of a file's models share."""

    names: list[str]
    arm_names: list[str]
    wiring: Wiring
    payoff: Payoff
    noise: Any


def problem_from_dict(content: Any, *, oracle: bool = True) -> Problem:
    return _problem(schema.checked(content), oracle)


def draws_from_dict(content: Any) -> tuple[Problem, list[Model]]:
    """The problem, and the other models that its log could as well have given."""
    file = schema.checked(content)
    problem = _problem(file, False)
    draws = []
    model = problem.model
    frame = _Frame(list(problem.names), list(problem.arm_names), model.wiring, model.payoff, model.noise)
    for index, draw in enumerate(file.draws):
        with _at(f"draws[{index}]"):
            edges = _given(draw.edges, file.edges, [])
            laws = model.signals
            intercept = model.graph.intercept
            if draw.weights is not None:
                weights = floats("weights", draw.weights, shape=(len(edges),)).tolist()
                edges = [structs.replace(edge, weight=weight) for edge, weight in zip(edges, weights, strict=True)]
            if draw.means is not None:
                laws = laws.shifted(floats("means", draw.means, shape=(model.n_arms,)) - laws.mean)
            intercept = floats("intercepts", _given(draw.intercepts, intercept), shape=intercept.shape)
            graph = _graph(edges, _pooled_as(file, draw, frame), frame, intercept)
        draws.append(Model(graph, laws, noise=frame.noise, wiring=frame.wiring, payoff=frame.payoff))
    return problem, draws


def _pooled_as(file: schema.ProblemFile, draw: schema.Draw, frame: _Frame) -> schema.Phase:
    """A draw that lists `nodes` has maxima and curves at those alone."""
    if draw.nodes is None:
        return file
    nodes = [schema.Node(name) for name in frame.names]
    for index, node in enumerate(draw.nodes):
        place = _place(f"nodes[{index}].name", node.name, frame.names)
        nodes[place] = schema.Node(node.name, combine=node.combine, curve=node.curve)
    return structs.replace(file, nodes=nodes)


def _problem(file: schema.ProblemFile, oracle: bool) -> Problem:
    arms = file.nodes if file.arms is None else file.arms
    names = _names(file.nodes, "node")
    arm_names = _names(arms, "arm")
    if file.choose is None and file.budget is None and not file.groups:
        raise InputError("choose is missing; give a whole number, a budget or groups")
    at_most("delay", file.feedback.delay)
    payoff = Payoff(weights=_column(file.nodes, "weight", 1.0), minimise=file.payoff.minimise, risk=file.payoff.risk)
    noise = file.noise.model if np.any(file.noise.model) else None
    frame = _Frame(names, arm_names, _wiring(file, arms, names), payoff, noise)
    model = latest = _model(file, frame, None)
    changes: dict[int, Model] = {}
    for index, change in sorted(enumerate(file.changes), key=lambda each: each[1].round):
        with _at(f"changes[{index}]"):
            if change.round in changes:
                raise InputError("two changes name the same round; merge them")
            latest = changes[change.round] = _model(change, frame, latest)
    functions = _basis(file)
    told = Told(
        basis=functions,
        expert=_expert(file.expert, names, functions),
        drift=file.drift,
        costs=None if file.budget is None else _costs(arms, file.budget),
        budget=file.budget,
        groups=_groups(file.groups, arm_names, "node" if file.arms is None else "arm") or None,
        per_group=file.per_group,
        selectable=_column(arms, "selectable", True),
        doses=file.doses,
        values=_array("values", file.values),
    )
    return Problem(
        model,
        choose=file.choose,
        noise_z=file.noise.z,
        noise_y=file.noise.y,
        changes=changes,
        contexts=_array("contexts", file.contexts),
        visible=file.feedback.visible,
        delay=file.feedback.delay,
        shuffled=file.feedback.shuffled,
        names=names,
        arm_names=arm_names,
        oracle=oracle,
        **told,
    )


@contextmanager
def _at(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _place(where: str, name: str | None, names: Sequence[str], what: str = "node") -> int:
    if name is None:
        raise InputError(f"{where} is missing; name a {what}")
    if name not in names:
        raise InputError(f"{where}: {unknown(what, name, names)}")
    return names.index(name)


def _array(where: str, rows: Any) -> Any:
    try:
        return None if rows is None else np.asarray(rows, float)
    except ValueError:
        raise InputError(f"{where} has rows of different lengths") from None


def _given(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _names(entries: Sequence[schema.Selectable], what: str) -> list[str]:
    names = [entry.name for entry in entries]
    if not names:
        raise InputError(f'there are no {what}s; list them under "{what}s"')
    at_most(f"the number of {what}s", len(names))
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} {what}s are named {name!r}; give each a name of its own")
    if not all(name.strip() for name in names):
        raise InputError(f"one of the {what}s has an empty name")
    return names


def _column(entries: Sequence[schema.Selectable], name: str, default: float) -> list[float] | None:
    values = [getattr(entry, name) for entry in entries]
    return None if _given(*values) is None else [_given(value, default) for value in values]


def _costs(arms: Sequence[schema.Selectable], budget: schema.Numbers) -> Any:
    """With several budgets, a row for each."""
    shape = np.shape(budget)
    refuse(shape == (0,), "budget is an empty list", "give a number, or leave it out")
    costs = [np.ones(shape) if arm.cost is None else arm.cost for arm in arms]
    for arm, cost in zip(arms, costs, strict=True):
        if np.shape(cost) != shape:
            needed = f"a list with a number for each budget ({shape[0]})" if shape else "one number, as budget is"
            raise InputError(f"the cost of {arm.name!r} must be {needed}")
    return np.array(costs).T


def _groups(groups: list[list[str]], names: list[str], what: str) -> list[Any]:
    """A mask for each group."""
    masks = np.zeros((len(groups), len(names)), bool)
    for index, group in enumerate(groups):
        for name in group:
            member = index, _place(f"groups[{index}]", name, names, what)
            refuse(masks[member], f"groups[{index}] names {name!r} twice", "keep one")
            masks[member] = True
    return list(masks)


def _wiring(file: schema.ProblemFile, arms: Sequence[schema.Selectable], names: list[str]) -> Wiring:
    """What the edges and intercepts imply need not be stated."""
    edges = file.edges or []
    implied = {
        "gains": any(edge.from_signal is not None for edge in edges),
        "offsets": any(node.intercept for node in file.nodes),
        "payoff_node": any(edge.to_payoff for edge in edges),
    }
    routing = None if file.arms is None else np.zeros((len(names), len(file.arms)))
    for index, arm in enumerate(file.arms or ()):
        for name, share in arm.feeds.items():
            routing[_place(f"arms[{index}].feeds", name, names), index] = share  # type: ignore[index]
    lags = _given(file.wiring.lags, max([0, *(edge.lag for edge in edges)]))
    at_most("lags", lags)
    return Wiring(
        strength=_column(arms, "strength", 0.0),
        routing=routing,
        lags=lags,
        **{flag: _given(getattr(file.wiring, flag), implied.get(flag, False)) for flag in WIRING_FLAGS},
    )


def _model(part: schema.Phase, frame: _Frame, before: Model | None) -> Model:
    """A change keeps what it leaves out."""
    arms = part.nodes if part.arms is None and frame.wiring.routing is None else part.arms or []
    for name in () if part.arms is None else ("signal", "cost", "strength", "selectable"):
        if _column(part.nodes, name, 0) is not None:
            raise InputError(f'a node has a {name}, which belongs to an arm where there are "arms"; move it')
    for entries, names in ((part.nodes, frame.names), (arms, frame.arm_names)):
        if entries and [entry.name for entry in entries] != names:
            raise InputError("it must list the same names, in the same order, as the start")
    intercept = (
        np.zeros(len(frame.names) + frame.wiring.payoff_node) if before is None else np.array(before.graph.intercept)
    )
    for index, node in enumerate(part.nodes):
        intercept[index] = _given(node.intercept, intercept[index])
    if frame.wiring.payoff_node:
        intercept[-1] = _given(part.payoff_intercept, intercept[-1])
    if before is None or part.edges is not None:
        graph = _graph(part.edges or [], part, frame, intercept)
    else:
        refuse(_pooling(part, frame), "how a node combines its edges goes with them", 'list the "edges" again')
        graph = eqx.tree_at(lambda graph: graph.intercept, before.graph, floats("intercept", intercept))
    laws: Signals
    if part.routes is not None:
        with _at("routes"):
            at_most("the number of rounds of routes", max([part.routes.rounds or 0, *part.routes.round]))
            laws = Routes.of(len(frame.names), **structs.asdict(part.routes))
    elif part.rounds is not None:
        rows = _array("rounds", part.rounds)
        if rows.ndim != 2 or rows.shape[1] != len(frame.arm_names):
            raise InputError(f"rounds must be rows of {len(frame.arm_names)} numbers, one per arm")
        laws = signals.Rounds(rows)
    elif before is None or any(arm.signal is not None for arm in arms):
        listed = "nodes" if part.arms is None else "arms"
        laws = signals.join([_law(f"{listed}[{index}].signal", arm.signal) for index, arm in enumerate(arms)])
    else:
        laws = before.signals
    return Model(graph, laws, noise=frame.noise, wiring=frame.wiring, payoff=frame.payoff)


def _pooling(part: schema.Phase, frame: _Frame) -> dict[int, tuple[str, bool, list[schema.Curve]]]:
    """For each node that pools its edges: its place in the file, whether it takes their maximum, and its curve."""
    stated = {index: (f"nodes[{index}]", node.combine, node.curve) for index, node in enumerate(part.nodes)}
    stated[len(frame.names)] = "the payoff", part.payoff_combine, part.payoff_curve
    found = {}
    for index, (where, combine, curve) in stated.items():
        with _at(where):
            is_maximum = one_of("way to combine", _given(combine, "sum"), "sum", "max") == "max"
            curves = [_checked_shape(each) for each in ([curve] if isinstance(curve, schema.Curve) else curve or [])]
        if is_maximum or curves:
            found[index] = where, is_maximum, curves
    return found


def _checked_shape(term: Term) -> Term:
    as_shape(term.kind)
    if term.scale <= 0 or term.low > term.high:
        raise InputError("scale must be positive, and low at most high")
    return term


def _graph(edges: list[schema.Edge], part: schema.Phase, frame: _Frame, intercept: Any) -> Graph:
    ends = []
    times = []
    pooling = _pooling(part, frame)
    for index, edge in enumerate(edges):
        ends.append(_ends(f"edges[{index}]", edge, frame))
        times.append(-1 if edge.times is None else _place(f"edges[{index}].times", edge.times, frame.names))
        with _at(f"edges[{index}]"):
            _checked_shape(edge)
            refuse(times[-1] == ends[-1][1], f"it is multiplied by {edge.times!r}, its own target", "name another node")
    pooled = {end[1] for end, edge in zip(ends, edges, strict=True) if not edge.direct and edge.times is None}
    for node in pooling.keys() - pooled:
        raise InputError(f"{pooling[node][0]} has a maximum or a curve, but no edge to take it of; add one")
    graph = Graph.from_terms(
        len(intercept),
        source=[source for source, _ in ends],
        target=[target for _, target in ends],
        kind=[edge.kind for edge in edges],
        times=times,
        direct=[edge.direct for edge in edges],
        maximum=[node for node, (_, is_maximum, _) in pooling.items() if is_maximum],
        curves={node: [*map(structs.asdict, curves)] for node, (_, _, curves) in pooling.items()},
        intercept=intercept,
        **{name: [getattr(edge, name) for edge in edges] for name in ("weight", "shift", "scale", "low", "high")},
    )
    return replace(graph, reads_signals=any(edge.own_signal for edge in edges))


def _ends(where: str, edge: schema.Edge, frame: _Frame) -> tuple[int, int]:
    wiring = frame.wiring
    nodes = len(frame.names)
    lag = edge.lag
    inputs = nodes + wiring.payoff_node
    for used, allowed, option in [
        (edge.from_signal is not None, wiring.gains, '"gains": true'),
        (edge.to_payoff, wiring.payoff_node, '"payoff_node": true'),
        (lag != 0, 0 <= lag <= wiring.lags, f'"lags" of at least {abs(lag)}, and a lag that is not negative'),
    ]:
        if used and not allowed:
            raise InputError(f"{where} needs the wiring to have {option}")
    target = nodes if edge.to_payoff else _place(f"{where}.to", edge.to, frame.names)
    if edge.own_signal:
        return inputs + wiring.n_inputs(len(frame.arm_names)) + target, target
    if edge.from_signal is not None:
        return inputs + _place(f"{where}.from_signal", edge.from_signal, frame.arm_names, "arm"), target
    source = _place(f"{where}.from", edge.source, frame.names)
    if lag:
        return inputs + wiring.gains * len(frame.arm_names) + (lag - 1) * nodes + source, target
    if source == target:
        raise InputError(f"{where} runs from {frame.names[source]!r} to itself; remove it")
    return source, target


def _law(where: str, law: schema.Law | None) -> signals.Laws:
    if law is None:
        raise InputError(f'{where} is missing; give a law, such as {{"law": "normal", "mean": 0.5, "sd": 0.1}}')
    with _at(where):
        match law:
            case schema.Normal() if law.low > law.high:
                raise InputError("low must be at most high")
            case schema.Normal():
                return signals.normal(law.mean, law.sd, low=law.low, high=law.high)
            case schema.Uniform():
                return signals.uniform(law.low, law.high)
            case schema.Arcsine(mean=float(mean), sd=float(sd)):
                return signals.arcsine(mean, sd)
            case schema.Arcsine(mean=None, low=float(low), high=float(high)):
                return signals.arcsine((low + high) / 2, (high - low) / 8**0.5)
            case schema.Arcsine():
                raise InputError("give mean and sd, or low and high")
            case schema.Discrete():
                return signals.discrete(law.values, _given(law.probabilities, law.probs, law.weights))
        if not (values := _given(law.samples, law.values)):
            raise InputError("values is missing; give a list of numbers")
        return signals.discrete(values)


def _basis(file: schema.ProblemFile) -> Basis | None:
    parts = []
    for index, item in enumerate(file.basis):
        entry = schema.Function(item) if isinstance(item, str) else item
        with _at(f"basis[{index}]"):
            parts.append(scaled(entry.kind, shift=entry.shift, scale=entry.scale))
    if not parts:
        return None
    joined = basis(*parts)
    norm = floats("basis_norm", _array("basis_norm", _given(file.basis_norm, joined.norm)), shape=joined.norm.shape)
    return eqx.tree_at(lambda each: each.norm, joined, norm)


def _expert(entries: list[schema.Knowledge], names: list[str], functions: Basis | None) -> Expert | None:
    if not entries:
        return None
    required, forbidden, sign = np.zeros((3, len(names), len(names)))
    start = np.zeros((*sign.shape, 0 if functions is None else functions.size))
    for index, entry in enumerate(entries):
        where = f"expert[{index}]"
        pair = _place(f"{where}.to", entry.to, names), _place(f"{where}.from", entry.source, names)
        required[pair] = max(required[pair], entry.required)
        forbidden[pair] += entry.forbidden
        sign[pair] = _given(entry.sign, sign[pair])
        if entry.start is not None:
            if len(entry.start) != start.shape[2] or functions is None:
                raise InputError(f"{where}.start needs one weight for each function of the file's basis")
            start[pair] = entry.start
    return Expert(len(names), required=required, forbidden=forbidden, sign=sign, start=start if start.any() else None)
