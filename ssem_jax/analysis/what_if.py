"""What each node's mean would be if some own signals changed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import stdtrit

from ssem_jax.checks import as_float, floats
from ssem_jax.control.entry import compiled
from ssem_jax.errors import InputError, unknown
from ssem_jax.io.files import read_json
from ssem_jax.io.problem_file.reading import draws_from_dict
from ssem_jax.learn.stepwise.table import block_length, filled, means
from ssem_jax.model import Model
from ssem_jax.model.routes import Routes
from ssem_jax.names import by_name, spelled_as_known
from ssem_jax.score.quadrature import Quadrature

_POINTS, _MOST_UNSOLVED = 1 << 13, 0.01


class Change(NamedTuple):
    """A node's mean `y` in the rounds that pass it. `low` to `high` is a 95% interval for `after - before`."""

    node: str
    before: float
    after: float
    low: float
    high: float


def what_if(
    model: str | Path, *, shift: Mapping[str, float] | None = None, scale: Mapping[str, float] | None = None
) -> list[Change]:
    """Multiply own signals by `scale`, then add `shift`, in a problem file such as the model.json of `analyze`.

    Returns:
        A `Change` for each node. Its interval has no width if the file holds no resamples of a log.

    References:
        [What if?](what-if.md).
    """
    return changes_of(read_json(model, "problem file"), model, shift, scale)


def changes_of(content: Any, path: str | Path, shift: Any, scale: Any) -> list[Change]:
    """From the JSON that was read at `path`."""
    with jax.enable_x64():
        try:
            problem, draws = draws_from_dict(content)
        except InputError as fault:
            raise InputError(f"{path}: {fault}") from None
        moves = _by_arm("--shift", shift, 0, problem.arm_names), _by_arm("--scale", scale, 1, problem.arm_names)
        before, after = _responses(problem.model, *moves)
        others = [means(np.diff(_responses(draw, *moves), axis=0)[0]) for draw in draws]
    change, error = means(after - before), np.zeros(len(problem.names))
    if len(others) > 1:
        error = stdtrit(len(others) - 1, 0.975) * np.sqrt(np.mean((others - change) ** 2, 0))
    if isinstance(problem.model.signals, Routes):  # its draws all have the same rounds
        error = np.hypot(error, 1.96 * _error_of_mean(after - before))
    columns = np.where(
        np.isfinite(before).any(0), [means(before), means(after), change - error, change + error], np.nan
    )
    return [Change(name, *row) for name, row in zip(problem.names, columns.T.tolist(), strict=True)]


def _by_arm(flag: str, given: Any, usual: float, names: tuple[str, ...]) -> Float[Array, " arms"]:
    values = np.full(len(names), float(usual))
    for typed, value in by_name(flag, given).items():
        if (name := spelled_as_known([typed], names)[0]) not in names:
            raise unknown("node", name, names)
        values[names.index(name)] = floats(f"the {flag} of {name}", value, shape=())
    return as_float(values)


def _responses(model: Model, shift: Array, scale: Array) -> Float[np.ndarray, "2 points nodes"]:
    """`y` before and after, which is NaN where a round does not pass."""
    points = _POINTS
    if isinstance(model.signals, Routes):
        points = 1 << len(model.signals.rows).bit_length()
    y, ok, passes = jax.device_get(_solved(model, Quadrature(points), shift, scale))
    if (~ok).mean() > _MOST_UNSOLVED:
        raise InputError("the model has no solution after this change, or its numbers overflow; make a smaller one")
    return np.where(passes & ok[:, None], y.transpose(1, 2, 0), np.nan)


@compiled
def _solved(model: Model, quadrature: Quadrature, shift: Array, scale: Array) -> tuple[Array, Array, Array]:
    b, outside, route = quadrature.draws(model, None, None)
    b = jnp.concatenate([b, scale[:, None, None] * b + shift[:, None, None]], 1)
    on = model.wiring.exposure(jnp.full(model.n_arms, not model.wiring.removing))
    outcome = model.settled(jnp.broadcast_to(on[:, None, None], (len(b), 2, 1)), b, outside, route, "rescue")
    return outcome.y, outcome.ok.all(0), jnp.bool(True) if route is None else route.passes(model.n_nodes)


def _error_of_mean(values: Float[np.ndarray, "rounds nodes"]) -> Float[np.ndarray, " nodes"]:
    blocks = np.add.reduceat(filled(values - means(values), 0.0), np.arange(0, len(values), block_length(len(values))))
    return np.sqrt((blocks**2).sum(0)) / np.maximum(np.isfinite(values).sum(0), 1)
