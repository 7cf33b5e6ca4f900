"""Scores without truncation bias: quasi-random points pushed through the SEM."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray, Shaped, UInt32

from ssem_jax.checks import as_float, floats, whole
from ssem_jax.control import in_chunks, sum_along_rows
from ssem_jax.model import Graph, Model
from ssem_jax.model.signals import Laws
from ssem_jax.model.solve import Effort

Score = Callable[[Shaped[Array, "sets arms"]], Float[Array, " sets"]]

# From the model, the signals [arms, #sets, points], and the payoffs and their chances [sets, points], to a row per set.
Reading = Callable[[Model, Array, Array, Array], Float[Array, "sets ..."]]
# Those rows under any graph that has the model's nodes. The points are drawn once for all of them.
Reader = Callable[[Graph, Shaped[Array, "sets arms"]], Float[Array, "sets ..."]]

_CHUNK_VALUES = 1 << 18  # nodes times columns in one solve: a megabyte, which stays in cache
_LEAST_COLUMNS = 1 << 12
_MOST_COMBINATIONS = 1 << 18


class Quadrature(eqx.Module):
    """Values of super arms from Sobol points, the same for all of them.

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
            raise ValueError(f"points must be a power of two, such as {1 << points.bit_length()}, not {points}")

    def __call__(
        self,
        model: Model,
        x: Shaped[Array, "sets arms"],
        *,
        key: PRNGKeyArray | None = None,
        context: Float[Array, " nodes"] | None = None,
    ) -> Float[Array, " sets"]:
        return self.prepare(model, key=key, context=context)(jnp.asarray(x))

    def prepare(
        self, model: Model, *, key: PRNGKeyArray | None = None, context: Float[Array, " nodes"] | None = None
    ) -> Score:
        """Draw the points once, for many calls. A `key` shifts them at random."""
        return partial(self.reader(read_value, model, key, context), model.graph)

    def reader(
        self, read: Reading, model: Model, key: PRNGKeyArray | None, context: Float[Array, " nodes"] | None
    ) -> Reader:
        arms = model.n_arms
        cells = jnp.asarray(_sobol(arms + (0 if model.noise is None else len(model.noise)), self.points))
        if key is not None:
            cells ^= jax.random.bits(key, (len(cells), 1), jnp.uint32) % self.points
        u = (as_float(cells) + 0.5) / self.points
        b = _matched(model.signals.quantile(u[:arms]), model.signals.mean, model.signals.variance)[:, None]
        outside = None if context is None else model.wiring.padded(as_float(context))[:, None, None]
        if model.noise is not None:
            # Every dimension visits the same midpoints, so their normal scores are constants.
            scores = ndtri((jnp.arange(self.points) + 0.5) / self.points)
            noise = (model.noise[:, None] * (scores / scores.std())[cells[arms:]])[:, None]
            outside = noise if outside is None else outside + noise

        def score(graph: Graph, x: Shaped[Array, "sets arms"]) -> Float[Array, "sets ..."]:
            payoffs, ok = _with_graph(model, graph).payoffs(x, b, outside=outside, effort=self.effort)
            solved = sum_along_rows(as_float(ok))[:, None]
            rows = read(model, b, jnp.where(ok, payoffs, 0), ok / jnp.maximum(solved, 1))
            return jnp.where(self.points - solved[:, 0] <= self.tolerated * self.points, rows.T, jnp.nan).T

        return lambda graph, x: in_chunks(partial(score, graph), x, _sets_per_chunk(model, self.points))


class ExactSum(eqx.Module):
    """Values of super arms of at most `choose` arms, summed over every combination of discrete signals."""

    choose: int = eqx.field(static=True)
    ignore_noise: bool = eqx.field(static=True, default=False)  # take the model noise to be zero

    def __call__(
        self,
        model: Model,
        x: Shaped[Array, "sets arms"],
        *,
        key: PRNGKeyArray | None = None,
        context: Float[Array, " nodes"] | None = None,
    ) -> Float[Array, " sets"]:
        return self.prepare(model, context=context)(jnp.asarray(x))

    def prepare(
        self, model: Model, *, key: PRNGKeyArray | None = None, context: Float[Array, " nodes"] | None = None
    ) -> Score:
        return partial(self.reader(read_value, model, key, context), model.graph)

    def reader(
        self, read: Reading, model: Model, key: PRNGKeyArray | None, context: Float[Array, " nodes"] | None
    ) -> Reader:
        laws, wiring, noisy = model.signals, model.wiring, model.noise is not None and not self.ignore_noise
        if not isinstance(laws, Laws) or laws.kinds != ("discrete",) or noisy or wiring.lags:
            raise ValueError("an exact sum needs discrete signals, no model noise and no lags; use quadrature")
        all_emit = wiring.strength is not None or wiring.removing
        emitting, n_values = model.n_arms if all_emit else self.choose, laws.values.shape[1]
        if n_values**emitting > _MOST_COMBINATIONS:
            raise ValueError(f"{n_values} values on {emitting} arms are too many to sum exactly; use quadrature")
        digits = jnp.asarray(np.indices((n_values,) * emitting).reshape(emitting, -1))
        outside = None if context is None else wiring.padded(as_float(context))[:, None, None]

        def combinations(x: Shaped[Array, " arms"]) -> tuple[Array, Array]:
            arms = jnp.arange(emitting) if all_emit else jnp.argsort(x == 0)[:emitting]
            b = jnp.zeros((model.n_arms, digits.shape[1])).at[arms].set(laws.values[arms[:, None], digits])
            return b, laws.probabilities[arms[:, None], digits].prod(0)

        def score(graph: Graph, x: Shaped[Array, "sets arms"]) -> Float[Array, "sets ..."]:
            b, chances = jax.vmap(combinations, out_axes=(1, 0))(x[:1] if all_emit else x)
            payoffs, ok = _with_graph(model, graph).payoffs(x, b, outside=outside)
            rows = read(model, b, payoffs, jnp.broadcast_to(chances, payoffs.shape))
            return jnp.where(ok.all(1), rows.T, jnp.nan).T

        return lambda graph, x: in_chunks(partial(score, graph), x, _sets_per_chunk(model, digits.shape[1]))


Scorer = Quadrature | ExactSum


def read_value(model: Model, b: Array, payoffs: Array, chances: Array) -> Float[Array, " sets"]:
    return model.payoff.value(payoffs, chances)


def _with_graph(model: Model, graph: Graph) -> Model:
    return eqx.tree_at(lambda whole: whole.graph, model, graph)


def _sets_per_chunk(model: Model, points: int) -> int:
    return max(max(_CHUNK_VALUES // model.graph.n_nodes, _LEAST_COLUMNS) // points, 1)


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
def _sobol(dimensions: int, points: int) -> UInt32[np.ndarray, "dimensions points"]:
    """In each dimension, which of `points` equal cells each point of a scrambled Sobol net lies in."""
    from scipy.stats import qmc  # half a second to import, so only when points are needed

    return (qmc.Sobol(dimensions, rng=0).random(points).T * points).astype(np.uint32)
