"""From a problem to the JSON of its file."""

from collections.abc import Sequence
from itertools import compress, repeat
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ssem_jax.checks import check_types, refuse
from ssem_jax.errors import InputError
from ssem_jax.io.problem_file.reading import WIRING_FLAGS
from ssem_jax.model import Basis, Model, Signals
from ssem_jax.model.combining import ADDED, CURVE_DEFAULTS, MAXIMISED, OUTER
from ssem_jax.model.routes import Routes
from ssem_jax.model.shapes import Shape, is_built_in
from ssem_jax.model.signals import KINDS, Laws, Rounds, Shifted
from ssem_jax.protocols.expert import Expert
from ssem_jax.protocols.forgetting import describe
from ssem_jax.simulation.environment import FunctionEnvironment
from ssem_jax.simulation.problem import Problem

Json = dict[str, Any]
Term = SimpleNamespace  # one of a graph's `Terms` as Python's numbers, which are far quicker to read


def problem_to_dict(problem: Problem, draws: Sequence[Model] = ()) -> Json:
    _check_storable(problem)
    check_types(problem=(problem, Problem))
    problem = jax.device_get(problem)
    task = problem.task
    limits = problem.task.limits
    wiring = problem.model.wiring
    payoff = problem.model.payoff
    if payoff.function is not None or payoff.objective is not None:
        raise InputError("a Python payoff function or objective cannot be written to a problem file")
    held = task.wiring, task.payoff, problem.model.noise
    differs = not all(eqx.tree_equal((model.wiring, model.payoff, model.noise), held) for model in problem.models)
    refuse(differs, "a problem file holds one wiring, payoff and model noise", "give all models and the task the same")
    content = _model(problem, problem.model)
    arms = content["arms" if "arms" in content else "nodes"]
    for entries, name, values in [
        (content["nodes"], "weight", payoff.weights),
        (arms, "selectable", limits.selectable),
        (arms, "strength", wiring.strength),
    ]:
        if values is not None:
            for entry, value in zip(entries, np.broadcast_to(values, len(entries)).tolist(), strict=True):
                entry[name] = value
    if limits.costs is not None:
        for arm, cost in zip(arms, limits.costs.T.tolist(), strict=True):
            arm["cost"] = cost
    if wiring.routing is not None:
        for arm, shares in zip(arms, wiring.routing.T.tolist(), strict=True):
            arm["feeds"] = {name: share for name, share in zip(problem.names, shares, strict=True) if share}
    stated = {flag: getattr(wiring, flag) for flag in (*WIRING_FLAGS, "lags") if getattr(wiring, flag)}
    if np.any(problem.model.graph.intercept):
        stated["offsets"] = wiring.offsets
    changes = zip(problem.starts.tolist()[1:], problem.models[1:], strict=True)
    model_noise = 0.0 if problem.model.noise is None else _short(problem.model.noise)
    norm = None if task.basis is None or np.array_equal(task.basis.norm, np.eye(task.basis.size)) else task.basis.norm
    return _present(
        version=_version(problem, draws),
        choose=limits.choose,
        budget=None if limits.budget is None else limits.budget.tolist(),
        groups=None if limits.groups is None else [list(compress(problem.arm_names, row)) for row in limits.groups],
        per_group=_short(limits.per_group),
        doses=limits.doses or None,
        basis=None if task.basis is None else _basis(task.basis),
        basis_norm=None if norm is None else np.asarray(norm).tolist(),
        values=None if task.values is None else np.asarray(task.values).tolist(),
        drift=None if task.drift is None else describe(task.drift),
        expert=None if task.expert is None else _expert(task.expert, problem.names),
        wiring=stated or None,
        payoff=_present(minimise=payoff.minimise or None, risk=_short(payoff.risk)) or None,
        noise={"z": _short(problem.noise_z), "y": _short(problem.noise_y), "model": model_noise},
        feedback=_present(
            delay=problem.delay or None, shuffled=problem.shuffled or None, visible=_short(problem.visible)
        )
        or None,
        contexts=None if problem.contexts is None else np.asarray(problem.contexts).tolist(),
        **content,
        changes=[{"round": at, **_model(problem, model, changed=True)} for at, model in changes] or None,
        draws=[_draw(problem, jax.device_get(draw)) for draw in draws] or None,
    )


def _version(problem: Problem, draws: Sequence[Model]) -> int:
    """The lowest that can hold it, so that earlier releases read all that they can."""
    signals = problem.model.signals
    has_floors = isinstance(signals, Routes) and signals.routes.floor is not None
    if has_floors or (draws and not all(map(_adds_up, (problem.model, *draws)))):
        return 5
    limits = problem.task.limits
    lists_budgets = limits.budget is not None and limits.budget.ndim > 0
    if problem.model.wiring.hard or limits.groups is not None or lists_budgets:
        return 4
    expert = problem.task.expert
    if not all(map(_adds_up, problem.models)) or (expert is not None and np.any(expert.probability)):
        return 3
    return 2 if draws or isinstance(signals, Routes) else 1


def _adds_up(model: Model) -> bool:
    graph = jax.device_get(model.graph)
    terms = graph.terms[: int(graph.count)]
    combines = terms.role is not None and np.any((terms.role != ADDED) | (terms.partner != -1))
    return not combines and bool(np.all(terms.source < graph.n_nodes + model.wiring.n_inputs(model.n_arms)))


def _terms(model: Model) -> list[Term]:
    count = int(model.graph.count)
    fields = vars(model.graph.terms)
    columns = (repeat(None, count) if part is None else part[:count].tolist() for part in fields.values())
    return [Term(**dict(zip(fields, row, strict=True))) for row in zip(*columns, strict=True)]


def _check_storable(part: Any) -> None:
    """A file holds numbers and names, so the behaviour of any other class would be lost."""
    if isinstance(part, eqx.Module) or hasattr(part, "respond"):
        if not type(part).__module__.startswith("ssem_jax.") or isinstance(part, FunctionEnvironment | Shifted):
            raise InputError(f"a problem file cannot hold what a {type(part).__name__} does; keep it as Python code")
        part = tuple(vars(part).values())
    for each in part if isinstance(part, tuple) else ():
        _check_storable(each)


def _present(**fields: Any) -> Json:
    return {name: value for name, value in fields.items() if value is not None}


def _short(values: Any) -> Any:
    """One number if all are the same."""
    if values is None:
        return None
    return np.ravel(values)[0].item() if np.ptp(values) == 0 else np.asarray(values).tolist()


def _kind(shape: Shape) -> str:
    if not is_built_in(shape):
        raise InputError(f"the Python function {shape.name!r} cannot be written to a problem file; use built-in kinds")
    return shape.name


def _basis(basis: Basis) -> list[str | Json]:
    return [
        _kind(shape) if (shift, scale) == (0, 1) else {"kind": _kind(shape), "shift": shift, "scale": scale}
        for shape, shift, scale in zip(basis.functions, basis.shift.tolist(), basis.scale.tolist(), strict=True)
    ]


def _expert(expert: Expert, names: tuple[str, ...]) -> list[Json]:
    started = np.zeros_like(expert.required) if expert.start is None else np.any(expert.start, axis=2)
    stated = expert.required | expert.forbidden | (expert.probability != 0) | (expert.sign != 0) | started
    return [
        _present(
            **{"from": names[source], "to": names[target]},
            required=bool(expert.required[target, source]) or float(expert.probability[target, source]) or None,
            forbidden=bool(expert.forbidden[target, source]) or None,
            sign=int(expert.sign[target, source]) or None,
            start=expert.start[target, source].tolist()
            if expert.start is not None and started[target, source]
            else None,
        )
        for target, source in np.argwhere(stated)
    ]


def _model(problem: Problem, model: Model, *, changed: bool = False) -> Json:
    intercept = model.graph.intercept.tolist()
    pools = _pools(model)
    nodes = [
        _present(name=name, intercept=value if value or changed else None) | pools.get(node, {})
        for node, (name, value) in enumerate(zip(problem.names, intercept, strict=False))
    ]
    arms = nodes if model.wiring.routing is None else [{"name": name} for name in problem.arm_names]
    for index, arm in enumerate(arms if not isinstance(model.signals, Rounds) else []):
        arm["signal"] = _law(model.signals, index)
    return _present(
        nodes=nodes,
        arms=None if arms is nodes else arms,
        edges=_edges(problem, model),
        payoff_intercept=intercept[-1] if model.wiring.payoff_node else None,
        **{f"payoff_{name}": value for name, value in pools.get(len(nodes), {}).items()},
        rounds=model.signals.rows.tolist() if type(model.signals) is Rounds else None,
        routes=_routes(model.signals) if isinstance(model.signals, Routes) else None,
    )


def _routes(signals: Routes) -> Json:
    rounds, slots = np.nonzero(np.asarray(signals.routes.node) >= 0)
    visits = signals.routes[rounds, slots]
    first = np.arange(len(slots)) - slots
    to, after = (np.where(slot < 0, -1, first + slot) for slot in (visits.to, visits.after))
    needed = {"round": rounds, "node": visits.node, "z": visits.share * signals.rows[rounds, visits.node], "to": to}
    others = {"after": after} | {name: getattr(visits, name) for name in ("outside", "start", "awaited", "weight")}
    columns = {name: np.asarray(part).tolist() for name, part in needed.items()}
    if visits.floor is not None:
        columns["floor"] = [None if floor == -np.inf else floor for floor in np.asarray(visits.floor).tolist()]
    return {"rounds": len(signals.rows), **columns, **{name: _short(part) for name, part in others.items()}}


def _draw(problem: Problem, draw: Model) -> Json:
    """Only the weights, where that is all that differs in its edges."""
    graph = draw.graph
    first = problem.model.graph
    pools = _pools(draw)
    shared = _pools(problem.model)
    payoff = len(problem.names)
    why = "a problem file's draws share the payoff's maximum and curve"
    refuse(pools.get(payoff) != shared.get(payoff), why, "write them one by one")
    nodes = [{"name": problem.names[node], **pool} for node, pool in pools.items() if node != payoff]
    is_alike = (graph.count, graph.shapes) == (first.count, first.shapes) and all(
        np.array_equal(column, getattr(first.terms, name))
        for name, column in vars(graph.terms).items()
        if name != "weight"
    )
    return _present(
        edges=None if is_alike else _edges(problem, draw),
        nodes=None if pools == shared else nodes,
        weights=[term.weight for term in _terms(draw) if term.role != OUTER] if is_alike else None,
        intercepts=None if np.array_equal(graph.intercept, first.intercept) else graph.intercept.tolist(),
        means=draw.signals.rows.mean(0, float).tolist() if type(draw.signals) is Rounds else None,
    )


def _edges(problem: Problem, model: Model) -> list[Json]:
    terms = _terms(model)
    pooling = {int(term.target) for term in terms if term.role == OUTER}
    return [_edge(problem, model, term, int(term.target) in pooling) for term in terms if term.role != OUTER]


def _pools(model: Model) -> dict[int, Json]:
    """The `combine` and `curve` of the nodes that have one."""
    terms = [] if model.graph.adds_up else _terms(model)
    nodes = sorted({int(term.target) for term in terms if term.role == OUTER})
    return {node: _pooling(model, [term for term in terms if term.target == node]) for node in nodes}


def _pooling(model: Model, terms: list[Term]) -> Json:
    is_maximum = any(term.role == MAXIMISED for term in terms)
    curve = [_curve(model, term) for term in terms if term.role == OUTER]
    is_implied = not curve or (is_maximum and curve == [{"kind": "linear", "weight": 1}])
    return _present(combine="max" if is_maximum else None, curve=None if is_implied else curve)


def _curve(model: Model, term: Term) -> Json:
    curve = {"kind": _kind(model.graph.shapes[int(term.shape)]), "weight": float(term.weight)}
    placing = {name: float(getattr(term, name)) for name in CURVE_DEFAULTS if name not in curve}
    return curve | {name: value for name, value in placing.items() if value != CURVE_DEFAULTS[name]}


def _edge(problem: Problem, model: Model, term: Term, target_pools: bool) -> Json:
    names = problem.names
    source = int(term.source) - model.graph.n_nodes
    n_signals = model.wiring.gains * len(problem.arm_names)
    edge: Json
    if source < 0:
        edge = {"from": names[int(term.source)]}
    elif source >= model.wiring.n_inputs(len(problem.arm_names)):
        edge = {"own_signal": True}
    elif source < n_signals:
        edge = {"from_signal": problem.arm_names[source]}
    else:
        lag, node = divmod(source - n_signals, len(names))
        edge = {"from": names[node], "lag": lag + 1}
    edge |= {"to_payoff": True} if term.target == len(names) else {"to": names[int(term.target)]}
    if term.partner is not None and term.partner >= 0:
        edge["times"] = names[int(term.partner)]
    elif target_pools and term.role == ADDED:
        edge["direct"] = True
    return edge | _curve(model, term)


def _law(laws: Signals, arm: int) -> Json:
    if not isinstance(laws, Laws):
        return {"law": "empirical", "values": np.asarray(laws.rule()[0][arm]).tolist()}
    kind = KINDS[int(laws.kind[arm])]
    centre = float(laws.centre[arm])
    spread = float(laws.spread[arm])
    if kind == "uniform":
        return {"law": kind, "low": centre - spread, "high": centre + spread}
    if kind == "arcsine":
        return {"law": kind, "mean": centre, "sd": spread / 2**0.5}
    if kind == "normal":
        limits = {"low": float(laws.low[arm]), "high": float(laws.high[arm])}
        return {"law": kind, "mean": centre, "sd": spread} | {k: v for k, v in limits.items() if np.isfinite(v)}
    possible = laws.probabilities[arm] > 0
    values = laws.values[arm][possible]
    chances = laws.probabilities[arm][possible]
    return {"law": kind, "values": values.tolist(), "probabilities": chances.tolist()}
