"""Which edges come into a node: add the clearest, reshape all of them, and drop those that are no longer needed."""

from collections.abc import Collection, Iterable

import numpy as np
from jaxtyping import Int
from scipy.special import chdtri

from ssem_jax.learn.stepwise.curves import LINE
from ssem_jax.learn.stepwise.forms import Family, best_form
from ssem_jax.learn.stepwise.known import Known
from ssem_jax.learn.stepwise.regression import NodeFit, Regression
from ssem_jax.learn.stepwise.screen import Screen

FEWEST_SHARED_ROUNDS = 15
_FALSE_ALARM = 0.005  # the chance of any edge at all in a log that has none
_MOST_EDGES, _MOST_TRIALS = 12, 20
_ROUNDS_PER_PARENT = 15


class ParentSearch:
    def __init__(self, regression: Regression, known: Known, family: Family) -> None:
        self.regression, self.known, self.family = regression, known, family
        table = regression.table
        self.nodes = table.n_nodes
        probes = table.sources
        if regression.instruments:  # a node is a cause if its own signal shows in the residual
            probes = np.vstack([table.z.T, probes[self.nodes :]])
        self.screen = Screen(probes)
        self._shaped: dict[tuple[int, ...], NodeFit] = {}
        self.level = _FALSE_ALARM / max(known.allowed.sum(), self.nodes)
        # A signal shows more faintly than its node does, so it only nominates, and the fit decides.
        self.screen_level = 20 * self.level if regression.instruments else self.level

    def start(self, node: int) -> NodeFit:
        """The fit with the required edges, as far as there are rounds that show them together."""
        parents: list[int] = []
        recorded, required = self.regression.table.recorded.sum(1), np.flatnonzero(self.known.required[node]).tolist()
        for source in sorted(required, key=lambda source: -recorded[source]):
            # One that is seldom recorded must not leave too few rounds for all the others.
            left = self.regression.rounds(node, [*parents, source]).sum()
            is_cheap = left >= min(recorded[node] / 2, _ROUNDS_PER_PARENT * (len(parents) + 1))
            if is_cheap and self._has_room(node, parents, source):
                parents.append(source)
        return self.shaped(node, sorted(parents))

    def shaped(self, node: int, parents: Iterable[int]) -> NodeFit:
        if (family := (node, *parents)) not in self._shaped:  # the tests of neighbouring edges' directions share fits
            fit = self.regression.fit(node, dict.fromkeys(family[1:], (LINE,)))
            self._shaped[family] = self._reshaped(node, fit, list(fit.curves))
        return self._shaped[family]

    def extend(self, node: int, fit: NodeFit, candidates: Int[np.ndarray, " some"]) -> NodeFit:
        untried = [source for source in candidates.tolist() if source not in fit.curves]
        for _ in range(_MOST_TRIALS):
            if not untried or len(fit.curves) >= _MOST_EDGES + self.known.required[node].sum():
                break
            surprise = self.screen.surprise(fit.tamed, np.array(untried))
            if surprise.max() < -np.log(self.screen_level):
                break
            source = untried.pop(int(surprise.argmax()))
            if self._has_room(node, fit.curves, source):
                fit = self._with(node, fit, source)
        return fit

    def polish(self, node: int, fit: NodeFit) -> NodeFit:
        """Shape each edge once more beside all the others, and hold the signed ones to their sign."""
        if len(fit.curves) > 1:
            fit = self._pruned(node, self._reshaped(node, fit, list(fit.curves)))
        while wrong := [source for source in fit.curves if self._breaks_sign(node, fit, source)]:
            forms = fit.forms
            if forms.pop(wrong[0]) != (LINE,):
                forms[wrong[0]] = (LINE,)
            fit = self.regression.fit(node, forms)
        return fit

    def _with(self, node: int, fit: NodeFit, source: int) -> NodeFit:
        wider = self._reshaped(node, self.regression.fit(node, {**fit.forms, source: (LINE,)}), [source])
        if self._need(node, wider, source) < 1:
            return fit
        return self._pruned(node, self._reshaped(node, wider, list(fit.curves)))

    def _reshaped(self, node: int, fit: NodeFit, sources: list[int]) -> NodeFit:
        regression, forms = self.regression, fit.forms
        rounds = regression.rounds(node, forms)
        if rounds.sum() < FEWEST_SHARED_ROUNDS:
            return fit
        for source in (source for source in sources if source < 2 * self.nodes):  # lags stay straight
            others = regression.design({other: form for other, form in forms.items() if other != source}, rounds)
            u = regression.table.sources[source][rounds]
            forms[source] = best_form(self.family, u, regression.target(node)[rounds], others, fit.trust[rounds])
        return fit if forms == fit.forms else regression.fit(node, forms)

    def _pruned(self, node: int, fit: NodeFit) -> NodeFit:
        while fit.curves:
            weakest = min(fit.curves, key=lambda source: self._need(node, fit, source))
            if self._need(node, fit, weakest) >= 1:
                break
            fit = self.regression.fit(node, {source: form for source, form in fit.forms.items() if source != weakest})
        return fit

    def _need(self, node: int, fit: NodeFit, source: int) -> float:
        """An edge's evidence, as a multiple of what it takes to stay."""
        if source < self.nodes and self.known.required[node, source]:
            return np.inf
        return fit.evidence[source] / chdtri(len(fit.curves[source].form), self.level)

    def _has_room(self, node: int, parents: Collection[int], source: int) -> bool:
        rounds = self.regression.rounds(node, [*parents, source])
        enough = rounds.sum() >= FEWEST_SHARED_ROUNDS + 3 * len(parents)
        return bool(enough and np.ptp(self.regression.table.sources[source, rounds]) > 0)

    def _breaks_sign(self, node: int, fit: NodeFit, source: int) -> bool:
        if source >= self.nodes or not self.known.sign[node, source]:
            return False
        u = self.regression.table.sources[source]
        steps = np.diff(fit.curves[source](np.linspace(min(np.nanmin(u), 0), max(np.nanmax(u), 0), 200)))
        return bool((self.known.sign[node, source] * steps < 0).any())
