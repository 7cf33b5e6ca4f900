"""The weights of one node's incoming edges, from the rounds that show the node and all of its parents."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from ssem_jax.learn.stepwise.curves import LINE, Curve, Form, Values, features, is_stepped
from ssem_jax.learn.stepwise.joints import CurveOfSum, Joint, Pool, Product
from ssem_jax.learn.stepwise.table import Column, Table, filled, mean_of, means, median

Rounds = Bool[np.ndarray, " rounds"]
Design = Float[np.ndarray, "terms used"]
Weights = Float[np.ndarray, " terms"]

OUTLIER = 5.0  # typical residuals: a round this far off has half its weight
_REWEIGHTINGS = 4
_JOINT_STEPS = 12
_SETTLED = 0.005  # of a typical residual: a step that moves the fit by less is the last
_NEGLIGIBLE = 7e-4  # of a node's spread: an edge of this size has a Wald statistic of at most 1
_FULLER = 4.0  # rounds' worth of least squares, which settles what the instruments leave open


@dataclass(frozen=True, eq=False)
class NodeFit:
    added: dict[int, Curve]  # by row of `Table.sources`
    residual: Column  # NaN in rounds that were not used
    trust: Column  # each round's weight
    evidence: dict[int, float]  # each parent's Wald statistic, to which a joint adds its own
    joints: tuple[Joint, ...] = ()
    bends: dict[int, Curve] = field(default_factory=dict)  # what edges add outside their data

    @cached_property
    def curves(self) -> dict[int, Curve]:
        """Every parent's edge. That into a maximum or a curve of a sum is a line."""
        pooled = zip(self.pool.sources, self.pool.slopes, strict=True) if self.pool else ()
        return self.added | {source: Curve((LINE,), np.array([slope])) for source, slope in pooled}

    @property
    def forms(self) -> dict[int, Form]:
        return {source: curve.form for source, curve in self.added.items()}

    @property
    def pool(self) -> Pool | None:
        return next((joint for joint in self.joints if not isinstance(joint, Product)), None)

    @property
    def adds_up(self) -> bool:
        return not self.joints

    @property
    def addends(self) -> list[tuple[int, Curve]]:
        """All that is added beside the joints, with its source."""
        return [*self.added.items(), *self.bends.items()]

    def joints_of(self, source: int) -> list[Joint]:
        return [joint for joint in self.joints if source in joint.sources]

    def kinds(self, source: int) -> list[str]:
        """How a parent enters: the kinds of its edge's terms, or "levels", and then those of its joints."""
        form = self.curves[source].form
        terms = ["levels"] if is_stepped(form) else [getattr(term.kind, "name", term.kind) for term in form]
        return list(dict.fromkeys([*map(str, terms), *(joint.kind for joint in self.joints_of(source))]))

    def incoming(self, y: Float[np.ndarray, "nodes *batch"]) -> Float[np.ndarray, "*batch"]:
        """What the node gains from its parents within a round."""
        passed = [curve(y[source]) for source, curve in self.addends if source < len(y)]
        return sum([*passed, *(joint(y) for joint in self.joints)], np.zeros(y.shape[1:]))

    def passed_on(self, source: int, y: Mapping[int, Values]) -> Values:
        """What the node would lose if that parent were zero. `y` holds it, and those that it shares a joint with."""
        without = {**y, source: np.zeros_like(y[source])}
        own = sum((curve(y[source]) for row, curve in self.addends if row == source), without[source])
        return sum((joint(y) - joint(without) for joint in self.joints_of(source)), own)

    @property
    def parameters(self) -> Weights:
        """In the order of `Regression.design`."""
        edges = [curve.weights for curve in self.added.values()]
        return np.concatenate([np.zeros(0), *edges, *(joint.parameters for joint in self.joints)])

    def moved(self, parameters: Weights) -> "NodeFit":
        """With other parameters, and the same residuals. Intercepts may follow, and are ignored."""
        places = _places(self.forms, self.joints)
        added = {source: Curve(form, parameters[places.pop(0)]) for source, form in self.forms.items()}
        return replace(self, added=added, joints=_moved(self.joints, parameters, places))

    @cached_property
    def tamed(self) -> Column:
        """The residual, centred, with outliers pulled in and 0 for a gap."""
        pulled = self.residual * np.sqrt(self.trust)
        return filled(pulled - mean_of(pulled), 0.0)

    @cached_property
    def deviation(self) -> float:
        return float(np.sqrt(self.tamed @ self.tamed / max(np.count_nonzero(np.isfinite(self.residual)), 1)))


@dataclass(frozen=True, eq=False)
class Regression:
    """Explains `y - z` by curves of the sources and by joints, with an intercept for each group of rounds.

    With `instruments`, a parent counts only as far as the signals `z` move it. That holds in loops, and under
    shocks that reach several nodes at once, where least squares does not.
    """

    table: Table
    groups: Int[np.ndarray, " rounds"]
    instruments: bool = False
    _leverages: dict[int, Column] = field(default_factory=dict, init=False)

    def rounds(self, node: int, parents: Iterable[int], joints: Sequence[Joint] = ()) -> Rounds:
        rows = [node, self.table.n_nodes + node, *parents, *(source for joint in joints for source in joint.sources)]
        return self.table.recorded[rows].all(0) & ~self.table.is_set(node)

    def target(self, node: int, joints: Sequence[Joint] = ()) -> Column:
        """What the `joints` leave to the edges."""
        sources = self.table.sources
        return sources[node] - sources[self.table.n_nodes + node] - sum(joint(sources) for joint in joints)

    def design(self, forms: Mapping[int, Form], rounds: Rounds, joints: Sequence[Joint] = ()) -> Design:
        """The edges' terms, the joints' columns, and the intercepts."""
        sources = self.table.sources
        terms = [features(form, sources[source][rounds]) for source, form in forms.items()]
        columns = [joint.columns({source: sources[source][rounds] for source in joint.sources}) for joint in joints]
        return np.concatenate([*terms, *columns, self._intercepts.compress(rounds, 1)])

    def centred_design(self, forms: Mapping[int, Form], rounds: Rounds, joints: Sequence[Joint]) -> Design:
        """A parent far from zero would otherwise be hard to tell from the intercept."""
        design = self.design(forms, rounds, joints)
        design[: -len(self._intercepts)] = _centred(design[: -len(self._intercepts)])
        return design

    def fit(self, node: int, forms: Mapping[int, Form], joints: tuple[Joint, ...] = ()) -> NodeFit:
        """Iteratively reweighted least squares. The `joints` start from the parameters that they have."""
        rounds = self.rounds(node, forms, joints)
        owners = [*((source,) for source in forms), *(joint.sources for joint in joints)]
        evidence = {source: 0.0 for sources in owners for source in sources}
        residuals = np.full(len(rounds), np.nan)
        trusts = np.zeros(len(rounds))
        if not rounds.any():
            curves = {source: Curve(form, np.zeros(len(form))) for source, form in forms.items()}
            return NodeFit(curves, residuals, trusts, evidence, joints)
        target = self.target(node)[rounds]
        design = self.centred_design(forms, rounds, joints)
        places = _places(forms, joints)
        splines = spline_columns(forms, joints, len(design))
        tools = self.tools(node, forms, rounds)
        exact = self._rounding[node]

        residual = target - median(target)
        typical = typical_size(residual)
        spread = max(typical, exact)
        trust = _trust(residual, spread)
        for source in evidence:
            if not is_stepped(forms.get(source, ())):
                trust *= self._leverage(source)[rounds]
        values = {source: self.table.sources[source][rounds] for joint in joints for source in joint.sources}
        tangent = _Tangent(joints, places[len(forms) :], values, design, target)
        for _ in range(_JOINT_STEPS if joints else _REWEIGHTINGS):
            # Splines can mimic the line beside them, so they are shrunk and it takes the trend.
            ridge = splines * max((typical / spread) ** 2, 1e-8)
            gram, moment = normal_equations(design, tangent.left, trust, tools)
            covariance = inverse(gram + np.diag(ridge))
            weights = tangent.start + covariance @ (moment - ridge * tangent.start)
            change = residual
            residual = tangent.step_to(weights, trust)
            change = residual - change
            typical = typical_size(residual)
            trust = _trust(residual, max(typical, exact))
            if change @ change < len(change) * (_SETTLED * typical) ** 2:
                break
        variance = max(trust @ residual**2 / max(len(target) - len(design), 1), exact**2)
        # Without noise, the slightest misfit of a curve would be overwhelming evidence for some other edge.
        variance = max(variance, len(target) * (_NEGLIGIBLE * spread) ** 2)
        residuals[rounds] = np.where(np.abs(residual) > exact, residual, 0)
        trusts[rounds] = trust

        for sources, own in zip(owners, places, strict=True):
            statistic = float(weights[own] @ np.linalg.solve(covariance[own, own], weights[own]) / variance)
            evidence.update({source: evidence[source] + statistic for source in sources})
        curves = {source: Curve(forms[source], weights[own]) for source, own in zip(forms, places, strict=False)}
        return NodeFit(curves, residuals, trusts, evidence, tangent.joints)

    def tools(self, node: int, forms: Mapping[int, Form], rounds: Rounds) -> Design | None:
        """The instruments, if there are any."""
        if not (self.instruments and forms):
            return None
        nodes = self.table.n_nodes
        tools = [
            features(form, (self._driven if source < nodes else self.table.sources)[source][rounds])
            for source, form in forms.items()
        ]
        signals = self._signals[[node, *(source for source in forms if source < nodes)]]
        return np.vstack([*tools, signals.compress(rounds, 1), self._intercepts.compress(rounds, 1)])

    def _leverage(self, source: int) -> Column:
        """A first weight for each round, since one wild value of a parent would otherwise set the slope."""
        if source not in self._leverages:
            values = self.table.sources[source]
            seen = self.table.recorded[source]
            values = values - median(values[seen])
            self._leverages[source] = _trust(values, max(typical_size(values[seen]), 1e-100)) ** 2
        return self._leverages[source]

    @cached_property
    def _rounding(self) -> list[float]:
        """For each node, what rounding leaves of an exact fit. It must not look like a pattern."""
        return [1e-7 * typical_size(y[np.isfinite(y)]) + 1e-100 for y in self.table.sources[: self.table.n_nodes]]

    @cached_property
    def _intercepts(self) -> Float[np.ndarray, "groups rounds"]:
        return (np.unique(self.groups)[:, None] == self.groups).astype(float)

    @cached_property
    def _signals(self) -> Float[np.ndarray, "nodes rounds"]:
        return np.ascontiguousarray(filled(self.table.z - means(self.table.z), 0.0).T)

    @cached_property
    def _driven(self) -> Float[np.ndarray, "nodes rounds"]:
        """The part of each `y` that the signals explain. Only clear effects count, or noise would leak in."""
        centres = means(self.table.y)
        y = filled(self.table.y - centres, 0.0)
        moments = (self._signals @ y).T
        is_clear = (moments**2 > 9 * (self._signals**2 @ y**2).T) | np.eye(len(centres), dtype=bool)
        driven = []
        for node, clear in enumerate(is_clear):
            signals = self._signals[clear]
            gram = (signals * self.table.recorded[node]) @ signals.T
            driven.append(centres[node] + inverse(gram) @ moments[node, clear] @ signals)
        return np.array(driven)


class _Tangent:
    """A regression made linear at its joints' parameters. It keeps their rows of the design up to date."""

    def __init__(
        self, joints: tuple[Joint, ...], places: list[slice], values: dict[int, Column], design: Design, target: Column
    ) -> None:
        self.joints = joints
        self.places = places
        self.values = values
        self.design = design
        self.target = target
        self.left = target - sum(joint(values) for joint in joints)
        self.start = np.zeros(len(design))
        for joint, own in zip(joints, places, strict=True):
            self.start[own] = joint.parameters

    def step_to(self, weights: Weights, trust: Column) -> Column:
        """Move the joints, and return the residual."""
        residual = self.left - (weights - self.start) @ self.design
        if not self.joints:
            return residual
        self.joints = _moved(self.joints, weights, self.places)
        left = self.target - sum(joint(self.values) for joint in self.joints)
        overshoot = self.left - left
        self.left = left
        for joint, own in zip(self.joints, self.places, strict=True):
            overshoot -= (weights[own] - self.start[own]) @ self.design[own]
            self.start[own] = weights[own]
            self.design[own] = _centred(joint.columns(self.values))
        return residual - overshoot + trust @ overshoot / trust.sum()


def _centred(terms: Design) -> Design:
    return terms - median(terms[:, :: -(-terms.shape[1] // 256)])[:, None]  # any central value will do


def _places(forms: Mapping[int, Form], joints: Sequence[Joint]) -> list[slice]:
    """The rows of the design that each edge has, and then each joint."""
    places = []
    start = 0
    for size in (*map(len, forms.values()), *(len(joint.parameters) for joint in joints)):
        places.append(slice(start, start + size))
        start += size
    return places


def _moved(joints: Sequence[Joint], weights: Weights, places: list[slice]) -> tuple[Joint, ...]:
    return tuple(joint.moved(weights[own]) for joint, own in zip(joints, places, strict=True))


def spline_columns(forms: Mapping[int, Form], joints: Sequence[Joint], size: int) -> Weights:
    """1 at each row of the design that is a spline."""
    outer = [joint.curve.form if isinstance(joint, CurveOfSum) else () for joint in joints]
    is_spline = np.zeros(size)
    for form, own in zip([*forms.values(), *outer], _places(forms, joints), strict=True):
        is_spline[own.start : own.start + len(form)] = [term.kind == "spline" for term in form]
    return is_spline


def typical_size(values: Column) -> float:
    """A size that a few outliers do not move, and that is not zero when most values are."""
    sizes = np.abs(values)
    count = np.count_nonzero(values != 0)
    if not count:
        return 0.0
    place = len(sizes) - count + 3 * count // 4
    sizes.partition(place)
    return float(sizes[place])


def _trust(residual: Column, typical: float) -> Column:
    square = (OUTLIER * typical) ** 2
    return square / (square + residual * residual)


def normal_equations(
    design: Design, target: Column, trust: Column, tools: Design | None
) -> tuple[Float[np.ndarray, "terms terms"], Weights]:
    """Of weighted least squares, or with `tools` of its two stages."""
    weighted = design * trust
    gram = weighted @ design.T
    moment = weighted @ target
    if tools is None:
        return gram, moment
    weighted = tools * trust
    cross = weighted @ design.T
    first_stage = inverse(weighted @ tools.T) @ cross
    share = _FULLER / len(target)
    return cross.T @ first_stage + share * gram, first_stage.T @ (weighted @ target) + share * moment


def inverse(gram: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size size"]:
    """With a slight ridge that is the same in any unit, so that a singular one has an inverse too."""
    diagonal = gram.diagonal()
    sizes = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scale = sizes[:, None] * sizes
    scaled = gram / scale
    scaled.flat[:: len(gram) + 1] += 1e-10
    return np.linalg.inv(scaled) / scale
