"""How often the 95% intervals of `what_if` hold the truth, and how wide they are, inside and past a log's range."""

from collections.abc import Callable

import numpy as np
import polars as pl
from jaxtyping import Float

from ssem_jax.analysis import analyze, what_if

Values = Float[np.ndarray, " rounds"]

# What the node `c` gains from its parents `a` and `b`, which lie about 1. It passes 0.7 of its value on to `d`.
KINDS: dict[str, Callable[[Values, Values], Values]] = {
    "Linear": lambda a, b: 0.8 * a + 0.5 * b,
    "Saturating": lambda a, b: 3 * a / (1 + np.abs(a)) + 0.5 * b,
    "Convex": lambda a, b: 0.4 * a**2 + 0.5 * b,
    "Level past the data": lambda a, b: 0.8 * np.minimum(a, 1.7) + 0.5 * b,
    "Maximum": np.maximum,
    "Maximum that one never wins": lambda a, b: np.maximum(a, b + 1.2),
    "Product": lambda a, b: a * b,
}
LINKS = [("a", "c"), ("b", "c"), ("c", "d")]
SPREAD = 0.2  # of `a` and `b`
SHIFTS = {"Inside": SPREAD / 2, "Just past": 4 * SPREAD, "Far past": 10 * SPREAD}  # of `a`
LOGS = [("Linear", 60), *((kind, 500) for kind in KINDS)]


def solved(kind: str, rounds: int, seed: int, shift: float = 0.0) -> dict[str, Values]:
    """Plain NumPy, so that the truth owes nothing to the code under test."""
    signals = np.random.default_rng(seed).normal(
        [[1], [1], [0.5], [0.5]], [[SPREAD], [SPREAD], [0.1], [0.1]], (4, rounds)
    )
    a = signals[0] + shift
    c = KINDS[kind](a, signals[1]) + signals[2]
    return {"a": a, "b": signals[1], "c": c, "d": 0.7 * c + signals[3]}


def intervals(kind: str, rounds: int, seed: int) -> Float[np.ndarray, "shifts low_and_high"]:
    """For the change of `d`, from one log of `y` alone with known links. `what_if` reads 24 resamples."""
    log = pl.DataFrame(solved(kind, rounds, seed))
    result = analyze(log, choose=1, links=LINKS, only_links=True, lags=0, bootstrap=24, seed=seed)
    changes = [{row.node: row for row in what_if(result, shift={"a": shift})}["d"] for shift in SHIFTS.values()]
    return np.array([(change.low, change.high) for change in changes])


def coverage_row(kind: str, rounds: int, found: list[Float[np.ndarray, "shifts low_and_high"]]) -> list[object]:
    low, high = np.array(found).T
    usual = solved(kind, 10**6, 0)["d"].mean()
    row: list[object] = [kind, rounds]
    for place, shift in enumerate(SHIFTS.values()):
        truth = solved(kind, 10**6, 0, shift)["d"].mean() - usual
        covered = np.mean((low[place] <= truth) & (truth <= high[place]))
        row.append(f"{covered:.0%} ({np.median(high[place] - low[place]) / 2 / shift:.2f})")
    return row
