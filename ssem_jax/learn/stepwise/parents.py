"""Which edges come into a node: add the clearest, reshape all of them, and drop those that are no longer needed."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Int
from scipy.special import chdtri

from ssem_jax.learn.stepwise.curves import LINE, Form
from ssem_jax.learn.stepwise.forms import Family, best_form
from ssem_jax.learn.stepwise.known import Known
from ssem_jax.learn.stepwise.regression import NodeFit, Regression
from ssem_jax.learn.stepwise.screen import Screen

FEWEST_SHARED_ROUNDS = 15
_FALSE_ALARM = 0.005  # the chance of any edge at all in a log that has none
_MOST_EDGES = 12
_MOST_TRIALS = 20
_ROUNDS_PER_PARENT = 15


class ParentSearch:
    def __init__(self, regression: Regression, known: Known, family: Family) -> None:
        self.regression = regression
        self.known = known
        self.family = family
        table = regression.table
        self.nodes = table.n_nodes
        probes = table.sources
        if regression.instruments:  # a node is a cause if its own signal shows in the residual
            probes = np.vstack([table.z.T, probes[self.nodes :]])
        self.screen = Screen(probes)
        self._thinned: dict[int, ParentSearch] = {}
        self._straight: dict[tuple[int, ...], NodeFit] = {}
        self._forms: dict[tuple[object, ...], Form] = {}
        self._shaped: dict[tuple[int, ...], NodeFit] = {}
        self.level = _FALSE_ALARM / max(known.allowed.sum(), self.nodes)
        # A signal shows more faintly than its node does, so it only nominates, and the fit decides.
        self.least_surprise = -np.log(20 * self.level if regression.instruments else self.level)

    def thinned(self, step: int) -> "ParentSearch":
        """The same search on every so many rounds."""
        if step > 1 and step not in self._thinned:
            rounds = np.arange(0, len(self.regression.table), step)
            regression = replace(
                self.regression, table=self.regression.table[rounds], groups=self.regression.groups[rounds]
            )
            self._thinned[step] = ParentSearch(regression, self.known, self.family)
        return self._thinned.get(step, self)

    def start(self, node: int) -> NodeFit:
        """The fit with the required edges, as far as there are rounds that show them together."""
        parents: list[int] = []
        recorded = self.regression.table.recorded.sum(1)
        required = np.flatnonzero(self.known.required[node]).tolist()
        for source in sorted(required, key=lambda source: -recorded[source]):
            # One that is seldom recorded must not leave too few rounds for all the others.
            left = self.regression.rounds(node, [*parents, source]).sum()
            is_cheap = left >= min(recorded[node] / 2, _ROUNDS_PER_PARENT * (len(parents) + 1))
            if is_cheap and self.has_room(node, parents, source):
                parents.append(source)
        return self.shaped(node, sorted(parents))

    def straight(self, node: int, parents: Iterable[int]) -> NodeFit:
        if (family := (node, *parents)) not in self._straight:  # the tests of neighbouring edges share fits
            self._straight[family] = self.regression.fit(node, dict.fromkeys(family[1:], (LINE,)))
        return self._straight[family]

    def shaped(self, node: int, parents: Iterable[int]) -> NodeFit:
        if (family := (node, *parents)) not in self._shaped:
            self._shaped[family] = self.reshaped(node, self.straight(node, family[1:]), list(family[1:]))
        return self._shaped[family]

    def extend(self, node: int, fit: NodeFit, candidates: Int[np.ndarray, " some"]) -> NodeFit:
        untried = [source for source in candidates.tolist() if source not in fit.curves]
        for _ in range(_MOST_TRIALS):
            if not untried or len(fit.curves) >= _MOST_EDGES + self.known.required[node].sum():
                break
            surprise = self.screen.surprise(fit.tamed[None], untried)[:, 0]
            if surprise.max() < self.least_surprise:
                break
            source = untried.pop(int(surprise.argmax()))
            if self.has_room(node, fit.curves, source):
                fit = self._with(node, fit, source)
        return fit

    def polish(self, node: int, fit: NodeFit) -> NodeFit:
        """Shape each edge once more beside all the others, and hold the signed ones to their sign."""
        if len(fit.curves) > 1:
            fit = self._pruned(node, self.reshaped(node, fit, list(fit.added)))
        while wrong := [source for source in fit.added if self._breaks_sign(node, fit, source)]:
            forms = fit.forms
            joints = fit.joints
            if forms.pop(wrong[0]) != (LINE,):
                forms[wrong[0]] = (LINE,)
            else:
                joints = tuple(joint for joint in joints if wrong[0] not in joint.sources)
            fit = self.regression.fit(node, forms, joints)
        return fit

    def reshaped(self, node: int, fit: NodeFit, sources: list[int]) -> NodeFit:
        forms = fit.forms
        rounds = np.isfinite(fit.residual)
        if np.count_nonzero(rounds) < FEWEST_SHARED_ROUNDS:
            return fit
        target = self.regression.target(node, fit.joints)[rounds]
        for source in (source for source in sources if source < 2 * self.nodes):  # lags stay straight
            state = node, source, fit.joints, frozenset(forms.items())
            if state not in self._forms:
                others = {other: form for other, form in forms.items() if other != source}
                design = self.regression.design(others, rounds, fit.joints)
                u = self.regression.table.sources[source][rounds]
                self._forms[state] = best_form(self.family, u, target, design, fit.trust[rounds])
            forms[source] = self._forms[state]
        return fit if forms == fit.forms else self.regression.fit(node, forms, fit.joints)

    def _with(self, node: int, fit: NodeFit, source: int) -> NodeFit:
        wider = self.reshaped(node, self.regression.fit(node, {**fit.forms, source: (LINE,)}, fit.joints), [source])
        if self._need(node, wider, source) < 1:
            return fit
        return self._pruned(node, self.reshaped(node, wider, list(fit.added)))

    def _pruned(self, node: int, fit: NodeFit) -> NodeFit:
        while alone := [source for source in fit.added if not fit.joints_of(source)]:
            weakest = min(alone, key=lambda source: self._need(node, fit, source))
            if self._need(node, fit, weakest) >= 1:
                break
            forms = {source: form for source, form in fit.forms.items() if source != weakest}
            fit = self.regression.fit(node, forms, fit.joints)
        return fit

    def _need(self, node: int, fit: NodeFit, source: int) -> float:
        """An edge's evidence, as a multiple of what it takes to stay."""
        if source < self.nodes and self.known.required[node, source]:
            return np.inf
        return fit.evidence[source] / chdtri(len(fit.curves[source].form), self.level)

    def has_room(self, node: int, parents: Collection[int], source: int) -> bool:
        rounds = self.regression.rounds(node, [*parents, source])
        enough = rounds.sum() >= FEWEST_SHARED_ROUNDS + 3 * len(parents)
        return bool(enough and np.ptp(self.regression.table.sources[source, rounds]) > 0)

    def _breaks_sign(self, node: int, fit: NodeFit, source: int) -> bool:
        if source >= self.nodes or not self.known.sign[node, source]:
            return False
        u = self.regression.table.sources[source]
        steps = np.diff(fit.added[source](np.linspace(min(np.nanmin(u), 0), max(np.nanmax(u), 0), 200)))
        return bool((self.known.sign[node, source] * steps < 0).any())
