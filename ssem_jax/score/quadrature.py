"""Scores without truncation bias: quasi-random points pushed through the SEM."""

import abc
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped, UInt32

from ssem_jax.checks import as_array, as_float, floats, plain
from ssem_jax.control.arrays import at, in_chunks, sum_along_rows
from ssem_jax.control.entry import compiled, entry_point
from ssem_jax.errors import InputError
from ssem_jax.model import Model
from ssem_jax.model.routes import Route, Routes
from ssem_jax.model.signals import Laws, normal_midpoints
from ssem_jax.model.substitution import Effort
from ssem_jax.protocols.scorer import Context, Score, Scorer, Sets
from ssem_jax.score.influence import read_influence
from ssem_jax.sizes import whole

# The signals [arms, #sets, points], the payoffs and their chances [sets, points], and whether each set was solved.
Outcomes = tuple[Array, Array, Array, Array]

_ROUGH_POINTS = 16
_CHUNK_VALUES = 1 << 18  # nodes times columns in one solve: a megabyte, which stays in cache
_LEAST_COLUMNS = 1 << 12
_MOST_COMBINATIONS = 1 << 18


_compiled_call = compiled(Scorer.__call__)  # op by op, a first call would compile hundreds of tiny programs


class _Averaging(Scorer):
    """A scorer that averages the payoff over weighted values of the signals."""

    @abc.abstractmethod
    def _outcomes(
        self, model: Model, key: PRNGKeyArray | None, context: Context
    ) -> tuple[Callable[..., Outcomes], int]:
        """A function of the sets, and how many values each of them takes."""

    def prepare(self, model: Model, *, key: PRNGKeyArray | None = None, context: Context = None) -> Score:
        """Draw the points once, for many calls. A `key` shifts them at random."""
        return self._reading(lambda b, *law: model.payoff.value(*law), model, key, context)

    def __call__(
        self, model: Model, x: Sets, *, key: PRNGKeyArray | None = None, context: Context = None
    ) -> Float[Array, " sets"]:
        return _compiled_call(self, model, as_array(x), key=key, context=None if context is None else as_float(context))

    def with_slopes(
        self, model: Model, x: Sets, *, key: PRNGKeyArray | None = None, context: Context = None
    ) -> tuple[Float[Array, " sets"], Float[Array, "sets arms"]]:
        rows = self._reading(partial(read_influence, model), model, key, context)(x)
        return rows[:, 0], rows[:, 1:]

    @entry_point
    def _reading(self, read: Callable[..., Array], model: Model, key: PRNGKeyArray | None, context: Context) -> Score:
        outcomes, points = self._outcomes(model, key, context)

        def rows(x: Sets) -> Float[Array, "sets ..."]:
            *law, solved = outcomes(x)
            return jnp.where(solved, read(*law).T, jnp.nan).T

        per_chunk = max(max(_CHUNK_VALUES // model.graph.n_nodes, _LEAST_COLUMNS) // points, 1)
        return jax.numpy_rank_promotion("allow")(lambda x: in_chunks(rows, jnp.asarray(x), per_chunk))


class Quadrature(_Averaging):
    """Values of super arms from the points of Sobol (1967), the same for all of them.

    Args:
        points: how many, a power of two.
        effort: how hard to try on graphs with loops; see `solve`.
        tolerated: the share of points at which the SEM may have no solution. Past it, the score is NaN.
    """

    points: int = eqx.field(static=True)
    effort: Effort = eqx.field(static=True)
    tolerated: Float[Array, ""]

    def __init__(self, points: int = 4096, *, effort: Effort = "rescue", tolerated: Any = 0.0) -> None:
        self.points, self.effort = whole("points", points, least=2), effort
        self.tolerated = floats("tolerated", tolerated, shape=(), least=0, most=1)
        if points & (points - 1):
            raise InputError(f"points must be a power of two, such as {1 << points.bit_length()}, not {points}")

    @property
    def rough(self) -> "Quadrature":
        return Quadrature(min(self.points, _ROUGH_POINTS), effort=self.effort, tolerated=self.tolerated)

    def draws(
        self, model: Model, key: PRNGKeyArray | None, context: Context
    ) -> tuple[Float[Array, "arms 1 points"], Float[Array, "graph_nodes 1 #points"] | None, Route | None]:
        """The signals, what else is added to the nodes, and the routes. Few routes are each taken once."""
        arms, signals = model.n_arms, model.signals
        outside = None if context is None else model.wiring.padded(as_float(context))[:, None, None]
        if isinstance(signals, Routes) and len(signals.rows) <= self.points and model.noise is None:
            return signals.rows.T[:, None], outside, signals.routes
        cells = jnp.asarray(sobol_cells(arms + (0 if model.noise is None else len(model.noise)), self.points))
        cells = jax.lax.optimization_barrier(cells)  # or XLA works out every quantile in its slow interpreter
        if key is not None:
            cells ^= jax.random.bits(key, (len(cells), 1), jnp.uint32) & (self.points - 1)
        u = (as_float(cells) + 0.5) / self.points
        b, route = signals.quantile(u[:arms]), model.route(u[:arms])
        if route is None:
            b = _matched(b, signals.mean, signals.variance)
        if model.noise is not None:
            # Every dimension visits the same midpoints, so their normal scores are constants.
            scores = normal_midpoints(self.points)
            noise = (model.noise[:, None] * at(as_float(scores / scores.std()), cells[arms:]))[:, None]
            outside = noise if outside is None else outside + noise
        return b[:, None], outside, route

    def _outcomes(
        self, model: Model, key: PRNGKeyArray | None, context: Context
    ) -> tuple[Callable[..., Outcomes], int]:
        b, outside, route = self.draws(model, key, context)
        points = b.shape[-1]

        def outcomes(x: Sets) -> Outcomes:
            payoffs, ok = model.payoffs(x, b, outside=outside, route=route, effort=self.effort)
            solved = sum_along_rows(as_float(ok))
            enough = points - solved <= self.tolerated * points
            return b, jnp.where(ok, payoffs, 0), ok / jnp.maximum(solved, 1)[:, None], enough

        return outcomes, points


class ExactSum(_Averaging):
    """Values of super arms of at most `choose` arms, summed over every combination of discrete signals."""

    choose: int = eqx.field(static=True, converter=plain)
    ignore_noise: bool = eqx.field(static=True, converter=plain, default=False)  # take the model noise to be zero

    def _outcomes(
        self, model: Model, key: PRNGKeyArray | None, context: Context
    ) -> tuple[Callable[..., Outcomes], int]:
        laws, wiring, noisy = model.signals, model.wiring, model.noise is not None and not self.ignore_noise
        if not isinstance(laws, Laws) or laws.kinds != ("discrete",) or noisy or wiring.lags:
            raise InputError("an exact sum needs discrete signals, no model noise and no lags; use quadrature")
        all_emit = wiring.strength is not None or wiring.removing
        emitting, n_values = model.n_arms if all_emit else self.choose, laws.values.shape[1]
        if n_values**emitting > _MOST_COMBINATIONS:
            raise InputError(f"{n_values} values on {emitting} arms are too many to sum exactly; use quadrature")
        digits = jnp.asarray(np.indices((n_values,) * emitting).reshape(emitting, -1))
        outside = None if context is None else wiring.padded(as_float(context))[:, None, None]

        def combinations(x: Shaped[Array, " arms"]) -> tuple[Array, Array]:
            arms = jnp.arange(emitting) if all_emit else jnp.argsort(x == 0)[:emitting]
            b = jnp.zeros((model.n_arms, digits.shape[1])).at[arms].set(laws.values[arms[:, None], digits])
            return b, laws.probabilities[arms[:, None], digits].prod(0)

        def outcomes(x: Sets) -> Outcomes:
            b, chances = jax.vmap(combinations, out_axes=(1, 0))(x[:1] if all_emit else x)
            payoffs, ok = model.payoffs(x, b, outside=outside)
            return b, payoffs, jnp.broadcast_to(chances, payoffs.shape), ok.all(1)

        return outcomes, digits.shape[1]


def _matched(
    b: Float[Array, "arms points"], mean: Float[Array, " arms"], variance: Float[Array, " arms"]
) -> Float[Array, "arms points"]:
    """Move the points to the law's own mean and variance, which makes linear edges exact."""
    centred = b - b.mean(1, keepdims=True)
    sampled = (centred**2).mean(1)
    varies = (sampled > 1e-10 * mean**2) & (variance > 0)
    stretch = jnp.sqrt(jnp.where(varies, variance, 1) / jnp.where(varies, sampled, 1))
    return mean[:, None] + stretch[:, None] * centred


@lru_cache(maxsize=32)
def sobol_cells(dimensions: int, points: int) -> UInt32[np.ndarray, "dimensions points"]:
    """In each dimension, which of `points` equal cells each point of a scrambled Sobol net lies in."""
    from scipy.stats import qmc  # half a second to import, so only when points are needed

    return (qmc.Sobol(dimensions, rng=0).random(points).T * points).astype(np.uint32)
