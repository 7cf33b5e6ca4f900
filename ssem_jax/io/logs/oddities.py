"""Nodes that a fit cannot learn from, or cannot tell apart."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.log import Findings

_MIN_ROUNDS = 3
_MIN_SHARED_ROUNDS = 5
_SCREENED_CELLS = 500_000
_MAX_PAIRS_CHECKED = 200


def note_oddities(y: Float[np.ndarray, "rounds nodes"], nodes: Sequence[str], findings: Findings) -> None:
    seen = np.isfinite(y).sum(axis=0)
    varies = np.fmax.reduce(y, axis=0) > np.fmin.reduce(y, axis=0)
    for marked, text in (
        ((seen == 0) & seen.any(), "y is never recorded"),
        (~varies & (seen >= _MIN_ROUNDS), "y never varies"),
    ):
        if marked.any():
            findings.note(f"{text} at {some_of([nodes[at] for at in np.flatnonzero(marked).tolist()])}.")
    named: set[int] = set()
    for first, second in _likely_multiples(y, varies):
        both = y[:, [first, second]]
        base, other = both[np.isfinite(both).all(axis=1)].T
        factor = base @ other / (base @ base)
        if second not in named and np.allclose(other, factor * base, rtol=1e-6, atol=1e-9 * np.abs(other).max()):
            named.add(second)
            findings.note(
                f"y at {nodes[second]} is an exact multiple ({factor:.6g} times) of y at {nodes[first]}, "
                "so their effects cannot be told apart."
            )


def _likely_multiples(y: Float[np.ndarray, "rounds nodes"], varies: np.ndarray) -> list[list[int]]:
    """Pairs that are parallel on a sample of the rounds, which keeps the cost linear in the log."""
    sample = y[:: max(1, y.size // _SCREENED_CELLS)]
    present = np.isfinite(sample).astype(np.float64)
    values = np.nan_to_num(sample)
    values /= np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
    squares = (values**2).T @ present
    parallel = (values.T @ values) ** 2 > (1 - 1e-9) * squares * squares.T
    enough = present.T @ present >= _MIN_SHARED_ROUNDS
    return np.argwhere(np.triu(parallel & enough & np.outer(varies, varies), 1))[:_MAX_PAIRS_CHECKED].tolist()
