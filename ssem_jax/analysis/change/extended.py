"""A baseline's edges, carried past its data. A fault often takes a parent there, where only the new rounds can tell."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ssem_jax.learn.stepwise.curves import Curve
from ssem_jax.learn.stepwise.network import Network
from ssem_jax.learn.stepwise.table import Column

Excess = Float[np.ndarray, "rounds parents"]
Slopes = Float[np.ndarray, " parents"]

_BULK = (0.02, 0.98)
_CLEAR = 9.0  # the Wald statistic of three standard errors
_STEPS = 20


@dataclass(frozen=True, eq=False)
class Edge:
    """The fitted curve from `low` to `high`, and a line of the slope `beyond` outside."""

    curve: Curve
    low: float
    high: float
    slope: float  # from low to high
    slope_error: float
    beyond: float
    beyond_error: float = 0.0

    @staticmethod
    def of(network: Network, source: int, target: int, recorded: Column) -> "Edge":
        curve, evidence = network.fits[target].curves[source], network.fits[target].evidence[source]
        ends = np.nanquantile(recorded, _BULK)
        slope = float(np.diff(curve(ends))[0] / np.ptp(ends)) if np.ptp(ends) else 0.0
        low, high = ends.tolist()
        return Edge(curve, low, high, slope, abs(slope) / max(evidence, 1e-12) ** 0.5, slope * (evidence > _CLEAR))

    def excess(self, u: Column) -> Column:
        return u - np.clip(u, self.low, self.high)

    def __call__(self, u: Column) -> Column:
        return self.curve(np.clip(u, self.low, self.high)) + self.beyond * self.excess(u)


def slopes_beyond(
    excess: Excess, residual: Column, prior: Slopes, scale: Slopes, noise: float
) -> tuple[Slopes, Slopes]:
    """Posterior means and deviations, from priors of the deviation `scale`. No slope changes its sign.

    The `residual` is under the `prior` slopes.
    """
    sign, is_free = np.where(prior < 0, -1, 1), np.ones(len(prior), bool)
    change, error = _posterior(excess, residual, scale, noise)
    while (turned := sign * (prior + change) * is_free).min() < 0:
        is_free[turned.argmin()] = False
        change, _ = _posterior(excess, residual + excess @ (prior * ~is_free), scale * is_free, noise)
    return (prior + change) * is_free, error


def _posterior(excess: Excess, residual: Column, scale: Slopes, noise: float) -> tuple[Slopes, Slopes]:
    """The own signal may have changed too, by a constant and by round. EM finds how much, starting from all of it."""
    design, rounds = np.column_stack([excess * scale, np.ones(len(residual))]), len(residual)
    variance = level = noise + np.mean(residual**2)
    for _ in range(_STEPS):
        covariance = np.linalg.inv(design.T @ design / variance + np.diag([*np.ones(len(scale)), 1 / level]))
        mean = covariance @ design.T @ residual / variance
        left = residual - design @ mean
        variance = max(noise, (left @ left + np.sum(design @ covariance * design)) / rounds)
        level = max(noise, mean[-1] ** 2 + covariance[-1, -1])
    return mean[:-1] * scale, np.sqrt(np.abs(np.diag(covariance)[:-1])) * scale
