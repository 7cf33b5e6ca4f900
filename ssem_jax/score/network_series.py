"""Taylor series of the payoff through a network that stands in for the exact solver."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssem_jax.control.loops import scan
from ssem_jax.errors import InputError
from ssem_jax.model import Model
from ssem_jax.model.network_solver import Block, Network
from ssem_jax.score import series
from ssem_jax.score.expansion import Point, Series, linear_payoff
from ssem_jax.score.multi_indices import monomials


class NetworkSeries(eqx.Module):
    network: Network

    def __call__(self, model: Model, point: Point, degree: int) -> Series:
        if point.outside is not None:
            raise InputError("the network is trained without contexts, so it cannot score one; use solver='exact'")
        wiring, unit = model.wiring, self.network.unit
        drive, first = wiring.drive(point.exposure * point.b), wiring.drive(point.dz)
        nodes, variables, sets = first.shape
        higher = [jnp.zeros((nodes, len(monomials(variables, k)), sets)) for k in range(2, degree + 1)]
        start = [drive / unit, first / unit, *higher][: degree + 1]
        y, *parts = (unit * part for part in scan(_through, start, self.network.blocks)[0])
        if wiring.inside:
            y, parts = y - drive, [part - first for part in parts[:1]] + parts[1:]
        weights = linear_payoff(model)
        if weights is not None:
            return _mix(weights, y), [_mix(weights, part) for part in parts], jnp.ones(sets, bool)
        return (
            model.payoff.total(y),
            series.compose_map(model.payoff.total, y, parts) if parts else [],
            jnp.ones(sets, bool),
        )


def _through(h: list[Array], block: Block) -> tuple[list[Array], None]:
    value, *parts = (_mix(block.into, part) for part in h)
    value, *slopes = series.derivatives(jnp.tanh, value + block.bias, len(parts))
    bent = [value, *series.compose(slopes, parts)]
    h = [old + _mix(block.straight, old) + _mix(block.out, new) for old, new in zip(h, bent, strict=True)]
    return [h[0] + block.shift, *h[1:]], None


def _mix(matrix: Float[Array, "*out rows"], part: Float[Array, "rows *rest"]) -> Array:
    return jnp.tensordot(matrix, part, 1, precision="highest")
