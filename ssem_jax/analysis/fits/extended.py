"""A baseline's edges, carried past its data. A fault often takes a parent there, where only the new rounds can tell."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from ssem_jax.analysis.fits.graph_rounds import GraphRounds, Rows, without_gaps
from ssem_jax.analysis.fits.protocol import EdgeDoubt
from ssem_jax.analysis.wandering import Wandering
from ssem_jax.learn.stepwise.curves import Curve, Term
from ssem_jax.learn.stepwise.known import Pairs
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.learn.stepwise.table import Column, Table, means

Excess = Float[np.ndarray, "rounds parents"]
Slopes = Float[np.ndarray, " parents"]
Matrix = Float[np.ndarray, "nodes sources"]

_BULK = (0.02, 0.98)
_CLEAR = 3.0  # standard errors
_STEPS = 20
_DRAWS = 100


@dataclass(frozen=True, eq=False)
class Extended:
    """Each edge is its fitted curve over the bulk of its source's baseline, and a line outside."""

    network: Network
    low: Float[np.ndarray, " sources"]
    high: Float[np.ndarray, " sources"]
    is_clear: Pairs  # the baseline itself shows the edge
    error_within: Matrix  # of the slopes
    error_beyond: Matrix

    def excess(self, y: Rows) -> Rows:
        return y - np.clip(y, self.low[:, None], self.high[:, None])

    def doubt(self, before: GraphRounds, now: GraphRounds) -> EdgeDoubt:
        """The change between the logs' means is a linear system, whose slopes are drawn anew."""
        beyond = self.excess(now.whole) - self.excess(before.whole).mean(1, keepdims=True)
        within = now.whole - before.whole.mean(1, keepdims=True) - beyond
        moved = within.mean(1) + beyond.mean(1)
        outside = np.clip(np.divide(beyond.mean(1), moved, out=np.zeros_like(moved), where=moved != 0), 0, 1)
        errors = np.hypot((1 - outside) * self.error_within, outside * self.error_beyond)
        slopes = _secants(self.network, now.whole, before.whole)
        derived = self.network.table.derived
        own = (means(now.own) - means(before.own)) * np.isfinite(now.own).mean(0) * np.isfinite(before.own).any(0)

        def effects(change: Matrix) -> Float[np.ndarray, " nodes"]:
            influence = np.linalg.solve((1 + 1e-9) * np.eye(len(own)) - (slopes + change).T, now.weights)
            return influence * (own - derived * (change @ moved))

        def error_of_effects(errors: Matrix) -> Float[np.ndarray, " nodes"]:
            rng = np.random.default_rng(0)
            draws = (errors * rng.normal(size=errors.shape) for _ in range(_DRAWS if errors.any() else 1))
            return np.std(list(map(effects, draws)), axis=0)

        by_round = self.error_within**2 @ within**2 + self.error_beyond**2 @ beyond**2
        # In a parent's gaps, what arose there passes for its child's own. The baseline shows as many as it has.
        new_gaps = np.maximum(np.isnan(now.y).mean(0) - np.isnan(before.y).mean(0), 0)
        unseen = (slopes * new_gaps) ** 2 @ means((before.y - means(before.y)) ** 2)
        return EdgeDoubt(
            own_change=derived * np.sqrt(errors**2 @ moved**2 + unseen),
            by_round=derived * np.sqrt(by_round.T + unseen),
            effect=error_of_effects(errors),
            along_clear_edges=error_of_effects(errors * self.is_clear),
        )


def extended(network: Network, baseline: Table, now: Table, categories: list[int]) -> Extended:
    """A slope beyond starts as the edge's own, if that is clear. Maxima and products go on, with a line beside them."""
    is_seen = np.isfinite(baseline.y).any(0)
    recorded = np.where(is_seen, baseline.y, 0)
    low, high = np.nanquantile(recorded, _BULK, axis=0)
    low[categories] = np.nanmin(recorded[:, categories], 0)
    high[categories] = np.nanmax(recorded[:, categories], 0)
    slopes, error = np.zeros((2, len(low), len(low)))
    persistence = _persistence(network)
    for (source, node), curve in network.edges.items():
        evidence = network.fits[node].evidence[source] / persistence[node, source]
        rise = np.diff(curve(np.array([low[source], high[source]]))).item()
        slopes[node, source] = rise / ((high - low)[source] or np.inf)
        error[node, source] = abs(slopes[node, source]) / max(evidence, 1e-12) ** 0.5
    is_clear = np.abs(slopes) > _CLEAR * error
    is_added = [[source in fit.added for source in range(len(low))] for fit in network.fits]
    beyond = slopes * is_clear * is_added
    first = Extended(_with_lines(network, low, high, beyond), low, high, is_clear, error, error.copy())
    before, y = (without_gaps(first.network, table, baseline) for table in (baseline, now))
    excess = first.excess(y)
    for node, fit in enumerate(first.network.fits):
        parents = np.flatnonzero(network.adjacency[node])
        gained = now.y[:, node] - now.z[:, node] - fit.incoming(y)
        normal = baseline.y[:, node] - baseline.z[:, node] - fit.incoming(before)
        seen = np.isfinite(gained)
        if not (len(parents) and seen.any() and np.isfinite(normal).any()):
            continue
        spread = np.nanvar(baseline.y[:, node] - baseline.z[:, node]) or 1.0
        noise = max(np.nanvar(normal), 1e-12 * spread)
        # The less the baseline's edges explain, the less they say of what lies beyond. Nodes share a unit.
        scale = np.maximum(np.abs(beyond[node, parents]), 1) * min(noise / spread, 1) ** 0.5
        worth = max(1 / persistence[node, parents].max(), 1 / seen.sum())
        beyond[node, parents], first.error_beyond[node, parents] = _slopes_beyond(
            excess[parents][:, seen].T, gained[seen] - np.nanmean(normal), beyond[node, parents], scale, noise, worth
        )
    return replace(first, network=_with_lines(network, low, high, beyond))


def _persistence(network: Network) -> Matrix:
    """How many rounds say as much about each edge's slope as one independent round would."""
    persistence = np.ones(network.adjacency.shape)
    centred = network.table.y - means(network.table.y)
    products = [centred[:, source] * network.fits[node].residual for node, source in np.argwhere(network.adjacency)]
    if products:
        persistence[network.adjacency] = Wandering.of([each[np.isfinite(each)] for each in products]).persistence
    return persistence


def _with_lines(network: Network, low: Slopes, high: Slopes, beyond: Matrix) -> Network:
    def held(curve: Curve, start: float, end: float) -> Curve:
        form = [
            term._replace(low=min(max(term.low, start), term.high), high=max(min(term.high, end), term.low))
            for term in curve.form
        ]
        return Curve(tuple(form), curve.weights)

    def lines(slope: float, start: float, end: float) -> Curve:
        return Curve((Term("linear", high=start), Term("linear", low=end)), np.full(2, slope))

    fits = [
        replace(
            fit,
            added={source: held(curve, low[source], high[source]) for source, curve in fit.added.items()},
            bends={source: lines(beyond[node, source], low[source], high[source]) for source in fit.curves},
        )
        for node, fit in enumerate(network.fits)
    ]
    return replace(network, fits=fits)


def _secants(network: Network, y: Rows, usual: Rows) -> Matrix:
    """Each edge's slope, from its source's values in `y` back by as much as they moved, and by a deviation at least."""
    slopes = np.zeros(network.adjacency.shape)
    moved = y.mean(1) - usual.mean(1)
    steps = np.copysign(np.maximum(np.abs(moved), usual.std(1)), moved)
    shifted = y.copy()
    for node, source in np.argwhere(network.adjacency & (steps != 0)):
        shifted[source] -= steps[source]
        incoming = network.fits[node].incoming
        slopes[node, source] = np.mean(incoming(y) - incoming(shifted)) / steps[source]
        shifted[source] = y[source]
    return slopes


def _slopes_beyond(
    excess: Excess, residual: Column, prior: Slopes, scale: Slopes, noise: float, worth: float
) -> tuple[Slopes, Slopes]:
    """Posterior means and deviations, from priors of the deviation `scale`. No slope changes its sign.

    The `residual` is under the `prior` slopes, and each of its rounds is `worth` so much of an independent one.
    """
    sign = np.where(prior < 0, -1, 1)
    is_free = np.ones(len(prior), bool)
    change, error = _posterior(excess, residual, scale, noise, worth)
    while (turned := sign * (prior + change) * is_free).min() < 0:
        is_free[turned.argmin()] = False
        change, _ = _posterior(excess, residual + excess @ (prior * ~is_free), scale * is_free, noise, worth)
    return (prior + change) * is_free, error


def _posterior(excess: Excess, residual: Column, scale: Slopes, noise: float, worth: float) -> tuple[Slopes, Slopes]:
    """The own signal may have changed too, by a constant and by round. EM finds how much, starting from all of it.

    Only their variation from round to round can prove a slope, so its error leaves the constant as free as at first.
    """
    rounds = len(residual)
    design = np.column_stack([excess * scale, np.ones(rounds)])

    def covariance_of(variance: float, level: float) -> Matrix:
        return np.linalg.inv(worth * design.T @ design / variance + np.diag([*np.ones(len(scale)), 1 / level]))

    variance = level = first = noise + np.mean(residual**2)
    for _ in range(_STEPS):
        covariance = covariance_of(variance, level)
        mean = worth * covariance @ design.T @ residual / variance
        left = residual - design @ mean
        variance = max(noise, (left @ left + np.sum(design @ covariance * design)) / rounds)
        level = max(noise, mean[-1] ** 2 + covariance[-1, -1])
    errors = np.sqrt(np.abs(np.diag(covariance_of(variance, max(level, first)))))
    return mean[:-1] * scale, errors[:-1] * scale
