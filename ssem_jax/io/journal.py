"""The rounds that a live agent was taught. Its state can always be rebuilt from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

VALUES = ("z", "y", "context")
# As it is stored. `set_aside` has a flag for each of VALUES, and `trusted` keeps them from being raised.
CELL = np.dtype([("x", "?"), *((name, "<f8") for name in VALUES), ("set_aside", "?", len(VALUES)), ("trusted", "?")])


@dataclass(frozen=True)
class Journal:
    """Rounds in the order of their arrival. A missing value is NaN."""

    ids: tuple[str, ...]
    cells: Shaped[np.ndarray, "rounds nodes"]

    @staticmethod
    def blank(ids: Sequence[str], n_nodes: int) -> "Journal":
        """Rounds in which nothing was selected or seen."""
        cells = np.zeros((len(ids), n_nodes), CELL)
        cells["z"] = cells["y"] = np.nan
        return Journal(tuple(ids), cells)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Any) -> "Journal":
        ids = self.ids[rows] if isinstance(rows, slice) else tuple(self.ids[row] for row in rows)
        return Journal(ids, self.cells[rows])

    def __add__(self, later: "Journal") -> "Journal":
        return Journal(self.ids + later.ids, np.concatenate([self.cells, later.cells]))

    def counted(self, name: str) -> Float[np.ndarray, "rounds nodes"]:
        """One of VALUES, missing where it was set aside."""
        return np.where(self.cells["set_aside"][..., VALUES.index(name)], np.nan, self.cells[name])
