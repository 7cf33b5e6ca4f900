"""Every round that a live agent was taught. The agent's state can always be rebuilt from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ssem_jax.errors import InputError

COLUMNS = ("x", "z", "y", "context")


@dataclass(frozen=True)
class Journal:
    """Rounds in the order of their arrival. A missing value is NaN."""

    ids: tuple[str, ...]
    x: Bool[np.ndarray, "rounds nodes"]
    z: Float[np.ndarray, "rounds nodes"]
    y: Float[np.ndarray, "rounds nodes"]
    context: Float[np.ndarray, "rounds nodes"]

    @staticmethod
    def blank(ids: Sequence[str], n_nodes: int) -> "Journal":
        """Rounds in which nothing was selected or seen."""
        shape = (len(ids), n_nodes)
        return Journal(
            tuple(ids), np.zeros(shape, bool), np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape)
        )

    def __len__(self) -> int:
        return len(self.ids)

    def with_nodes(self, count: int) -> "Journal":
        return Journal(self.ids, *self._joined(Journal.blank(self.ids, count), axis=1))

    def extended(self, rounds: "Journal") -> "Journal":
        """Add the rounds that are new. One that was stored with other values is an error."""
        place = {name: row for row, name in enumerate(self.ids)}
        stored = np.array([place.get(name, -1) for name in rounds.ids], int)
        again = np.flatnonzero(stored >= 0)
        differs = (self.x[stored[again]] != rounds.x[again]) & ~np.isnan(rounds.y[again])
        for old, new in [(self.z[stored[again]], rounds.z[again]), (self.y[stored[again]], rounds.y[again])]:
            differs |= ~np.isnan(new) & ~np.isclose(old, new, rtol=1e-6, atol=0)
        if differs.any():
            raise InputError(
                f"round {rounds.ids[again[differs.any(1)][0]]!r} was already observed with other values; "
                "nothing was stored, so give a new round an id of its own"
            )
        new_rows = np.flatnonzero(stored < 0)
        fresh = Journal(tuple(rounds.ids[row] for row in new_rows), *(getattr(rounds, c)[new_rows] for c in COLUMNS))
        return Journal(self.ids + fresh.ids, *self._joined(fresh, axis=0))

    def _joined(self, other: "Journal", axis: int) -> list[np.ndarray]:
        return [np.concatenate([getattr(self, name), getattr(other, name)], axis) for name in COLUMNS]
