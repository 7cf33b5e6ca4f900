"""The weights of one node's incoming edges, from the rounds that show the node and all of its parents."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from ssem_jax.learn.stepwise.curves import Curve, Form, features
from ssem_jax.learn.stepwise.table import Column, Table, filled, means, median

_OUTLIER = 5.0  # typical residuals: a round this far off has half its weight
_REWEIGHTINGS = 4
_NEGLIGIBLE = 7e-4  # of a node's spread: an edge of this size has a Wald statistic of at most 1
_FULLER = 4.0  # rounds' worth of least squares, which settles what the instruments leave open


@dataclass(frozen=True, eq=False)
class NodeFit:
    curves: dict[int, Curve]  # by row of `Table.sources`
    residual: Column  # NaN in rounds that were not used
    trust: Column  # each round's weight
    evidence: dict[int, float]  # each edge's Wald statistic

    @property
    def forms(self) -> dict[int, Form]:
        return {source: curve.form for source, curve in self.curves.items()}

    @property
    def adds_up(self) -> bool:
        return True

    def incoming(self, y: Float[np.ndarray, "nodes *batch"]) -> Float[np.ndarray, "*batch"]:
        """What the node gains from its parents within a round."""
        passed = (curve(y[source]) for source, curve in self.curves.items() if source < len(y))
        return sum(passed, np.zeros(y.shape[1:]))

    @cached_property
    def tamed(self) -> Column:
        """The residual, centred, with outliers pulled in and 0 for a gap."""
        pulled = self.residual * np.sqrt(self.trust)
        return filled(pulled - means(pulled[:, None]), 0.0)

    @cached_property
    def deviation(self) -> float:
        return float(np.sqrt(self.tamed @ self.tamed / max(np.isfinite(self.residual).sum(), 1)))


@dataclass(frozen=True, eq=False)
class Regression:
    """Explains `y - z` by curves of the sources, with an intercept for each group of rounds.

    With `instruments`, a parent counts only as far as the signals `z` move it. That holds in loops, and under
    shocks that reach several nodes at once, where least squares does not.
    """

    table: Table
    groups: Int[np.ndarray, " rounds"]
    instruments: bool = False

    def rounds(self, node: int, parents: Iterable[int]) -> Bool[np.ndarray, " rounds"]:
        return np.all(self.table.recorded[[node, self.table.n_nodes + node, *parents]], 0) & ~self.table.is_set(node)

    def target(self, node: int) -> Column:
        return self.table.sources[node] - self.table.sources[self.table.n_nodes + node]

    def design(self, forms: Mapping[int, Form], rounds: Bool[np.ndarray, " rounds"]) -> Float[np.ndarray, "terms used"]:
        columns = [features(form, self.table.sources[source][rounds]) for source, form in forms.items()]
        return np.vstack([*columns, self._intercepts.compress(rounds, 1)])

    def fit(self, node: int, forms: Mapping[int, Form]) -> NodeFit:
        rounds = self.rounds(node, forms)
        residuals, trusts = np.full(len(rounds), np.nan), np.zeros(len(rounds))
        if not rounds.any():
            curves = {source: Curve(form, np.zeros(len(form))) for source, form in forms.items()}
            return NodeFit(curves, residuals, trusts, dict.fromkeys(forms, 0.0))
        target, design = self.target(node)[rounds], self.design(forms, rounds)
        terms = [term for form in forms.values() for term in form]
        design[: len(terms)] -= median(design[: len(terms)])[:, None]
        is_spline = np.zeros(len(design))
        is_spline[: len(terms)] = [term.kind == "spline" for term in terms]
        tools = self._tools(node, forms, rounds) if self.instruments and forms else None
        # What rounding leaves of an exact fit must not look like a pattern.
        exact = 1e-7 * _typical(self.table.sources[node][rounds]) + 1e-100

        residual = target - median(target)
        typical = _typical(residual)
        spread, trust = max(typical, exact), _trust(residual, max(typical, exact))
        for source in forms:  # one wild value of a parent would otherwise set the slope
            values = self.table.sources[source][rounds]
            values = values - median(values)
            trust *= _trust(values, max(_typical(values), 1e-100)) ** 2
        for _ in range(_REWEIGHTINGS):
            # Splines can mimic the line beside them, so they are shrunk and it takes the trend.
            ridge = is_spline * max((typical / spread) ** 2, 1e-8)
            covariance, weights = _solve(design, target, trust, ridge, tools)
            residual = target - weights @ design
            typical = _typical(residual)
            trust = _trust(residual, max(typical, exact))
        variance = max(trust @ residual**2 / max(len(target) - len(design), 1), exact**2)
        # Without noise, the slightest misfit of a curve would be overwhelming evidence for some other edge.
        variance = max(variance, len(target) * (_NEGLIGIBLE * spread) ** 2)
        residuals[rounds], trusts[rounds] = np.where(np.abs(residual) > exact, residual, 0), trust

        curves, evidence, start = {}, {}, 0
        for source, form in forms.items():
            own = slice(start, start := start + len(form))
            curves[source] = Curve(form, weights[own])
            evidence[source] = float(weights[own] @ np.linalg.solve(covariance[own, own], weights[own]) / variance)
        return NodeFit(curves, residuals, trusts, evidence)

    @cached_property
    def _intercepts(self) -> Float[np.ndarray, "groups rounds"]:
        return (np.unique(self.groups)[:, None] == self.groups).astype(float)

    @cached_property
    def _signals(self) -> Float[np.ndarray, "nodes rounds"]:
        return filled(self.table.z - means(self.table.z), 0.0).T

    @cached_property
    def _driven(self) -> Float[np.ndarray, "nodes rounds"]:
        """The part of each `y` that the signals explain. Only clear effects count, or noise would leak in."""
        centres, driven = means(self.table.y), []
        for node, y in enumerate((self.table.y - centres).T):
            seen = np.isfinite(y)
            signals = self._signals[:, seen]
            clear = (signals @ y[seen]) ** 2 > 9 * (signals**2 @ y[seen] ** 2)
            clear[node] = True
            driven.append(centres[node] + np.linalg.lstsq(signals[clear].T, y[seen])[0] @ self._signals[clear])
        return np.array(driven)

    def _tools(
        self, node: int, forms: Mapping[int, Form], rounds: Bool[np.ndarray, " rounds"]
    ) -> Float[np.ndarray, "instruments used"]:
        nodes = self.table.n_nodes
        tools = [
            features(form, (self._driven if source < nodes else self.table.sources)[source, rounds])
            for source, form in forms.items()
        ]
        signals = self._signals[[node, *(source for source in forms if source < nodes)]]
        return np.vstack([*tools, signals[:, rounds], self._intercepts[:, rounds]])


def _typical(values: Column) -> float:
    """A size that a few outliers do not move, and that is not zero when most values are."""
    sizes, count = np.abs(values), np.count_nonzero(values != 0)
    place = len(sizes) - count + 3 * count // 4
    return float(np.partition(sizes, place)[place]) if count else 0.0


def _trust(residual: Column, typical: float) -> Column:
    return 1 / (1 + (residual / (_OUTLIER * typical)) ** 2)


def _solve(
    design: Float[np.ndarray, "terms used"],
    target: Column,
    trust: Column,
    ridge: Float[np.ndarray, " terms"],
    tools: Float[np.ndarray, "instruments used"] | None,
) -> tuple[Float[np.ndarray, "terms terms"], Float[np.ndarray, " terms"]]:
    """The weights, after their covariance for residuals of unit variance."""
    weighted = design * trust
    gram, moment = weighted @ design.T, weighted @ target
    if tools is not None:
        weighted = tools * trust
        cross = weighted @ design.T
        first_stage = _inverse(weighted @ tools.T) @ cross
        share = _FULLER / len(target)
        gram, moment = cross.T @ first_stage + share * gram, first_stage.T @ (weighted @ target) + share * moment
    covariance = _inverse(gram + np.diag(ridge))
    return covariance, covariance @ moment


def _inverse(gram: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size size"]:
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    scale = np.outer(sizes, sizes)
    return np.linalg.inv(gram / scale + 1e-10 * np.eye(len(gram))) / scale
