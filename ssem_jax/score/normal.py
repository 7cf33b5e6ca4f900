"""The internal bound of SSEM-UCB-Norm, where a mean and a variance fix every moment."""

import math
from dataclasses import replace
from functools import cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssem_jax.checks import plain
from ssem_jax.control.arrays import sum_of_rows
from ssem_jax.control.loops import fori_loop, scan
from ssem_jax.protocols.limits import Limits
from ssem_jax.score import multi_indices
from ssem_jax.score.confidence import Belief, Interval
from ssem_jax.score.cores import Cores, curved_arms
from ssem_jax.score.expansion import members, of_members
from ssem_jax.score.internal import InternalBound, Question

_STARTS = (0.0, 1.0, -1.0)  # in radii, for all arms alike
_STRIDES = (1.0, 1.0, 0.5, 0.25, 0.125, 0.0)


class NormalBound(InternalBound):
    """The maximum over every corner of the variances, and over the means by projected ascent from three starts."""

    degree: int = eqx.field(static=True, converter=plain)
    variables: int = eqx.field(static=True)
    limits: Limits | None = None  # if all of its super arms are asked about, so that their cores can stand for them

    @property
    def follows_counts(self) -> bool:
        return True

    def prepare(self, question: Question) -> Interval:
        if self.limits is None:
            return self._bounds(question)
        cores = Cores.of(self.limits, curved_arms(question.model) | (question.solver is not None))
        lower, upper = cores.map(lambda x: jnp.stack(self._bounds(replace(question, x=x))), self.limits)
        return cores.spread(lower, self.limits), cores.spread(upper, self.limits)

    def _bounds(self, question: Question) -> Interval:
        belief, arms = question.belief, members(question.x, self.variables)
        mean, reach = belief.centre + belief.moments[1], belief.radius * belief.width
        k = belief.count / jnp.maximum(belief.count - 1, 1)
        variance = k * jnp.maximum(belief.moments[2] - belief.moments[1] ** 2, 0)
        slack = jnp.sqrt(jnp.maximum(k, 1)) * reach * belief.width
        low, middle, high = (of_members(jnp.maximum(variance + side * slack, 0), arms) for side in (-1, 0, 1))
        half, to_arms = self.degree // 2, arms[..., None] == jnp.arange(len(mean))

        def climb(
            carry: tuple[Array, Array], move: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (shift, best), (restart, stride) = carry, move
            shift = jnp.where(jnp.isnan(restart), shift, restart)
            # One order more than the bound needs gives its exact gradient in the means.
            table = question.coefficients(mean + reach * shift, 2 * half + 1, self.variables)
            corner = _best_variances(table, low, high, half)
            value, slopes = _expectation(table, corner, half), _gradient(table, corner, half)
            uphill = sum_of_rows(jnp.sign(jnp.nan_to_num(slopes))[..., None] * to_arms)
            return (jnp.clip(shift + stride * uphill, -1, 1), jnp.fmax(best, value)), (
                _expectation(table, middle, half),
                value,
            )

        restarts = np.ravel([[start] + [np.nan] * (len(_STRIDES) - 1) for start in _STARTS])
        start = (jnp.zeros(question.x.shape), jnp.full(len(question.x), jnp.nan, float))
        moves = (jnp.asarray(restarts), jnp.array(_STRIDES * len(_STARTS)))
        (_, best), (plain, _) = scan(climb, start, moves)
        return 2 * plain[0] - best, best

    def __call__(self, prepared: Interval, belief: Belief) -> Interval:
        return prepared


@cache
def _even_terms(variables: int, half: int) -> tuple[Int[np.ndarray, "shifts terms"], Float[np.ndarray, "shifts terms"]]:
    """The rows of each even `alpha`, then of `alpha` plus each unit vector, and what makes them `D r / alpha!!`."""
    halves, powers = multi_indices.exponents(variables, half), multi_indices.exponents(variables, 2 * half + 1)
    row_of = {tuple(alpha): row for row, alpha in enumerate(powers.tolist())}
    shifts = np.eye(variables + 1, variables, -1, dtype=int)
    rows = np.array([[row_of[tuple(alpha)] for alpha in (2 * halves + shift).tolist()] for shift in shifts])
    double_factorials = np.array([math.prod(2**p * math.factorial(p) for p in alpha) for alpha in halves.tolist()])
    return rows, multi_indices.factorials(variables, 2 * half + 1)[rows] / double_factorials


def _moments(variance: Float[Array, "variables sets"], half: int) -> Float[Array, "terms sets"]:
    powers = jnp.concatenate([variance**p for p in range(half + 1)])
    return powers[multi_indices.factors(len(variance), half)].prod(0)


def _expectation(table: Float[Array, "rows sets"], variance: Float[Array, "variables sets"], half: int) -> Array:
    rows, factors = _even_terms(len(variance), half)
    return sum_of_rows(table[rows[0]] * factors[0, :, None].astype(table.dtype) * _moments(variance, half))


def _gradient(table: Float[Array, "rows sets"], variance: Float[Array, "variables sets"], half: int) -> Array:
    rows, factors = _even_terms(len(variance), half)
    return sum_of_rows(
        table[rows[1:].T] * factors[1:].T[..., None].astype(table.dtype) * _moments(variance, half)[:, None]
    )


def _best_variances(table: Float[Array, "rows sets"], low: Array, high: Array, half: int) -> Array:
    variables = len(low)
    if half <= 1:  # the value is then linear in each variance alone
        return jnp.where(table[_even_terms(variables, half)[0][0, -variables:]] > 0, high, low) if half else low

    def better(corner: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        variance = jnp.where(corner >> np.arange(variables)[:, None] & 1, high, low)
        value = _expectation(table, variance, half)
        return jnp.fmax(value, best[0]), jnp.where(value > best[0], variance, best[1])

    return fori_loop(1 << variables, better, (jnp.full_like(low[0], -jnp.inf), low))[1]
