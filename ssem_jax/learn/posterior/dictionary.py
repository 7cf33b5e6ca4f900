"""The terms that an edge may be made of: a given basis, and flexible shapes laid over each source's range."""

from itertools import groupby
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.checks import as_float
from ssem_jax.control.arrays import TINY
from ssem_jax.model import Basis
from ssem_jax.model.shapes import Shape, as_shape


class Flexible(NamedTuple):
    """A shape placed on a range that runs from 0 to 1, and held constant `margin` outside it."""

    kind: str
    shift: float = 0.0
    scale: float = 1.0
    margin: float = 1.0


_LINE = Flexible("linear", margin=np.inf)
_STEPS = tuple(Flexible("tanh", (k + 0.5) / 7, 0.1) for k in range(7))
_CURVES = (
    Flexible("quadratic", margin=0.5),
    *(Flexible("tanh", 0, scale) for scale in (0.5, 0.2)),
    *_STEPS,
    *(Flexible("hinge", knot) for knot in (0.2, 0.35, 0.5, 0.7)),
    *(Flexible("sine", phase / turns, 1 / turns, 0.05) for turns in (0.6, 1.0, 1.5, 2.1, 2.8) for phase in (0, 0.25)),
)
_FALLBACK_SHARE = 0.03  # of an edge's prior, for the shapes beside a given basis


class Atoms(eqx.Module):
    """The dictionary at each source. Divided by `norm`, an atom has unit size over the source's range."""

    shift: Float[Array, "sources atoms"]
    scale: Float[Array, "sources atoms"]
    low: Float[Array, "sources atoms"]
    high: Float[Array, "sources atoms"]
    norm: Float[Array, "sources atoms"]
    slope: Float[Array, "sources atoms"]  # the root mean square, after `norm`


class Dictionary(eqx.Module):
    """A given basis comes first. A few unlikely flexible atoms follow it, in case it cannot express the truth."""

    given: Basis | None

    @property
    def n_given(self) -> int:
        return 0 if self.given is None else self.given.size

    @property
    def flexible(self) -> tuple[Flexible, ...]:
        if self.given is None:
            return (_LINE, *_CURVES)
        return _STEPS if as_shape("linear") in self.given.functions else (_LINE, *_STEPS)

    @property
    def functions(self) -> tuple[Shape, ...]:
        given = () if self.given is None else self.given.functions
        return given + tuple(as_shape(atom.kind) for atom in self.flexible)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(dict.fromkeys(self.functions))

    @property
    def shape_index(self) -> Int[np.ndarray, " atoms"]:
        return np.array([self.shapes.index(function) for function in self.functions], np.int32)

    @property
    def size(self) -> int:
        return len(self.functions)

    @property
    def shares(self) -> Float[np.ndarray, " atoms"]:
        """Each atom's share of an edge's prior odds. With no basis, a line is as likely as all curves together."""
        extra = len(self.flexible)
        if self.given is None:
            return np.array([0.5] + [0.5 / (extra - 1)] * (extra - 1))
        return np.array([(1 - _FALLBACK_SHARE) / self.n_given] * self.n_given + [_FALLBACK_SHARE / extra] * extra)

    @property
    def signable(self) -> Bool[np.ndarray, " atoms"]:
        """Atoms whose weight has a sign that an expert can speak of."""
        return np.array([True] * self.n_given + [atom.kind in ("linear", "tanh", "hinge") for atom in self.flexible])

    @property
    def plain(self) -> Bool[np.ndarray, " atoms"]:
        """Atoms that are whole edges, where the others only bend one."""
        return np.array([True] * self.n_given + [atom == _LINE for atom in self.flexible])

    def place(self, low: Float[Array, " sources"], high: Float[Array, " sources"]) -> Atoms:
        low = low[:, None]
        high = high[:, None]
        span = high - low
        shift, scale, margin = np.array([atom[1:] for atom in self.flexible]).T
        shift = low + as_float(shift) * span
        scale = as_float(scale) * span
        if self.given is not None:
            shift = jnp.concatenate([jnp.broadcast_to(self.given.shift, (len(low), self.n_given)), shift], 1)
            scale = jnp.concatenate([jnp.broadcast_to(self.given.scale, (len(low), self.n_given)), scale], 1)
            margin = np.append([np.inf if shape.name == "linear" else 1 for shape in self.given.functions], margin)
        reach = jnp.where(np.isinf(margin), jnp.inf, as_float(np.nan_to_num(margin, posinf=0)) * span)
        ones = jnp.ones_like(shift)
        grid = np.linspace(0, 1, 16)
        on_grid = self.features(Atoms(shift, scale, low - reach, high + reach, ones, ones), low + span * as_float(grid))
        square = (on_grid**2).mean(2)
        norm = jnp.sqrt(jnp.where(square > 0, square, 1))
        slope = jnp.sqrt((jnp.diff(on_grid) ** 2).mean(2) + TINY) / (grid[1] * span * norm)
        return Atoms(shift, scale, low - reach, high + reach, norm, slope)

    def features(self, atoms: Atoms, u: Float[Array, "sources rows"]) -> Float[Array, "sources atoms rows"]:
        def curves(at: Array) -> Array:
            held = jnp.clip(at, atoms.low[..., None], atoms.high[..., None])
            argument = (held - atoms.shift[..., None]) / atoms.scale[..., None]
            runs = [(shape, len(list(run))) for shape, run in groupby(self.functions)]
            parts = jnp.split(argument, np.cumsum([length for _, length in runs[:-1]]), 1)
            return jnp.concatenate([shape.function(part) for (shape, _), part in zip(runs, parts, strict=True)], 1)

        features = (curves(u[:, None]) - curves(jnp.zeros((1, 1, 1)))) / atoms.norm[..., None]
        return jnp.where(jnp.isfinite(features), features, 0)


def ranges(
    values: Float[Array, "sources rows"], is_stored: Bool[Array, " rows"], is_untried: Bool[Array, " first"]
) -> tuple[Float[Array, " sources"], ...]:
    """Where each source lies, from zero outwards, and its size. One that has been silent is sized like the others."""
    values = jnp.where(is_stored, values, 0)
    low = values.min(1).clip(max=0)
    span = values.max(1).clip(min=0) - low
    is_known = (span > 0) & ~jnp.pad(is_untried, (0, len(span) - len(is_untried)))
    usual = (span * is_known).sum() / jnp.maximum(is_known.sum(), 1)
    span = jnp.where(is_known, span, jnp.maximum(span, jnp.where(usual > 0, usual, 1)))
    return low, low + span, span / 3**0.5  # the root mean square of a line over the range
