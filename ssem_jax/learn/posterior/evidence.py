"""The stored rounds, as the graph's equations see them: `y = direct + gate * F(y, inputs)`."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssem_jax.control.arrays import TINY
from ssem_jax.learn.posterior.memory import Rows
from ssem_jax.learn.posterior.tally import ArmEstimate
from ssem_jax.model import Wiring

PerRow = Float[Array, "nodes rows"]


class Evidence(NamedTuple):
    y: PerRow  # as predicted where it is missing
    predicted: PerRow  # by the last model, from the signals alone
    direct: PerRow
    inputs: Float[Array, "inputs rows"]  # the model's, and then each node's own signal if the graph reads it
    unrecorded: PerRow  # the exposure of a signal that is to be inferred from `y`
    signal_noise: PerRow  # the variance of the noise on `z`
    weight: PerRow

    @property
    def sources(self) -> Float[Array, "sources rows"]:
        return jnp.concatenate([self.y, self.inputs])


def can_infer(wiring: Wiring) -> bool:
    """Whether each signal is what its own node has beyond its inputs."""
    return wiring.routing is None and not (wiring.gains or wiring.inside)


def without_gaps(rows: Rows, estimate: ArmEstimate) -> Rows:
    """With the best guess of each signal, and its mean in place of a missing value of an earlier round."""
    usual = rows.exposure * estimate.mean[:, None]
    # The noise on z would otherwise be both in a node's residual and in its regressors.
    shrinkage = (estimate.noise / estimate.variance)[:, None] * (jnp.abs(rows.exposure) >= 1)
    z = jnp.where(jnp.isnan(rows.z), usual, rows.z)
    z += shrinkage * (usual - z)
    if rows.past is None:
        return replace(rows, z=z)
    is_known = ~jnp.isnan(rows.past) & rows.filled
    mean = jnp.where(is_known, rows.past, 0).sum(2, keepdims=True) / jnp.maximum(is_known.sum(2, keepdims=True), 1)
    return replace(rows, z=z, past=jnp.where(is_known, rows.past, mean))


def error_of_guess(rows: Rows, estimate: ArmEstimate) -> Float[Array, "arms rows"]:
    """The deviation of each recorded signal about the guess of `without_gaps`."""
    variance = estimate.noise * (1 - estimate.noise / estimate.variance)
    deviation = jnp.sqrt(jax.lax.stop_gradient(variance))
    return deviation[:, None] * ((jnp.abs(rows.exposure) >= 1) & ~jnp.isnan(rows.z))


def as_evidence(
    wiring: Wiring,
    rows: Rows,
    estimate: ArmEstimate,
    *,
    predicted: PerRow,
    counted: PerRow,
    noise: Float[Array, " nodes"],
    passed_on: Float[Array, " nodes"],
    size: Float[Array, " nodes"],
    inferred: Bool[Array, " arms"],
    reads_signals: bool,
) -> Evidence:
    """`predicted` is NaN where it is not known. Of a residual's variance `noise`, children inherit `passed_on`."""
    known = without_gaps(rows, estimate)
    gate = wiring.gate(rows.exposure)
    gate = jnp.ones_like(rows.y) if gate is None else gate
    direct = wiring.drive(known.z) + gate * rows.context
    is_seen = ~jnp.isnan(rows.y)
    y = jnp.where(is_seen, rows.y, jnp.where(jnp.isnan(predicted), direct, predicted))
    inputs = wiring.inputs(known.z, known.past, own_signals=reads_signals)

    # A signal that was not recorded is noise to its node, and a node that was not seen may be so to any other.
    is_missing = jnp.isnan(rows.z)
    hidden = jnp.abs(wiring.drive(is_missing * rows.exposure**2 * estimate.variance[:, None]))
    unit = jnp.where(size > 0, size, 1)[:, None] ** 2
    hidden += unit * (~is_seen * (hidden + passed_on[:, None]) / unit).mean(0)
    precision = 1 / (1 + hidden / jnp.where(noise > 0, noise, jnp.inf)[:, None])
    weight = counted * is_seen * gate  # a closed node says nothing of its own equation
    if len(rows.born) > 1:  # the best of a node's rounds count in full
        precision /= jnp.where(weight > 0, precision, TINY).max(1, keepdims=True)
    unrecorded = is_missing * rows.exposure * inferred[:, None]
    return Evidence(
        y=y,
        predicted=jnp.where(jnp.isnan(predicted), y, predicted),
        direct=direct,
        inputs=y[:0] if inputs is None else inputs,
        unrecorded=wiring.padded(unrecorded) if can_infer(wiring) else jnp.zeros_like(y),
        signal_noise=jnp.abs(wiring.drive((rows.exposure != 0) * estimate.noise[:, None])),
        weight=jnp.where(weight > 0, weight * precision, 0),
    )
