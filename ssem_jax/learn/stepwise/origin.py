"""What an edge does between zero and its data, where a log shows nothing and a choice often takes it."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ssem_jax.learn.stepwise.curves import Curve, Term, is_stepped
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.learn.stepwise.table import Column, nearest_to_zero

_EDGE_ERROR = 0.2  # of a node's residuals: an edge's likely error, one deviation of the parent beyond the data
_FEWEST_WITNESSES = 2  # one node may lack an offset by definition, as a trip's first stop does
_GRID = np.linspace(0, 1, 17)
_BEND_STEPS = np.diff((_GRID - 1) ** 3)


def anchored(network: Network) -> Network:
    """The same fit over the data, with its edges bent near zero to take up intercepts that are not real offsets.

    Where a parent never comes near zero, an intercept may be an offset, or the error of extending the edge to zero.
    Nodes without such a parent show how large offsets are in this log. Each other intercept is shared between an
    offset and the edges, in proportion to their variances.
    """
    table = network.table
    offsets = network.usual_intercepts
    # A derived node's intercept is its own signal, and a joint has no single edge to bend.
    nodes = [node for node, fit in enumerate(network.fits) if fit.adds_up and not table.derived[node]]
    if network.recipe.family != "flexible" or len(nodes) < _FEWEST_WITNESSES:
        return network
    gap = cache(lambda source: _gap(table.sources[source]))
    # An unseen curvature makes an edge's error grow as the distance squared.
    variances = {
        node: {
            source: (_EDGE_ERROR * network.fits[node].deviation * gap(source).deviations ** 2) ** 2
            for source, curve in network.fits[node].added.items()
            if not is_stepped(curve.form)
        }
        for node in nodes
    }
    witnesses = [node for node in nodes if not any(variances[node].values())]
    if len(witnesses) < _FEWEST_WITNESSES:
        return network
    usual = np.mean(offsets[witnesses] ** 2)
    fits = list(network.fits)
    intercepts = network.intercepts.copy()
    for node in set(nodes) - set(witnesses):
        curves = dict(fits[node].added)
        variance = usual + sum(variances[node].values())
        for source in filter(variances[node].get, variances[node]):
            share = offsets[node] * variances[node][source] / variance
            curves[source], taken = _bent(curves[source], gap(source).end, share)
            intercepts[:, node] -= taken
        fits[node] = replace(fits[node], added=curves)
    return replace(network, fits=fits, intercepts=intercepts)


class _Gap(NamedTuple):
    """From zero to the bulk of a parent's values."""

    end: float
    deviations: float


def _gap(u: Column) -> _Gap:
    u = u[np.isfinite(u)]
    end = nearest_to_zero(u)
    return _Gap(end, end / float(u.std()) if end and np.ptp(u) else 0.0)


def _bent(curve: Curve, end: float, rise: float) -> tuple[Curve, float]:
    """The curve raised by up to `rise` from `end` on, and by how much. One that only rises, or falls, still does."""
    bend = Term("cubic", end, abs(end), min(end, 0), max(end, 0))
    level_at = -np.diff(curve(end * _GRID)) / _BEND_STEPS  # the rise that would flatten each step
    if (level_at * rise >= 0).all():
        rise = float(np.copysign(min(abs(rise), np.abs(level_at).min()), rise))
    return Curve((*curve.form, bend), np.append(curve.weights, rise * np.sign(end))), rise
