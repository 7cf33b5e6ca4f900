"""A preset's true values, as `Quadrature` and `find_best` give them.

Those would compile the solver anew for each number of sets and points. Here one small program takes them all, in tiles.
"""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssem_jax.checks import as_array, as_float, is_traced, namespace
from ssem_jax.control.arrays import at, sum_along_rows
from ssem_jax.control.entry import compiled
from ssem_jax.model import Model
from ssem_jax.score.quadrature import sobol_cells
from ssem_jax.simulation.oracle import CONTENDER_POINTS, CONTENDERS, POINTS, Oracle

Sets = Bool[Array | np.ndarray, "sets arms"]
Signals = Float[Array, "arms most_points"]  # fewer points are repeated to fill it

_ROWS, _BLOCK = 1024, 128  # of a tile, each row of which is a set at a block of points
_STEP = 2.0**-30  # every shape is zero at zero, so even float32 loses no digits to so short a step


def values(model: Model, x: Sets, points: int) -> Float[Array, " sets"]:
    """With the points moved to each law's own mean and deviation."""
    b, finest = _signals(model, points), _signals(model, CONTENDER_POINTS)
    stretch = finest.std(1, keepdims=True) / b.std(1, keepdims=True)
    matched = finest.mean(1, keepdims=True) + stretch * (b - b.mean(1, keepdims=True))
    return _mean_payoffs(model, x, matched, points)


def linear_values(model: Model, x: Sets, *, about_zero: bool) -> Float[Array, " sets"]:
    """The mean of the first-order Taylor series, about zero or about the mean signals."""
    finest, step = _signals(model, CONTENDER_POINTS), _STEP if about_zero else 1.0
    means = namespace(finest).broadcast_to(finest.mean(1, keepdims=True), finest.shape)
    return _mean_payoffs(model, x, step * means, _BLOCK) / step


def oracle(model: Model, x: Sets) -> Oracle:
    rough = values(model, x, POINTS)
    xp = namespace(rough)
    x, contenders = xp.asarray(x), xp.argsort(-rough, stable=True)[:CONTENDERS]
    is_contender = xp.arange(len(x))[:, None] == contenders
    refined = values(model, x[contenders], CONTENDER_POINTS)
    found = xp.where(is_contender.any(1), refined[is_contender.argmax(1)], rough)
    return Oracle(found.max(), x[found.argmax()], found)


def _signals(model: Model, points: int) -> Signals:
    u = (sobol_cells(model.n_nodes, points) + 0.5) / points
    b = _quantile(model, as_float(np.tile(u, CONTENDER_POINTS // points)))
    return namespace(b).asarray(b)


@compiled
def _quantile(model: Model, u: Signals) -> Signals:
    return model.signals.quantile(u)


def _mean_payoffs(model: Model, x: Sets, b: Signals, points: int) -> Float[Array, " sets"]:
    xp, blocks = namespace(model, x, b), points // _BLOCK
    pairs = np.arange(len(x) * blocks, dtype=np.int32)
    owner, block = np.divmod(np.resize(pairs, (-(-len(pairs) // _ROWS), _ROWS)), np.int32(blocks))
    tiles, by_block = (xp.asarray(x)[owner], block), as_array(b.reshape(len(b), -1, _BLOCK))
    if is_traced(model, x, b):
        sums = jax.lax.map(lambda tile: _tile_sums(model, by_block, *tile), tiles)
    else:
        sums = xp.stack([_tile_sums(model, by_block, *tile) for tile in zip(*tiles, strict=True)])
    return sums.ravel()[: len(pairs)].reshape(len(x), blocks).sum(1) / points


@compiled
def _tile_sums(
    model: Model, b: Float[Array, "arms blocks block"], x: Bool[Array, "rows arms"], block: Int[Array, " rows"]
) -> Float[Array, " rows"]:
    return sum_along_rows(model.payoffs(x, jax.vmap(at, (0, None))(b, block))[0])
