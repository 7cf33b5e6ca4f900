"""From the JSON of a problem file to a problem."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np

from ssem_jax.checks import floats
from ssem_jax.errors import InputError, unknown
from ssem_jax.io.problem_file.fields import VERSION, Fields
from ssem_jax.model import Basis, Graph, Model, Payoff, Signals, Wiring, basis, scaled, signals
from ssem_jax.model.shapes import as_shape
from ssem_jax.protocols.expert import Expert
from ssem_jax.protocols.task import Told
from ssem_jax.simulation.problem import Problem

WIRING_FLAGS = ("gains", "offsets", "inside", "masking", "removing", "payoff_node")
_MODEL = ("nodes", "arms", "edges", "rounds", "payoff_intercept")
_TOP = (
    *("version", "choose", "budget", "doses", "basis", "basis_norm", "values", "drift", "expert", "noise"),
    *("wiring", "payoff", "contexts", "feedback", "changes", *_MODEL),
)
_ARM = ("name", "signal", "cost", "strength", "selectable")
_NODE = (*_ARM, "weight", "intercept")
_EDGE = ("from", "from_signal", "lag", "to", "to_payoff", "kind", "weight", "shift", "scale", "low", "high")
_LAWS = {
    "normal": ("mean", "sd", "low", "high"),
    "uniform": ("low", "high"),
    "arcsine": ("mean", "sd", "low", "high"),
    "discrete": ("values", "probabilities", "probs", "weights"),
    "empirical": ("values", "samples"),
}


@dataclass(frozen=True)
class _Frame:
    """What all of a file's models share."""

    names: list[str]
    arm_names: list[str]
    wiring: Wiring
    payoff: Payoff
    noise: Any


def problem_from_dict(content: Any, *, oracle: bool = True) -> Problem:
    version = content.get("version") if isinstance(content, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"this is a version {version} file, and this ssem-jax reads up to {VERSION}; upgrade it")
    top = Fields(content, "", _TOP)
    if top.whole("version") != VERSION:
        raise InputError(f"version must be {VERSION}, not {version}")
    nodes, arms = _nodes_and_arms(top)
    names, arm_names = _names(nodes, "node"), _names(arms, "arm")
    noise, late = top.part("noise", ("z", "y", "model")), top.part("feedback", ("delay", "shuffled", "visible"))
    model_noise = noise.numbers("model", 0.0)
    frame = _Frame(
        names,
        arm_names,
        _wiring(top, nodes, arms, names),
        _payoff(top, nodes),
        model_noise if np.any(model_noise) else None,
    )
    model = latest = _model(top, frame, None)
    changes: dict[int, Model] = {}
    for change in sorted(top.parts("changes", ("round", *_MODEL)), key=lambda change: change.whole("round")):
        if change.whole("round") in changes:
            raise InputError(f"{change.where}: two changes name the same round; merge them")
        latest = changes[change.whole("round")] = _model(change, frame, latest)
    functions = _basis(top)
    told = Told(
        basis=functions,
        expert=_expert(top, names, functions),
        drift=top.text("drift", None),
        costs=_column(arms, "cost", 1.0) if "budget" in top else None,
        budget=top.number("budget", None),
        selectable=[arm.flag("selectable", True) for arm in arms] if any("selectable" in a for a in arms) else None,
        doses=top.flag("doses"),
        values=top.numbers("values", None),
    )
    return Problem(
        model,
        choose=top.whole("choose", None) if "budget" in top else top.whole("choose"),
        noise_z=noise.numbers("z", 0.0),
        noise_y=noise.numbers("y", 0.0),
        changes=changes,
        contexts=top.numbers("contexts", None),
        visible=late.numbers("visible", None),
        delay=late.whole("delay", 0),
        shuffled=late.flag("shuffled"),
        names=names,
        arm_names=arm_names,
        oracle=oracle,
        **told,
    )


def _nodes_and_arms(top: Fields) -> tuple[list[Fields], list[Fields]]:
    nodes = top.parts("nodes", ("name", "weight", "intercept") if "arms" in top else _NODE)
    return nodes, top.parts("arms", (*_ARM, "feeds")) if "arms" in top else nodes


def _names(entries: list[Fields], what: str) -> list[str]:
    names = [entry.text("name") for entry in entries]
    if not names:
        raise InputError(f'there are no {what}s; list them under "{what}s"')
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} {what}s are named {name!r}; give each a name of its own")
    if not all(name.strip() for name in names):
        raise InputError(f"a {what} has an empty name")
    return names


def _column(entries: list[Fields], name: str, default: float) -> list[float] | None:
    return [entry.number(name, default) for entry in entries] if any(name in entry for entry in entries) else None


def _wiring(top: Fields, nodes: list[Fields], arms: list[Fields], names: list[str]) -> Wiring:
    """What the edges and intercepts imply need not be stated."""
    stated, edges = top.part("wiring", (*WIRING_FLAGS, "lags")), top.parts("edges", _EDGE)
    implied = {
        "gains": any("from_signal" in edge for edge in edges),
        "offsets": any(node.number("intercept", 0) for node in nodes),
        "payoff_node": any(edge.flag("to_payoff") for edge in edges),
    }
    routing = None
    if "arms" in top:
        feeds = [arm.part("feeds", names) for arm in arms]
        routing = [[fed.number(name, 0.0) for fed in feeds] for name in names]
    return Wiring(
        strength=_column(arms, "strength", 0.0),
        routing=routing,
        lags=stated.whole("lags", max((edge.whole("lag", 0) for edge in edges), default=0)),
        **{flag: stated.flag(flag, implied.get(flag, False)) for flag in WIRING_FLAGS},
    )


def _payoff(top: Fields, nodes: list[Fields]) -> Payoff:
    payoff = top.part("payoff", ("minimise", "risk"))
    return Payoff(
        weights=_column(nodes, "weight", 1.0), minimise=payoff.flag("minimise"), risk=payoff.number("risk", None)
    )


def _model(part: Fields, frame: _Frame, before: Model | None) -> Model:
    """A change keeps what it leaves out."""
    nodes, arms = _nodes_and_arms(part)
    arms = arms if frame.wiring.routing is None or "arms" in part else []
    for entries, names in [(nodes, frame.names), (arms, frame.arm_names)]:
        if entries and [entry.text("name") for entry in entries] != names:
            raise InputError(f"{part.where} must list the same names, in the same order, as the start")
    intercept = (
        np.zeros(len(frame.names) + frame.wiring.payoff_node) if before is None else np.array(before.graph.intercept)
    )
    for index, node in enumerate(nodes):
        intercept[index] = node.number("intercept", intercept[index])
    if frame.wiring.payoff_node:
        intercept[-1] = part.number("payoff_intercept", intercept[-1])
    if before is None or "edges" in part:
        graph = _graph(part.parts("edges", _EDGE), frame, intercept)
    else:
        graph = eqx.tree_at(lambda graph: graph.intercept, before.graph, floats("intercept", intercept))
    laws: Signals
    if "rounds" in part:
        rows = part.numbers("rounds")
        if rows.ndim != 2 or rows.shape[1] != len(frame.arm_names):
            raise InputError(f"{part.path('rounds')} must be rows of {len(frame.arm_names)} numbers, one per arm")
        laws = signals.Rounds(rows)
    elif before is None or any("signal" in arm for arm in arms):
        laws = signals.join([_law(arm) for arm in arms])
    else:
        laws = before.signals
    return Model(graph, laws, noise=frame.noise, wiring=frame.wiring, payoff=frame.payoff)


def _graph(edges: list[Fields], frame: _Frame, intercept: Any) -> Graph:
    ends = [_ends(edge, frame) for edge in edges]
    kinds = []
    for edge in edges:
        with edge.blamed():
            kinds.append(as_shape(edge.text("kind")))
            if edge.number("scale", 1.0) <= 0 or edge.number("low", -np.inf) > edge.number("high", np.inf):
                raise InputError("scale must be positive, and low at most high")
    defaults = {"shift": 0.0, "scale": 1.0, "low": -np.inf, "high": np.inf}
    return Graph.from_terms(
        len(intercept),
        source=[source for source, _ in ends],
        target=[target for _, target in ends],
        kind=kinds,
        weight=[edge.number("weight") for edge in edges],
        intercept=intercept,
        **{name: [edge.number(name, default) for edge in edges] for name, default in defaults.items()},
    )


def _ends(edge: Fields, frame: _Frame) -> tuple[int, int]:
    wiring, nodes, lag = frame.wiring, len(frame.names), edge.whole("lag", 0)
    inputs = nodes + wiring.payoff_node
    for used, allowed, option in [
        ("from_signal" in edge, wiring.gains, '"gains": true'),
        (edge.flag("to_payoff"), wiring.payoff_node, '"payoff_node": true'),
        (lag != 0, 0 <= lag <= wiring.lags, f'"lags" of at least {abs(lag)}, and a lag that is not negative'),
    ]:
        if used and not allowed:
            raise InputError(f"{edge.where} needs the wiring to have {option}")
    target = nodes if edge.flag("to_payoff") else edge.place("to", frame.names)
    if "from_signal" in edge:
        return inputs + edge.place("from_signal", frame.arm_names, "arm"), target
    source = edge.place("from", frame.names)
    if lag:
        return inputs + wiring.gains * len(frame.arm_names) + (lag - 1) * nodes + source, target
    if source == target:
        raise InputError(f"{edge.where} runs from {frame.names[source]!r} to itself; remove it")
    return source, target


def _law(arm: Fields) -> signals.Laws:
    name = arm.get("signal", dict, 'a law, such as {"law": "normal", "mean": 0.5, "sd": 0.1}').get("law")
    if not isinstance(name, str) or name not in _LAWS:
        raise InputError(f"{arm.path('signal')}: {unknown('law', name, _LAWS)}")
    law = arm.part("signal", ("law", *_LAWS[name]))
    with law.blamed():
        if name == "uniform":
            return signals.uniform(law.number("low"), law.number("high"))
        if name == "arcsine" and "mean" not in law and "low" in law:
            low, high = law.number("low"), law.number("high")
            return signals.arcsine((low + high) / 2, (high - low) / 8**0.5)
        if name == "arcsine":
            return signals.arcsine(law.number("mean"), law.number("sd"))
        if name == "normal":
            low, high = law.number("low", -np.inf), law.number("high", np.inf)
            if low > high:
                raise InputError("low must be at most high")
            return signals.normal(law.number("mean"), law.number("sd"), low=low, high=high)
        values = law.numbers("samples" if "samples" in law else "values")
        chances = next((law.numbers(field) for field in _LAWS["discrete"][1:] if field in law), None)
        if values.ndim != 1 or (chances is not None and chances.ndim != 1):
            raise InputError("values and probabilities must be plain lists of numbers")
        return signals.discrete(values, chances)


def _basis(top: Fields) -> Basis | None:
    parts = []
    for index, item in enumerate(top.get("basis", list, 'a list, such as ["linear", "sine"]', [])):
        entry = Fields({"kind": item} if isinstance(item, str) else item, f"basis[{index}]", ("kind", "shift", "scale"))
        with entry.blamed():
            parts.append(scaled(entry.text("kind"), shift=entry.number("shift", 0.0), scale=entry.number("scale", 1.0)))
    if not parts:
        return None
    joined = basis(*parts)
    norm = floats("basis_norm", top.numbers("basis_norm", joined.norm), shape=joined.norm.shape)
    return eqx.tree_at(lambda each: each.norm, joined, norm)


def _expert(top: Fields, names: list[str], functions: Basis | None) -> Expert | None:
    entries = top.parts("expert", ("from", "to", "required", "forbidden", "sign", "start"))
    if not entries:
        return None
    required, forbidden, sign = np.zeros((3, len(names), len(names)))
    start = np.zeros((*sign.shape, 0 if functions is None else functions.size))
    for entry in entries:
        pair = entry.place("to", names), entry.place("from", names)
        required[pair] += entry.flag("required")
        forbidden[pair] += entry.flag("forbidden")
        sign[pair] = entry.number("sign", sign[pair])
        if "start" in entry:
            if entry.numbers("start").shape != start.shape[2:] or functions is None:
                raise InputError(f"{entry.path('start')} needs one weight for each function of the file's basis")
            start[pair] = entry.numbers("start")
    return Expert(len(names), required=required, forbidden=forbidden, sign=sign, start=start if start.any() else None)
