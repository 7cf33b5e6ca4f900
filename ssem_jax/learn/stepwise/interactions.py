"""Whether a node's inputs add up, and if not, how they combine. The search starts only where a residual asks for it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri

from ssem_jax.learn.stepwise.curves import LINE, Curve, is_stepped
from ssem_jax.learn.stepwise.forms import MOST_BLUR, best_form
from ssem_jax.learn.stepwise.joints import CurveOfSum, Maximum, Pool, Product
from ssem_jax.learn.stepwise.parents import ParentSearch
from ssem_jax.learn.stepwise.regression import OUTLIER, NodeFit, inverse, typical_size
from ssem_jax.learn.stepwise.table import Column, quantiles

Pair = tuple[int, int]

_MOST_JOINTS = 4
_ENOUGH_ROUNDS = 2000  # a search takes about so many, or as many more as it needs for the score below
_ENOUGH_SCORE = 100.0
_HINT = 0.001  # the chance that a pair of parents which add up is searched all the same


class _Suspect(NamedTuple):
    pair: Pair
    score: float  # a chi-square


def with_interactions(search: ParentSearch, node: int, fit: NodeFit, allowed: Int[np.ndarray, " some"]) -> NodeFit:
    """Add joints one at a time, for as long as the residual shows an interaction and one of them explains it."""
    for _ in range(_MOST_JOINTS):
        tried = (_joined(search, node, fit, suspect) for suspect in _suspects(search, node, fit, allowed))
        better = next(filter(None, tried), None)
        if better is None:
            break
        # Some edges only stood in for the joint, and others were hidden by it.
        fit = search.polish(node, search.extend(node, better, allowed))
    return fit


def _joined(search: ParentSearch, node: int, fit: NodeFit, suspect: _Suspect) -> NodeFit | None:
    """The search is costly, so it takes no more rounds than it needs."""
    spare = min(np.count_nonzero(np.isfinite(fit.residual)) / _ENOUGH_ROUNDS, suspect.score / _ENOUGH_SCORE)
    best = _Joiner(search.thinned(round(spare)), node, fit, suspect.pair).best()
    return best and search.regression.fit(node, best.forms, best.joints)


def _suspects(search: ParentSearch, node: int, fit: NodeFit, allowed: Int[np.ndarray, " some"]) -> Iterator[_Suspect]:
    """The pair of parents that most seems to interact, and the pair of any nodes."""
    if suspect := _interacting_parents(search, fit):
        yield suspect
    if set(allowed.tolist()) - set(fit.curves):
        pair, score = search.screen.best_pair(fit.tamed, allowed.tolist())
        *others, last = dict.fromkeys([*fit.curves, *pair])
        is_clear = score > chdtri(1, 2 * search.level / len(allowed))
        if is_clear and not {*pair} <= {*fit.curves} and search.has_room(node, others, last):
            yield _Suspect(pair, score)


def _interacting_parents(search: ParentSearch, fit: NodeFit) -> _Suspect | None:
    pairs = list(combinations((source for source in fit.curves if source < search.nodes), 2))
    if not pairs or fit.deviation == 0:
        return None
    kinks, smooth = _interaction_scores(search, fit, pairs)
    # A smooth joint must gain `MOST_BLUR`. A probe is no exact fit of it, so it need only show a part of that.
    is_large = smooth > MOST_BLUR / 3 * np.count_nonzero(np.isfinite(fit.residual))
    scores = np.maximum(kinks, smooth) * (is_large | (kinks > smooth))
    return _Suspect(pairs[scores.argmax()], scores.max()) if scores.max() > chdtri(1, _HINT / len(pairs)) else None


def _interaction_scores(search: ParentSearch, fit: NodeFit, pairs: list[Pair]) -> Float[np.ndarray, "2 pairs"]:
    """Score tests of a kink where one overtakes the other, and of their product or an S-curve of their sum."""
    rounds = np.isfinite(fit.residual)
    sources = search.regression.table.sources
    raw = {source: sources[source][rounds] for pair in pairs for source in pair}
    standard = {source: _standardised(u) for source, u in raw.items()}
    design = search.regression.centred_design(fit.forms, rounds, fit.joints)
    weighted = design * fit.trust[rounds]
    projector = inverse(weighted @ design.T) @ weighted
    residual = (fit.residual * fit.trust)[rounds]
    scores = []
    for a, b in pairs:
        total = _standardised(fit.curves[a](raw[a]) + fit.curves[b](raw[b]))
        kinks = np.abs([standard[a] - standard[b], raw[a] - raw[b]])
        probes = np.array([*kinks, standard[a] * standard[b], total * total * total])
        novel = probes - probes @ projector.T @ design
        sizes = np.vecdot(novel, novel)
        is_new = sizes > 1e-10 * np.vecdot(probes, probes)
        # Not the sandwich's variance, which a strong interaction inflates until a short log cannot show it.
        scores.append(is_new * (novel @ residual) ** 2 / np.maximum(sizes * np.mean(residual**2), 1e-300))
    return np.reshape(scores, (-1, 2, 2)).max(2).T


def _standardised(u: Column) -> Column:
    low, high = quantiles(np.sort(u), [0.01, 0.99])
    held = np.clip(u, low, high) if high > low else u
    return (held - held.mean()) / (held.std() or 1)


class _Joiner:
    """The ways in which one pair might interact, compared on the same rounds by a BIC that holds outliers back."""

    def __init__(self, search: ParentSearch, node: int, fit: NodeFit, pair: Pair) -> None:
        self.search = search
        self.regression = search.regression
        self.node = node
        self.pair = pair
        new = {source: (LINE,) for source in pair if source not in fit.curves}
        self.plain = self.regression.fit(node, fit.forms | new, fit.joints)
        self.rounds = np.isfinite(self.plain.residual)
        self.outlier = OUTLIER * typical_size(self.plain.residual[self.rounds])
        sources = self.regression.table.sources
        self.values = {source: sources[source][self.rounds] for source in self.plain.curves if source < search.nodes}

    def best(self) -> NodeFit | None:
        if not self.outlier or not all(np.ptp(self.values[source]) for source in self.pair):
            return None
        options = [fit for fit in (*self._products(), *self._pools()) if self._keeps_signs(fit)]
        return min((fit for fit in options if self._is_clear(fit, self.plain)), key=self._criterion, default=None)

    def _losses(self, fit: NodeFit) -> Column:
        return np.log1p((fit.residual[self.rounds] / self.outlier) ** 2)

    def _criterion(self, fit: NodeFit) -> float:
        losses = self._losses(fit)
        pool = fit.pool
        size = len(fit.parameters) + isinstance(pool, CurveOfSum)
        return float(len(losses) * np.log(losses.mean() + 1e-12) + size * np.log(len(losses)))

    def _is_clear(self, fit: NodeFit, rival: NodeFit) -> bool:
        """It must win by as much as an edge must, and in many rounds."""
        before = self._losses(rival)
        gain = before - self._losses(fit)
        margin = self._criterion(rival) - self._criterion(fit) + np.log(len(gain))
        is_spread = gain.sum() > 2 * np.linalg.norm(gain - gain.mean())
        # Noise on the parents blurs a sum of curves into a faint smooth interaction, but gives it no kink.
        is_sharp = isinstance(fit.joints[-1], Maximum) or gain.sum() > MOST_BLUR * before.sum()
        return bool(margin > chdtri(1, self.search.level) and is_spread and is_sharp)

    def _keeps_signs(self, fit: NodeFit) -> bool:
        signs = self.search.known.sign[self.node]
        for joint in fit.joints:
            for source in filter(signs.__getitem__, joint.sources):
                u = self.values[source]
                raised = self.values | {source: u + 0.01 * u.std()}
                rise = fit.passed_on(source, raised) - fit.passed_on(source, self.values)
                if (signs[source] * rise < -1e-9 * np.abs(rise).max()).mean() > 0.05:
                    return False
        return True

    def _fitted(self, joint: Pool) -> NodeFit:
        """With it in place of the node's pool, and of the edges from its parents."""
        forms = {source: form for source, form in self.plain.forms.items() if source not in joint.sources}
        products = (each for each in self.plain.joints if isinstance(each, Product))
        return self.regression.fit(self.node, forms, (*products, joint))

    def _tidied(self, fit: NodeFit) -> NodeFit:
        """Edges may have bent to mimic the joint."""
        return self.search.reshaped(self.node, fit, list(fit.added))

    def _centres(self, sources: Sequence[int]) -> Float[np.ndarray, " parents"]:
        return np.array([self.values[source].mean() for source in sources])

    def _products(self) -> Iterator[NodeFit]:
        """The pair's, and those of other parents while that pays, or a curve of the sum would beat each one alone."""
        fit = self.plain
        pair: Pair | None = self.pair
        while pair and all({*joint.sources} != {*pair} for joint in fit.joints if isinstance(joint, Product)):
            joints = (*fit.joints, Product(pair, self._centres(pair)))
            wider = self._tidied(self.regression.fit(self.node, fit.forms, joints))
            if fit is not self.plain and not self._is_clear(wider, fit):
                return
            fit = wider
            yield fit
            suspect = _interacting_parents(self.search, fit)
            pair = suspect.pair if suspect else None

    def _pools(self) -> Iterator[NodeFit]:
        """A pool starts from the pair, or is the one that the node has, and takes in parents while that pays."""
        forms = self.plain.forms
        free = [source for source in self.values if source in forms and not is_stepped(forms[source])]
        starts = [[self.plain]]
        if self.plain.pool is None:
            starts = [[*self._first_maxima()], [*self._first_sums()]] if {*self.pair} <= {*free} else []
        for fits in filter(None, starts):
            fit = min(fits, key=self._criterion)
            while (pool := fit.pool) is not None and (others := [each for each in free if each not in pool.sources]):
                pairs = [(member, other) for member in pool.sources for other in others]
                _, likeliest = pairs[_interaction_scores(self.search, fit, pairs).max(0).argmax()]
                best = min([fit, *self._wider(pool, likeliest)], key=self._criterion)
                if best is fit:
                    break
                fit = best
            if fit is not self.plain:
                yield self._tidied(fit)

    def _trend(self, source: int) -> float:
        """The slope of the parent's edge, over its data."""
        u = self.values[source]
        centred = u - u.mean()
        return float(centred @ self.plain.curves[source](u) / max(centred @ centred, 1e-300))

    def _first_maxima(self) -> Iterator[NodeFit]:
        """Two guesses at who wins: the larger parent, and the one that is further above its mean."""
        slopes = np.array([np.copysign(1 / self.values[source].std(), self._trend(source)) for source in self.pair])
        offsets = -slopes * self._centres(self.pair)
        guesses = [(np.ones(2), np.zeros(2)), (slopes, offsets - offsets[0])]
        for guess in guesses:
            yield from self._maxima(Maximum(self.pair, *guess, self._sign_of_kink(Maximum(self.pair, *guess))))

    def _sign_of_kink(self, guess: Maximum) -> int:
        """Where its lines lie far apart, a maximum is above what edges can fit, and a minimum below."""
        first, second = guess.lines(self.values)
        return 1 if np.abs(first - second) @ self.plain.tamed[self.rounds] >= 0 else -1

    def _maxima(self, start: Maximum) -> Iterator[NodeFit]:
        """With offsets, and without. Each parent must win at times, or its line is anyone's guess."""
        fits = [self._fitted(start)]
        for guess in (start, fits[0].pool):
            assert isinstance(guess, Maximum)
            fits.append(self._fitted(replace(guess, offsets=None)))
        for fit in fits:
            assert isinstance(fit.pool, Maximum)
            wins = np.bincount(fit.pool.winners(self.values), minlength=len(start.sources))
            if wins.min() > 2:
                yield fit

    def _first_sums(self) -> Iterator[NodeFit]:
        """The edges' own slopes, or both signs where a curve that turns has hidden them."""
        sizes = np.array([1 / self.values[source].std() for source in self.pair])
        trends = np.array([self._trend(source) for source in self.pair])
        guesses = [trends] if trends.all() else []
        guesses += [self.outlier * sizes * [1, sign] for sign in (1, -1)]
        shaped = [fit for slopes in guesses if (fit := self._curve_of(self.pair, slopes))]
        if shaped:
            yield self._settled(min(shaped, key=self._criterion))

    def _curve_of(self, sources: tuple[int, ...], slopes: Float[np.ndarray, " parents"]) -> NodeFit | None:
        """The best curve of this sum, unless that is a line."""
        straight = CurveOfSum(sources, slopes, self._centres(sources), Curve((LINE,), np.ones(1)))
        forms = {source: form for source, form in self.plain.forms.items() if source not in sources}
        products = [joint for joint in self.plain.joints if isinstance(joint, Product)]
        others = self.regression.design(forms, self.rounds, products)
        target = self.regression.target(self.node)[self.rounds]
        form = best_form("flexible", straight.total(self.values), target, others, self.plain.trust[self.rounds])
        if form == (LINE,) or is_stepped(form):
            return None
        # With no weights yet, the first step fits the curve and leaves the slopes.
        return self._fitted(replace(straight, curve=Curve(form, np.zeros(len(form)))))

    def _settled(self, fit: NodeFit) -> NodeFit:
        """Better slopes may call for another curve."""
        assert fit.pool is not None
        again = self._curve_of(fit.pool.sources, fit.pool.slopes)
        return again if again is not None and self._criterion(again) < self._criterion(fit) else fit

    def _wider(self, pool: Pool, source: int) -> Iterator[NodeFit]:
        sources = (*pool.sources, source)
        trend = self._trend(source)
        if isinstance(pool, CurveOfSum):
            total = pool.total(self.values)
            rise = np.cov(total, pool(self.values))[0, 1] / total.var()
            if rise and (fit := self._curve_of(sources, np.append(pool.slopes, trend / rise))):
                yield self._settled(fit)
            return
        offsets = pool.levels - pool.levels[0]
        alike = Maximum(sources, np.append(pool.slopes, pool.slopes.mean()), np.append(offsets, 0), pool.sign)
        yield from self._maxima(alike)
        # Or a line of the pool's own spread, placed so that it wins in a fifth of the rounds.
        best = pool(self.values) - pool.levels[0]
        slope = np.copysign(best.std() / (self.values[source].std() or 1), trend)
        offset = np.quantile(best - slope * self.values[source], 0.2 if pool.sign > 0 else 0.8)
        yield from self._maxima(Maximum(sources, np.append(pool.slopes, slope), np.append(offsets, offset), pool.sign))
