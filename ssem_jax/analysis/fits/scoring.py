"""The effects of sets under a fitted graph, from the engine's own quadrature."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssem_jax.analysis.fits.protocol import Sets
from ssem_jax.model import Model, Payoff
from ssem_jax.score.quadrature import Quadrature

BATCH = 64
WORK = 2e9  # terms times points times sets, in one pass of scoring
_TOLERATED = 0.01  # of the rounds, in which loops may have no solution


@dataclass(frozen=True)
class _Quantile:
    """An objective that compares equal to its like, so that its program is compiled once."""

    level: float

    def __call__(self, payoffs: Float[Array, " points"], probabilities: Float[Array, " points"]) -> Float[Array, ""]:
        return jnp.nanquantile(jnp.where(probabilities > 0, payoffs, jnp.nan), self.level)


def work_per_point(model: Model) -> int:
    """Roughly how many terms are evaluated to score one set at one point."""
    passes = (12 if model.graph.cyclic else 1) * max(8 * model.wiring.lags, 1)
    return (int(model.graph.count) + model.n_nodes) * passes


def affordable_scorer(model: Model, sets: int, most_points: int) -> Quadrature:
    affordable = int(WORK / (sets * work_per_point(model)))
    return Quadrature(1 << max(min(affordable, most_points).bit_length() - 1, 5), tolerated=_TOLERATED)


def effects_of(model: Model, sets: Sets, scorer: Quadrature, quantile: float | None) -> Float[np.ndarray, " sets"]:
    sets = np.vstack([np.zeros_like(sets[:1]), sets])
    sign = model.payoff.sign
    if quantile is not None:  # the difference of two quantiles, which is not the quantile of a difference
        is_removing = model.wiring.removing
        sets = sets ^ is_removing
        sign = -1 if is_removing else 1
        payoff = Payoff(weights=model.payoff.weights, objective=_Quantile(quantile))
        wiring = replace(model.wiring, removing=False)
        model = Model(model.graph, model.signals, noise=model.noise, wiring=wiring, payoff=payoff)
    # In batches of one size, so that one compiled program serves every call.
    batches = np.pad(sets, ((0, -len(sets) % BATCH), (0, 0))).reshape(-1, BATCH, sets.shape[1])
    values = np.concatenate([scorer(model, batch) for batch in batches], dtype=float)
    return sign * (values[1 : len(sets)] - values[0])
