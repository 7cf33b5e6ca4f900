"""What an edge does between zero and its data, where a log shows nothing and a choice often takes it."""

from dataclasses import replace

import numpy as np

from ssem_jax.learn.stepwise.curves import Curve, Term, is_stepped
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.learn.stepwise.table import Column, nearest_to_zero

_EDGE_ERROR = 0.2  # of a node's residuals: an edge's likely error, one deviation of the parent beyond the data
_FEWEST_WITNESSES = 2  # one node may lack an offset by definition, as a trip's first stop does


def anchored(network: Network) -> Network:
    """The same fit over the data, with its edges bent near zero to take up intercepts that are not real offsets.

    Where a parent never comes near zero, an intercept may be an offset, or the error of extending the edge to zero.
    Nodes without such a parent show how large offsets are in this log. Each other intercept is shared between an
    offset and the edges, in proportion to their variances.
    """
    table, offsets = network.table, network.usual_intercepts
    # A derived node's intercept is its own signal, and a joint has no single edge to bend.
    nodes = [node for node, fit in enumerate(network.fits) if fit.adds_up and not table.derived[node]]
    variances = {
        node: {
            source: _variance_at_zero(table.sources[source], network.fits[node].deviation)
            for source, curve in network.fits[node].added.items()
            if not is_stepped(curve.form)
        }
        for node in nodes
    }
    witnesses = [node for node in nodes if not any(variances[node].values())]
    if network.recipe.family != "flexible" or len(witnesses) < _FEWEST_WITNESSES:
        return network
    usual, fits, intercepts = np.mean(offsets[witnesses] ** 2), list(network.fits), network.intercepts.copy()
    for node in nodes:
        curves, variance = dict(fits[node].added), usual + sum(variances[node].values())
        for source in filter(variances[node].get, variances[node]):
            share = offsets[node] * variances[node][source] / variance
            curves[source], taken = _bent(curves[source], nearest_to_zero(table.sources[source]), share)
            intercepts[:, node] -= taken
        fits[node] = replace(fits[node], added=curves)
    return replace(network, fits=fits, intercepts=intercepts)


def _variance_at_zero(u: Column, deviation: float) -> float:
    """The variance of an edge's error at zero. An unseen curvature makes the error grow as the distance squared."""
    u = u[np.isfinite(u)]
    if not len(u) or np.ptp(u) == 0:
        return 0.0
    return float(_EDGE_ERROR * deviation * (nearest_to_zero(u) / u.std()) ** 2) ** 2


def _bent(curve: Curve, end: float, rise: float) -> tuple[Curve, float]:
    """The curve raised by up to `rise` from `end` on, and by how much. One that only rises, or falls, still does."""
    bend, grid = Term("cubic", end, abs(end), min(end, 0), max(end, 0)), np.linspace(0, end, 17)
    level_at = -np.diff(curve(grid)) / np.abs(np.diff(bend(grid)))  # the rise that would flatten each step
    if (level_at * rise >= 0).all():
        rise = float(np.copysign(min(abs(rise), np.abs(level_at).min()), rise))
    return Curve((*curve.form, bend), np.append(curve.weights, rise * np.sign(end))), rise
