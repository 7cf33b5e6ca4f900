"""Laws of the arms' own signals."""

import abc
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from ssem_jax.checks import as_array, as_float, floats, is_traced, namespace
from ssem_jax.control.arrays import along_rows, sum_along_rows
from ssem_jax.errors import InputError

KINDS = ("normal", "uniform", "arcsine", "discrete")
Rule = tuple[Float[Array, "arms knots"], Float[Array, "arms knots"]]

_KNOTS = 64
_NORMAL_REACH = 10.0


def normal_quantile(u: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """For `u` on a grid no finer than the float's epsilon, where it equals `ndtri` with a quarter of the code."""
    return 2**0.5 * jax.lax.erf_inv(2 * u - 1)


def normal_midpoints(points: int) -> Float[np.ndarray, " points"]:
    """The standard normal's quantiles at the middles of `points` equal cells."""
    from scipy.special import ndtri  # slow to import

    return ndtri((np.arange(points) + 0.5) / points)


class Signals(eqx.Module):
    """The law of `b`."""

    @abc.abstractmethod
    def quantile(self, u: Float[Array, "arms points"]) -> Float[Array, "arms points"]:
        """Map points of the unit cube to signals."""

    @abc.abstractmethod
    def rule(self) -> Rule:
        """Values and probabilities that integrate polynomials of each arm's signal."""

    @property
    def n_arms(self) -> int:
        return jax.eval_shape(lambda signals: signals.rule()[0], self).shape[0]

    @property
    def mean(self) -> Float[Array, " arms"]:
        values, probabilities = self.rule()
        return sum_along_rows(values * probabilities)

    @property
    def variance(self) -> Float[Array, " arms"]:
        values, probabilities = self.rule()
        return sum_along_rows((values - self.mean[:, None]) ** 2 * probabilities)

    def shifted(self, shift: Float[Array, " arms"]) -> "Signals":
        return Shifted(self, shift)

    def moments(self, centre: Float[Array, " arms"], degree: int) -> Float[Array, "orders arms"]:
        """`E[(b - centre)**p]` for `p` from 0 to `degree`."""
        values, probabilities = self.rule()
        return jnp.stack([((values - centre[:, None]) ** p * probabilities).sum(1) for p in range(degree + 1)])


class Laws(Signals):
    """Independent arms, each with a law from `KINDS`."""

    kind: Int[Array, " arms"]
    centre: Float[Array, " arms"]
    spread: Float[Array, " arms"]  # a normal law's deviation; half the width of a uniform or arcsine law
    low: Float[Array, " arms"]  # a normal law is clipped to these
    high: Float[Array, " arms"]
    values: Float[Array, "arms values"]
    probabilities: Float[Array, "arms values"]
    kinds: tuple[str, ...] = eqx.field(static=True)  # those in use; the others cost nothing

    def quantile(self, u: Float[Array, "arms points"]) -> Float[Array, "arms points"]:
        centre, spread = self.centre[:, None], self.spread[:, None]

        def of(kind: str) -> Array:
            if kind == "normal":
                return jnp.clip(centre + spread * normal_quantile(u), self.low[:, None], self.high[:, None])
            if kind == "uniform":
                return centre + spread * (2 * u - 1)
            if kind == "arcsine":
                return centre - spread * jnp.cos(jnp.pi * u)
            cumulative = jnp.cumsum(self.probabilities, axis=1)
            index = jax.vmap(jnp.searchsorted)(cumulative, u * cumulative[:, -1:])
            return jnp.take_along_axis(self.values, index, axis=1, mode="clip")

        return self._by_kind([of(kind) for kind in self.kinds])

    def rule(self) -> Rule:
        rules = [self._rule_of(kind) for kind in self.kinds]
        knots = max(values.shape[1] for values, _ in rules)

        def widened(part: Array, mode: str) -> Array:
            part = jnp.broadcast_to(part, (len(self.kind), part.shape[-1]))
            return jnp.pad(part, ((0, 0), (0, knots - part.shape[1])), mode=mode)

        return (
            self._by_kind([widened(values, "edge") for values, _ in rules]),
            self._by_kind([widened(probabilities, "constant") for _, probabilities in rules]),
        )

    def shifted(self, shift: Float[Array, " arms"]) -> "Laws":
        moved = {name: getattr(self, name) + shift for name in ("centre", "low", "high")}
        return replace(self, values=self.values + shift[:, None], **moved)

    def _rule_of(self, kind: str) -> Rule:
        if kind == "discrete":
            return self.values, self.probabilities
        centre, spread = self.centre[:, None], self.spread[:, None]
        if kind == "arcsine":
            return centre + spread * np.polynomial.chebyshev.chebgauss(_KNOTS)[0], jnp.full(_KNOTS, 1 / _KNOTS)
        knots, weights = map(as_float, np.polynomial.legendre.leggauss(_KNOTS))
        if kind == "uniform":
            return centre + spread * knots, weights / 2
        # The density between the limits, and the mass that clipping leaves on each of them.
        unit = jnp.where(spread > 0, spread, 1)
        reach = _NORMAL_REACH * unit
        low = jnp.clip(self.low[:, None] - centre, -reach, reach) / unit
        high = jnp.clip(self.high[:, None] - centre, -reach, reach) / unit
        inside = (high + low) / 2 + (high - low) / 2 * knots
        density = (high - low) / 2 * weights * jax.scipy.stats.norm.pdf(inside)
        values = centre + spread * jnp.concatenate([low, inside, high], axis=1)
        mass = jnp.concatenate([ndtr(low), density, ndtr(-high)], axis=1)
        return jnp.clip(values, self.low[:, None], self.high[:, None]), mass / mass.sum(1, keepdims=True)

    def _by_kind(self, options: list[Array]) -> Array:
        chosen = options[0]
        for kind, option in zip(self.kinds[1:], options[1:], strict=True):
            chosen = jnp.where(self.kind[:, None] == KINDS.index(kind), option, chosen)
        return chosen


class Rounds(Signals):
    """Whole recorded rounds, drawn with equal chances, so that arms keep their correlations."""

    rows: Float[Array, "rounds arms"] = eqx.field(converter=as_float)

    def quantile(self, u: Float[Array, "arms points"]) -> Float[Array, "arms points"]:
        return self.rows[self.row(u)].T

    def row(self, u: Float[Array, "arms *points"]) -> Int[Array, "*points"]:
        return jnp.minimum((u[0] * len(self.rows)).astype(int), len(self.rows) - 1)

    def rule(self) -> Rule:
        return self.rows.T, jnp.full_like(self.rows.T, 1 / len(self.rows))


class Quantiles(Signals):
    """Independent arms, each given by its quantiles at the midpoints of equal slices of probability."""

    table: Float[Array, "arms knots"]

    def quantile(self, u: Float[Array, "arms points"]) -> Float[Array, "arms points"]:
        knots = self.table.shape[1]
        place = u * knots - 0.5
        left = jnp.clip(jnp.floor(place).astype(int), 0, knots - 2)
        below, above = (along_rows(self.table, index) for index in (left, left + 1))
        return below + (place - left) * (above - below)

    def rule(self) -> Rule:
        return self.table, jnp.full_like(self.table, 1 / self.table.shape[1])


class Shifted(Signals):
    laws: Signals
    shift: Float[Array, " arms"]

    def quantile(self, u: Float[Array, "arms points"]) -> Float[Array, "arms points"]:
        return self.laws.quantile(u) + self.shift[:, None]

    def rule(self) -> Rule:
        values, probabilities = self.laws.rule()
        return values + self.shift[:, None], probabilities


def normal(mean: Any, sd: Any, *, low: Any = -np.inf, high: Any = np.inf) -> Laws:
    """Normal signals, clipped to `low` and `high` if those are given.

    Returns:
        The laws of the arms, for a `Model`.

    See Also:
        [Models](python.md#models).
    """
    return _continuous("normal", floats("mean", mean), floats("sd", sd, least=0), low, high)


def uniform(low: Any, high: Any) -> Laws:
    """Signals that are uniform between `low` and `high`.

    Returns:
        The laws of the arms, for a `Model`.

    See Also:
        [Models](python.md#models).
    """
    low, high = floats("low", low), floats("high", high)
    return _continuous("uniform", (low + high) / 2, floats("high - low", high - low, least=0) / 2)


def arcsine(mean: Any, sd: Any) -> Laws:
    """Arcsine signals, which lie within `mean +- sd * sqrt(2)`.

    Returns:
        The laws of the arms, for a `Model`.

    See Also:
        [Models](python.md#models).
    """
    return _continuous("arcsine", floats("mean", mean), floats("sd", sd, least=0) * 2**0.5)


def discrete(values: Any, probabilities: Any = None) -> Laws:
    """Signals that take the listed values: one list for one arm, or a row per arm. Equal chances by default.

    Returns:
        The laws of the arms, for a `Model`.

    See Also:
        [Models](python.md#models).
    """
    values = jnp.atleast_2d(floats("values", values))
    if values.size == 0:
        raise InputError("a discrete law needs at least one value")
    if probabilities is None:
        probabilities = np.full(values.shape, 1 / values.shape[1])
    chances = jnp.atleast_2d(floats("probabilities", probabilities, least=0))
    if chances.shape[1] != values.shape[1]:
        raise InputError(f"{values.shape[1]} values need {values.shape[1]} probabilities, not {chances.shape[1]}")
    if not is_traced(chances) and not np.allclose(chances.sum(1), 1, atol=1e-3):
        raise InputError("probabilities must add up to 1")
    values, chances = jnp.broadcast_arrays(values, chances)
    blank = _continuous("discrete", jnp.zeros(len(values)), jnp.zeros(len(values)))
    return eqx.tree_at(lambda laws: (laws.values, laws.probabilities), blank, (values, chances))


def join(laws: Sequence[Laws]) -> Laws:
    """The arms of several laws, one after another.

    Returns:
        The laws of the arms, for a `Model`.

    See Also:
        [Models](python.md#models).
    """
    width = max(each.values.shape[1] for each in laws)

    def column(name: str, pad: str | None = None) -> Array:
        parts = [np.asarray(getattr(each, name)) for each in laws]
        if pad is not None:
            parts = [np.pad(part, ((0, 0), (0, width - part.shape[1])), mode=pad) for part in parts]  # type: ignore[call-overload]
        return as_array(np.concatenate(parts))

    return Laws(
        kind=column("kind"),
        centre=column("centre"),
        spread=column("spread"),
        low=column("low"),
        high=column("high"),
        values=column("values", "edge"),
        probabilities=column("probabilities", "constant"),
        kinds=tuple(kind for kind in KINDS if any(kind in each.kinds for each in laws)),
    )


def _continuous(kind: str, centre: Array, spread: Array, low: Any = -np.inf, high: Any = np.inf) -> Laws:
    xp = namespace(centre, spread, low, high)
    centre, *rest = xp.broadcast_arrays(xp.atleast_1d(centre), *map(xp.asarray, (spread, low, high)))
    kinds = as_array(np.full(len(centre), KINDS.index(kind)), np.int32)
    centre, spread, low, high, values = map(as_float, (centre, *rest, centre[:, None]))
    return Laws(kinds, centre, spread, low, high, values, as_float(np.ones(values.shape)), (kind,))
